//! Starts the background job that is due, if none is running.

use super::aof::AofState;
use super::schedule::{self, RETRY_DELAY};
use crate::server::Server;

impl Server {
    /// Whether the AOF is wanted, and only a rewrite can provide it.
    pub(super) fn needs_rewrite(&self) -> bool {
        self.config.appendonly && !self.persistence.aof.is_sound()
    }

    pub(super) fn start_due_job(&mut self) {
        if self.persistence.job.is_some() {
            return;
        }
        // A failure has been logged and counted, and nobody is waiting for the answer.
        if self.is_rewrite_due() {
            let _ = self.start_job(self.rewrite_kind());
        } else if !self.start_queued_sync() && self.is_save_due() {
            let _ = self.start_job(self.snapshot_kind());
        }
    }

    fn is_rewrite_due(&self) -> bool {
        let (history, aof, config) = (&self.persistence.rewrites, &self.persistence.aof, &self.config);
        if history.is_scheduled || (self.needs_rewrite() && history.has_rested(RETRY_DELAY, self.clock.now)) {
            return true;
        }
        schedule::rewrite_growth(
            &aof.status,
            config.auto_aof_rewrite_percentage,
            config.auto_aof_rewrite_min_size,
        )
        .filter(|_| aof.state == AofState::On && history.has_rested(history.backoff(), self.clock.now))
        .inspect(|growth| notice!("The AOF has grown by {growth}%, so it is rewritten"))
        .is_some()
    }

    fn is_save_due(&self) -> bool {
        let history = &self.persistence.saves;
        if history.is_scheduled {
            return true;
        }
        if self.config.save.is_empty() || !history.has_rested(RETRY_DELAY, self.clock.now) {
            return false;
        }
        // After a failure no save point need ever be met, since writes may be refused.
        let changes = self.unsaved_changes();
        let seconds = (self.clock.now_ms / 1000 - self.persistence.last_save_unix_seconds).unsigned_abs();
        history.last_error.is_some()
            || schedule::save_point_met(&self.config.save, changes, seconds)
                .inspect(|point| {
                    notice!("{changes} changes in {} seconds, so a snapshot is taken", point.seconds)
                })
                .is_some()
    }

    pub(super) fn unsaved_changes(&self) -> u64 {
        self.store.effects.changes - self.persistence.saved_changes
    }
}
