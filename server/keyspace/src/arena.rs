//! Where a database's entries live: one mapping, cut into slabs that each hold slots of one size.
//!
//! A general allocator cannot do what snapshots and memory limits need of it:
//! - Entries can be walked in address order, so a snapshot reads sequentially and gives pages back as it goes.
//! - Slabs that a forked child still needs are never written, so a write during a snapshot costs its own bytes
//!   rather than a copied page. The bookkeeping is kept outside the slabs for the same reason.
//! - A thin slab can be emptied into others and returned to the kernel.
//! - Entries that expire have slabs of their own, so finding them costs no memory a key.

use std::collections::BTreeSet;

use crate::index::Handle;
use crate::memory::{Region, prefetch};

const SLAB_BYTES: usize = 64 * 1024;
const MIN_SLOT_BYTES: usize = 16;
pub(crate) const MAX_SLOT_BYTES: usize = 4096;
/// A handle is a slot's offset in these units.
const ALIGN_BYTES: usize = 8;
const SIZES: usize = size_number(MAX_SLOT_BYTES) + 1;

/// Slot sizes rise by 8 bytes up to 256, then in sixteen steps for each doubling.
#[inline]
const fn size_step(bytes: usize) -> usize {
    if bytes <= 256 { ALIGN_BYTES } else { bytes.next_power_of_two() / 32 }
}

#[inline]
const fn slot_bytes(bytes: usize) -> usize {
    if bytes < MIN_SLOT_BYTES { MIN_SLOT_BYTES } else { bytes.next_multiple_of(size_step(bytes)) }
}

#[inline]
const fn size_number(slot_bytes: usize) -> usize {
    let step = size_step(slot_bytes);
    slot_bytes / step + 16 * (step / ALIGN_BYTES).trailing_zeros() as usize
}

#[derive(Clone, Copy, Default)]
struct Slab {
    slot_bytes: u16,
    live: u16,
    /// No word of the occupancy map before this one has a free slot.
    first_free_word: u8,
    /// A forked child has yet to read it.
    shared: bool,
    /// Its place in `volatile_slabs`, if its entries expire.
    volatile_at: Option<u32>,
    /// No entry in it expires earlier.
    earliest_expiry: i64,
}

impl Slab {
    #[inline]
    fn slots(&self) -> usize {
        SLAB_BYTES / usize::from(self.slot_bytes)
    }

    #[inline]
    fn free_slots(&self) -> usize {
        self.slots() - usize::from(self.live)
    }

    #[inline]
    fn class(&self) -> usize {
        class_of(self.slot_bytes.into(), self.volatile_at.is_some())
    }
}

#[inline]
fn class_of(slot_bytes: usize, volatile: bool) -> usize {
    size_number(slot_bytes) * 2 + usize::from(volatile)
}

#[derive(Clone, Default)]
struct Class {
    /// Slabs that have room and may be written. The lowest fills first, so that the highest drain.
    open: BTreeSet<u32>,
    /// The free slots in those slabs.
    free_slots: usize,
}

type Occupancy = [u64; SLAB_BYTES / MIN_SLOT_BYTES / 64];

#[derive(Default)]
pub(crate) struct Arena {
    region: Region,
    slabs: Vec<Slab>,
    occupancy: Vec<Occupancy>,
    classes: Vec<Class>,
    volatile_slabs: Vec<u32>,
    /// Empty slabs that still have their pages: a key that comes and goes should not cost a system call.
    idle: Vec<u32>,
    released: BTreeSet<u32>,
    /// Slabs below this number are no longer shared.
    unshared_below: usize,
    used_bytes: usize,
}

#[inline]
fn offset(handle: Handle) -> usize {
    handle as usize * ALIGN_BYTES
}

#[inline]
fn slab_of(handle: Handle) -> usize {
    offset(handle) / SLAB_BYTES
}

impl Arena {
    /// From the start of a slot to the end of the arena: an entry knows its own length.
    #[inline]
    pub fn at(&self, handle: Handle) -> &[u8] {
        &self.region[offset(handle)..]
    }

    #[inline]
    pub fn at_mut(&mut self, handle: Handle) -> &mut [u8] {
        &mut self.region[offset(handle)..]
    }

    /// Two cache lines, since most entries straddle one boundary.
    #[inline]
    pub fn prefetch(&self, handle: Handle) {
        self.at(handle).iter().step_by(64).take(2).for_each(prefetch);
    }

    pub fn copy(&mut self, from: Handle, to: Handle, within: std::ops::Range<usize>, destination: usize) {
        self.region
            .copy_within(offset(from) + within.start..offset(from) + within.end, offset(to) + destination);
    }

    /// The bytes of the slots in use.
    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    /// The most that is resident.
    pub fn footprint_bytes(&self) -> usize {
        (self.slabs.len() - self.released.len()) * SLAB_BYTES
    }

    pub fn slot_bytes(&self, handle: Handle) -> usize {
        self.slabs[slab_of(handle)].slot_bytes.into()
    }

    #[inline]
    pub fn is_shared(&self, handle: Handle) -> bool {
        self.slabs[slab_of(handle)].shared
    }

    /// Whether an entry of this shape may be written over the one at `handle`.
    #[inline]
    pub fn can_reuse(&self, handle: Handle, bytes: usize, volatile: bool) -> bool {
        let slab = &self.slabs[slab_of(handle)];
        !slab.shared
            && usize::from(slab.slot_bytes) == slot_bytes(bytes)
            && slab.volatile_at.is_some() == volatile
    }

    #[inline]
    pub fn allocate(&mut self, bytes: usize, volatile: bool) -> Handle {
        let slot_bytes = slot_bytes(bytes);
        let class = class_of(slot_bytes, volatile);
        let number = match self.classes.get(class).and_then(|class| class.open.first()) {
            Some(&number) => number as usize,
            None => self.add_slab(slot_bytes, volatile),
        };
        let (slab, occupancy) = (&mut self.slabs[number], &mut self.occupancy[number]);
        let mut word = usize::from(slab.first_free_word);
        while occupancy[word] == u64::MAX {
            word += 1;
        }
        let bit = occupancy[word].trailing_ones() as usize;
        occupancy[word] |= 1 << bit;
        slab.first_free_word = word as u8;
        slab.live += 1;
        let class = &mut self.classes[class];
        class.free_slots -= 1;
        if (usize::from(slab.live) + 1) * slot_bytes > SLAB_BYTES {
            class.open.pop_first();
        }
        self.used_bytes += slot_bytes;
        ((number * SLAB_BYTES + (word * 64 + bit) * slot_bytes) / ALIGN_BYTES) as Handle
    }

    #[cold]
    fn add_slab(&mut self, slot_bytes: usize, volatile: bool) -> usize {
        self.classes.resize_with(SIZES * 2, Class::default);
        let number = self
            .idle
            .pop()
            .or_else(|| self.released.pop_first())
            .map_or(self.slabs.len(), |number| number as usize);
        if number == self.slabs.len() {
            self.slabs.push(Slab::default());
            self.occupancy.push([0; _]);
            if self.slabs.len() * SLAB_BYTES > self.region.len() {
                self.region.grow((self.slabs.len() * 2).next_multiple_of(32) * SLAB_BYTES);
            }
        }
        let volatile_at = volatile.then(|| {
            self.volatile_slabs.push(number as u32);
            self.volatile_slabs.len() as u32 - 1
        });
        self.slabs[number] =
            Slab { slot_bytes: slot_bytes as u16, volatile_at, earliest_expiry: i64::MAX, ..Slab::default() };
        self.open(number);
        number
    }

    fn open(&mut self, number: usize) {
        let slab = &self.slabs[number];
        let class = &mut self.classes[slab.class()];
        if slab.free_slots() > 0 && class.open.insert(number as u32) {
            class.free_slots += slab.free_slots();
        }
    }

    fn close(&mut self, number: usize) {
        let slab = &self.slabs[number];
        let class = &mut self.classes[slab.class()];
        if class.open.remove(&(number as u32)) {
            class.free_slots -= slab.free_slots();
        }
    }

    /// The slot's bytes stay readable until the next allocation.
    #[inline]
    pub fn free(&mut self, handle: Handle) {
        let number = slab_of(handle);
        let slab = &mut self.slabs[number];
        let slot = offset(handle) % SLAB_BYTES / usize::from(slab.slot_bytes);
        self.occupancy[number][slot / 64] &= !(1 << (slot % 64));
        slab.first_free_word = slab.first_free_word.min((slot / 64) as u8);
        slab.live -= 1;
        self.used_bytes -= usize::from(slab.slot_bytes);
        if !slab.shared {
            let class = &mut self.classes[slab.class()];
            class.free_slots += 1;
            if slab.free_slots() == 1 {
                class.open.insert(number as u32);
            }
        }
        if slab.live == 0 {
            self.retire(number);
        }
    }

    fn retire(&mut self, number: usize) {
        self.close(number);
        self.slabs[number].shared = false;
        if let Some(at) = self.slabs[number].volatile_at.take() {
            self.volatile_slabs.swap_remove(at as usize);
            if let Some(&moved) = self.volatile_slabs.get(at as usize) {
                self.slabs[moved as usize].volatile_at = Some(at);
            }
        }
        self.idle.push(number as u32);
    }

    /// Returns one empty slab's pages to the kernel, if there is one.
    pub fn release_idle_slab(&mut self) -> bool {
        let Some(number) = self.idle.pop() else { return false };
        self.discard(number as usize..number as usize + 1);
        self.released.insert(number)
    }

    /// Drops the pages of these slabs, whatever they hold.
    pub fn discard(&mut self, slabs: std::ops::Range<usize>) {
        self.region.release(slabs.start * SLAB_BYTES..slabs.end * SLAB_BYTES);
    }

    pub fn slab_count(&self) -> usize {
        self.slabs.len()
    }

    pub fn handles_in(&self, number: usize) -> impl Iterator<Item = Handle> + use<'_> {
        let slot_bytes = usize::from(self.slabs[number].slot_bytes);
        self.occupancy[number].iter().enumerate().flat_map(move |(word, &bits)| {
            std::iter::successors(Some(bits), |bits| Some(bits & bits.wrapping_sub(1)))
                .take_while(|&bits| bits != 0)
                .map(move |bits| word * 64 + bits.trailing_zeros() as usize)
                .map(move |slot| ((number * SLAB_BYTES + slot * slot_bytes) / ALIGN_BYTES) as Handle)
        })
    }

    /// Stops writing to every slab in use, because a child is about to share their pages.
    pub fn share(&mut self) {
        self.classes.fill(Class::default());
        self.slabs.iter_mut().for_each(|slab| slab.shared = slab.live > 0);
        self.unshared_below = 0;
    }

    /// The child no longer holds the pages of the slabs below `end`.
    pub fn unshare_below(&mut self, end: usize) {
        let end = end.min(self.slabs.len());
        for number in self.unshared_below..end {
            if std::mem::take(&mut self.slabs[number].shared) {
                self.open(number);
            }
        }
        self.unshared_below = self.unshared_below.max(end);
    }

    /// Picks a slab whose entries fit the holes of its class, and keeps new entries out of it. The caller must
    /// move them all. Holes of up to 1/64 of the data are left alone, since new keys soon fill those.
    pub fn start_evacuation(&mut self) -> Option<Vec<Handle>> {
        const CANDIDATES: usize = 16;
        let hole_bytes = |class: &Class| {
            let slab = class.open.first().map(|&number| &self.slabs[number as usize]);
            slab.filter(|slab| class.free_slots >= 2 * slab.slots())
                .map_or(0, |slab| class.free_slots * usize::from(slab.slot_bytes))
        };
        if self.classes.iter().map(hole_bytes).sum::<usize>() <= self.used_bytes / 64 {
            return None;
        }
        let class = self.classes.iter().max_by_key(|class| hole_bytes(class))?;
        let candidates = class.open.iter().rev().take(CANDIDATES).map(|&number| number as usize);
        let thinnest = candidates.min_by_key(|&number| self.slabs[number].live)?;
        self.close(thinnest);
        self.slabs[thinnest].shared = true;
        Some(self.handles_in(thinnest).collect())
    }

    #[inline]
    pub fn note_expiry(&mut self, handle: Handle, expires_at: i64) {
        let earliest = &mut self.slabs[slab_of(handle)].earliest_expiry;
        *earliest = expires_at.min(*earliest);
    }

    pub fn set_earliest_expiry(&mut self, number: usize, expires_at: i64) {
        self.slabs[number].earliest_expiry = expires_at;
    }

    /// The next slab from `cursor` on that may hold an expired entry. After the last, the cursor starts over.
    pub fn next_slab_due(&self, cursor: &mut usize, now_ms: i64) -> Option<usize> {
        let rest = self.volatile_slabs.get(*cursor..).unwrap_or_default();
        let found = rest.iter().position(|&number| self.slabs[number as usize].earliest_expiry < now_ms);
        *cursor = found.map_or(0, |skipped| *cursor + skipped + 1);
        found.map(|skipped| rest[skipped] as usize)
    }

    /// Some entry that expires. Each slab is as likely as the next.
    pub fn random_volatile(&self, random: &mut fastrand::Rng) -> Option<Handle> {
        let number = *random.choice(&self.volatile_slabs)? as usize;
        let slab = &self.slabs[number];
        let mut rank = random.u32(..u32::from(slab.live));
        let word = self.occupancy[number].iter().position(|bits| {
            let is_here = rank < bits.count_ones();
            rank -= if is_here { 0 } else { bits.count_ones() };
            is_here
        })?;
        let bits = (0..rank).fold(self.occupancy[number][word], |bits, _| bits & (bits - 1));
        let slot = word * 64 + bits.trailing_zeros() as usize;
        Some(((number * SLAB_BYTES + slot * usize::from(slab.slot_bytes)) / ALIGN_BYTES) as Handle)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_has_a_class_of_its_own_that_wastes_little() {
        let mut classes = std::collections::BTreeMap::new();
        for bytes in 1..=MAX_SLOT_BYTES {
            let slot = slot_bytes(bytes);
            assert!(
                slot >= bytes
                    && slot.is_multiple_of(ALIGN_BYTES)
                    && slot <= (bytes + bytes / 16).max(bytes + 15)
            );
            assert_eq!(*classes.entry(size_number(slot)).or_insert(slot), slot);
            assert!(size_number(slot) < SIZES);
        }
    }
}
