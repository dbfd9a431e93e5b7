//! Assembles a stream, and joins each group's pending entries with the consumers that own them.

use pcache_formats::rdb::{self, Cause};
use pcache_keyspace::stream::{Group, History, NodeLimits, Stored, Stream, StreamId};

type Outcome = Result<(), Cause>;

/// Commands show counters as signed numbers.
const MAX_COUNTER: u64 = i64::MAX as u64;

#[derive(Default)]
pub(super) struct StreamBuilder {
    stream: Stream,
    /// The group being read. It joins the stream when the next begins, or the stream ends.
    group_name: Option<Box<[u8]>>,
    group: Group,
    /// In the order of their IDs.
    pending: Vec<rdb::PendingEntry>,
    consumer_name: Vec<u8>,
}

#[inline]
fn id(rdb::StreamId { ms, seq }: rdb::StreamId) -> StreamId {
    StreamId { ms, seq }
}

#[inline]
fn entry_id(stored: rdb::StreamId) -> Result<StreamId, Cause> {
    match id(stored) {
        StreamId::MIN => Err(Cause::Malformed("a stream entry has the ID 0-0")),
        id => Ok(id),
    }
}

impl StreamBuilder {
    #[inline]
    pub(super) fn entry(&mut self, entry: rdb::StreamEntry<'_>) -> Outcome {
        let stored = |item| match item {
            rdb::Item::Bytes(bytes) => Stored::Bytes(bytes),
            rdb::Item::Integer(number) => Stored::Integer(number),
        };
        let (id, limits) = (entry_id(entry.id)?, NodeLimits::default());
        let values = entry.values.iter().copied().map(stored);
        if !(entry.repeats_names && self.stream.append_like_last(id, values, limits)) {
            self.stream.append(id, entry.fields().map(|(name, value)| (stored(name), stored(value))), limits);
        }
        Ok(())
    }

    pub(super) fn state(&mut self, state: rdb::StreamState) {
        self.stream.history = History {
            last_id: id(state.last_id),
            max_deleted_id: id(state.max_deleted_id),
            entries_added: state.entries_added.clamp(self.stream.len() as u64, MAX_COUNTER),
        };
    }

    pub(super) fn group(&mut self, group: rdb::Group<'_>) -> Outcome {
        self.close_group()?;
        self.group_name = Some(group.name.into());
        self.group =
            Group::new(id(group.last_delivered_id), group.entries_read.filter(|&n| n <= MAX_COUNTER));
        Ok(())
    }

    fn close_group(&mut self) -> Outcome {
        self.pending = Vec::new();
        let Some(name) = self.group_name.take() else { return Ok(()) };
        match self.stream.groups.insert(name, std::mem::take(&mut self.group)) {
            None => Ok(()),
            Some(_) => Err(Cause::Malformed("a consumer group appears twice")),
        }
    }

    pub(super) fn pending(&mut self, entry: rdb::PendingEntry) {
        self.pending.push(entry);
    }

    pub(super) fn consumer(&mut self, consumer: rdb::Consumer<'_>) -> Outcome {
        consumer.name.clone_into(&mut self.consumer_name);
        let active_at_ms = Some(consumer.active_at_ms).filter(|&at_ms| at_ms >= 0);
        let is_new = self.group.add_consumer(consumer.name, consumer.seen_at_ms.max(0), active_at_ms);
        if is_new { Ok(()) } else { Err(Cause::Malformed("a consumer appears twice")) }
    }

    pub(super) fn owned(&mut self, owned: rdb::StreamId) -> Outcome {
        let found = self.pending.binary_search_by_key(&owned, |entry| entry.id);
        let entry =
            self.pending[found.or(Err(Cause::Malformed("a consumer owns an entry that is not pending")))?];
        let (at_ms, deliveries) = (entry.delivered_at_ms.max(0), entry.deliveries.min(MAX_COUNTER));
        let is_new = self.group.assign(entry_id(owned)?, &self.consumer_name, at_ms, deliveries);
        if is_new { Ok(()) } else { Err(Cause::Malformed("a pending entry has two owners")) }
    }

    /// Here every pending entry has an owner. Under one with no name it can still be claimed.
    pub(super) fn released(&mut self, released: rdb::StreamId) -> Outcome {
        self.consumer_name.clear();
        self.group.add_consumer(&self.consumer_name, 0, None);
        self.owned(released)
    }

    pub(super) fn finish(&mut self) -> Result<Stream, Cause> {
        self.close_group()?;
        Ok(std::mem::take(&mut self.stream))
    }
}
