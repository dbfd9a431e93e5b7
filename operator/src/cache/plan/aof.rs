//! Turns the AOF on and off under running servers.
//!
//! The config says `appendonly yes` only once a complete AOF exists, or for volumes with nothing on them: a server
//! that restarted with it any earlier would look for its data in an AOF that does not hold it. The step reached is
//! never stored, but read from the servers and the config, so the operator and the pods may die at any point.

use kube::ResourceExt;
use pcache_api::conditions::reason;

use super::{Command, Plan};
use crate::cache::children::APPEND_ONLY_ANNOTATION;
use crate::cache::observed::{Instance, Observed, ServerState};
use crate::cache::settings::Staged;
use crate::cache::validate::Valid;
use crate::context::Note;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AofState {
    On,
    Off,
    Enabling,
    /// Enabling, and the last rewrite failed.
    Failing,
    Disabling,
}

impl AofState {
    pub fn reason_and_message(self) -> (&'static str, &'static str) {
        match self {
            Self::On => {
                (reason::AOF_ENABLED, "the AOF is complete, and the generated config says appendonly yes")
            }
            Self::Off => (reason::AOF_DISABLED, "the AOF is off"),
            Self::Enabling => (reason::ENABLING_AOF, "waiting for the first AOF rewrite to complete"),
            Self::Failing => (
                reason::AOF_REWRITE_FAILED,
                "the first AOF rewrite failed and will be tried again: see the server's log, and the free space on its volume",
            ),
            Self::Disabling => (reason::DISABLING_AOF, "waiting for a snapshot to take over from the AOF"),
        }
    }
}

pub struct Decision {
    /// What the config and the claims should say after this plan's commands.
    pub append_only: bool,
    /// To publish once they say it.
    pub announcement: Option<Note>,
}

pub fn plan(plan: &mut Plan, valid: &Valid, observed: &Observed, config: Option<Staged>) -> Decision {
    let persistence = &valid.cache.spec.persistence;
    let instances = &observed.instances;
    let recorded = config.map(|config| config.append_only).or_else(|| on_volumes(instances));
    let recorded = recorded.unwrap_or(persistence.aof.enabled);
    let (state, append_only) = if persistence.aof.enabled {
        enable(plan, instances, recorded)
    } else {
        disable(plan, instances, recorded, persistence.rdb.enabled)
    };
    let (reason, message) = state.reason_and_message();
    // A hibernating cache takes the change up again when it wakes.
    if !matches!(state, AofState::On | AofState::Off) && !valid.cache.spec.hibernate {
        plan.wait(reason, message);
    }
    plan.aof = Some(state);
    Decision { append_only, announcement: (append_only && !recorded).then(|| Note::normal(reason, message)) }
}

/// What the existing volumes say of themselves; `None` if there are none.
fn on_volumes(instances: &[Instance]) -> Option<bool> {
    let claims = instances.iter().filter_map(|instance| instance.claim.as_ref());
    claims
        .map(|claim| claim.annotations().get(APPEND_ONLY_ANNOTATION).is_some_and(|value| value == "yes"))
        .min()
}

fn serving(instances: &[Instance]) -> impl Iterator<Item = (&str, &ServerState)> {
    instances.iter().filter_map(|instance| Some((instance.name.as_str(), instance.server()?)))
}

fn enable(plan: &mut Plan, instances: &[Instance], recorded: bool) -> (AofState, bool) {
    // Later rewrites are routine, and leave the AOF complete throughout.
    let stays_on = recorded && serving(instances).all(|(_, server)| server.aof_enabled);
    let is_proven =
        instances.iter().all(|instance| instance.server().is_some_and(ServerState::proves_aof_complete));
    if stays_on || is_proven {
        return (AofState::On, true);
    }
    let mut state = AofState::Enabling;
    for (pod, server) in serving(instances) {
        if !server.aof_enabled && !recorded {
            plan.command(pod, Command::SetAppendOnly(true));
            plan.command(pod, Command::RewriteAof);
            plan.announce(
                reason::ENABLING_AOF,
                format!("turned appendonly on in {pod} and asked for a rewrite"),
            );
        } else if server.aof_enabled && server.rewrite_failed {
            state = AofState::Failing;
            if !server.rewriting && !server.rewrite_scheduled {
                plan.command(pod, Command::RewriteAof);
            }
        }
        // If it was turned off by hand, the config goes back to `no` first. Otherwise a first rewrite could be
        // taken for a routine one.
    }
    (state, false)
}

/// With RDB on, the AOF stays until a snapshot has been taken, since the last one may be old or missing. The config
/// turning to `no` records that this snapshot was started.
fn disable(
    plan: &mut Plan,
    instances: &[Instance],
    recorded: bool,
    wants_snapshot: bool,
) -> (AofState, bool) {
    let logging = || serving(instances).filter(|(_, server)| server.aof_enabled);
    if recorded {
        let is_silent = instances.iter().any(|instance| instance.server().is_none());
        if is_silent || (wants_snapshot && logging().any(|(_, server)| server.has_child())) {
            return (AofState::Disabling, true);
        }
    }
    let mut state = AofState::Off;
    for (pod, server) in logging() {
        let lacks_snapshot = recorded || server.saves_since_start == 0 || server.save_failed;
        if wants_snapshot && (lacks_snapshot || server.saving) {
            state = AofState::Disabling;
            if !server.has_child() {
                plan.command(pod, Command::Snapshot);
            }
        } else {
            plan.command(pod, Command::SetAppendOnly(false));
            plan.announce(reason::AOF_DISABLED, format!("turned appendonly off in {pod}"));
        }
    }
    (state, false)
}
