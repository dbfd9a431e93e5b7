//! Writes a stream, a node at a time.

use std::io::{self, Write};

use super::Writer;
use super::output::Output;
use crate::rdb::codes::{stream_flag, value_type};
use crate::rdb::listpack::Items;
use crate::rdb::{Consumer, Group, Item, PendingEntry, StreamId, StreamState};

/// The node being filled. Its buffers serve every stream of a file.
#[derive(Default)]
pub(super) struct Node {
    base: StreamId,
    count: usize,
    counts: Items,
    names: Items,
    entries: Items,
    joined: Vec<u8>,
}

/// Takes the entries of a stream in rising order, with [`Self::end_node`] after each node's.
pub struct StreamSink<'w, W> {
    node: &'w mut Node,
    output: &'w mut Output<W>,
    entries: u64,
    first_id: Option<StreamId>,
}

impl<W: Write> StreamSink<'_, W> {
    /// An entry whose names are those that its node is ended with.
    #[inline]
    pub fn entry<'a>(&mut self, id: StreamId, values: impl Iterator<Item = Item<'a>>) {
        self.add(id, None, values);
    }

    /// `fields` alternates between names and values.
    pub fn entry_with_names<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = Item<'a>> + Clone) {
        self.add(id, Some(fields.clone().count() / 2), fields);
    }

    #[inline]
    fn add<'a>(&mut self, id: StreamId, own_names: Option<usize>, texts: impl Iterator<Item = Item<'a>>) {
        let Node { base, count, entries: items, .. } = &mut *self.node;
        if *count == 0 {
            *base = id;
        }
        let start = items.len();
        items.integer(if own_names.is_none() { stream_flag::SAME_FIELDS } else { 0 });
        items.integer(id.ms.wrapping_sub(base.ms) as i64);
        items.integer(id.seq.wrapping_sub(base.seq) as i64);
        if let Some(names) = own_names {
            items.integer(names as i64);
        }
        for text in texts {
            items.push(text);
        }
        items.integer((items.len() - start) as i64);
        *count += 1;
        self.entries += 1;
        self.first_id.get_or_insert(id);
    }

    /// The node must have an entry.
    pub fn end_node<'a>(&mut self, shared_names: impl Iterator<Item = Item<'a>>) -> io::Result<()> {
        let Node { base, count, counts, names, entries, joined } = &mut *self.node;
        shared_names.for_each(|name| names.push(name));
        let (live, deleted) = (std::mem::take(count), 0);
        [live, deleted, names.len()].into_iter().for_each(|count| counts.integer(count as i64));
        names.integer(0);
        let fits = Items::join(&[counts, names, entries], joined);
        [counts, names, entries].into_iter().for_each(Items::clear);
        if !fits {
            return Err(io::Error::other("a stream entry is larger than an RDB can hold"));
        }
        self.output.string(&base.to_bytes())?;
        self.output.string(joined)
    }
}

impl<W: Write> Writer<W> {
    /// Writes a stream up to its groups, of which exactly `groups` must follow. `fill` must end exactly `nodes` nodes.
    pub fn begin_stream(
        &mut self,
        key: &[u8],
        nodes: usize,
        fill: impl FnOnce(&mut StreamSink<'_, W>) -> io::Result<()>,
        state: StreamState,
        groups: usize,
    ) -> io::Result<()> {
        self.collection(value_type::STREAM_2, key, nodes)?;
        let mut sink =
            StreamSink { node: &mut self.node, output: &mut self.output, entries: 0, first_id: None };
        fill(&mut sink)?;
        let StreamSink { entries, first_id, .. } = sink;

        self.output.length(entries)?;
        self.stream_id(state.last_id)?;
        self.stream_id(first_id.unwrap_or_default())?;
        self.stream_id(state.max_deleted_id)?;
        self.output.length(state.entries_added)?;
        self.output.length(groups as u64)
    }

    /// Writes a group up to its consumers, of which exactly `consumers` must follow.
    pub fn begin_stream_group(
        &mut self,
        group: Group<'_>,
        pending: impl ExactSizeIterator<Item = PendingEntry>,
        consumers: usize,
    ) -> io::Result<()> {
        self.output.string(group.name)?;
        self.stream_id(group.last_delivered_id)?;
        self.output.length(group.entries_read.unwrap_or(u64::MAX))?;
        self.output.length(pending.len() as u64)?;
        for entry in pending {
            self.output.bytes(&entry.id.to_bytes())?;
            self.output.bytes(&entry.delivered_at_ms.to_le_bytes())?;
            self.output.length(entry.deliveries)?;
        }
        self.output.length(consumers as u64)
    }

    /// Version 10 has no room for the consumer's active time.
    pub fn stream_consumer(
        &mut self,
        consumer: Consumer<'_>,
        mut owned: impl ExactSizeIterator<Item = StreamId>,
    ) -> io::Result<()> {
        self.output.string(consumer.name)?;
        self.output.bytes(&consumer.seen_at_ms.to_le_bytes())?;
        self.output.length(owned.len() as u64)?;
        owned.try_for_each(|id| self.output.bytes(&id.to_bytes()))
    }

    fn stream_id(&mut self, id: StreamId) -> io::Result<()> {
        self.output.length(id.ms)?;
        self.output.length(id.seq)
    }
}
