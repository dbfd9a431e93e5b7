//! Decides what to do next, as a pure function of the spec and of what was observed.
//!
//! A plan goes only as far as the observations justify, and says what it then waits for. Its steps run in order,
//! and stopping after any of them is safe. A settled cache has no steps.

mod aof;
mod failure;
mod import;
mod live;
mod memory;
mod password;
mod pods;
mod restore;
mod rollout;
mod step;
mod tls;
mod users;
mod volumes;

use kube::ResourceExt;
use kube::api::Preconditions;
use pcache_api::conditions::reason;
use pcache_api::{PersistentCache, ReplicationMode, TlsStage};

pub use aof::AofState;
pub use step::{Command, Step};

use super::Cause;
use super::children::{self, Change};
use super::observed::Observed;
use super::settings::Staged;
use super::validate::{Obstacle, Valid, validate};
use crate::context::Note;
use crate::failover::Wanted;

#[derive(Debug, Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    /// What will still be under way after the steps, the most important first.
    pub waits: Vec<Cause>,
    /// What needs a person.
    pub stalls: Vec<Cause>,
    /// Where the AOF stands after the steps; `None` if they will not be taken.
    pub aof: Option<AofState>,
    /// The stage of TLS that was found recorded; `None` if that was not looked at.
    pub tls: Option<Option<TlsStage>>,
    /// What the coordinator should work towards; `None` to have it keep what there is.
    pub wanted: Option<Wanted>,
    /// Whether no pod is to run after the steps.
    pub stops_all_pods: bool,
}

impl Plan {
    pub fn stalled(cause: Cause) -> Self {
        Self { stalls: vec![cause], ..Self::default() }
    }

    fn apply(&mut self, changes: impl IntoIterator<Item = Change>) {
        self.steps.extend(changes.into_iter().map(Step::Apply));
    }

    fn command(&mut self, pod: &str, command: Command) {
        self.steps.push(Step::Server(pod.to_owned(), command));
    }

    fn announce(&mut self, reason: &'static str, message: impl Into<String>) {
        self.steps.push(Step::Announce(Note::normal(reason, message)));
    }

    fn wait(&mut self, reason: &'static str, message: impl Into<String>) {
        self.waits.push(Cause::new(reason, message));
    }

    fn stall(&mut self, reason: &'static str, message: impl Into<String>) {
        self.stalls.push(Cause::new(reason, message));
    }
}

/// `image` is for a cache that names none.
pub fn plan(cache: &PersistentCache, observed: &Observed, image: &str) -> Plan {
    restore::hold(cache, observed, |cache| plan_unheld(cache, observed, image))
}

fn plan_unheld(cache: &PersistentCache, observed: &Observed, image: &str) -> Plan {
    let plan = match validate(cache, observed) {
        Ok(valid) => converge(&valid, observed, image),
        Err(Obstacle::Lasting(cause)) => Plan::stalled(cause),
        Err(Obstacle::Passing(cause)) => Plan { waits: vec![cause], ..Plan::default() },
    };
    if cache.spec.suspend {
        if plan.steps.is_empty() {
            return Plan { wanted: None, ..plan };
        }
        return Plan::stalled(Cause::new(
            reason::SUSPENDED,
            "changes are held back: set spec.suspend to false",
        ));
    }
    plan
}

fn converge(valid: &Valid, observed: &Observed, image: &str) -> Plan {
    let mut plan = Plan::default();
    let config_map = observed.config_map.as_deref();
    let recorded = config_map.and_then(|map| Staged::read(map.data.as_ref()?.get(children::CONFIG_KEY)?));

    pods::check_health(&mut plan, valid, observed);
    let users = users::plan(&mut plan, valid, observed);
    let (tls, tls_notes) = tls::decide(&mut plan, valid, observed);
    password::plan(&mut plan, valid, observed, &users, tls.as_ref());
    plan.steps.extend(tls_notes.into_iter().map(Step::Announce));
    tls::tell_servers(&mut plan, valid, observed);
    let memory = memory::decide(&mut plan, valid, observed, recorded);
    // Before the AOF's steps, which rely on the save points and the fsync policy.
    live::configure(&mut plan, valid, observed, memory.maxmemory);
    let aof = aof::plan(&mut plan, valid, observed, recorded);
    let is_importing = import::plan(&mut plan, valid, observed);

    // Volumes and configuration come before the workload that needs them.
    let staged = Staged { append_only: aof.append_only, maxmemory: memory.maxmemory };
    let size = volumes::size(valid, observed);
    plan.apply(
        observed
            .instances
            .iter()
            .filter_map(|instance| children::claim(valid, instance, &size, aof.append_only, is_importing)),
    );
    plan.apply(children::config_map(valid, staged, config_map));
    plan.steps.extend(aof.announcement.map(Step::Announce));
    plan.apply(children::services(valid, observed));
    plan.apply(children::budget(valid, observed.budget.as_deref()));
    network_policy(&mut plan, valid, observed);
    let replicas = rollout::replicas(&mut plan, valid, observed);
    plan.stops_all_pods = replicas == 0;
    plan.apply(children::stateful_set(
        valid,
        replicas,
        image,
        &memory.limit,
        observed.stateful_set.as_deref(),
    ));

    pods::mark(&mut plan, valid, observed);
    if !valid.cache.spec.hibernate {
        rollout::rebuild(&mut plan, valid, observed);
        rollout::update(&mut plan, valid, observed, &memory);
    }
    volumes::grow(&mut plan, valid, observed, &size);

    // Sync would hold every write until the AOF is there.
    let spec = &valid.cache.spec;
    let mode = if plan.aof == Some(AofState::On) { Some(spec.replication.mode) } else { None };
    let in_force = valid.cache.replication().filter(|_| spec.replication.mode == ReplicationMode::Sync);
    let mode = mode.or(in_force.map(|record| record.mode)).unwrap_or_default();
    plan.wanted = (!valid.is_importing).then_some(Wanted { instances: spec.instances, mode });
    plan
}

fn network_policy(plan: &mut Plan, valid: &Valid, observed: &Observed) {
    let existing = observed.network_policy.as_deref();
    if valid.cache.spec.network_policy.enabled {
        plan.apply(children::network_policy(valid, &observed.operator_namespace, existing));
    } else if let Some(policy) = existing {
        plan.steps.push(Step::DeleteNetworkPolicy { name: policy.name_any(), version: version(policy) });
    }
}

/// Pins a write to the object as it was observed.
fn version(object: &impl ResourceExt) -> Preconditions {
    Preconditions { uid: object.uid(), resource_version: object.resource_version() }
}
