//! Moves the memory limit and `maxmemory` so that the headroom between them never shrinks on the way.
//!
//! Growing, the limit goes first: `maxmemory` follows the smallest limit that a container really has. Shrinking,
//! `maxmemory` goes first, and the limit follows once the server fits. Only a server can tell how much memory its data
//! takes, so one that is away starts again with the old limit.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use pcache_api::conditions::{self, reason};
use pcache_api::{EvictionPolicy, PersistentCache, Quantity};

use super::{Plan, Step, version};
use crate::cache::children::memory_limit;
use crate::cache::observed::{Contact, Instance, Observed};
use crate::cache::settings::Staged;
use crate::cache::validate::Valid;

/// How much of a smaller limit the server may occupy when it is imposed.
const FITS_PERCENT: u64 = 80;
/// How long the kubelet may keep failing to resize before the pod is replaced instead.
const RESIZE_PATIENCE: SignedDuration = SignedDuration::from_secs(60);
/// How long the StatefulSet may take to create a pod before a quota is taken to forbid it.
const CREATE_PATIENCE: SignedDuration = SignedDuration::from_secs(60);

pub struct Memory {
    /// The limit that pods should have.
    pub limit: Quantity,
    pub maxmemory: u64,
}

pub fn decide(plan: &mut Plan, valid: &Valid, observed: &Observed, config: Option<Staged>) -> Memory {
    let spec = &valid.cache.spec.memory;
    let share = |limit| percent(limit, spec.data_percent.unsigned_abs().into());
    let wanted = share(valid.limit_bytes);
    let template = observed.stateful_set.as_ref().and_then(|set| set.spec.as_ref()?.template.spec.as_ref());
    if let Some((config, limit)) = config.zip(template.and_then(memory_limit))
        && wanted < config.maxmemory
        && !may_shrink(plan, valid, observed, wanted)
    {
        // A larger limit with a smaller share may be the cure for a server that cannot start.
        let limit = if limit.units() < Some(valid.limit_bytes) { spec.limit.clone() } else { limit };
        return Memory { limit, maxmemory: config.maxmemory };
    }
    let smallest = observed.instances.iter().filter_map(actual_limit).fold(valid.limit_bytes, u64::min);
    // While a larger limit is awaited, a smaller share of the old one must not undercut the data.
    let floor = config.map_or(0, |config| config.maxmemory.min(wanted).min(percent(smallest, 70)));
    Memory { limit: spec.limit.clone(), maxmemory: share(smallest).max(floor) }
}

fn may_shrink(plan: &mut Plan, valid: &Valid, observed: &Observed, maxmemory: u64) -> bool {
    use EvictionPolicy::{AllkeysLfu, AllkeysLru, AllkeysRandom};
    let cache = valid.cache;
    let evicts = matches!(cache.spec.memory.eviction_policy, AllkeysLru | AllkeysLfu | AllkeysRandom);
    let is_too_large = |instance: &Instance| match instance.server() {
        Some(server) => !evicts && server.used_bytes > maxmemory,
        // A refusal stands while the server is away.
        None => conditions::find(cache.conditions(), conditions::STALLED).is_some_and(|stalled| {
            stalled.reason == reason::MEMORY_TOO_SMALL
                && stalled.observed_generation == cache.metadata.generation
        }),
    };
    if let Some(instance) = observed.instances.iter().find(|instance| is_too_large(instance)) {
        let message = format!(
            "{} holds more data than the {} MiB that spec.memory would allow, so it keeps its memory: raise the limit, or delete data",
            instance.name,
            maxmemory >> 20,
        );
        plan.stall(reason::MEMORY_TOO_SMALL, message);
        return false;
    }
    // Whatever is waited for here, the cache's health already says so. A hibernating one goes on when it wakes.
    !cache.spec.hibernate
        && observed.instances.iter().all(|instance| match instance.contact {
            Contact::Serving(_) => true,
            Contact::Loading | Contact::Failed(_) => false,
            Contact::NotRunning => {
                instance.ordinal != valid.primary() || is_too_large_to_start(cache, instance, observed.now)
            }
        })
}

/// Whether no node has room for the pod, or no quota. It will then never tell how much it needs.
fn is_too_large_to_start(cache: &PersistentCache, instance: &Instance, now: Timestamp) -> bool {
    if instance.pod.is_none() {
        return conditions::find(cache.conditions(), conditions::RECONCILING).is_some_and(|waiting| {
            waiting.reason == reason::STARTING
                && now.duration_since(waiting.last_transition_time.0) > CREATE_PATIENCE
        });
    }
    let refusal = instance.pod_condition("PodScheduled").and_then(|scheduled| scheduled.message.as_deref());
    refusal.is_some_and(|why| why.contains("Insufficient memory"))
}

/// Brings one pod's limit to `memory.limit` in place. Returns false if only a new pod can have it.
pub fn resize(plan: &mut Plan, instance: &Instance, memory: &Memory, may_stop: bool, now: Timestamp) -> bool {
    let Some(pod) = instance.staying_pod() else { return true };
    let (name, limit) = (&instance.name, &memory.limit);
    let wanted = limit.units();
    let asked = asked_limit(instance);
    if asked == wanted && actual_limit(instance) == wanted {
        return true;
    }
    if matches!(instance.contact, Contact::NotRunning) {
        return asked == wanted;
    }
    if asked != wanted {
        let fits = instance.server().zip(wanted).is_some_and(|(server, wanted)| {
            !server.has_child()
                && server.resident_bytes.max(server.used_bytes) <= percent(wanted, FITS_PERCENT)
        });
        if wanted < actual_limit(instance) && !fits {
            plan.wait(reason::RESIZING_MEMORY, format!("waiting for {name} to fit into {limit}"));
            return true;
        }
        plan.steps.push(Step::ResizePod {
            pod: name.clone(),
            version: version(pod),
            limit: limit.clone(),
            may_stop,
        });
        plan.announce(reason::RESIZING_MEMORY, format!("changing the memory limit of {name} to {limit}"));
    } else if let Some(pending) = instance.pod_condition("PodResizePending") {
        // Replacing the pod could leave it with nowhere to run, so that choice is a person's.
        let why = pending.message.as_deref().unwrap_or_default();
        let message = format!(
            "the node of {name} cannot give it {limit} ({why}): make room, lower the limit, or delete the pod to let it move"
        );
        plan.stall(reason::MEMORY_UNAVAILABLE, message);
    } else if let Some(progress) = instance.pod_condition("PodResizeInProgress")
        && progress.reason.as_deref() == Some("Error")
        && progress
            .last_transition_time
            .as_ref()
            .is_some_and(|since| now.duration_since(since.0) > RESIZE_PATIENCE)
    {
        return false;
    }
    plan.wait(reason::RESIZING_MEMORY, format!("waiting for the kubelet to give {name} a limit of {limit}"));
    true
}

fn asked_limit(instance: &Instance) -> Option<u64> {
    memory_limit(instance.staying_pod()?.spec.as_ref()?)?.units()
}

/// The limit in force, which lags behind the pod's spec during a resize.
fn actual_limit(instance: &Instance) -> Option<u64> {
    let reported =
        instance.container().and_then(|status| status.resources.as_ref()?.limits.as_ref()?.get("memory"));
    reported.map_or_else(|| asked_limit(instance), |limit| Quantity::from(limit).units())
}

fn percent(bytes: u64, percent: u64) -> u64 {
    (u128::from(bytes) * u128::from(percent) / 100).try_into().unwrap_or(u64::MAX)
}
