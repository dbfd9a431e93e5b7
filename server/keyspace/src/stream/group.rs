//! A consumer group. Every pending entry has exactly one owner, and is in that consumer's set.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::StreamId;

#[derive(Clone, Default)]
pub struct Group {
    pub last_delivered_id: StreamId,
    /// How many of the stream's entries, deleted or not, lie up to `last_delivered_id`, if that is known.
    pub entries_read: Option<u64>,
    pending: BTreeMap<StreamId, Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

/// An entry that was delivered and not acknowledged. The entry itself may have been deleted.
#[derive(Clone)]
pub struct Pending {
    pub delivered_at_ms: i64,
    pub deliveries: u64,
    owner: Arc<[u8]>,
}

impl Pending {
    pub fn owner(&self) -> &[u8] {
        &self.owner
    }
}

#[derive(Clone)]
pub struct Consumer {
    /// When it last asked for entries.
    pub seen_at_ms: i64,
    /// When it last got any.
    pub active_at_ms: Option<i64>,
    name: Arc<[u8]>,
    owned: BTreeSet<StreamId>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// The IDs of its pending entries.
    pub fn owned(&self) -> &BTreeSet<StreamId> {
        &self.owned
    }
}

impl Group {
    pub fn new(last_delivered_id: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered_id, entries_read, ..Self::default() }
    }

    pub fn pending(&self) -> &BTreeMap<StreamId, Pending> {
        &self.pending
    }

    /// The pending entries in a range, which may be backwards, of one consumer or of all.
    pub fn pending_in<'a>(
        &'a self,
        range: RangeInclusive<StreamId>,
        owner: Option<&'a Consumer>,
    ) -> impl Iterator<Item = (StreamId, &'a Pending)> {
        let (start, end) = range.into_inner();
        let mut owned = owner.map(|consumer| consumer.owned.range(start..));
        let mut all = self.pending.range(start..);
        let next = move || match &mut owned {
            Some(owned) => owned.next().map(|id| (*id, &self.pending[id])),
            None => all.next().map(|(id, pending)| (*id, pending)),
        };
        std::iter::from_fn(next).take_while(move |(id, _)| *id <= end)
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// False if there is one of that name.
    pub fn add_consumer(&mut self, name: &[u8], seen_at_ms: i64, active_at_ms: Option<i64>) -> bool {
        if self.consumers.contains_key(name) {
            return false;
        }
        let consumer = Consumer { seen_at_ms, active_at_ms, name: name.into(), owned: BTreeSet::new() };
        self.consumers.insert(consumer.name.clone(), consumer);
        true
    }

    /// Its pending entries go with it. Says how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.owned.iter().for_each(|id| _ = self.pending.remove(id));
        Some(consumer.owned.len())
    }

    /// Makes an entry pending for a consumer, which must exist, taking it from any other. True if it was not pending.
    pub fn assign(&mut self, id: StreamId, owner: &[u8], delivered_at_ms: i64, deliveries: u64) -> bool {
        let consumer = self.consumers.get_mut(owner).expect("the consumer was added first");
        consumer.owned.insert(id);
        let pending = Pending { delivered_at_ms, deliveries, owner: consumer.name.clone() };
        let Some(before) = self.pending.insert(id, pending) else { return true };
        if before.owner() != owner {
            self.disown(id, &before);
        }
        false
    }

    /// False if the entry was not pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|pending| self.disown(id, &pending)).is_some()
    }

    fn disown(&mut self, id: StreamId, pending: &Pending) {
        self.consumers.get_mut(pending.owner()).expect("a pending entry has an owner").owned.remove(&id);
    }

    /// An estimate: tree nodes are a little over half full when keys arrive in order.
    pub(super) fn size_bytes(&self) -> usize {
        let pending = self.pending.len() * (size_of::<Pending>() + 2 * size_of::<StreamId>());
        2 * (size_of::<Self>() + pending + self.consumers.len() * size_of::<(Arc<[u8]>, Consumer)>())
    }
}
