//! Chooses when pods are resized, replaced, rebuilt, added and removed.
//!
//! One working pod is disturbed at a time, only while all others are healthy, replicas first. The primary hands
//! over to an updated replica before its turn, so a change that breaks pods stops at the first replica.

use kube::ResourceExt;
use pcache_api::conditions::reason;
use pcache_api::names;

use super::memory::{self, Memory};
use super::pods::{has_damaged_files, trouble};
use super::{AofState, Plan, Step, version};
use crate::cache::Cause;
use crate::cache::children::{REVISION_ANNOTATION, has_time_to_stop, pod_revision};
use crate::cache::observed::{Contact, Instance, Observed};
use crate::cache::validate::Valid;
use crate::context::Note;
use crate::failover::Request;

/// How many pods should run.
pub fn replicas(plan: &mut Plan, valid: &Valid, observed: &Observed) -> i32 {
    let cache = valid.cache;
    let running = observed.pods_wanted();
    if cache.restoring().is_some() {
        // The data is being replaced, so none is at risk. But the coordinator must first forget who held it.
        return if cache.replication().is_none_or(|record| record.is_surveying()) { 0 } else { running };
    }
    if cache.spec.hibernate {
        let at_risk = observed.instances.iter().find(|instance| !may_stop(instance, plan.aof));
        let Some(instance) = at_risk.filter(|_| running > 0) else { return 0 };
        let message =
            format!("{} keeps running until its data is known to be safe on its volume", instance.name);
        plan.waits.insert(0, trouble(valid, instance).unwrap_or(Cause::new(reason::STOPPING, message)));
        return running;
    }
    let wanted = if valid.is_alone { 1 } else { cache.spec.instances };
    cache.replication().map_or(wanted, |record| record.pods_needed(wanted))
}

pub fn update(plan: &mut Plan, valid: &Valid, observed: &Observed, memory: &Memory) {
    // A new pod must find its template and files in place, and a write to a pod must know its latest version.
    let is_prepared = !plan.steps.iter().any(|step| matches!(step, Step::Apply(_) | Step::MarkPod { .. }))
        && observed.stateful_set.as_ref().is_some_and(|set| {
            set.status.as_ref().is_some_and(|status| status.observed_generation == set.metadata.generation)
        });
    let is_primary = |instance: &Instance| instance.ordinal == valid.primary();
    let mut staying: Vec<_> = observed.staying(valid.cache).collect();
    // The change may be the cure, so a replica in trouble goes first.
    staying.sort_by_key(|instance| {
        (is_running(instance), is_primary(instance), trouble(valid, instance).is_none(), -instance.ordinal)
    });
    for &instance in &staying {
        let Some(pod) = instance.staying_pod() else { continue };
        let others = observed.instances.iter().filter(|other| other.ordinal != instance.ordinal);
        // A primary that lacks only this replica loses nothing by its replacement.
        let can_spare_it = |other| {
            trouble(valid, other)
                .is_none_or(|cause| cause.reason == reason::NO_QUORUM && trouble(valid, instance).is_some())
        };
        let is_its_turn = !is_running(instance) || others.clone().all(can_spare_it);
        let may_act = is_prepared && is_its_turn;

        let may_stop = may_stop(instance, plan.aof);
        let mut resizing = Plan::default();
        if is_current(valid, instance)
            && memory::resize(&mut resizing, instance, memory, may_stop, observed.now)
        {
            let is_busy = !resizing.waits.is_empty();
            plan.steps.extend(resizing.steps.into_iter().filter(|_| may_act));
            plan.waits.extend(resizing.waits);
            plan.stalls.extend(resizing.stalls);
            if is_busy {
                return;
            }
            continue;
        }
        let message = format!("replacing {} for a change that needs a new pod", instance.name);
        if is_primary(instance) && is_running(instance) && valid.cache.spec.instances > 1 {
            let is_asked =
                others.clone().filter_map(Instance::staying_pod).any(|pod| Request::of(pod).is_some());
            let successor = staying.iter().find(|other| !is_primary(other)).filter(|_| may_act && !is_asked);
            plan.steps
                .extend(successor.map(|successor| Step::RequestPromotion { pod: successor.name.clone() }));
        } else if may_act && may_stop {
            plan.steps.push(Step::DeletePod { pod: pod.name_any(), version: version(pod) });
            plan.announce(reason::REPLACING_POD, &message);
        }
        return plan.wait(reason::REPLACING_POD, message);
    }
}

/// Gives a replica whose files are damaged an empty volume, so that it copies the primary. The same completes the
/// work of a person who has deleted a replica's claim.
pub fn rebuild(plan: &mut Plan, valid: &Valid, observed: &Observed) {
    let (primary, replicas): (Vec<_>, Vec<_>) =
        observed.instances.iter().partition(|instance| instance.ordinal == valid.primary());
    let Some(primary) = primary.first().filter(|primary| primary.is_writable_primary(valid.cache)) else {
        return;
    };
    if trouble(valid, primary).is_some() {
        return;
    }
    for instance in replicas {
        let Some((claim, pod)) = instance.claim.as_deref().zip(instance.staying_pod()) else { continue };
        let name = &instance.name;
        if claim.metadata.deletion_timestamp.is_some() {
            // The claim goes once no pod on a node uses it.
            if pod.spec.as_ref().is_some_and(|spec| spec.node_name.is_some()) {
                plan.steps.push(Step::DeletePod { pod: name.clone(), version: version(pod) });
            }
        // Another image might fail on files that are sound.
        } else if has_damaged_files(instance) && image(instance) == image(primary) {
            plan.steps.push(Step::DeleteVolume { claim: claim.name_any(), version: version(claim) });
            let message = format!(
                "the files of {name} are damaged: it gets an empty volume, and copies {}",
                primary.name
            );
            plan.steps.push(Step::Announce(Note::warning(reason::REBUILDING, message)));
        }
    }
}

fn image(instance: &Instance) -> Option<&str> {
    let containers = &instance.staying_pod()?.spec.as_ref()?.containers;
    containers.iter().find(|container| container.name == names::SERVER_CONTAINER)?.image.as_deref()
}

fn is_running(instance: &Instance) -> bool {
    instance.server().is_some() || instance.is_ready()
}

fn is_current(valid: &Valid, instance: &Instance) -> bool {
    let Some(pod) = instance.staying_pod() else { return true };
    // A pod made for a lone instance would not linger for a switchover when it is deleted.
    let lingers =
        pod.spec.iter().flat_map(|spec| &spec.containers).any(|container| container.lifecycle.is_some());
    pod.annotations().get(REVISION_ANNOTATION) == Some(&pod_revision(valid))
        && has_time_to_stop(valid, pod)
        && (lingers || valid.is_alone || valid.cache.spec.instances == 1)
}

/// Whether stopping the server now keeps its data. One that is not serving has none but what is on its volume.
fn may_stop(instance: &Instance, aof: Option<AofState>) -> bool {
    match (&instance.contact, aof) {
        (Contact::Serving(server), Some(AofState::On)) => !server.aof_write_failed,
        (Contact::Serving(server), Some(AofState::Off)) => {
            !server.save_failed || server.settings.get("save").is_some_and(String::is_empty)
        }
        (Contact::Serving(_), _) => false,
        (Contact::Failed(_), _) => !instance.is_ready(),
        (Contact::NotRunning | Contact::Loading, _) => true,
    }
}
