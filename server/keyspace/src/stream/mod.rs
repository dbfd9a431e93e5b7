//! Streams: entries in rising order of ID, packed into nodes, and the consumer groups that read them.
//!
//! Nodes end where Redis's would under the same limit on entries, because approximate trimming removes whole
//! nodes and so shows their bounds. Only the first node can be empty, which trimming by ID can cause.

mod group;
mod history;
mod id;
mod node;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

pub use group::{Consumer, Group, Pending};
pub use history::History;
pub use id::{IdText, StreamId};
use node::Node;
pub use node::{Fields, Stored, StreamEntry, Text, Texts};

use crate::{Kind, Large, Type, Value, ValueRef};

/// When a node is full. Zero is no limit.
#[derive(Clone, Copy, Debug)]
pub struct NodeLimits {
    pub max_bytes: usize,
    pub max_entries: usize,
}

impl Default for NodeLimits {
    fn default() -> Self {
        Self { max_bytes: 4096, max_entries: 100 }
    }
}

/// Which entries trimming keeps.
#[derive(Clone, Copy, Debug)]
pub enum Keep {
    Newest(usize),
    From(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub enum Precision {
    Exact,
    /// Removes only whole nodes, and at most `limit` entries.
    WholeNodes {
        limit: usize,
    },
}

#[derive(Clone, Default)]
pub struct Stream {
    pub history: History,
    pub groups: BTreeMap<Box<[u8]>, Group>,
    nodes: VecDeque<Node>,
    len: usize,
    node_bytes: usize,
    /// Whether the entry that was appended last has the names of its node.
    has_last_shared_names: bool,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// Adds an entry, whose ID must be beyond `history.last_id`, and counts it in the history.
    #[inline]
    pub fn append<'a, T: Into<Stored<'a>>>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = (T, T)> + Clone,
        limits: NodeLimits,
    ) {
        let fields = fields.map(|(name, value)| (name.into(), value.into()));
        let entry_bytes = fields.clone().map(|(name, value)| name.size_bytes() + value.size_bytes()).sum();
        if !self.has_room(id, entry_bytes, limits) {
            self.start_node(id, fields.clone().map(|(name, _)| name));
        }
        let last = self.nodes.len() - 1;
        match self.nodes[last].shares(fields.clone().map(|(name, _)| name)) {
            true => self.push(id, false, fields.map(|(_, value)| value), entry_bytes),
            false => self.push(id, true, fields.flat_map(<[_; 2]>::from), entry_bytes),
        }
    }

    /// A quicker [`Self::append`] that must directly follow one with the same names. False if it added nothing.
    #[inline]
    pub fn append_like_last<'a>(
        &mut self,
        id: StreamId,
        values: impl Iterator<Item = Stored<'a>> + Clone,
        limits: NodeLimits,
    ) -> bool {
        let entry_bytes = values.clone().map(Stored::size_bytes).sum();
        let fits = self.has_last_shared_names && self.has_room(id, entry_bytes, limits);
        if fits {
            self.push(id, false, values, entry_bytes);
        }
        fits
    }

    #[inline]
    fn has_room(&self, id: StreamId, entry_bytes: usize, limits: NodeLimits) -> bool {
        assert!(id > self.history.last_id, "stream IDs rise");
        // XSETID can move the last ID back over deleted entries, whose node cannot take smaller IDs.
        self.nodes.back().is_some_and(|node| node.last_id < id && node.has_room(entry_bytes, limits))
    }

    #[inline(always)]
    fn push<'a>(
        &mut self,
        id: StreamId,
        has_own_names: bool,
        texts: impl Iterator<Item = Stored<'a>>,
        entry_bytes: usize,
    ) {
        self.has_last_shared_names = !has_own_names;
        self.change_node(self.nodes.len() - 1, |node| node.push(id, has_own_names, texts, entry_bytes));
        self.len += 1;
        self.history.last_id = id;
        self.history.entries_added = (self.history.entries_added.saturating_add(1)).min(i64::MAX as u64);
    }

    fn start_node<'a>(&mut self, id: StreamId, names: impl Iterator<Item = Stored<'a>>) {
        let mut capacity = 0;
        match self.nodes.len().checked_sub(1) {
            Some(last) if self.nodes[last].len == 0 => self.drop_node(last),
            Some(last) => {
                self.change_node(last, |node| {
                    node.seal();
                    if node.last_id >= id {
                        node.last_id = node.entries().last().expect("the node has entries").id;
                    }
                    // The next node is likely to be as long.
                    capacity = node.capacity().min(NodeLimits::default().max_bytes);
                });
            }
            None => self.nodes.reserve_exact(1),
        }
        let node = Node::new(id, names, capacity);
        self.node_bytes += node.capacity();
        self.nodes.push_back(node);
    }

    #[inline]
    fn change_node<R>(&mut self, index: usize, change: impl FnOnce(&mut Node) -> R) -> R {
        let node = &mut self.nodes[index];
        self.node_bytes -= node.capacity();
        let result = change(node);
        self.node_bytes += node.capacity();
        result
    }

    fn drop_node(&mut self, index: usize) {
        let node = self.nodes.remove(index).expect("the index is of a node");
        self.node_bytes -= node.capacity();
        self.len -= node.len as usize;
        if self.nodes.len() < self.nodes.capacity() / 4 {
            self.nodes.shrink_to(self.nodes.len() * 2);
        }
    }

    /// The index of the first node that can hold `id` or anything later.
    fn node_from(&self, id: StreamId) -> usize {
        self.nodes.partition_point(|node| node.last_id < id)
    }

    pub fn iter(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        self.nodes.iter().flat_map(Node::entries)
    }

    /// The shared names and the entries of each node that has any.
    pub fn nodes(&self) -> impl Iterator<Item = (Texts<'_>, impl Iterator<Item = StreamEntry<'_>>)> {
        self.nodes.iter().filter(|node| node.len > 0).map(|node| (node.shared_names(), node.entries()))
    }

    pub fn range(&self, range: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = range.into_inner();
        let entries = self.nodes.range(self.node_from(start)..).flat_map(Node::entries);
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// The same entries as [`Self::range`], newest first.
    pub fn range_backwards(&self, range: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = range.into_inner();
        let nodes = self.nodes.range(..self.nodes.len().min(self.node_from(end) + 1));
        let entries = nodes.rev().flat_map(|node| node.entries().collect::<Vec<_>>().into_iter().rev());
        entries.skip_while(move |entry| entry.id > end).take_while(move |entry| entry.id >= start)
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id..=id).next()
    }

    pub fn first_id(&self) -> Option<StreamId> {
        self.iter().next().map(|entry| entry.id)
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.nodes.back()?.entries().last()
    }

    /// Deletes as XDEL does. False if there is no such entry.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let index = self.node_from(id);
        if index == self.nodes.len() || !self.change_node(index, |node| node.remove(id)) {
            return false;
        }
        self.len -= 1;
        self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        if self.nodes[index].len == 0 {
            self.drop_node(index);
        }
        true
    }

    /// Removes the oldest entries, and says how many.
    pub fn trim(&mut self, keep: Keep, precision: Precision) -> usize {
        let before = self.len;
        while let Some(node) = self.nodes.front() {
            let (left, gone) = (self.len - node.len as usize, before - self.len);
            let goes_whole = match keep {
                Keep::Newest(count) if self.len <= count => break,
                Keep::Newest(count) => left >= count,
                Keep::From(id) => node.last_id < id,
            };
            match precision {
                Precision::WholeNodes { limit } if !goes_whole || gone + node.len as usize > limit => break,
                Precision::Exact if !goes_whole => {
                    let len = self.len;
                    self.len -= self.change_node(0, |node| {
                        node.remove_while(|gone, next| match keep {
                            Keep::Newest(count) => len - gone > count,
                            Keep::From(id) => next < id,
                        })
                    });
                    break;
                }
                _ => self.drop_node(0),
            }
        }
        before - self.len
    }
}

impl Large for Stream {
    fn duplicate(&self) -> Box<dyn Large> {
        let mut copy = self.clone();
        copy.node_bytes = copy.nodes.iter().map(Node::capacity).sum();
        Box::new(copy)
    }

    fn size_bytes(&self) -> usize {
        let groups: usize = self.groups.iter().map(|(name, group)| name.len() + group.size_bytes()).sum();
        size_of::<Self>() + self.nodes.capacity() * size_of::<Node>() + self.node_bytes + groups
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }
}

/// A stream outlives its last entry, because its history and its groups matter.
impl Type for Box<Stream> {
    const KIND: Kind = Kind::Stream;
    type View<'a> = &'a Stream;

    #[inline]
    fn view(value: ValueRef<'_>) -> &Stream {
        match value {
            ValueRef::Large(large) => large.as_type(),
            ValueRef::Packed(_) => unreachable!("streams are large"),
        }
    }

    #[inline]
    fn from_value(value: Value) -> Self {
        match value {
            Value::Large(large) => large.into_type(),
            Value::Packed(_) => unreachable!("streams are large"),
        }
    }

    #[inline]
    fn into_value(self) -> Option<Value> {
        Some(Value::Large(self))
    }
}
