//! One database. It stores what it is told: whether an expired key counts as there is the caller's decision.

mod bulk;
#[cfg(test)]
mod tests;
mod upkeep;
mod write;

use std::collections::BTreeSet;

use crate::access::Access;
use crate::arena::Arena;
use crate::entry::Entry;
use crate::eviction::Scope;
use crate::heap::Heap;
use crate::index::{Elements, Handle, Index};
use crate::value::Value;

pub use bulk::{RepeatedKey, Unindexed};
pub use upkeep::Sweep;

/// Where a key is. It stays valid until that key is written or removed, or the database is compacted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    hash: u64,
    handle: Handle,
}

/// What a key has beside its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta {
    pub expires_at: Option<i64>,
    pub access: Access,
}

impl Entry<'_> {
    #[inline]
    pub fn meta(&self) -> Meta {
        Meta { expires_at: self.expires_at(), access: self.access() }
    }
}

#[derive(Default)]
struct Entries {
    arena: Arena,
    heap: Heap,
}

impl Entries {
    #[inline]
    fn get(&self, handle: Handle) -> Entry<'_> {
        Entry::new(self.arena.at(handle), &self.heap)
    }
}

impl Elements for Entries {
    #[inline]
    fn name(&self, handle: Handle) -> &[u8] {
        self.get(handle).key()
    }

    #[inline]
    fn prefetch(&self, handle: Handle) {
        self.arena.prefetch(handle);
    }
}

#[derive(Default)]
pub struct Db {
    index: Index,
    entries: Entries,
    volatile_len: usize,
    expiry_sum: i128,
    /// The keys with parts that expire, by the time of the next.
    deadlines: BTreeSet<(i64, Vec<u8>)>,
    sweep_cursor: usize,
    /// Holds a packed value while it is changed.
    scratch: Vec<u8>,
    /// Values too big to free between two commands.
    garbage: Vec<Value>,
}

impl Db {
    #[inline]
    pub fn len(&self) -> usize {
        self.index.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// How many keys have an expiry.
    pub fn volatile_len(&self) -> usize {
        self.volatile_len
    }

    pub fn mean_expiry(&self) -> Option<i64> {
        self.expiry_sum.checked_div(self.volatile_len as i128).map(|mean| mean as i64)
    }

    /// Sizes an empty database for `keys` keys.
    pub fn reserve(&mut self, keys: usize) {
        self.index.reserve(keys);
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.index.hash(key)
    }

    /// Call this for every key of a batch, then [`Self::prefetch_entry`] for each, and the cache misses overlap.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.index.prefetch_bucket(hash);
    }

    #[inline]
    pub fn prefetch_entry(&self, hash: u64) {
        if let Some(handle) = self.index.likely(hash) {
            self.entries.prefetch(handle);
        }
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Slot> {
        self.find_hashed(self.hash(key), key)
    }

    #[inline]
    pub fn find_hashed(&self, hash: u64, key: &[u8]) -> Option<Slot> {
        self.index.find(hash, |handle| self.entries.name(handle) == key).map(|handle| Slot { hash, handle })
    }

    #[inline]
    pub fn entry(&self, slot: Slot) -> Entry<'_> {
        self.entries.get(slot.handle)
    }

    pub fn get(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.find(key).map(|slot| self.entry(slot))
    }

    /// What a key costs: its slot, what it holds in the heap, and its share of the index.
    pub fn size_bytes(&self, slot: Slot) -> usize {
        let entry = self.entry(slot);
        let heap_ids = entry.key_id().into_iter().chain(entry.value_id());
        let heap_bytes: usize = heap_ids.map(|id| self.entries.heap.get(id).size_bytes()).sum();
        self.entries.arena.slot_bytes(slot.handle) + heap_bytes + self.index.size_bytes() / self.len()
    }

    /// Every entry in address order, which is the quickest.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        (0..self.slab_count()).flat_map(|slab| self.entries_in_slab(slab))
    }

    /// Entries are kept in numbered slabs of up to 64 KiB, some of them empty.
    pub fn slab_count(&self) -> usize {
        self.entries.arena.slab_count()
    }

    pub fn entries_in_slab(&self, slab: usize) -> impl Iterator<Item = Entry<'_>> {
        self.entries.arena.handles_in(slab).map(|handle| self.entries.get(handle))
    }

    /// One step of SCAN; see [`Index::scan`].
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Entry<'a>)) -> u64 {
        self.index.scan(cursor, &self.entries, |handle| visit(self.entries.get(handle)))
    }

    pub fn random(&self, random: &mut fastrand::Rng) -> Option<Slot> {
        self.index.random(random).map(|handle| self.slot_of(handle))
    }

    /// Fills `sampled` with at least `count` random entries, prefetched. Some key must be in scope.
    pub(crate) fn sample(
        &self,
        scope: Scope,
        count: usize,
        random: &mut fastrand::Rng,
        sampled: &mut Vec<Handle>,
    ) {
        sampled.clear();
        while sampled.len() < count.max(1) {
            match scope {
                Scope::AllKeys => sampled.extend(self.index.random_few(random)),
                Scope::Volatile => sampled.extend(self.entries.arena.random_volatile(random)),
            }
        }
        sampled.iter().for_each(|&handle| self.entries.prefetch(handle));
    }

    pub(crate) fn entry_at(&self, handle: Handle) -> Entry<'_> {
        self.entries.get(handle)
    }

    pub(crate) fn slot_of(&self, handle: Handle) -> Slot {
        Slot { hash: self.hash(self.entries.name(handle)), handle }
    }

    /// Whether an old slot is still valid.
    pub(crate) fn holds(&self, slot: Slot) -> bool {
        self.index.find(slot.hash, |handle| handle == slot.handle).is_some()
            && self.slot_of(slot.handle) == slot
    }
}
