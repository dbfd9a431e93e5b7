//! Writing the data without a child: SAVE, the save after FLUSHALL, and what must be on disk before
//! the server stops.

use std::io;

use pcache_config::ShutdownFlags;
use pcache_storage::Names;

use super::aof::AofState;
use super::jobs::{Cancel, Kind};
use super::{Event, paced_file};
use crate::client::ClientId;
use crate::server::Server;

/// Who answers a FLUSHALL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FlushReply {
    Caller,
    /// It is sent when the empty snapshot is durable, or has failed as any save can.
    Deferred,
}

impl Server {
    pub(super) fn is_saving(&self) -> bool {
        matches!(self.job_kind(), Some(Kind::Snapshot { .. }))
    }

    /// Takes a snapshot, and stops the server while it does. No background save may be running.
    pub(super) fn save_now(&mut self) -> io::Result<()> {
        self.make_way_for_snapshot();
        self.write_now(self.snapshot_kind()).inspect(|()| notice!("DB saved on disk"))
    }

    /// A rewrite with the AOF off counts as newer than every snapshot before its end, so it starts over.
    fn make_way_for_snapshot(&mut self) {
        if matches!(self.job_kind(), Some(Kind::Rewrite { stays_on: false, .. })) {
            self.cancel_child(Cancel::Retry);
        }
        self.follow_snapshot_name();
    }

    fn write_now(&mut self, kind: Kind) -> io::Result<()> {
        self.hand_on_log();
        let (pid, keys) = (std::process::id(), self.store.keyspace.key_count() as u64);
        let (image, path) = (self.image(kind.base_format()), self.config.dir.join(kind.temporary_name(pid)));
        self.note_job_start(kind);
        let begun = self.persistence.disk.wait_for(move |store| match kind {
            Kind::Rewrite { .. } => store.begin_rewrite(),
            // A live AOF wins at the next start, so it must hold whatever the snapshot does. If it
            // cannot, that is its own fault to report, and the snapshot is all the more needed.
            _ => store.sync().or(Ok(())),
        });
        let written =
            begun.and_then(|()| paced_file::write(&path, |out| image.write(&self.store.keyspace, out)));
        let outcome = self.persistence.disk.wait_for(move |store| {
            written.inspect_err(|_| kind.give_up(store, pid)).and_then(|()| kind.commit(store, pid, keys))
        });
        self.clock.advance();
        self.take_disk_events();
        self.note_commit(kind);
        match &outcome {
            // Its caller is told, so writes need not be refused to draw attention to it.
            Err(error) if kind.base_format().is_none() => warning!("Saving failed: {error}"),
            outcome => self.note_job_end(kind, outcome.as_ref().copied()),
        }
        outcome
    }

    /// Call when FLUSHALL has emptied the keyspace, so that a restart does not bring the keys back.
    pub fn save_after_flush(&mut self, id: ClientId) -> FlushReply {
        if self.persistence.is_loading() {
            return FlushReply::Caller;
        }
        if self.is_saving() {
            self.cancel_child(Cancel::Unwanted);
        }
        if self.config.save.is_empty() {
            return FlushReply::Caller;
        }
        self.make_way_for_snapshot();
        let mut bytes = Vec::new();
        self.image(None).write(&self.store.keyspace, &mut bytes).expect("writing to memory cannot fail");
        // A live AOF makes the flush durable by itself.
        let waits = self.persistence.aof.state == AofState::Off && self.can_defer_reply(id);
        let (kind, client) = (self.snapshot_kind(), waits.then(|| self.defer_reply(id)));
        self.note_job_start(kind);
        self.persistence.disk.run(move |store| {
            let written = store.write_temporary(&Names::temporary_snapshot(0), |out| out.write_all(&bytes));
            Some(Event::FlushSaved { client, kind, outcome: written.and_then(|()| kind.commit(store, 0, 0)) })
        });
        if waits { FlushReply::Deferred } else { FlushReply::Caller }
    }

    pub(super) fn end_flush_save(&mut self, client: Option<u64>, kind: Kind, outcome: io::Result<()>) {
        self.note_job_end(kind, outcome.as_ref().copied());
        if let Some(client) = client {
            self.send_deferred_reply(client, |reply| reply.ok());
        }
    }

    /// Makes the data durable and ends the event loop. False if that failed, and the server goes on.
    pub fn shut_down(&mut self, flags: ShutdownFlags) -> bool {
        if !self.persistence.is_loading()
            && let Err(error) = self.make_durable(flags)
        {
            if !flags.force {
                warning!("Not stopping, because data would be lost: {error}");
                return false;
            }
            warning!("Stopping as forced, although data may be lost: {error}");
        }
        notice!("pcache-server is now ready to exit");
        self.is_stopping = true;
        true
    }

    fn make_durable(&mut self, flags: ShutdownFlags) -> io::Result<()> {
        // Inside a script the data and the log hold half of its work, and neither may reach the disk.
        let is_consistent = !self.is_interrupting;
        if is_consistent {
            if !flags.now {
                self.let_replicas_catch_up();
            }
            // Heartbeats may have moved the offset since the last write.
            self.replication.mark_anew();
            self.hand_on_log();
            self.follow_settings();
        }
        self.cancel_child(Cancel::Retry);
        self.reap_child();
        let synced = self.persistence.disk.wait_for(|store| {
            store.retry();
            store.sync()
        });
        if !is_consistent {
            return synced;
        }
        self.take_disk_events();
        self.release_replies();
        let rewritten = if self.needs_rewrite() { self.write_now(self.rewrite_kind()) } else { Ok(()) };
        let saves = flags.save || !(flags.nosave || self.config.save.is_empty());
        let saved = if saves { self.save_now() } else { Ok(()) };
        self.release_replies();
        rewritten.and(saved)
    }
}
