//! The PersistentCache controller: observe, validate, plan, apply, report.
//!
//! Only [`observe`] and [`apply`] do I/O. Watched objects may be stale when they are read, so each write names the
//! version that it was planned from, and a conflict starts the reconcile again.

mod accounts;
mod apply;
mod children;
mod observe;
mod observed;
mod plan;
mod report;
mod settings;
mod slots;
#[cfg(test)]
mod tests;
mod validate;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::jiff::Timestamp;
use kube::core::DeserializeGuard;
use kube::runtime::controller::{self, Action};
use kube::runtime::reflector::ObjectRef;
use pcache_api::PersistentCache;
use pcache_api::conditions::{self, reason};

use crate::Error;
use crate::context::{Context, Scope};
use crate::failover::{Brief, Coordinators};
pub(crate) use children::{access, digest, is_alone, is_ours};
use plan::{Plan, Step};
use slots::{Slot, Slots};
pub(crate) use watch::{Object, Stores, mirror};

/// How often a settled cache is looked at. No watch tells of a manual CONFIG SET or a changed Secret.
const RESYNC: Duration = Duration::from_secs(30);
/// How often a server is asked while it works on something, and the shortest pause after an error.
const POLL: Duration = Duration::from_secs(1);

/// A resource that cannot be decoded must not stop the watch that delivers the others.
type Guarded = DeserializeGuard<PersistentCache>;

/// Why a cache is not as its spec asks.
#[derive(Clone, Debug, PartialEq)]
struct Cause {
    reason: &'static str,
    message: String,
}

impl Cause {
    fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

pub async fn run(context: Arc<Context>, scope: Scope) {
    let (controller, stores) = watch::start(&context.client, &scope);
    context.metrics.follow(stores.caches.clone());
    let shared = Arc::new((Arc::new(stores), Coordinators::default(), Slots::new()));
    let reconcile = move |cache: Arc<Guarded>, context: Arc<Context>| {
        let shared = shared.clone();
        async move {
            let (stores, coordinators, slots) = &*shared;
            let slot = slots.take().await;
            // It may have changed or gone in the meantime.
            let Some(cache) = stores.caches.get(&ObjectRef::from_obj(&*cache)) else {
                return Ok(Action::await_change());
            };
            // Boxed, so that it takes no memory until it has a slot.
            let work = Box::pin(reconcile(&cache, stores, coordinators, &context, slot));
            context.metrics.measure("PersistentCache", work).await
        }
    };
    controller
        .with_config(controller::Config::default().concurrency(slots::MAX_RECONCILES))
        .run(reconcile, retry, context)
        .for_each(async |outcome| {
            if let Err(controller::Error::QueueError(error)) = outcome {
                tracing::warn!(%error, "a watch failed and will be restarted");
            }
        })
        .await;
}

async fn reconcile(
    guarded: &Guarded,
    stores: &Arc<Stores>,
    coordinators: &Coordinators,
    context: &Arc<Context>,
    mut slot: Slot<'_>,
) -> Result<Action, Error> {
    let cache = match &guarded.0 {
        Ok(cache) if cache.metadata.deletion_timestamp.is_some() => return Ok(Action::await_change()),
        Ok(cache) => cache,
        Err(invalid) => {
            let mut cache = PersistentCache::new("", Default::default());
            cache.metadata = invalid.metadata.clone();
            let plan = Plan::stalled(Cause::new(reason::INVALID_SPEC, &invalid.error));
            apply::publish(context, &cache, report::report(&cache, &[], &plan, Timestamp::now())).await?;
            return Ok(Action::await_change());
        }
    };
    let (observed, servers) = observe::observe(cache, stores, context, &mut slot).await?;
    let mut plan = plan::plan(cache, &observed, &context.image);
    let brief =
        Brief { access: observed.access(cache), wanted: plan.wanted, is_stopping: plan.stops_all_pods };
    coordinators.brief(context, stores, cache, brief);
    // No watch tells of it, and the pods must be marked with its new version.
    let writes_a_secret =
        plan.steps.iter().any(|step| matches!(step, Step::Apply(change) if change.resource.kind == "Secret"));
    let outcome = apply::apply(context, cache, &servers, &mut plan).await;
    if !outcome.as_ref().is_err_and(Error::is_stale) {
        apply::publish(context, cache, report::report(cache, &observed.instances, &plan, observed.now))
            .await?;
    }
    outcome?;
    if writes_a_secret && plan.stalls.is_empty() {
        return Ok(Action::requeue(POLL));
    }
    let awaits_a_server = !plan.waits.is_empty() && !servers.is_empty();
    Ok(Action::requeue(if awaits_a_server { backoff(cache, 30) } else { RESYNC }))
}

fn retry(guarded: Arc<Guarded>, error: &Error, _: Arc<Context>) -> Action {
    if error.is_stale() {
        return Action::requeue(POLL);
    }
    tracing::warn!(%error, "the reconcile failed");
    Action::requeue(guarded.0.as_ref().map_or(RESYNC, |cache| backoff(cache, 2).max(POLL * 2)))
}

/// A pause that grows with the time the cache has not been Ready, which needs no state of our own.
fn backoff(cache: &PersistentCache, divisor: u32) -> Duration {
    let ready = conditions::find(cache.conditions(), conditions::READY);
    let since = ready.filter(|ready| ready.status != "True").map(|ready| ready.last_transition_time.0);
    let elapsed = since.map_or(Duration::ZERO, |since| Timestamp::now().duration_since(since).unsigned_abs());
    (elapsed / divisor).clamp(POLL, RESYNC)
}
