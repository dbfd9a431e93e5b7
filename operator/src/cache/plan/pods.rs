//! Judges the health of the pods and of their replication.

use k8s_openapi::api::core::v1::ContainerStatus;
use kube::ResourceExt;
use pcache_api::conditions::reason;
use pcache_api::names::{PROMOTE_ANNOTATION, ROLE_LABEL, Role};

use super::{Command, Plan, Step};
use crate::cache::Cause;
use crate::cache::children::FILES_ANNOTATION;
use crate::cache::observed::{Contact, Instance, Observed};
use crate::cache::validate::Valid;
use crate::failover::{Report, needed};

pub fn check_health(plan: &mut Plan, valid: &Valid, observed: &Observed) {
    let cache = valid.cache;
    if cache.spec.hibernate {
        return plan
            .waits
            .extend(observed.instances.iter().filter(|instance| instance.pod.is_some()).map(stopping));
    }
    let record = cache.replication();
    if let Some(why) = record.and_then(|record| record.election.as_ref()?.blocked.as_ref()) {
        plan.wait(reason::ELECTING_PRIMARY, why);
    }
    plan.waits.extend(irreplaceable_primary(valid, observed));
    // While importing, only the first instance runs.
    for instance in observed.instances.iter().filter(|instance| !valid.is_importing || instance.ordinal == 0)
    {
        let Some(cause) = trouble(valid, instance) else { continue };
        if valid.is_alone && has_damaged_files(instance) {
            let advice = "Run `kubectl pcache repair`, or create a CacheRestore";
            plan.stall(reason::DAMAGED_FILES, format!("{}. {advice}", cause.message));
        } else if instance.ordinal == valid.primary()
            || instance.pod.is_some()
            || instance.ordinal < cache.spec.instances
        {
            plan.waits.push(cause);
        }
    }
    let (instances, mode) = (cache.spec.instances, cache.spec.replication.mode);
    let is_as_asked = record.map_or(instances == 1, |record| {
        let has_members = i32::try_from(record.members.len()) == Ok(instances) && instances > 1;
        has_members && !record.settling && (record.quorum, record.mode) == (instances / 2, mode)
    });
    if !is_as_asked && !valid.is_importing {
        plan.wait(reason::CATCHING_UP, "waiting for the members and the quorum to follow the spec");
    }
}

/// With too few replicas to finish an election, the coordinator begins none, so the record gives no reason.
fn irreplaceable_primary(valid: &Valid, observed: &Observed) -> Option<Cause> {
    let record = valid.cache.replication().filter(|record| record.election.is_none())?;
    let primary = observed.instances.iter().find(|instance| instance.ordinal == record.primary)?;
    let is_away = matches!(primary.contact, Contact::NotRunning | Contact::Failed(_));
    let running = observed.instances.iter().filter_map(Instance::server).count();
    let cause = trouble(valid, primary).filter(|_| is_away && (1..needed(record)).contains(&running))?;
    let message = format!(
        "too few instances run to replace the primary safely. To go on at the risk of losing writes, annotate a \
         running pod with {PROMOTE_ANNOTATION}=force. About the primary: {}",
        cause.message
    );
    Some(Cause::new(reason::ELECTING_PRIMARY, message))
}

/// What keeps a running server from playing its part.
fn role_trouble(valid: &Valid, instance: &Instance, fence: &Report) -> Option<Cause> {
    let (record, name) = (valid.cache.replication()?, &instance.name);
    let is_labelled = |role: Role| {
        instance
            .staying_pod()
            .is_some_and(|pod| pod.labels().get(ROLE_LABEL).is_some_and(|label| label == role.label()))
    };
    let electing = Cause::new(reason::ELECTING_PRIMARY, "a primary is being chosen");
    if record.election.is_some() {
        Some(electing)
    } else if instance.ordinal != record.primary {
        let is_in_place = fence.follows(record.epoch) && is_labelled(Role::Replica);
        (!is_in_place)
            .then(|| Cause::new(reason::CATCHING_UP, format!("{name} has not caught up with the primary")))
    } else if !fence.has_role(Role::Primary, record.epoch) || !is_labelled(Role::Primary) {
        Some(electing)
    } else {
        let message =
            format!("{name} takes no writes, because fewer than {} replicas follow it", record.quorum);
        (!fence.is_writable).then(|| Cause::new(reason::NO_QUORUM, message))
    }
}

fn stopping(instance: &Instance) -> Cause {
    Cause::new(reason::STOPPING, format!("waiting for {} to stop", instance.name))
}

pub fn trouble(valid: &Valid, instance: &Instance) -> Option<Cause> {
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
    if instance.claim.as_ref().is_some_and(|claim| claim.metadata.deletion_timestamp.is_some()) {
        let message = format!(
            "the volume of {name} is being deleted, which waits until it is a replica of a healthy primary"
        );
        return Some(Cause::new(reason::REBUILDING, message));
    }
    if let Some(cause) = instance.server().and_then(|server| role_trouble(valid, instance, &server.fence)) {
        return Some(cause);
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
            let end =
                state.terminated.as_ref().or_else(|| container.last_state.as_ref()?.terminated.as_ref())?;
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

/// The server's last words when it finds its files damaged, and leaves them as they are.
pub fn has_damaged_files(instance: &Instance) -> bool {
    instance.container().and_then(failure).is_some_and(|failure| failure.contains("No file was changed"))
}

/// Gives a lone instance its role, and has the kubelet refresh the files of every pod.
pub fn mark(plan: &mut Plan, valid: &Valid, observed: &Observed) {
    let config = observed.config_map.as_ref().and_then(|map| map.resource_version());
    let secret = observed.server_secret.as_ref().and_then(|secret| secret.resource_version());
    let Some((config, secret)) = config.zip(secret) else { return };
    let files = format!("{config}/{secret}");
    for instance in &observed.instances {
        let Some(pod) = instance.staying_pod() else { continue };
        let is_lone = valid.is_alone && instance.ordinal == 0;
        let is_unlabelled = pod.labels().get(ROLE_LABEL).is_none_or(|label| label != Role::Primary.label());
        let role = (is_lone && is_unlabelled).then_some(Role::Primary);
        // A suspended cache would report the mark as a change that is held back.
        let needs_files =
            !valid.cache.spec.suspend && pod.annotations().get(FILES_ANNOTATION) != Some(&files);
        if role.is_some() || needs_files {
            plan.steps.push(Step::MarkPod { pod: pod.name_any(), role, files: files.clone() });
        }
        // Its volume remembers peers, or its config was late, so it has not taken the role by itself.
        if let Some(fence) = instance.server().map(|server| &server.fence)
            && is_lone
            && !valid.is_importing
            && valid.cache.spec.instances == 1
            && fence.role != Some(Role::Primary)
        {
            plan.command(
                &instance.name,
                Command::LeadAlone { run_id: fence.run_id.clone(), epoch: fence.epoch + 1 },
            );
        }
    }
}
