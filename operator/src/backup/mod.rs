//! Backups and restores: three controllers, which leave all contact with stores to Jobs.
//!
//! [`take`] runs a CacheBackup and [`restore`] a CacheRestore. [`upkeep`] does what a cache's own spec asks: the
//! schedule, the archiver and the bootstrap. Each reads what it decides on from the API server, not from a watch's
//! copy, because acting twice on stale state would take a second backup or stop a cache again.

mod archiver;
mod cluster;
mod job;
mod restore;
mod schedule;
mod state;
mod take;
#[cfg(test)]
mod tests;
mod tool_pod;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use futures::future::select_all;
use futures::{FutureExt, StreamExt};
use k8s_openapi::api::batch::v1::Job;
use kube::ResourceExt;
use kube::core::{DeserializeGuard as Guarded, PartialObjectMeta};
use kube::runtime::controller::{self, Action};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::{Controller, WatchStreamExt, predicates, watcher};
use pcache_api::names::{MANAGED_BY_LABEL, OPERATOR};
use pcache_api::{CacheBackup, CacheRestore, PersistentCache};

pub use schedule::Schedule;

use crate::Error;
use crate::cache::{Object, mirror};
use crate::context::{Context, Scope};
use cluster::{Cluster, has_finalizer};

/// How often something that no watch reports is looked at again.
const POLL: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(10);
/// One at a time, so that two backups cannot both find a node free, nor two restores a cache.
const ADMISSION_CONCURRENCY: u16 = 1;
const UPKEEP_CONCURRENCY: u16 = 16;

pub async fn run(context: Arc<Context>, scope: Scope) {
    let client = &context.client;
    let everything = watcher::Config::default;
    let ours = || everything().labels(&format!("{MANAGED_BY_LABEL}={OPERATOR}"));
    let backups = controller::<CacheBackup>(&context, &scope).owns(scope.api::<Job>(client), ours());
    let restores = controller::<CacheRestore>(&context, &scope).owns(scope.api::<Job>(client), ours());
    let caches = controller::<PersistentCache>(&context, &scope)
        .watches(scope.api(client), everything(), |backup: Guarded<CacheBackup>| {
            Some(ObjectRef::new(&backup.0.as_ref().ok()?.spec.cache_name).within(&backup.namespace()?))
        })
        .watches(scope.api(client), everything(), |restore: Guarded<CacheRestore>| {
            Some(ObjectRef::new(&restore.0.as_ref().ok()?.spec.cache_name).within(&restore.namespace()?))
        });
    select_all([
        drive(backups, "CacheBackup", ADMISSION_CONCURRENCY, &context, &scope, take::reconcile).boxed(),
        drive(restores, "CacheRestore", ADMISSION_CONCURRENCY, &context, &scope, restore::reconcile).boxed(),
        drive(caches, "BackupUpkeep", UPKEEP_CONCURRENCY, &context, &scope, upkeep::reconcile).boxed(),
    ])
    .await;
}

/// Wakes on changes to the spec. It keeps only metadata, since a reconcile reads the object anew.
fn controller<K: Object>(context: &Context, scope: &Scope) -> Controller<PartialObjectMeta<K>> {
    let (store, changes) = mirror(scope.api(&context.client), watcher::Config::default(), |_| {});
    Controller::for_stream(changes.predicate_filter(predicates::generation, Default::default()), store)
}

async fn drive<K, F>(
    controller: Controller<PartialObjectMeta<K>>,
    kind: &'static str,
    concurrency: u16,
    context: &Arc<Context>,
    scope: &Scope,
    reconcile: fn(K, Cluster) -> F,
) where
    K: Object,
    F: Future<Output = Result<Action, Error>> + Send + 'static,
{
    let step = |object: Arc<PartialObjectMeta<K>>, context: Arc<Context>| {
        let cluster = Cluster::new(context.clone(), scope.clone(), object.namespace().unwrap_or_default());
        let work = async move {
            match cluster.get::<K>(&object.name_any()).await? {
                Some(object) if object.meta().deletion_timestamp.is_none() || has_finalizer(&object) => {
                    reconcile(object, cluster).await
                }
                _ => Ok(Action::await_change()),
            }
        };
        async move { context.metrics.measure(kind, work).await }
    };
    let retry = |_, error: &Error, _| {
        if error.is_stale() {
            return Action::requeue(Duration::from_secs(1));
        }
        tracing::warn!(%error, "the reconcile failed");
        Action::requeue(RETRY)
    };
    controller
        .with_config(controller::Config::default().concurrency(concurrency))
        .run(step, retry, context.clone())
        .for_each(async |outcome| {
            if let Err(controller::Error::QueueError(error)) = outcome {
                tracing::warn!(%error, kind, "a watch failed and will be restarted");
            }
        })
        .await;
}
