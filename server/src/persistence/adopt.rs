//! Makes a snapshot from a primary this server's data, in memory and on disk.
//!
//! The old files are replaced only once the new data has loaded, and in one step. Whatever fails, memory and the
//! files agree afterwards.

use std::fs::File;
use std::io;

use pcache_formats::rdb::Summary;
use pcache_storage::BaseFormat;

use super::jobs::{Cancel, Kind};
use crate::server::Server;

impl Server {
    /// Ends the child, and waits until the files hold all that has been logged.
    pub fn finish_disk_work(&mut self) {
        self.hand_on_log();
        self.cancel_child(Cancel::Retry);
        self.reap_child();
        // A failure shows in the AOF's status.
        let _ = self.persistence.disk.wait_for(|store| store.sync());
        self.take_disk_events();
    }

    /// `name` is a synced file in `dir`. Call [`Self::finish_disk_work`] first.
    pub fn adopt_snapshot(&mut self, name: &str, summary: &Summary) -> anyhow::Result<()> {
        // There may be no room for two data sets.
        self.drop_data();
        let outcome = File::open(self.config.dir.join(name))
            .map_err(anyhow::Error::from)
            .and_then(|mut file| self.replace_with_rdb(&mut file, true))
            .and_then(|()| Ok(self.install(name.to_owned(), summary)?));
        if outcome.is_err() && !self.is_stopping {
            self.drop_data();
            if let Err(error) = self.reload_files()
                && !self.is_stopping
            {
                // Going on empty would let the next save destroy the files.
                crate::log::fatal(&format!("cannot go back to the old data after a failed sync: {error:#}"));
                std::process::exit(1);
            }
            self.restore_position();
            self.persistence.rewrites.is_scheduled |= self.persistence.aof.fault().is_some();
        }
        outcome
    }

    fn drop_data(&mut self) {
        self.empty_databases(0..self.config.databases);
        self.memory.freer.wait();
    }

    fn install(&mut self, name: String, summary: &Summary) -> io::Result<()> {
        self.follow_settings();
        let (keys, has_save_points) = (summary.keys(), !self.config.save.is_empty());
        let kind = match self.config.appendonly {
            true => Kind::Rewrite { format: BaseFormat::Rdb, stays_on: true },
            false if has_save_points => self.snapshot_kind(),
            false => return Ok(()),
        };
        self.note_job_start(kind);
        let outcome = self.persistence.disk.wait_for(move |store| match kind {
            Kind::Rewrite { .. } => store.replace_aof(&name),
            _ => store.commit_snapshot(&name, keys, false),
        });
        self.take_disk_events();
        self.note_commit(kind);
        self.note_job_end(kind, outcome.as_ref().copied());
        // The files should be ones that Redis loads, and a snapshot beside the AOF should be of this data.
        let is_foreign =
            !summary.version.is_portable() && summary.aux.iter().all(|(field, _)| field != "pcache-ver");
        self.persistence.rewrites.is_scheduled |= self.config.appendonly && is_foreign;
        self.persistence.saves.is_scheduled |= has_save_points && (self.config.appendonly || is_foreign);
        outcome
    }
}
