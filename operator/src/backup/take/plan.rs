//! What a backup does next, as a pure function of what was observed.

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use pcache_api::conditions::{self, AVAILABLE};
use pcache_api::names::Role;
use pcache_api::{BackupSpec, CacheBackup, CacheRestore, PersistentCache, Phase, StoredBackup, names};
use serde::Deserialize;
use serde_json::json;

use crate::backup::job::{self, ObservedJob, Progress};
use crate::backup::state::{State, age};
use crate::backup::tool_pod::ToolPod;
use crate::cache::digest;

/// On a Job: a digest of the name of the node whose server it makes fork. The name may be too long for a label.
const NODE_LABEL: &str = "pcache.dev/server-node";
/// A Job that has not started by then no longer keeps other backups off its node.
const TURN: SignedDuration = SignedDuration::from_secs(60);
/// As many ids as surely fit the Job's report. The resource of one that is cut from it would stay `Completed`.
const MAX_PRUNED: usize = 40;

#[derive(Debug, Default)]
pub struct Observed {
    pub job: Option<ObservedJob>,
    /// These are read only while there is no Job.
    pub cache: Option<PersistentCache>,
    pub servers: Vec<Pod>,
    pub jobs_of_node: Vec<Job>,
    pub restores: Vec<CacheRestore>,
}

impl Observed {
    /// Selects the Jobs on the node of the server that this backup would make fork.
    pub fn node_selector(&self) -> Option<String> {
        Some(format!("{NODE_LABEL}={}", node_digest(self.replica().or(self.primary())?)))
    }

    fn primary(&self) -> Option<&Pod> {
        let name = self.cache.as_ref()?.status.as_ref()?.primary.as_ref()?;
        self.servers.iter().find(|pod| pod.name_any() == *name)
    }

    /// The Job itself checks that it is up to date.
    fn replica(&self) -> Option<&Pod> {
        self.servers.iter().find(|pod| {
            pod.labels().get(names::ROLE_LABEL).is_some_and(|role| role == Role::Replica.label())
                && is_ready(pod)
        })
    }
}

fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

#[derive(Debug, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub stored: StoredBackup,
    /// The ids of the backups that retention has removed.
    pub pruned: Vec<String>,
}

#[derive(Debug)]
pub struct Plan {
    pub state: State,
    pub create: Option<Job>,
    pub report: Option<Report>,
}

pub fn plan(backup: &CacheBackup, observed: &Observed, image: &str, now: Timestamp) -> Plan {
    let only = |state| Plan { state, create: None, report: None };
    let Some(job) = &observed.job else {
        return match admit(backup, observed, image, now) {
            Ok(job) => {
                Plan { create: Some(job), ..only(State::new(Phase::Pending, "Starting", "creating its Job")) }
            }
            Err(state) => only(state),
        };
    };
    match job.progress::<Report>(now) {
        Progress::Starting(message) => only(State::new(Phase::Pending, "Starting", message)),
        Progress::Running => {
            only(State::new(Phase::Running, "Copying", format!("Job {} is running", job_name(backup))))
        }
        Progress::Failed { reason, message } => only(State::new(Phase::Failed, reason, message)),
        Progress::Succeeded(report) => {
            let StoredBackup { id, keys, warnings, .. } = &report.stored;
            let message =
                [&[format!("stored and checked {keys} keys as {id}")], &warnings[..]].concat().join("; ");
            let reason = if warnings.is_empty() { "Verified" } else { "VerifiedWithWarnings" };
            Plan { report: Some(report), ..only(State::new(Phase::Completed, reason, message)) }
        }
    }
}

/// The Job to create, or why not now.
fn admit(backup: &CacheBackup, observed: &Observed, image: &str, now: Timestamp) -> Result<Job, State> {
    let name = &backup.spec.cache_name;
    let waiting = |reason, message| State::waiting(&backup.metadata, now, reason, message);
    let cache = observed.cache.as_ref();
    let cache =
        cache.ok_or_else(|| waiting("CacheNotFound", format!("there is no PersistentCache {name}")))?;
    let spec = cache.spec.backup.as_ref();
    let spec =
        spec.ok_or_else(|| waiting("NoDestination", format!("give {name} a spec.backup.destination")))?;
    // Not the cache's Ready: one whose disk is failing, or whose replicas are gone, most needs its backup.
    let still_leads =
        |pod| is_ready(pod) && cache.replication().is_some_and(|record| record.election.is_none());
    let primary = observed
        .primary()
        .filter(|&pod| conditions::is_true(cache.conditions(), AVAILABLE) || still_leads(pod));
    let primary = primary.ok_or_else(|| waiting("CacheUnavailable", format!("{name} is not serving")))?;
    let is_active = |job: &Job| {
        let is_running = job.status.as_ref().is_some_and(|status| status.ready > Some(0));
        job::ending(job).is_none() && (is_running || age(&job.metadata, now) < TURN)
    };
    if observed.jobs_of_node.iter().any(is_active) {
        return Err(State::new(Phase::Pending, "Queued", "another backup is running on the server's node"));
    }
    Ok(manifest(backup, cache, spec, primary, observed, image))
}

fn manifest(
    backup: &CacheBackup,
    cache: &PersistentCache,
    spec: &BackupSpec,
    primary: &Pod,
    observed: &Observed,
    image: &str,
) -> Job {
    let host = |pod: &Pod| format!("{}.{}", pod.name_any(), names::pods_service(&cache.name_any()));
    let (keep, replica) = (&spec.retention, observed.replica());
    // The oldest backup may be the very one that is being restored.
    let is_restoring = observed.restores.iter().any(|restore| !restore.phase().has_ended());
    let mut pod = ToolPod::new(cache, "backup");
    pod.copy_from(&host(primary), &spec.destination)
        .option("replica", replica.map(host))
        .prefer_server_node()
        .flag("name", backup.name_any())
        .switch("rdb-only", spec.rdb_only)
        .flag("keep-last", keep.last)
        .flag("keep-hourly", keep.hourly)
        .flag("keep-daily", keep.daily)
        .flag("keep-weekly", keep.weekly)
        .flag("keep-monthly", keep.monthly)
        .flag("prune-at-most", if is_restoring { 0 } else { MAX_PRUNED });
    let mut job = job::manifest(&job_name(backup), backup, &mut pod, image);
    job.labels_mut().insert(NODE_LABEL.to_owned(), node_digest(replica.unwrap_or(primary)));
    job
}

pub fn job_name(backup: &CacheBackup) -> String {
    job::name(&backup.spec.cache_name, "backup", backup)
}

fn node_digest(pod: &Pod) -> String {
    digest(&json!(pod.spec.as_ref().map(|spec| &spec.node_name)))
}
