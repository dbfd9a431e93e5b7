//! One piece of an index: an open-addressed table of cache-line buckets, small enough to rebuild at once.

use super::Handle;

pub(super) const SLOTS: usize = 10;

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub(super) struct Bucket {
    /// A byte of each hash; zero is an empty slot.
    tags: [u8; SLOTS],
    /// How many elements went past this bucket because it was full, by two more bits of their hash.
    /// A search stops at a zero, so removal needs no tombstones. A count that reaches 255 stays there.
    overflowed: [u8; 4],
    handle_high: [u8; SLOTS],
    handle_low: [u32; SLOTS],
}

#[inline]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(1)
}

#[inline]
fn overflow_class(hash: u64) -> usize {
    (hash >> 8) as usize & 3
}

/// Slot numbers, kept as the top bit of one byte each.
struct Slots(u128);

impl Iterator for Slots {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let slot = (self.0 != 0).then(|| self.0.trailing_zeros() as usize / 8)?;
        self.0 &= self.0 - 1;
        Some(slot)
    }
}

impl Bucket {
    const TOP_BITS: u128 = 0x8080_8080_8080_8080_8080;

    #[inline]
    fn slots_tagged(&self, tag: u8) -> Slots {
        const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
        let wanted = u64::from_ne_bytes([tag; 8]);
        let zero_bytes = |word: u64| !(((word & LOW_BITS) + LOW_BITS) | word);
        let [first @ .., ninth, tenth] = self.tags;
        let low = zero_bytes(u64::from_le_bytes(first) ^ wanted);
        let high = zero_bytes(u64::from(u16::from_le_bytes([ninth, tenth])) ^ wanted);
        Slots((u128::from(low) | u128::from(high) << 64) & Self::TOP_BITS)
    }

    #[inline]
    fn handle(&self, slot: usize) -> Handle {
        Handle::from(self.handle_high[slot]) << 32 | Handle::from(self.handle_low[slot])
    }

    #[inline]
    fn set_handle(&mut self, slot: usize, handle: Handle) {
        (self.handle_high[slot], self.handle_low[slot]) = ((handle >> 32) as u8, handle as u32);
    }

    #[inline]
    pub fn candidates(&self, hash: u64) -> impl Iterator<Item = Handle> {
        self.slots_tagged(tag(hash)).map(|slot| self.handle(slot))
    }

    #[inline]
    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        Slots(self.slots_tagged(0).0 ^ Self::TOP_BITS).map(|slot| self.handle(slot))
    }

    pub fn handle_at(&self, slot: usize) -> Option<Handle> {
        (self.tags[slot] != 0).then(|| self.handle(slot))
    }
}

/// Holds the hashes whose top `depth` bits are those of `first_position`.
#[derive(Clone)]
pub(super) struct Segment {
    pub buckets: Box<[Bucket]>,
    pub first_position: u64,
    pub len: u32,
    pub depth: u8,
}

/// The top 48 bits of a hash. Segments and home buckets are both in this order, which makes it a cursor that
/// no resize disturbs, and it is small enough for clients that hold numbers as doubles.
#[inline]
pub(super) fn position(hash: u64) -> u64 {
    hash >> (64 - POSITION_BITS)
}

pub(super) const POSITION_BITS: u8 = 48;

impl Segment {
    pub fn new(first_position: u64, depth: u8, buckets: usize) -> Self {
        Self { buckets: vec![Bucket::default(); buckets].into(), first_position, len: 0, depth }
    }

    /// How many positions it covers.
    pub fn span(&self) -> u64 {
        1 << (POSITION_BITS - self.depth)
    }

    pub fn capacity(buckets: usize) -> usize {
        buckets * SLOTS * 7 / 8
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len as usize >= Self::capacity(self.buckets.len())
    }

    #[inline]
    pub fn home(&self, position: u64) -> usize {
        let fraction = position << (64 - POSITION_BITS) << self.depth;
        ((u128::from(fraction) * self.buckets.len() as u128) >> 64) as usize
    }

    /// The first position whose home is after this bucket.
    pub fn end_of_bucket(&self, bucket: usize) -> u64 {
        let offset = (u128::from(self.span()) * (bucket as u128 + 1)).div_ceil(self.buckets.len() as u128);
        self.first_position + offset as u64
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    /// The buckets in which an element with this home can be.
    pub fn run_from(&self, home: usize) -> impl Iterator<Item = &Bucket> {
        let next = |&at: &usize| (self.buckets[at].overflowed != [0; 4]).then(|| self.after(at));
        std::iter::successors(Some(home), next).take(self.buckets.len()).map(|at| &self.buckets[at])
    }

    /// The bucket, slot and handle of the element that `is_match` accepts.
    #[inline]
    pub fn find(
        &self,
        hash: u64,
        mut is_match: impl FnMut(Handle) -> bool,
    ) -> Option<(usize, usize, Handle)> {
        let mut at = self.home(position(hash));
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[at];
            for slot in bucket.slots_tagged(tag(hash)) {
                let handle = bucket.handle(slot);
                if is_match(handle) {
                    return Some((at, slot, handle));
                }
            }
            if bucket.overflowed[overflow_class(hash)] == 0 {
                break;
            }
            at = self.after(at);
        }
        None
    }

    /// The segment must have a free slot.
    #[inline]
    pub fn insert(&mut self, hash: u64, handle: Handle) {
        let mut at = self.home(position(hash));
        loop {
            let bucket = &mut self.buckets[at];
            if let Some(slot) = bucket.slots_tagged(0).next() {
                bucket.tags[slot] = tag(hash);
                bucket.set_handle(slot, handle);
                self.len += 1;
                return;
            }
            let count = &mut bucket.overflowed[overflow_class(hash)];
            *count = count.saturating_add(1);
            at = self.after(at);
        }
    }

    #[inline]
    fn locate(&self, hash: u64, handle: Handle) -> (usize, usize) {
        let (bucket, slot, _) = self.find(hash, |found| found == handle).expect("the handle is in the index");
        (bucket, slot)
    }

    #[inline]
    pub fn replace(&mut self, hash: u64, old: Handle, new: Handle) {
        let (bucket, slot) = self.locate(hash, old);
        self.buckets[bucket].set_handle(slot, new);
    }

    pub fn remove(&mut self, hash: u64, handle: Handle) {
        let (bucket, slot) = self.locate(hash, handle);
        self.buckets[bucket].tags[slot] = 0;
        self.len -= 1;
        let mut at = self.home(position(hash));
        while at != bucket {
            let count = &mut self.buckets[at].overflowed[overflow_class(hash)];
            *count -= u8::from(*count != u8::MAX);
            at = self.after(at);
        }
    }

    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        self.buckets.iter().flat_map(Bucket::handles)
    }
}
