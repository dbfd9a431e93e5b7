//! What a cache's backups need next, as a pure function of its spec and of what was observed.

use std::time::Duration;

use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use kube::{Resource, ResourceExt};
use pcache_api::conditions::{self, READY};
use pcache_api::{
    ArchiveStatus, BackupSpec, BackupStatus, BootstrapStatus, CacheBackup, CacheBackupSpec, CacheRestore,
    CacheRestoreSpec, PersistentCache, Phase, RestoreSource, RestoreStep, names,
};

use crate::backup::cluster::is_owned_by;
use crate::backup::{POLL, RETRY, Schedule, archiver, restore};
use crate::cache::is_ours;
use crate::context::Note;

const SCHEDULED: &str = "scheduled-backup";
const FAILURES_KEPT: usize = 3;
const ARCHIVE_POLL: Duration = Duration::from_secs(30);
/// Timers do not follow a clock that is set or a machine that sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(600);

#[derive(Debug, Default)]
pub struct Observed {
    pub backups: Vec<CacheBackup>,
    pub restores: Vec<CacheRestore>,
    /// The StatefulSet's, if it exists.
    pub replicas: Option<i32>,
    pub archiver: Option<Deployment>,
    /// The archiver's answer, or why there was none.
    pub archive: Option<Result<ArchiveStatus, String>>,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    /// Lets the pods start again after a restore that has ended or was deleted.
    Release,
    CreateBackup(Box<CacheBackup>),
    DeleteBackup(Box<CacheBackup>),
    CreateRestore(Box<CacheRestore>),
    DeleteRestore(Box<CacheRestore>),
    ApplyArchiver(Box<Deployment>),
    DeleteArchiver(Box<Deployment>),
}

#[derive(Debug, Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    pub backup: Option<BackupStatus>,
    pub bootstrap: Option<BootstrapStatus>,
    /// Published with the status that they tell of.
    pub notes: Vec<Note>,
    pub again_in: Option<Duration>,
}

pub fn is_scheduled(backup: &CacheBackup) -> bool {
    backup.labels().get(names::COMPONENT_LABEL).is_some_and(|component| component == SCHEDULED)
}

pub fn plan(cache: &PersistentCache, observed: &Observed, image: &str, now: Timestamp) -> Plan {
    let previous = cache.status.clone().unwrap_or_default();
    if cache.spec.suspend {
        return Plan { backup: previous.backup, bootstrap: previous.bootstrap, ..Plan::default() };
    }
    let mut plan = Plan::default();
    if let Some(holder) = cache.restoring() {
        let holds =
            |restore: &CacheRestore| restore.name_any() == holder && restore.phase() == Phase::Running;
        plan.steps.extend((!observed.restores.iter().any(holds)).then_some(Step::Release));
    }
    plan.bootstrap = match cache.bootstrap_source() {
        Some(source) if cache.awaits_bootstrap() => Some(plan.bootstrap(cache, source, observed)),
        _ => previous.bootstrap.filter(|status| status.phase == Phase::Completed),
    };
    if cache.awaits_bootstrap()
        && plan.bootstrap.as_ref().is_some_and(|status| status.phase == Phase::Completed)
    {
        // The schedule and the archiver have waited for this, and our own status update does not wake us.
        plan.wake_within(POLL);
    }
    let mut status = previous.backup.unwrap_or_default();
    if let Some(spec) = &cache.spec.backup {
        plan.schedule(cache, spec, observed, &mut status, now);
        plan.history(observed, &mut status);
    }
    status.archive = plan.archive(cache, observed, status.archive.take(), image);
    plan.backup =
        Some(status).filter(|status| cache.spec.backup.is_some() && *status != BackupStatus::default());
    plan
}

fn ready_message(conditions: &[Condition]) -> &str {
    conditions::find(conditions, READY).map_or("", |ready| &ready.message)
}

impl Plan {
    fn wake_within(&mut self, pause: Duration) {
        self.again_in = Some(self.again_in.unwrap_or(LONGEST_SLEEP).min(pause));
    }

    /// Only the latest time that is due counts, so an outage of any length is followed by one backup.
    fn schedule(
        &mut self,
        cache: &PersistentCache,
        spec: &BackupSpec,
        observed: &Observed,
        status: &mut BackupStatus,
        now: Timestamp,
    ) {
        // The main controller reports a schedule that is not valid.
        let Ok(Some(schedule)) = Schedule::of(spec) else { return };
        if spec.suspend || cache.spec.hibernate || cache.awaits_bootstrap() {
            return;
        }
        let identity = format!("{}/{}", cache.namespace().unwrap_or_default(), cache.name_any());
        let seed = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, identity.as_bytes());
        let (due, next) = schedule.around(now, seed);
        self.wake_within(next.map_or(LONGEST_SLEEP, |next| next.duration_since(now).unsigned_abs()));
        let done_until = status.last_schedule_time.clone().or(cache.creation_timestamp());
        let Some(due) = due.map(Time).filter(|due| Some(due) > done_until.as_ref()) else { return };
        // The end of the running one wakes us again.
        if observed.backups.iter().any(|backup| !backup.phase().has_ended()) {
            return;
        }
        let name = format!("{}-{}", cache.name_any(), due.0.strftime("%Y%m%d-%H%M"));
        // It has no owner, so that it outlives the cache.
        let mut backup = CacheBackup::new(&name, CacheBackupSpec { cache_name: cache.name_any() });
        *backup.labels_mut() = names::labels(&cache.name_any(), SCHEDULED);
        self.steps.push(Step::CreateBackup(Box::new(backup)));
        self.notes.push(Note::normal("BackupScheduled", format!("created CacheBackup {name}")));
        status.last_schedule_time = Some(due);
    }

    fn history(&mut self, observed: &Observed, status: &mut BackupStatus) {
        let mut ended: Vec<_> = observed.backups.iter().filter(|backup| backup.phase().has_ended()).collect();
        ended.sort_by_key(|backup| backup.creation_timestamp());
        let stored =
            ended.iter().filter_map(|backup| Some((backup, backup.status.as_ref()?.stored.as_ref()?)));
        if let Some((backup, stored)) = stored.max_by_key(|(_, stored)| stored.started_at.clone())
            && Some(&stored.started_at) >= status.last_backup_time.as_ref()
        {
            status.last_backup = Some(backup.name_any());
            status.last_backup_time = Some(stored.started_at.clone());
        }
        let failure = ended.last().filter(|backup| backup.phase() == Phase::Failed).and_then(|backup| {
            Some(format!("{}: {}", backup.name_any(), ready_message(&backup.status.as_ref()?.conditions)))
        });
        if failure != status.last_failure {
            self.notes.extend(failure.iter().map(|failure| Note::warning("BackupFailed", failure)));
            status.last_failure = failure;
        }
        let failed =
            ended.iter().rev().filter(|backup| is_scheduled(backup) && backup.phase() == Phase::Failed);
        self.steps
            .extend(failed.skip(FAILURES_KEPT).map(|&backup| Step::DeleteBackup(Box::new(backup.clone()))));
    }

    fn archive(
        &mut self,
        cache: &PersistentCache,
        observed: &Observed,
        previous: Option<ArchiveStatus>,
        image: &str,
    ) -> Option<ArchiveStatus> {
        let name = cache.name_any();
        let ours = observed.archiver.as_ref().filter(|deployment| is_ours(&deployment.metadata, &name));
        let Some((spec, answer)) = cache.spec.backup.as_ref().zip(observed.archive.clone()) else {
            self.steps.extend(ours.map(|deployment| Step::DeleteArchiver(Box::new(deployment.clone()))));
            return None;
        };
        let answer = if observed.archiver.is_some() && ours.is_none() {
            Err(format!("Deployment {} exists and is not this cache's: remove it", archiver::name(&name)))
        } else {
            let wanted = archiver::deployment(cache, spec, image, ours);
            self.steps.extend(wanted.map(|deployment| Step::ApplyArchiver(Box::new(deployment))));
            answer
        };
        let previous = previous.unwrap_or_default();
        let status =
            answer.unwrap_or_else(|problem| ArchiveStatus { problem: Some(problem), ..previous.clone() });
        if let (Some(problem), None, false) =
            (&status.problem, &previous.problem, previous.recovery_windows.is_empty())
        {
            self.notes.push(Note::warning("ArchiveInterrupted", problem));
        }
        self.wake_within(if status.problem.is_some() && !cache.spec.hibernate {
            RETRY
        } else {
            ARCHIVE_POLL
        });
        Some(status)
    }

    /// Runs the bootstrap as a CacheRestore. A failed one stays until it is deleted or the spec changes.
    fn bootstrap(
        &mut self,
        cache: &PersistentCache,
        source: &RestoreSource,
        observed: &Observed,
    ) -> BootstrapStatus {
        let status = |phase, message: &str| BootstrapStatus { phase, message: message.to_owned() };
        let name = format!("{}-bootstrap", cache.name_any());
        let existing = observed.restores.iter().find(|restore| restore.name_any() == name);
        let spec =
            CacheRestoreSpec { cache_name: cache.name_any(), source: source.clone(), only_if_empty: true };
        let starting = status(Phase::Pending, "waiting for the data of spec.bootstrap");
        let Some(existing) = existing else {
            if observed.replicas > Some(0) {
                return status(Phase::Completed, "the cache was already running");
            }
            let mut restore = CacheRestore::new(&name, spec);
            *restore.labels_mut() = names::labels(&cache.name_any(), "bootstrap");
            restore.owner_references_mut().extend(cache.controller_owner_ref(&()));
            self.steps.extend(observed.replicas.map(|_| Step::CreateRestore(Box::new(restore))));
            self.wake_within(POLL);
            return starting;
        };
        if !is_owned_by(existing, cache) {
            return status(
                Phase::Failed,
                &format!("CacheRestore {name} exists and is not this cache's: delete it"),
            );
        }
        let message = existing.status.as_ref().map_or("", |status| ready_message(&status.conditions));
        match (existing.phase(), restore::plan::step(existing)) {
            (Phase::Completed, _) => status(Phase::Completed, message),
            // The restore's last step is to see the server start.
            (_, Some(RestoreStep::Starting)) => status(Phase::Completed, "the data is in place"),
            (Phase::Failed | Phase::Pending, _) if existing.spec != spec => {
                self.steps.push(Step::DeleteRestore(Box::new(existing.clone())));
                starting
            }
            (Phase::Failed, _) => status(
                Phase::Failed,
                &format!("{message}; change spec.bootstrap, or delete CacheRestore {name} to retry"),
            ),
            (phase, _) => status(phase, &format!("CacheRestore {name}: {message}")),
        }
    }
}
