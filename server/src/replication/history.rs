//! Which history the data belongs to and how far it has come, and adding the log to the stream.

use pcache_formats::aof::push_position;
use pcache_protocol::encode_request;

use super::backlog::{Backlog, Milestones};
use super::mark::{AUX_NAME, Mark};
use super::{Replication, fence};
use crate::server::{Server, random_id};

pub struct History {
    pub id: String,
    /// The history that this one branched from, and where.
    pub previous: Option<(String, u64)>,
    /// The data is exactly this history at the backlog's end. Otherwise nothing is recorded and nothing resumes.
    pub is_kept: bool,
    pub backlog: Backlog,
    pub milestones: Milestones,
    /// The database that the stream has selected.
    pub db: usize,
    /// The epoch of the data's position under the fence.
    pub epoch: u64,
    /// The next mark in the AOF must be a whole one, and must be written even if nothing else is.
    pub is_mark_due: bool,
    marked_db: usize,
    /// For the stream but not for the AOF.
    unlogged: Vec<u8>,
    requested: Option<Ack>,
}

/// What replicas are asked to acknowledge.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ack {
    Applied,
    Durable,
}

impl History {
    pub fn new() -> Self {
        Self {
            id: random_id(),
            previous: None,
            is_kept: false,
            backlog: Backlog::default(),
            milestones: Milestones::default(),
            db: 0,
            epoch: 0,
            is_mark_due: false,
            marked_db: 0,
            unlogged: Vec::new(),
            requested: None,
        }
    }

    pub fn at(mark: Mark) -> Self {
        Self {
            is_kept: mark.id.is_some(),
            id: mark.id.unwrap_or_else(random_id),
            backlog: Backlog::starting_at(mark.offset),
            db: mark.db,
            epoch: mark.epoch,
            is_mark_due: true,
            ..Self::new()
        }
    }

    pub fn offset(&self) -> u64 {
        self.backlog.end()
    }

    /// Goes on under another id.
    pub fn branch(&mut self, id: String) {
        let old = std::mem::replace(&mut self.id, id);
        self.previous = self.is_kept.then(|| (old, self.offset()));
        self.is_mark_due |= self.is_kept;
    }

    pub fn set_epoch(&mut self, epoch: u64) {
        self.is_mark_due |= std::mem::replace(&mut self.epoch, epoch) != epoch;
    }

    /// Whether a replica that has history `id` up to `offset` can be given the rest.
    pub fn can_resume(&self, id: &[u8], offset: u64) -> bool {
        let is_ancestor = |(previous, end): &(String, u64)| previous.as_bytes() == id && offset <= *end;
        self.is_kept
            && (self.id.as_bytes() == id || self.previous.as_ref().is_some_and(is_ancestor))
            && (self.backlog.start()..=self.offset()).contains(&offset)
    }

    pub fn add_unlogged(&mut self, args: &[&[u8]]) {
        encode_request(&mut self.unlogged, args);
    }

    pub fn unlogged_bytes(&self) -> usize {
        self.unlogged.len()
    }

    pub fn request(&mut self, ack: Ack) {
        self.requested = self.requested.max(Some(ack));
    }

    pub fn has_unrecorded(&self) -> bool {
        self.is_mark_due || self.requested.is_some() || !self.unlogged.is_empty()
    }
}

impl Replication {
    /// Sends replicas a command that changes no data.
    pub fn pass_on(&mut self, name: &[u8], args: &[&[u8]]) {
        if self.needs_log() {
            self.history.add_unlogged(&[&[name], args].concat());
        }
    }

    pub fn ask_replicas(&mut self, ack: Ack) {
        if self.owns_data() && !self.replicas.is_empty() {
            self.history.request(ack);
        }
    }

    /// Call when the AOF goes on in a new file.
    pub fn mark_anew(&mut self) {
        self.history.is_mark_due |= self.has_position();
    }

    fn has_position(&self) -> bool {
        self.history.is_kept || self.history.epoch > 0
    }

    fn mark(&self, is_exact: bool) -> Mark {
        let History { id, is_kept, db, epoch, .. } = &self.history;
        Mark {
            offset: self.history.offset(),
            db: *db,
            id: (is_exact && *is_kept).then(|| id.clone()),
            epoch: *epoch,
            cache: self.fence().map_or("", |fence| fence.cache()).to_owned(),
        }
    }
}

impl Server {
    /// Call just before the log is taken. Adds it to the stream, and then ends it with the position.
    #[inline]
    pub fn record_stream(&mut self) {
        let history = &self.replication.history;
        if !history.is_kept && !history.is_mark_due {
            return;
        }
        let has_writes = self.store.effects.log.pending_bytes() > 0;
        if self.replication.needs_log() {
            self.extend_stream(has_writes);
        }
        let history = &mut self.replication.history;
        let is_whole =
            std::mem::take(&mut history.is_mark_due) | (has_writes && history.marked_db != history.db);
        if self.persistence.is_aof_on() && (is_whole || has_writes) {
            history.marked_db = history.db;
            let offset = history.offset();
            self.store.effects.log.annotate(|out| match is_whole {
                true => push_position(out, self.replication.mark(true)),
                false => push_position(out, offset),
            });
        }
        let history = &mut self.replication.history;
        history.milestones.add(history.offset(), self.store.effects.log.offset());
    }

    fn extend_stream(&mut self, has_writes: bool) {
        let awaits_disks = self.replication.awaits_replica_disks();
        let (Replication { history, fencing, .. }, log) = (&mut self.replication, &self.store.effects.log);
        history.db = log.selected_db().unwrap_or(history.db);
        history.backlog.push(log.pending());
        let requested = history.requested.take();
        if requested.is_some() || (awaits_disks && has_writes) {
            // Redis ignores the last argument.
            let what = if awaits_disks || requested == Some(Ack::Durable) { "FSYNC" } else { "*" };
            history.add_unlogged(&[b"REPLCONF", b"GETACK", what.as_bytes()]);
        }
        history.backlog.push(&std::mem::take(&mut history.unlogged));
        if requested.is_some()
            && let Some(primary) = fencing.as_mut().and_then(|fencing| fencing.fence.primary_mut())
        {
            primary.note_heartbeat(history.offset(), fence::now());
        }
    }

    /// Makes a primary record its stream from here on.
    pub(super) fn keep_history(&mut self) {
        self.hand_on_log();
        let history = &mut self.replication.history;
        if !history.is_kept {
            history.branch(random_id());
            (history.is_kept, history.is_mark_due) = (true, true);
            self.store.effects.log.forget_selected_db();
            self.update_logging();
        }
    }

    /// For when the data leaves its history. The offset stays, as the least that it holds.
    pub(super) fn forget_history(&mut self) {
        self.drop_replicas();
        self.replication.history = History::at(self.replication.mark(false));
        self.update_logging();
        self.refresh_gate();
    }

    /// Takes on the position of the files that were just loaded, unless it is one in another cache.
    pub fn restore_position(&mut self) {
        let recovered = std::mem::take(&mut self.replication.recovered).finish();
        let is_ours = |mark: &Mark| mark.cache == self.config.fence_cache && mark.db < self.config.databases;
        self.replication.history = recovered.filter(is_ours).map_or_else(History::new, History::at);
    }

    /// The position for a snapshot that is taken now: ours, and then the fields that Redis reads.
    pub fn position_aux(&self) -> Vec<(&'static str, String)> {
        let replication = &self.replication;
        // FLUSHALL saves in the middle of a request.
        let mark = replication.mark(self.store.effects.log.pending_bytes() == 0 && !replication.is_applying);
        let mut aux = Vec::from_iter(replication.has_position().then(|| (AUX_NAME, mark.to_string())));
        if let Mark { id: Some(id), offset, db, .. } = mark {
            aux.extend([
                ("repl-stream-db", db.to_string()),
                ("repl-id", id),
                ("repl-offset", offset.to_string()),
            ]);
        }
        aux
    }
}
