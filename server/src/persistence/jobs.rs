//! The one background job: a child writes the data, then the disk thread puts its file in place.
//!
//! A job stays until its child is reaped and its file is committed or given up, so there are never two
//! children, and INFO says "in progress" until the result is durable.

use std::io::{self, Write};
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use pcache_keyspace::Db;
use pcache_storage::{BaseFormat, Names};

use super::aof::AofState;
use super::disk_thread::Store;
use super::fork::Child;
use super::{Event, child, paced_file, schedule};
use crate::server::Server;

pub struct Job {
    pub kind: Kind,
    /// `None` once it is reaped.
    pub child: Option<Child>,
    pub started: Instant,
    pub keys: u64,
    cancelled: Option<Cancel>,
    /// The child's last word on the slabs it has let go of.
    discarded: (usize, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Snapshot {
        changes: u64,
        aof_was_live: bool,
    },
    /// Unless `stays_on`, it was asked for with the AOF off.
    Rewrite {
        format: BaseFormat,
        stays_on: bool,
    },
    Sync,
}

pub enum Cancel {
    /// Its result is no longer wanted.
    Unwanted,
    /// It starts again as soon as it can.
    Retry,
    /// It counts as a failure, and is tried again after the usual delay.
    Failed(io::Error),
}

impl Kind {
    pub fn temporary_name(self, pid: u32) -> String {
        match self {
            Self::Rewrite { .. } => Names::temporary_base(pid),
            Self::Snapshot { .. } | Self::Sync => Names::temporary_snapshot(pid),
        }
    }

    pub fn base_format(self) -> Option<BaseFormat> {
        if let Self::Rewrite { format, .. } = self { Some(format) } else { None }
    }

    /// Puts the finished file of process `pid` in place.
    pub fn commit(self, store: &mut Store, pid: u32, keys: u64) -> io::Result<()> {
        let temporary = self.temporary_name(pid);
        match self {
            Self::Snapshot { aof_was_live, .. } => store.commit_snapshot(&temporary, keys, aof_was_live),
            Self::Rewrite { format, stays_on: true } => store.commit_rewrite(&temporary, format),
            Self::Rewrite { format, stays_on: false } => store.commit_rewrite_and_stop(&temporary, format),
            Self::Sync => Ok(()),
        }
    }

    /// Undoes what was begun for process `pid`.
    pub fn give_up(self, store: &mut Store, pid: u32) {
        store.discard_temporary(&self.temporary_name(pid));
        if matches!(self, Self::Rewrite { .. }) {
            store.abort_rewrite();
        }
    }

    /// The child's name in `ps`, and the job's in the log.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Snapshot { .. } => ("rdb-bgsave", "Background saving"),
            Self::Rewrite { .. } => ("aof-rewrite", "Background AOF rewrite"),
            Self::Sync => ("rdb-sync", "Background snapshot for SYNC"),
        }
    }
}

impl Server {
    pub(super) fn job_kind(&self) -> Option<Kind> {
        self.persistence.job.as_ref().map(|job| job.kind)
    }

    pub(super) fn is_child(&self, pid: u32) -> bool {
        self.persistence.child_pid() == Some(pid)
    }

    pub(super) fn is_rewriting(&self) -> bool {
        matches!(self.job_kind(), Some(Kind::Rewrite { .. }))
    }

    pub(super) fn snapshot_kind(&self) -> Kind {
        let aof_was_live = self.persistence.aof.state == AofState::On;
        Kind::Snapshot { changes: self.store.effects.changes, aof_was_live }
    }

    pub(super) fn rewrite_kind(&self) -> Kind {
        Kind::Rewrite { format: self.base_format(), stays_on: self.config.appendonly }
    }

    /// Starts a snapshot or a rewrite. No job may be running, and no transaction.
    pub(super) fn start_job(&mut self, kind: Kind) -> io::Result<()> {
        self.hand_on_log();
        self.note_job_start(kind);
        let is_rewrite = matches!(kind, Kind::Rewrite { .. });
        if is_rewrite {
            // Writers wait for both this and the fork, so the two overlap.
            self.persistence.rewrite_serial += 1;
            let serial = self.persistence.rewrite_serial;
            self.persistence.disk.run(move |store| {
                store.begin_rewrite().err().map(|error| Event::RewriteRefused { serial, error })
            });
        }
        let dir = self.config.dir.clone();
        let forked = self.fork_job(kind, None, |fill| {
            paced_file::write(&dir.join(kind.temporary_name(std::process::id())), fill)
        });
        forked.inspect_err(|error| {
            if is_rewrite {
                self.persistence.disk.tell(Store::abort_rewrite);
            }
            self.note_job_end(kind, Err(error));
        })
    }

    /// Forks a child that calls `deliver` with the function that writes the data.
    pub(super) fn fork_job(
        &mut self,
        kind: Kind,
        keep: Option<RawFd>,
        deliver: impl FnOnce(&mut dyn FnMut(&mut dyn Write) -> io::Result<()>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (image, key_delay_us) = (self.image(kind.base_format()), self.config.rdb_key_save_delay);
        let (keyspace, notifier) = (&mut self.store.keyspace, self.persistence.disk.notifier.clone());
        let (keys, started, (process_name, log_name)) =
            (keyspace.key_count() as u64, Instant::now(), kind.names());
        let child = Child::spawn(
            process_name,
            keep,
            |board| deliver(&mut |out| child::write(&image, keyspace, out, board, key_delay_us)),
            move |pid| notifier.send(Event::ChildExited { pid }),
        );
        let child = child.map_err(|error| io::Error::new(error.kind(), format!("cannot fork: {error}")))?;
        self.stats.forks += 1;
        self.stats.latest_fork = started.elapsed();
        self.note_latency("fork", self.stats.latest_fork);
        self.store.keyspace.dbs.iter_mut().for_each(Db::share_slabs);
        notice!("{log_name} started by pid {}", child.pid());
        self.persistence.job =
            Some(Job { kind, child: Some(child), started, keys, cancelled: None, discarded: (0, 0) });
        Ok(())
    }

    /// Lets the keyspace write in place again wherever the child no longer shares its pages.
    pub(super) fn follow_child(&mut self) {
        self.relay_sync();
        let Some(Job { child: Some(child), discarded, .. }) = &mut self.persistence.job else { return };
        let (database, slabs) = child.board().discarded();
        let earlier = std::mem::replace(discarded, (database, slabs));
        if earlier != (database, slabs) {
            let dbs = &mut self.store.keyspace.dbs;
            dbs[earlier.0..database].iter_mut().for_each(|db| db.unshare_slabs_below(usize::MAX));
            dbs[database].unshare_slabs_below(slabs);
        }
    }

    /// Kills the child, if there is one. The job ends when it has been reaped.
    pub fn cancel_child(&mut self, why: Cancel) {
        if let Some(Job { child: Some(child), cancelled: cancelled @ None, .. }) = &mut self.persistence.job {
            child.kill();
            *cancelled = Some(why);
        }
    }

    /// Blocks unless the child has exited.
    pub(super) fn reap_child(&mut self) {
        let Some(job) = &mut self.persistence.job else { return };
        let Some(child) = job.child.take() else { return };
        let (kind, keys, pid) = (job.kind, job.keys, child.pid());
        let cow_bytes = child.board().cow_peak_bytes.load(Relaxed);
        let cancelled = child.reap().err().map(Cancel::Failed);
        let cancelled = job.cancelled.take().or(cancelled);
        self.store.keyspace.dbs.iter_mut().for_each(|db| db.unshare_slabs_below(usize::MAX));
        if kind == Kind::Sync {
            return self.end_sync(cancelled);
        }
        self.history(kind).last_cow_bytes = cow_bytes;
        let Some(why) = cancelled else {
            let commit =
                move |store: &mut _| Some(Event::Committed { kind, outcome: kind.commit(store, pid, keys) });
            return match kind {
                Kind::Rewrite { stays_on: false, .. } => self.persistence.disk.run(commit),
                _ => self.persistence.disk.commit(commit),
            };
        };
        self.persistence.disk.tell(move |store| kind.give_up(store, pid));
        if let Cancel::Failed(error) = why {
            return self.end_job(Err(error));
        }
        notice!("{} cancelled", kind.names().1);
        self.persistence.job = None;
        self.history(kind).is_scheduled |= matches!(why, Cancel::Retry);
        self.leave_starting_state(AofState::Off, kind);
    }

    pub(super) fn end_job(&mut self, outcome: io::Result<()>) {
        let Job { kind, started, .. } = self.persistence.job.take().expect("only a job has an outcome");
        self.history(kind).last_duration = Some(started.elapsed());
        if outcome.is_ok() {
            notice!("{} finished successfully", kind.names().1);
        }
        self.note_job_end(kind, outcome.as_ref().copied());
    }

    pub(super) fn note_job_start(&mut self, kind: Kind) {
        let history = self.history(kind);
        history.is_scheduled = false;
        history.started += 1;
        if let Kind::Rewrite { stays_on, .. } = kind {
            self.begin_log_file();
            if stays_on && self.persistence.aof.state == AofState::Off {
                self.set_aof_state(AofState::Starting);
            }
        }
    }

    pub(super) fn note_job_end(&mut self, kind: Kind, outcome: Result<(), &io::Error>) {
        let now = self.clock.now;
        match outcome {
            Ok(()) => self.history(kind).succeeded(),
            Err(error) => {
                warning!("{} failed: {error}", kind.names().1);
                self.history(kind).failed(error.to_string(), now);
            }
        }
        if let (Kind::Snapshot { changes, .. }, Ok(())) = (kind, outcome) {
            self.persistence.saved_changes = self.persistence.saved_changes.max(changes);
            self.persistence.last_save_unix_seconds = self.clock.now_ms / 1000;
        }
        self.leave_starting_state(AofState::Off, kind);
    }

    /// Call when the disk thread has tried a commit and its status has been taken. A commit can fail
    /// after the new manifest is in place; then the AOF is on, with a fault.
    pub(super) fn note_commit(&mut self, kind: Kind) {
        if self.persistence.aof.status.established {
            self.leave_starting_state(AofState::On, kind);
        }
    }

    fn leave_starting_state(&mut self, next: AofState, ended: Kind) {
        if self.persistence.aof.state == AofState::Starting && matches!(ended, Kind::Rewrite { .. }) {
            self.set_aof_state(next);
        }
    }

    fn history(&mut self, kind: Kind) -> &mut schedule::History {
        match kind {
            Kind::Rewrite { .. } => &mut self.persistence.rewrites,
            Kind::Snapshot { .. } | Kind::Sync => &mut self.persistence.saves,
        }
    }
}
