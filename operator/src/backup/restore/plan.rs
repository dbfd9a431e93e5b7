//! What a restore does next, as a pure function of its step and of what was observed.

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::{Resource, ResourceExt};
use pcache_api::RestoreStep::{Staging, Starting, Stopping, Swapping};
use pcache_api::conditions::{self, READY, reason};
use pcache_api::{CacheRestore, Destination, PersistentCache, Phase, RestoreStep, StagedData, names};
use serde::Deserialize;
use serde_json::Value;

use crate::backup::cluster::{has_finalizer, is_owned_by};
use crate::backup::job::{self, ObservedJob, Progress};
use crate::backup::state::{State, age};
use crate::backup::tool_pod::{ToolPod, folder};

pub const COMPONENT: &str = "restore";
/// A cache that was full when it was backed up must fit again, although loading it never gives the same figure.
const FIT_MARGIN_PERCENT: u64 = 3;
const SWAP_RETRY: SignedDuration = SignedDuration::from_secs(60);

#[derive(Debug, Default)]
pub struct Observed {
    pub cache: Option<PersistentCache>,
    pub servers: Vec<Pod>,
    pub claims: Vec<PersistentVolumeClaim>,
    pub stateful_set: Option<StatefulSet>,
    /// Before the first step: another restore of this cache that is under way.
    pub running: Option<String>,
    /// Before the first step: the claim that is read from, if the source is a volume.
    pub source_claim: Option<PersistentVolumeClaim>,
    /// This restore's, by name.
    pub jobs: BTreeMap<String, ObservedJob>,
    /// In the last step, once the server serves.
    pub loaded_keys: Option<i64>,
}

#[derive(Debug, PartialEq)]
pub enum Act {
    Create(Box<Job>),
    Delete(Box<Job>),
    /// Has the cache's pods stopped.
    Hold,
    Release,
}

#[derive(Debug)]
pub struct Plan {
    pub step: Option<RestoreStep>,
    pub instance: Option<i32>,
    pub state: State,
    pub act: Option<Act>,
    pub staged: Option<StagedData>,
}

impl Plan {
    fn new(step: Option<RestoreStep>, state: State) -> Self {
        Self { step, state, instance: None, act: None, staged: None }
    }
}

/// What the Job that stages reports.
#[derive(Deserialize)]
#[serde(untagged)]
enum Report {
    Staged(StagedData),
    Skipped {
        #[serde(rename = "skipped")]
        _skipped: bool,
    },
}

pub fn step(restore: &CacheRestore) -> Option<RestoreStep> {
    restore.status.as_ref()?.step
}

/// Whether deleting it must wait. Between the first file moved and the last, the cache would start empty, or from a
/// replica's old data.
pub fn must_finish(restore: &CacheRestore) -> bool {
    match step(restore).filter(|_| !restore.phase().has_ended()) {
        Some(Swapping) => true,
        // It comes back here if a pod appears meanwhile.
        Some(Stopping) => has_finalizer(restore),
        Some(Staging | Starting) | None => false,
    }
}

/// The number at the end of the name of a server's pod or claim.
fn ordinal(name: &str) -> Option<i32> {
    name.rsplit('-').next()?.parse().ok()
}

pub fn destination<'a>(restore: &'a CacheRestore, cache: &'a PersistentCache) -> Option<&'a Destination> {
    let own = cache.spec.backup.as_ref().map(|backup| &backup.destination);
    restore.spec.source.destination.as_ref().or(own)
}

/// The node that a volume was made for, unless every node can mount it.
fn tied_node(claim: &PersistentVolumeClaim) -> Option<&String> {
    let modes = claim.spec.as_ref()?.access_modes.as_ref()?;
    let is_shared = modes.iter().any(|mode| mode.ends_with("Many"));
    claim.annotations().get("volume.kubernetes.io/selected-node").filter(|_| !is_shared)
}

pub fn plan(restore: &CacheRestore, observed: &Observed, image: &str, now: Timestamp) -> Plan {
    let Some(cache) = &observed.cache else {
        let message = format!("there is no PersistentCache {}", restore.spec.cache_name);
        let mut state = State::waiting(&restore.metadata, now, "CacheNotFound", message);
        if step(restore).is_some() {
            state.phase = Phase::Failed;
        }
        return Plan::new(step(restore), state);
    };
    let planner = Planner { restore, cache, observed, image, now };
    match step(restore) {
        None => planner.admit(),
        Some(Staging) => planner.stage(),
        Some(Stopping) => planner.stop(),
        Some(Swapping) => planner.swap(),
        Some(Starting) => planner.start(),
    }
}

struct Planner<'a> {
    restore: &'a CacheRestore,
    cache: &'a PersistentCache,
    observed: &'a Observed,
    image: &'a str,
    now: Timestamp,
}

fn running(step: RestoreStep, message: impl Into<String>) -> Plan {
    Plan::new(Some(step), State::new(Phase::Running, format!("{step:?}"), message))
}

impl Planner<'_> {
    fn admit(&self) -> Plan {
        let (name, spec) = (self.cache.name_any(), &self.restore.spec);
        let waiting = |reason, message| State::waiting(&self.restore.metadata, self.now, reason, message);
        // Until the server has a node, the Job might attach the volume to another.
        let has_volume = self.node(self.instance()).is_some() || self.is_stopped();
        let state = match &self.observed.running {
            _ if self.precedes_bootstrap() => State::new(
                Phase::Failed,
                "BootstrapPending",
                format!(
                    "{name} is new and gets its data from spec.bootstrap, so this restore may be left over from an \
                     earlier cluster; if it is wanted, create it again once {name} is Ready"
                ),
            ),
            Some(other) => State::new(Phase::Pending, "Queued", format!("CacheRestore {other} is running")),
            None if self.destination().is_none() && !spec.source.before_last_flush => {
                waiting("NoDestination", format!("give a source.destination, or give {name} a spec.backup"))
            }
            // An AOF that was turned off may still lie on the volume, with some earlier flush in it.
            None if spec.source.before_last_flush
                && !spec.only_if_empty
                && !self.cache.spec.persistence.aof.enabled =>
            {
                State::new(
                    Phase::Failed,
                    reason::AOF_DISABLED,
                    "undoing a flush needs the AOF: restore a backup instead",
                )
            }
            None if !has_volume => waiting("CacheUnavailable", format!("the server of {name} has no node")),
            None => {
                return Plan {
                    instance: Some(self.instance()),
                    ..running(Staging, "fetching and checking the data")
                };
            }
        };
        Plan::new(None, state)
    }

    /// As when a cluster is rebuilt from a repository that still holds a finished restore. Run first, it would wait
    /// for ever for a server that waits for the bootstrap. Run second, it would undo the bootstrap.
    fn precedes_bootstrap(&self) -> bool {
        self.cache.awaits_bootstrap()
            && self.observed.servers.is_empty()
            && !is_owned_by(self.restore, self.cache)
    }

    fn stage(&self) -> Plan {
        let fetching = running(Staging, "fetching and checking the data");
        let Some(job) = self.observed_job("stage") else {
            return Plan { act: Some(Act::Create(self.stage_job())), ..fetching };
        };
        match job.progress(self.now) {
            Progress::Starting(message) => running(Staging, message),
            Progress::Running => fetching,
            Progress::Failed { reason, message } => self.end(Phase::Failed, &reason, message),
            Progress::Succeeded(Report::Skipped { .. }) => self.skipped(),
            Progress::Succeeded(Report::Staged(staged)) => {
                Plan { staged: Some(staged), ..running(Stopping, "stopping the server") }
            }
        }
    }

    fn stop(&self) -> Plan {
        if !self.is_held() {
            return Plan { act: Some(Act::Hold), ..running(Stopping, "stopping the server") };
        }
        if self.is_stopped() {
            return running(Swapping, "replacing the files");
        }
        running(Stopping, format!("stopping the server; the cache reports: {}", self.cache_state().1))
    }

    /// One Job after another: the data goes in place, and then every other volume is emptied.
    fn swap(&self) -> Plan {
        if !self.is_held() || !self.is_stopped() {
            return running(Stopping, "stopping the server");
        }
        let swapping = running(Swapping, "replacing the files");
        for ordinal in std::iter::once(self.instance()).chain(self.other_volumes()) {
            let (purpose, is_target) = (format!("swap-{ordinal}"), ordinal == self.instance());
            let Some(job) = self.observed_job(&purpose) else {
                let mut pod = self.pod(ordinal);
                pod.switch(if is_target { "finish" } else { "nothing" }, true);
                return Plan { act: Some(Act::Create(self.job(&purpose, &mut pod))), ..swapping };
            };
            return match job.progress::<Value>(self.now) {
                Progress::Starting(message) => running(Swapping, message),
                Progress::Running => swapping,
                Progress::Succeeded(report) if report["skipped"] == true => self.skipped(),
                Progress::Succeeded(_) => continue,
                Progress::Failed { reason, message } if reason == "NotFound" => {
                    self.end(Phase::Failed, &reason, message)
                }
                // The old files may be aside and the new one not yet in place. A server must not start on that.
                Progress::Failed { message, .. } => {
                    let is_due = age(&job.job.metadata, self.now) > SWAP_RETRY;
                    let act = is_due.then(|| Act::Delete(Box::new(job.job.clone())));
                    Plan { act, ..running(Swapping, format!("trying again after a failure: {message}")) }
                }
            };
        }
        running(Starting, "starting the server")
    }

    /// Those that may hold data. A restore that only fills an empty volume must let any such data win.
    fn other_volumes(&self) -> impl Iterator<Item = i32> {
        let bound = self.observed.claims.iter().filter(|claim| {
            claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some())
                && claim.metadata.deletion_timestamp.is_none()
                && !self.restore.spec.only_if_empty
        });
        bound.filter_map(|claim| ordinal(&claim.name_any())).filter(|&ordinal| ordinal != self.instance())
    }

    fn start(&self) -> Plan {
        if self.is_held() {
            return Plan { act: Some(Act::Release), ..running(Starting, "starting the server") };
        }
        let Some(staged) = self.restore.status.as_ref().and_then(|status| status.staged.as_ref()) else {
            return self.end(
                Phase::Failed,
                "CheckFailed",
                "status.staged is missing, so nothing can be checked",
            );
        };
        let StagedData { source, keys, expiring_keys, warnings } = staged;
        let restored = [&[format!("restored {keys} keys from {source}")], &warnings[..]].concat().join("; ");
        let old_files = format!("the old files are in restore-{}/previous on the volume", self.file_name());
        match (self.observed.loaded_keys, self.cache_state()) {
            (Some(loaded), _) if (keys - expiring_keys..=*keys).contains(&loaded) => {
                self.end(Phase::Completed, "Restored", restored)
            }
            (Some(loaded), _) => self.end(
                Phase::Failed,
                "CheckFailed",
                format!("the server loaded {loaded} keys, not {keys}; {old_files}"),
            ),
            (None, (reason::INSTANCE_FAILING, cause)) => {
                self.end(Phase::Failed, "CheckFailed", format!("{cause}; {old_files}"))
            }
            (None, _) if self.cache.spec.hibernate => self.end(Phase::Completed, "Restored", restored),
            (None, (_, cause)) => {
                running(Starting, format!("starting the server; the cache reports: {cause}"))
            }
        }
    }

    fn skipped(&self) -> Plan {
        self.end(Phase::Completed, "VolumeHasData", "the volume already holds data, which was left as it is")
    }

    /// The cache's upkeep lets go of a hold that an ended restore leaves.
    fn end(&self, phase: Phase, reason: &str, message: impl Into<String>) -> Plan {
        Plan::new(step(self.restore), State::new(phase, reason, message))
    }

    fn stage_job(&self) -> Box<Job> {
        let (spec, source) = (&self.cache.spec, &self.restore.spec.source);
        let mut pod = self.pod(self.instance());
        if let Some(destination) = self.destination() {
            let namespace = source.cache_namespace.clone().or(self.cache.namespace()).unwrap_or_default();
            let cache = source.cache_name.clone().unwrap_or(self.cache.name_any());
            let folder = if source.files.is_some() { String::new() } else { folder(&namespace, &cache) };
            pod.store("from", destination, &folder);
        }
        let percent = spec.memory.data_percent.unsigned_abs() as u64 + FIT_MARGIN_PERCENT;
        let databases = spec.config.iter().find(|(name, _)| name.eq_ignore_ascii_case("databases"));
        pod.switch("stage-only", true)
            .option("max-memory", spec.memory.limit.units().map(|limit| limit / 100 * percent))
            .option("databases", databases.map(|(_, count)| count.trim()))
            .option("backup", source.backup.as_ref())
            .switch("latest", source.latest)
            .option("time", source.time.as_ref())
            .switch("end-of-archive", source.end_of_archive)
            .switch("before-last-flush", source.before_last_flush)
            .option("files", source.files.as_ref())
            .switch("rdb-only", source.rdb_only);
        self.job("stage", &mut pod)
    }

    fn pod(&self, ordinal: i32) -> ToolPod<'_> {
        let mut pod = ToolPod::new(self.cache, COMPONENT);
        pod.data_volume(ordinal, self.node(ordinal))
            .flag("name", self.file_name())
            .switch("if-empty", self.restore.spec.only_if_empty);
        pod
    }

    fn job(&self, purpose: &str, pod: &mut ToolPod<'_>) -> Box<Job> {
        Box::new(job::manifest(&self.job_name(purpose), self.restore, pod, self.image))
    }

    fn observed_job(&self, purpose: &str) -> Option<&ObservedJob> {
        self.observed.jobs.get(&self.job_name(purpose))
    }

    fn job_name(&self, purpose: &str) -> String {
        job::name(&self.restore.spec.cache_name, purpose, self.restore)
    }

    /// The primary when the restore began, since its AOF is the surest to hold a flush. But one Job mounts both the
    /// instance's volume and the source, so a source that is tied to a node takes an instance there.
    fn instance(&self) -> i32 {
        let recorded = self.restore.status.as_ref().and_then(|status| status.instance);
        let primary = self.cache.status.as_ref().and_then(|status| ordinal(status.primary.as_ref()?));
        let node = self.observed.source_claim.as_ref().and_then(tied_node);
        let beside = self.observed.claims.iter().filter(|claim| node.is_some() && tied_node(claim) == node);
        let beside = beside.filter_map(|claim| ordinal(&claim.name_any()));
        let beside =
            beside.filter(|&it| it < self.cache.spec.instances).min_by_key(|&it| Some(it) != primary);
        recorded.or(beside).or(primary).unwrap_or(0)
    }

    /// The volume remembers this name, so a restore that GitOps deletes and creates again is not applied twice.
    /// One that only fills an empty volume needs no such guard.
    fn file_name(&self) -> String {
        match self.restore.spec.only_if_empty {
            true => self.restore.meta().uid.clone().unwrap_or_default(),
            false => self.restore.name_any(),
        }
    }

    fn destination(&self) -> Option<&Destination> {
        destination(self.restore, self.cache)
    }

    fn node(&self, ordinal: i32) -> Option<&str> {
        let name = names::pod(&self.restore.spec.cache_name, ordinal);
        self.observed.servers.iter().find(|pod| pod.name_any() == name)?.spec.as_ref()?.node_name.as_deref()
    }

    fn is_held(&self) -> bool {
        self.cache.restoring() == self.restore.meta().name.as_deref()
    }

    /// No pod exists, and the StatefulSet's controller knows that none is wanted.
    fn is_stopped(&self) -> bool {
        let is_settled_at_zero = |set: &StatefulSet| {
            set.spec.as_ref().and_then(|spec| spec.replicas) == Some(0)
                && set
                    .status
                    .as_ref()
                    .is_some_and(|status| status.observed_generation == set.metadata.generation)
        };
        self.observed.servers.is_empty()
            && self.observed.stateful_set.as_ref().is_some_and(is_settled_at_zero)
    }

    /// The reason and message of the cache's `Ready` condition.
    fn cache_state(&self) -> (&str, &str) {
        conditions::find(self.cache.conditions(), READY)
            .map_or(("", ""), |ready| (&ready.reason, &ready.message))
    }
}
