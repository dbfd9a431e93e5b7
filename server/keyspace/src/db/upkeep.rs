//! Work that is done a slab at a time between commands, and the database's side of a fork.

use std::ops::Range;

use super::{Db, Entries, Slot};
use crate::collections::Piece;
use crate::entry::Entry;
use crate::index::Index;
use crate::value::Value;

/// What one step of the search for expired keys found.
pub struct Sweep {
    pub examined: usize,
    /// The caller must remove these, or the search forgets them.
    pub expired: Vec<Slot>,
}

impl Db {
    /// Searches the next slab that may hold an expired key. `None` ends one round over all of them.
    pub fn sweep(&mut self, now_ms: i64) -> Option<Sweep> {
        let slab = self.entries.arena.next_slab_due(&mut self.sweep_cursor, now_ms)?;
        let (mut sweep, mut earliest) = (Sweep { examined: 0, expired: Vec::new() }, i64::MAX);
        for handle in self.entries.arena.handles_in(slab) {
            let entry = self.entries.get(handle);
            sweep.examined += 1;
            if entry.is_expired(now_ms) {
                let slot = self.slot_of(handle);
                self.prefetch_bucket(slot.hash);
                sweep.expired.push(slot);
            } else {
                earliest = earliest.min(entry.expires_at().expect("the slab holds only keys that expire"));
            }
        }
        self.entries.arena.set_earliest_expiry(slab, earliest);
        Some(sweep)
    }

    /// A key of which some part, such as a hash field, has expired.
    pub fn key_with_expired_part(&self, now_ms: i64) -> Option<&[u8]> {
        self.deadlines.first().filter(|(deadline, _)| *deadline < now_ms).map(|(_, key)| key.as_slice())
    }

    /// How many keys have parts that expire.
    pub fn expiring_parts_len(&self) -> usize {
        self.deadlines.len()
    }

    /// Gives about one slab back to the kernel, moving entries if it must. False if there is nothing to gain.
    pub fn compact(&mut self) -> bool {
        if self.entries.arena.release_idle_slab() {
            return true;
        }
        let Some(handles) = self.entries.arena.start_evacuation() else { return false };
        let slots: Vec<Slot> = handles.into_iter().map(|handle| self.slot_of(handle)).collect();
        slots.iter().for_each(|slot| self.prefetch_bucket(slot.hash));
        for slot in slots {
            // The slab is closed to writes, so any rewrite moves the entry.
            self.set_expiry(slot, self.entry(slot).expires_at());
        }
        self.entries.arena.release_idle_slab()
    }

    /// Large values that were removed, for the caller to drop where it does not hold up commands.
    pub fn take_garbage(&mut self) -> Vec<Value> {
        std::mem::take(&mut self.garbage)
    }

    /// The arena bytes that entries occupy. The allocator does not know of them.
    #[inline]
    pub fn arena_used_bytes(&self) -> usize {
        self.entries.arena.used_bytes()
    }

    /// The same with the holes between them.
    pub fn arena_footprint_bytes(&self) -> usize {
        self.entries.arena.footprint_bytes()
    }

    pub fn index_bytes(&self) -> usize {
        self.index.size_bytes()
    }

    /// Call in the parent at a fork. Until a slab is unshared, its entries are moved rather than overwritten.
    pub fn share_slabs(&mut self) {
        self.entries.arena.share();
    }

    /// Call in the parent once the child has discarded the slabs below `end`, and with `usize::MAX` when it exits.
    pub fn unshare_slabs_below(&mut self, end: usize) {
        self.entries.arena.unshare_below(end);
    }

    /// Call in the child before it starts. The walk needs no index, and the parent writes all over its own.
    pub fn discard_index(&mut self) {
        self.index = Index::default();
    }

    /// Call in the child when it has written these entries of a slab: frees what they hold in the heap.
    pub fn discard_values(&mut self, slab: usize, entries: Range<usize>) {
        let Entries { arena, heap } = &mut self.entries;
        if heap.is_unused() {
            return;
        }
        for handle in arena.handles_in(slab).take(entries.end).skip(entries.start) {
            if let Some(id) = Entry::new(arena.at(handle), heap).value_id() {
                *heap.get_mut(id) = Value::default();
            }
        }
    }

    /// The same for one large hash or set that it has yet to write, so that each piece can go once it is written.
    pub fn discard_in_pieces(&mut self, slab: usize, entry: usize) -> impl Iterator<Item = Piece> + use<> {
        let id = self.entries_in_slab(slab).nth(entry).and_then(|entry| entry.value_id());
        match id.map(|id| std::mem::take(self.entries.heap.get_mut(id))) {
            Some(Value::Large(table)) => Piece::all_of(table),
            _ => unreachable!("the entry is a large hash or set"),
        }
    }

    /// Call in the child when it has written these slabs. It drops their pages, so their entries become garbage
    /// and nothing may be looked up or changed afterwards; only later slabs can still be walked.
    pub fn discard_slabs(&mut self, slabs: Range<usize>) {
        self.entries.arena.discard(slabs);
    }
}
