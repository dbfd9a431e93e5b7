//! Writes a stream, packing its entries into nodes of the size that Redis would choose.

use std::io::{self, Write};

use super::Writer;
use super::output::Output;
use crate::rdb::codes::{stream_flag, value_type};
use crate::rdb::listpack::Items;
use crate::rdb::model::Strings;
use crate::rdb::{Consumer, Group, PendingEntry, StreamId, StreamState};

const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;

/// The node being filled. Its buffers serve every stream of a file.
#[derive(Default)]
pub(super) struct Node {
    base: StreamId,
    count: usize,
    names: Strings,
    header: Items,
    entries: Items,
    joined: Vec<u8>,
}

impl Node {
    fn add<T: AsRef<[u8]>>(&mut self, id: StreamId, fields: impl Iterator<Item = (T, T)> + Clone) {
        if self.count == 0 {
            self.base = id;
            self.entries.clear();
            self.names.clear();
            fields.clone().for_each(|(name, _)| self.names.push(name.as_ref()));
        }
        let mut shared = self.names.iter();
        let same_names =
            fields.clone().all(|(name, _)| shared.next() == Some(name.as_ref())) && shared.len() == 0;
        let items = &mut self.entries;
        items.integer(if same_names { stream_flag::SAME_FIELDS } else { 0 });
        items.integer(id.ms.wrapping_sub(self.base.ms) as i64);
        items.integer(id.seq.wrapping_sub(self.base.seq) as i64);
        if same_names {
            fields.for_each(|(_, value)| items.string(value.as_ref()));
            items.integer(3 + self.names.len() as i64);
        } else {
            let count = fields.clone().count() as i64;
            items.integer(count);
            fields.flat_map(|(name, value)| [name, value]).for_each(|string| items.string(string.as_ref()));
            items.integer(4 + 2 * count);
        }
        self.count += 1;
    }

    fn flush<W: Write>(&mut self, output: &mut Output<W>) -> io::Result<()> {
        if self.count == 0 {
            return Ok(());
        }
        self.header.clear();
        let (live, deleted) = (std::mem::take(&mut self.count), 0);
        [live, deleted, self.names.len()].into_iter().for_each(|count| self.header.integer(count as i64));
        self.names.iter().for_each(|name| self.header.string(name));
        self.header.integer(0);
        if !Items::join(&[&self.header, &self.entries], &mut self.joined) {
            return Err(io::Error::other("a stream entry is larger than an RDB can hold"));
        }
        output.string(&self.base.to_bytes())?;
        output.string(&self.joined)
    }
}

/// Takes the entries of a stream, in rising order.
pub struct StreamSink<'w, W> {
    /// Absent during the pass that only counts nodes.
    target: Option<(&'w mut Node, &'w mut Output<W>)>,
    nodes: u64,
    entries: u64,
    first_id: Option<StreamId>,
    entries_in_node: usize,
    bytes_in_node: usize,
}

impl<'w, W: Write> StreamSink<'w, W> {
    fn new(target: Option<(&'w mut Node, &'w mut Output<W>)>) -> Self {
        Self { target, nodes: 0, entries: 0, first_id: None, entries_in_node: NODE_ENTRIES, bytes_in_node: 0 }
    }

    pub fn entry<T: AsRef<[u8]>>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = (T, T)> + Clone,
    ) -> io::Result<()> {
        let bytes: usize =
            fields.clone().map(|(name, value)| name.as_ref().len() + value.as_ref().len() + 2).sum();
        if self.entries_in_node == NODE_ENTRIES || self.bytes_in_node + bytes > NODE_BYTES {
            self.flush()?;
            self.nodes += 1;
            (self.entries_in_node, self.bytes_in_node) = (0, 0);
        }
        self.entries += 1;
        self.entries_in_node += 1;
        self.bytes_in_node += bytes;
        self.first_id.get_or_insert(id);
        if let Some((node, _)) = &mut self.target {
            node.add(id, fields);
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.target.as_mut().map_or(Ok(()), |(node, output)| node.flush(output))
    }
}

impl<W: Write> Writer<W> {
    /// Writes a stream up to its groups, of which exactly `groups` must follow.
    ///
    /// `entries` is called twice and must give the same entries: the number of nodes comes first.
    pub fn begin_stream(
        &mut self,
        key: &[u8],
        mut entries: impl FnMut(&mut StreamSink<'_, W>) -> io::Result<()>,
        state: StreamState,
        groups: usize,
    ) -> io::Result<()> {
        let mut plan = StreamSink::new(None);
        entries(&mut plan)?;
        self.key(value_type::STREAM_2, key)?;
        self.output.length(plan.nodes)?;

        let mut sink = StreamSink::new(Some((&mut self.node, &mut self.output)));
        entries(&mut sink)?;
        sink.flush()?;

        self.output.length(plan.entries)?;
        self.stream_id(state.last_id)?;
        self.stream_id(plan.first_id.unwrap_or_default())?;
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
