//! Moves the memory limit and `maxmemory` so that the headroom between them never shrinks on the way.
//!
//! Growing, the limit goes first: `maxmemory` follows the smallest limit that a container really has. Shrinking,
//! `maxmemory` goes first, and the limit follows once the server fits.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use pcache_api::conditions::{self, reason};
use pcache_api::{EvictionPolicy, Quantity};

use super::{Plan, Step, version};
use crate::cache::children::memory_limit;
use crate::cache::observed::{Contact, Instance, Observed};
use crate::cache::settings::Staged;
use crate::cache::validate::Valid;

/// How much of a smaller limit the server may occupy when it is imposed.
const FITS_PERCENT: u64 = 80;
/// How long the kubelet may keep failing to resize before the pod is replaced instead.
const RESIZE_PATIENCE: SignedDuration = SignedDuration::from_secs(60);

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
    if matches!(cache.spec.memory.eviction_policy, AllkeysLru | AllkeysLfu | AllkeysRandom) {
        return true;
    }
    let is_too_large = |instance: &Instance| match instance.server() {
        Some(server) => server.used_bytes > maxmemory,
        // A refusal stands while the server is away. Without one, a pod that is too large to start may shrink.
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
    // A running server that cannot tell yet is waited for; its health already says so.
    !observed
        .instances
        .iter()
        .any(|instance| matches!(instance.contact, Contact::Loading | Contact::Failed(_)))
}

/// Brings one pod's limit to `memory.limit` in place. Returns false if only a new pod can have it.
pub fn resize(plan: &mut Plan, instance: &Instance, memory: &Memory, now: Timestamp) -> bool {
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
        plan.steps.push(Step::ResizePod { pod: name.clone(), version: version(pod), limit: limit.clone() });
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
