//! The main thread's side of the AOF: hands the log to the disk thread, and releases or fails the
//! replies that wait for it.

use std::mem;
use std::time::{Duration, Instant};

use pcache_config::AppendFsync;
use pcache_formats::aof::push_timestamp;
use pcache_storage::{Fault, LogStatus};

use super::disk_thread::{SYNC_INTERVAL, SyncPolicy};
use super::jobs::Cancel;
use super::{Event, Persistence};
use crate::server::Server;

/// Writers wait while this much of the log is on its way to the disk.
const MAX_UNWRITTEN_BYTES: u64 = 32 << 20;
const SPARE_BUFFERS: usize = 2;
const MAX_SPARE_BYTES: usize = 256 * 1024;
/// An fsync that is this late counts in `aof_delayed_fsync`, and again each time as long passes.
const FSYNC_DELAY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AofState {
    #[default]
    Off,
    /// The first rewrite is running. Writes are logged, but a restart would not find them yet.
    Starting,
    On,
}

#[derive(Default)]
pub struct Aof {
    pub state: AofState,
    /// The disk thread's latest word.
    pub status: LogStatus,
    pub delayed_fsyncs: u64,
    policy: SyncPolicy,
    /// When an fsync should have ended by, while any of the log is unsynced.
    sync_deadline: Option<Instant>,
    stamped_second: Option<i64>,
    /// The end of the last batch that the disk thread was not given.
    skipped_offset: u64,
    spares: Vec<Vec<u8>>,
}

impl Aof {
    #[inline]
    pub fn fault(&self) -> Option<&Fault> {
        self.status.fault.as_ref().filter(|_| self.state == AofState::On)
    }

    /// On, and not waiting for a rewrite to replace a file that may have holes.
    pub fn is_sound(&self) -> bool {
        self.state == AofState::On && !matches!(self.status.fault, Some(Fault::Sync(_)))
    }
}

impl Persistence {
    pub fn is_aof_on(&self) -> bool {
        self.aof.state != AofState::Off
    }

    /// How much of the log would survive a power cut. `None` without an AOF that a restart could load.
    pub fn durable_log_offset(&self) -> Option<u64> {
        self.aof.is_sound().then_some(self.aof.status.synced)
    }
}

impl Server {
    /// True while writers must wait for the disk to catch up.
    #[inline]
    pub fn is_log_backed_up(&self) -> bool {
        let share_of_limit = self.memory.guard.limit_bytes.map_or(u64::MAX, |limit| limit / 64);
        self.unwritten_log_bytes() > MAX_UNWRITTEN_BYTES.min(share_of_limit)
    }

    /// Turns the log's dirty pages into ones that the kernel can drop.
    pub fn sync_log_soon(&self) {
        self.persistence.disk.sync_soon();
    }

    #[inline]
    pub fn unwritten_log_bytes(&self) -> u64 {
        self.store.effects.log.offset() - self.persistence.aof.status.written
    }

    /// No unit may be open.
    pub fn hand_on_log(&mut self) {
        self.record_stream();
        let was_backed_up = self.is_log_backed_up();
        let (log, aof) = (&mut self.store.effects.log, &mut self.persistence.aof);
        if log.pending_bytes() == 0 {
            return;
        }
        let mut bytes = log.take(aof.spares.pop().unwrap_or_default());
        if aof.state == AofState::Off {
            // It was only for replicas, so there is nothing to wait for.
            aof.skipped_offset = log.offset();
            (aof.status.written, aof.status.synced) = (aof.skipped_offset, aof.skipped_offset);
            aof.spares.extend((bytes.capacity() <= MAX_SPARE_BYTES).then_some(bytes));
            if was_backed_up {
                self.clients.resume_postponed();
            }
            return;
        }
        // Each of these writes has run and none is acknowledged, so to its client this is when it happened.
        let second = self.clock.now_ms / 1000;
        if self.config.aof_timestamp_enabled && aof.stamped_second.replace(second) != Some(second) {
            let mut annotation = Vec::new();
            push_timestamp(&mut annotation, second);
            bytes.splice(..0, annotation);
        }
        self.persistence.disk.append(bytes, log.offset());
    }

    /// Makes what is logged from now on fit for the start of a file.
    pub(super) fn begin_log_file(&mut self) {
        self.hand_on_log();
        self.store.effects.log.forget_selected_db();
        self.persistence.aof.stamped_second = None;
        self.replication.mark_anew();
    }

    pub(super) fn set_aof_state(&mut self, state: AofState) {
        self.persistence.aof.state = state;
        self.update_logging();
    }

    pub fn update_logging(&mut self) {
        self.store.effects.log.enabled = self.persistence.is_aof_on() || self.replication.needs_log();
    }

    pub(super) fn turn_aof_off(&mut self) {
        notice!("The AOF is turned off");
        if self.is_rewriting() {
            self.cancel_child(Cancel::Unwanted);
        }
        self.hand_on_log();
        self.set_aof_state(AofState::Off);
        self.persistence.rewrites.is_scheduled = false;
        // From now on the snapshot is what is kept up to date, and it may be much older than the AOF.
        self.persistence.saves.is_scheduled |= !self.config.save.is_empty();
        self.persistence.disk.run(|store| {
            store.stop_aof().err().map(|error| Event::Warning(format!("While turning the AOF off: {error}")))
        });
    }

    pub(super) fn follow_sync_policy(&mut self) {
        let policy = match self.config.appendfsync {
            _ if self.replication.is_sync() => SyncPolicy::EveryBatch,
            _ if self.config.no_appendfsync_on_rewrite && self.persistence.has_child() => {
                SyncPolicy::OnRequest
            }
            AppendFsync::Always => SyncPolicy::EveryBatch,
            AppendFsync::Everysec => SyncPolicy::EverySecond,
            AppendFsync::No => SyncPolicy::OnRequest,
        };
        if mem::replace(&mut self.persistence.aof.policy, policy) != policy {
            self.persistence.disk.set_policy(policy);
        }
    }

    pub(super) fn note_log_status(&mut self, mut status: LogStatus, used: Vec<Vec<u8>>) {
        let was_backed_up = self.is_log_backed_up();
        let aof = &mut self.persistence.aof;
        aof.spares.extend(used.into_iter().filter(|buffer| buffer.capacity() <= MAX_SPARE_BYTES));
        aof.spares.truncate(SPARE_BUFFERS);
        status.written = status.written.max(aof.skipped_offset);
        status.synced = status.synced.max(aof.skipped_offset);
        if status.synced != aof.status.synced {
            aof.sync_deadline = None;
        }
        let before = mem::replace(&mut aof.status, status);
        match (aof.state, &aof.status.fault) {
            (AofState::Starting, Some(fault)) => {
                let error = std::io::Error::other(fault.message());
                self.cancel_child(Cancel::Failed(error));
            }
            (AofState::On, fault) if *fault == before.fault => {}
            (AofState::On, Some(Fault::Sync(cause))) => {
                warning!("Refusing writes until the AOF has been rewritten from memory: {cause}");
            }
            (AofState::On, Some(fault)) => {
                warning!("Refusing writes until the AOF can be written: {}", fault.message())
            }
            (AofState::On, None) => notice!("The AOF can be written again"),
            _ => {}
        }
        if was_backed_up {
            self.clients.resume_postponed();
        }
    }

    pub(super) fn release_replies(&mut self) {
        let Aof { status, policy, .. } = &self.persistence.aof;
        let safe = if *policy == SyncPolicy::EveryBatch { status.synced } else { status.written };
        self.set_safe_log_offset(safe.min(self.replicated_log_offset()).max(self.safe_log_offset));
        if let Some(Fault::Write(cause) | Fault::Sync(cause)) = self.persistence.aof.fault() {
            let text = format!(
                "MISCONF Errors writing to the AOF file: {cause}. This write has run, but may not last"
            );
            self.fail_held_replies(&text.into());
        }
    }

    /// Whether an fsync is running, or will run by itself.
    pub(super) fn is_awaiting_fsync(&self) -> bool {
        let Aof { status, policy, .. } = &self.persistence.aof;
        status.synced < self.store.effects.log.offset()
            && status.fault.is_none()
            && *policy != SyncPolicy::OnRequest
    }

    pub(super) fn count_delayed_fsync(&mut self) {
        let (is_awaiting, now) = (self.is_awaiting_fsync(), self.clock.now);
        let aof = &mut self.persistence.aof;
        if !is_awaiting {
            aof.sync_deadline = None;
        } else if *aof.sync_deadline.get_or_insert(now + SYNC_INTERVAL + FSYNC_DELAY) <= now {
            aof.delayed_fsyncs += 1;
            aof.sync_deadline = Some(now + FSYNC_DELAY);
            notice!("The AOF's fsync is taking too long; is the disk busy?");
        }
    }
}
