//! Judges the pods' health, gives them their roles, and chooses when one is replaced.

use k8s_openapi::api::core::v1::ContainerStatus;
use kube::ResourceExt;
use pcache_api::conditions::reason;
use pcache_api::names::{ROLE_LABEL, Role};

use super::memory::{self, Memory};
use super::{AofState, Plan, Step, version};
use crate::cache::Cause;
use crate::cache::children::{FILES_ANNOTATION, REVISION_ANNOTATION, pod_revision};
use crate::cache::observed::{Contact, Instance, Observed};
use crate::cache::validate::Valid;

pub fn check_health(plan: &mut Plan, valid: &Valid, observed: &Observed) {
    for instance in &observed.instances {
        if !valid.cache.spec.hibernate {
            plan.waits.extend(trouble(instance));
        } else if instance.pod.is_some() {
            plan.waits.push(stopping(instance));
        }
    }
}

fn stopping(instance: &Instance) -> Cause {
    Cause::new(reason::STOPPING, format!("waiting for {} to stop", instance.name))
}

fn trouble(instance: &Instance) -> Option<Cause> {
    let name = &instance.name;
    if instance.pod.is_some() && instance.staying_pod().is_none() {
        return Some(stopping(instance));
    }
    if let Some(scheduled) =
        instance.pod_condition("PodScheduled").filter(|scheduled| scheduled.status == "False")
    {
        let why = scheduled.message.as_deref().unwrap_or_default();
        return Some(Cause::new(reason::UNSCHEDULABLE, format!("{name} has no node: {why}")));
    }
    if let Some(failure) = instance.container().and_then(failure) {
        return Some(Cause::new(reason::INSTANCE_FAILING, format!("{name} {failure}")));
    }
    let (reason, message) = match &instance.contact {
        Contact::Loading => (reason::LOADING, format!("{name} is loading its data")),
        Contact::Failed(error) if instance.is_ready() => (reason::UNREACHABLE, format!("{name}: {error}")),
        Contact::Serving(server) if instance.is_ready() => {
            let saves = server.settings.get("save").is_some_and(|points| !points.is_empty());
            if !(saves && server.save_failed || server.aof_enabled && server.aof_write_failed) {
                return None;
            }
            let advice = "see its log, and the free space on its volume";
            (reason::PERSISTENCE_FAILING, format!("{name} cannot write its files: {advice}"))
        }
        _ if instance.pod.is_none() => {
            (reason::STARTING, format!("waiting for the StatefulSet to create {name}"))
        }
        _ => (reason::STARTING, format!("waiting for {name} to become ready")),
    };
    Some(Cause::new(reason, message))
}

/// Why a container is not running, with the server's last words if it has died.
fn failure(container: &ContainerStatus) -> Option<String> {
    let state = container.state.as_ref().filter(|state| state.running.is_none())?;
    let waiting = state.waiting.as_ref();
    let why_waiting = waiting.and_then(|waiting| waiting.reason.as_deref()).unwrap_or("CrashLoopBackOff");
    match why_waiting {
        "ContainerCreating" | "PodInitializing" => None,
        "CrashLoopBackOff" => {
            let end = state.terminated.as_ref().or(container.last_state.as_ref()?.terminated.as_ref())?;
            let last_line =
                end.message.as_deref().and_then(|log| log.lines().next_back()).unwrap_or_default();
            let how = end.reason.as_deref().unwrap_or_default();
            Some(format!("exited with code {} ({how}); its last log line: {last_line}", end.exit_code))
        }
        _ => {
            Some(format!("cannot start ({why_waiting}): {}", waiting?.message.as_deref().unwrap_or_default()))
        }
    }
}

/// How many pods should run. Hibernation waits until stopping is safe; a restore, which replaces the data, does not.
pub fn replicas(plan: &mut Plan, valid: &Valid, observed: &Observed) -> i32 {
    let cache = valid.cache;
    if !cache.spec.hibernate {
        return cache.spec.instances;
    }
    let running = observed.stateful_set.as_ref().and_then(|set| set.spec.as_ref()?.replicas).unwrap_or(0);
    let at_risk = observed.instances.iter().find(|instance| !may_stop(instance, plan.aof));
    let Some(instance) = at_risk.filter(|_| running > 0 && cache.restoring().is_none()) else { return 0 };
    let message = format!("{} keeps running until its data is known to be safe on its volume", instance.name);
    plan.waits.insert(0, trouble(instance).unwrap_or(Cause::new(reason::STOPPING, message)));
    running
}

pub fn mark(plan: &mut Plan, observed: &Observed) {
    let config = observed.config_map.as_ref().and_then(|map| map.resource_version());
    let secret = observed.server_secret.as_ref().and_then(|secret| secret.resource_version());
    let Some((config, secret)) = config.zip(secret) else { return };
    let files = format!("{config}/{secret}");
    // Without replication the only instance is the primary.
    let role = Role::Primary;
    for pod in observed.instances.iter().filter_map(Instance::staying_pod) {
        let has_role = pod.labels().get(ROLE_LABEL).is_some_and(|label| label == role.label());
        if !has_role || pod.annotations().get(FILES_ANNOTATION) != Some(&files) {
            plan.steps.push(Step::MarkPod { pod: pod.name_any(), role, files: files.clone() });
        }
    }
}

/// Resizes or replaces the pods that differ from the spec, at most one replacement at a time.
pub fn update(plan: &mut Plan, valid: &Valid, observed: &Observed, memory: &Memory) {
    // A new pod must find its template and files in place, and a write to a pod must know its latest version.
    let is_prepared = !plan.steps.iter().any(|step| matches!(step, Step::Apply(_) | Step::MarkPod { .. }))
        && observed.stateful_set.as_ref().is_some_and(|set| {
            set.status.as_ref().is_some_and(|status| status.observed_generation == set.metadata.generation)
        });
    let revision = pod_revision(valid);
    for instance in &observed.instances {
        let Some(pod) = instance.staying_pod() else { continue };
        let mut resizing = Plan::default();
        let is_current = pod.annotations().get(REVISION_ANNOTATION) == Some(&revision);
        if is_current && memory::resize(&mut resizing, instance, memory, observed.now) {
            plan.steps.extend(resizing.steps.into_iter().filter(|_| is_prepared));
            plan.waits.extend(resizing.waits);
            plan.stalls.extend(resizing.stalls);
            continue;
        }
        let message = format!("replacing {} for a change that needs a new pod", instance.name);
        if is_prepared && may_stop(instance, plan.aof) {
            plan.steps.push(Step::DeletePod { pod: pod.name_any(), version: version(pod) });
            plan.announce(reason::REPLACING_POD, &message);
        }
        return plan.wait(reason::REPLACING_POD, message);
    }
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
