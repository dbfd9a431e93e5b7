//! Turns what was observed and planned into this controller's part of the status.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use pcache_api::conditions::{self, APPEND_ONLY, AVAILABLE, READY, RECONCILING, STALLED, Stamp, reason};
use pcache_api::{PersistentCache, PersistentCacheStatus, names};

use super::Cause;
use super::observed::Instance;
use super::plan::{AofState, Plan};
use crate::context::Note;

/// Our conditions, in the order written. Other controllers may add theirs.
const CONDITIONS: [&str; 5] = [READY, AVAILABLE, APPEND_ONLY, RECONCILING, STALLED];

/// Waits that a person should hear of.
const ALARMING: [&str; 5] = [
    reason::NO_QUORUM,
    reason::INSTANCE_FAILING,
    reason::UNREACHABLE,
    reason::PERSISTENCE_FAILING,
    reason::AOF_REWRITE_FAILED,
];

pub struct Report {
    pub status: PersistentCacheStatus,
    pub announcement: Option<Note>,
}

/// `None` if the status already says it all.
pub fn report(
    cache: &PersistentCache,
    instances: &[Instance],
    plan: &Plan,
    now: Timestamp,
) -> Option<Report> {
    let previous = own_part(cache.status.clone().unwrap_or_default());
    let stamp = Stamp { previous: &previous.conditions, generation: cache.metadata.generation, now };
    let name = cache.name_any();
    let ours = instances.iter().filter(|instance| {
        instance.pod.as_ref().is_some_and(|pod| super::children::is_ours(&pod.metadata, &name))
    });
    let record = cache.replication();
    let primary = ours.clone().find(|instance| instance.ordinal == record.map_or(0, |record| record.primary));
    let hindrance = plan.stalls.first().map(|cause| (STALLED, cause));
    let hindrance = hindrance.or(plan.waits.first().map(|cause| (RECONCILING, cause)));
    let serving = Cause::new(reason::SERVING, "the primary serves clients");
    let hibernated = Cause::new(reason::HIBERNATED, "the pods are stopped and the volumes kept");
    let outcome =
        hindrance.map_or(if cache.spec.hibernate { &hibernated } else { &serving }, |(_, cause)| cause);
    // A lone pod serves by itself, so it counts as available even if we cannot reach it.
    let is_available = primary.is_some_and(|primary| {
        primary.is_writable_primary(cache) && (record.is_some() || primary.is_ready())
            || record.is_none() && primary.is_ready() && primary.server().is_none()
    });

    let state = |type_, holds, cause: &Cause| stamp.condition(type_, holds, cause.reason, &cause.message);
    let mut conditions = vec![
        state(READY, hindrance.is_none(), outcome),
        state(AVAILABLE, is_available, if is_available { &serving } else { outcome }),
    ];
    conditions.extend(append_only(&stamp, plan.aof));
    conditions.extend(hindrance.map(|(type_, cause)| state(type_, true, cause)));

    let selector = names::selector(&name, names::SERVER_COMPONENT);
    let selector: Vec<_> = selector.iter().map(|(key, value)| format!("{key}={value}")).collect();
    let status = PersistentCacheStatus {
        observed_generation: cache.metadata.generation,
        conditions,
        instances: ours.clone().count().try_into().ok(),
        ready_instances: ours.filter(|instance| instance.is_ready()).count().try_into().ok(),
        primary: primary.map(|instance| instance.name.clone()),
        persistence: plan.aof.map(|aof| persistence(cache, aof).to_owned()).or(previous.persistence.clone()),
        tls: plan.tls.unwrap_or(previous.tls),
        selector: Some(selector.join(",")),
        ..PersistentCacheStatus::default()
    };
    let is_news =
        conditions::find(&previous.conditions, READY).is_none_or(|ready| ready.reason != outcome.reason);
    let announcement = match hindrance {
        None => Some(Note::normal(outcome.reason, &outcome.message)),
        Some((type_, cause)) if type_ == STALLED || ALARMING.contains(&cause.reason) => {
            Some(Note::warning(cause.reason, &cause.message))
        }
        Some(_) => None,
    };
    (status != previous).then(|| Report { status, announcement: announcement.filter(|_| is_news) })
}

fn own_part(mut status: PersistentCacheStatus) -> PersistentCacheStatus {
    let ours = CONDITIONS.iter().filter_map(|type_| conditions::find(&status.conditions, type_));
    status.conditions = ours.cloned().collect();
    PersistentCacheStatus { replication: None, backup: None, bootstrap: None, restoring: None, ..status }
}

fn append_only(stamp: &Stamp, aof: Option<AofState>) -> Option<Condition> {
    let Some(aof) = aof else { return conditions::find(stamp.previous, APPEND_ONLY).cloned() };
    let (reason, message) = aof.reason_and_message();
    Some(stamp.condition(APPEND_ONLY, is_logging(aof), reason, message))
}

fn is_logging(aof: AofState) -> bool {
    matches!(aof, AofState::On | AofState::Disabling)
}

fn persistence(cache: &PersistentCache, aof: AofState) -> &'static str {
    match (cache.spec.persistence.rdb.enabled, is_logging(aof)) {
        (true, true) => "RDB+AOF",
        (true, false) => "RDB",
        (false, true) => "AOF",
        (false, false) => "None",
    }
}
