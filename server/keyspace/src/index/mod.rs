//! A hash table of handles, for the keys of a database and the members of a large collection.
//!
//! It is extendible hashing: a directory picks a segment by the top bits of the hash, and a full segment grows
//! or splits by itself. So no insert moves more than about 1,700 elements, however large the table is.
//! The elements live elsewhere; a slot costs 6.4 bytes.

mod segment;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, Hasher as _, RandomState};
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;

use crate::memory::prefetch;
use segment::{Bucket, POSITION_BITS, SLOTS, Segment, position};

/// Says where an element is. Below 2^40.
pub type Handle = u64;

/// Where the elements live. Resizing reads them to hash them again.
pub trait Elements {
    /// The bytes that were hashed.
    fn name(&self, handle: Handle) -> &[u8];

    fn prefetch(&self, handle: Handle);
}

/// One index's hash function. Each has its own seed, so one table's order is no bad order for filling another.
#[derive(Clone, Copy)]
pub struct Hasher {
    seed: u64,
    shared: &'static SharedSeed,
}

impl Hasher {
    pub(crate) fn random() -> Self {
        // The standard library's keys come from the kernel, so clients cannot know which keys collide.
        static SHARED: LazyLock<SharedSeed> =
            LazyLock::new(|| SharedSeed::from_u64(RandomState::new().hash_one(0)));
        Self { seed: RandomState::new().hash_one(0), shared: &SHARED }
    }

    #[inline]
    pub fn hash(&self, name: &[u8]) -> u64 {
        let mut hasher = FoldHasher::with_seed(self.seed, self.shared);
        hasher.write(name);
        hasher.finish()
    }
}

/// Both are whole pages, and sizes that the allocator serves without waste.
const SPLIT_AT_BUCKETS: usize = 192;
const BUCKETS_AFTER_SPLIT: usize = 128;

#[derive(Clone)]
pub struct Index {
    hasher: Hasher,
    /// 2^depth segment numbers. Empty while the index is.
    directory: Vec<u32>,
    segments: Vec<Segment>,
    depth: u8,
    len: usize,
    bucket_count: usize,
}

impl Default for Index {
    fn default() -> Self {
        Self::with_hasher(Hasher::random())
    }
}

impl Index {
    /// An index that replaces another keeps its hasher, or running scans lose their guarantee.
    fn with_hasher(hasher: Hasher) -> Self {
        Self { hasher, directory: Vec::new(), segments: Vec::new(), depth: 0, len: 0, bucket_count: 0 }
    }

    /// Sizes an empty index so that `count` inserts move almost nothing. Does nothing to one in use.
    pub fn reserve(&mut self, count: usize) {
        if self.len > 0 || count == 0 {
            return;
        }
        // Segments fill unevenly, so each is given a tenth to spare.
        let wanted = count + count / 10;
        let segments = wanted.div_ceil(Segment::capacity(SPLIT_AT_BUCKETS)).next_power_of_two();
        let buckets = buckets_for(if segments == 1 { count } else { wanted.div_ceil(segments) });
        self.depth = segments.trailing_zeros() as u8;
        self.directory = (0..segments as u32).collect();
        let span = 1 << (POSITION_BITS - self.depth);
        self.segments = (0..segments as u64).map(|at| Segment::new(at * span, self.depth, buckets)).collect();
        self.bucket_count = segments * buckets;
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn size_bytes(&self) -> usize {
        self.bucket_count * size_of::<Bucket>()
            + self.segments.capacity() * size_of::<Segment>()
            + self.directory.capacity() * size_of::<u32>()
    }

    #[inline]
    pub fn hash(&self, name: &[u8]) -> u64 {
        self.hasher.hash(name)
    }

    #[inline]
    fn segment_number(&self, position: u64) -> Option<usize> {
        self.directory.get((position >> (POSITION_BITS - self.depth)) as usize).map(|&number| number as usize)
    }

    #[inline]
    fn segment_of(&self, hash: u64) -> usize {
        self.segment_number(position(hash)).expect("the index is not empty")
    }

    #[inline]
    fn home_bucket(&self, hash: u64) -> Option<&Bucket> {
        let segment = &self.segments[self.segment_number(position(hash))?];
        Some(&segment.buckets[segment.home(position(hash))])
    }

    /// The first step of a batched look-up.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        if let Some(bucket) = self.home_bucket(hash) {
            prefetch(bucket);
        }
    }

    /// The second step: what `find` will most likely look at.
    #[inline]
    pub fn likely(&self, hash: u64) -> Option<Handle> {
        self.home_bucket(hash)?.candidates(hash).next().or_else(|| self.find(hash, |_| true))
    }

    #[inline]
    pub fn find(&self, hash: u64, is_match: impl FnMut(Handle) -> bool) -> Option<Handle> {
        let (_, _, handle) = self.segments[self.segment_number(position(hash))?].find(hash, is_match)?;
        Some(handle)
    }

    /// Adds an element that is not there yet.
    #[inline]
    pub fn insert(&mut self, hash: u64, handle: Handle, elements: &impl Elements) {
        debug_assert!(handle < 1 << 40);
        if self.directory.is_empty() {
            self.reserve(1);
        }
        let mut number = self.segment_of(hash);
        while self.segments[number].is_full() {
            self.grow(number, elements);
            number = self.segment_of(hash);
        }
        self.segments[number].insert(hash, handle);
        self.len += 1;
    }

    /// Follows an element that moved.
    #[inline]
    pub fn replace(&mut self, hash: u64, old: Handle, new: Handle) {
        let number = self.segment_of(hash);
        self.segments[number].replace(hash, old, new);
    }

    /// `elements` must still hold every other element.
    pub fn remove(&mut self, hash: u64, handle: Handle, elements: &impl Elements) {
        let number = self.segment_of(hash);
        let segment = &mut self.segments[number];
        segment.remove(hash, handle);
        self.len -= 1;
        if self.len == 0 {
            *self = Self::with_hasher(self.hasher);
        } else if (segment.len as usize) < segment.buckets.len() * SLOTS / 4 {
            self.shrink(number, elements);
        }
    }

    #[cfg(test)]
    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        self.segments.iter().flat_map(Segment::handles)
    }

    /// Visits a few elements and returns the next cursor, which is 0 at the end. A scan from 0 visits each
    /// element that is there throughout exactly once, whatever happens between the calls.
    pub fn scan(&self, cursor: u64, elements: &impl Elements, mut visit: impl FnMut(Handle)) -> u64 {
        let Some(number) = self.segment_number(cursor) else { return 0 };
        let segment = &self.segments[number];
        let home = segment.home(cursor);
        let end = segment.end_of_bucket(home);
        let run = || segment.run_from(home).flat_map(Bucket::handles);
        run().for_each(|handle| elements.prefetch(handle));
        run()
            .filter(|&handle| (cursor..end).contains(&position(self.hash(elements.name(handle)))))
            .for_each(&mut visit);
        end % (1 << POSITION_BITS)
    }

    /// Any element, each about as likely as the next.
    pub fn random(&self, random: &mut fastrand::Rng) -> Option<Handle> {
        std::iter::repeat_with(|| self.random_bucket(random).handle_at(random.usize(..SLOTS)))
            .take_while(|_| !self.is_empty())
            .flatten()
            .next()
    }

    /// The elements of one random bucket: several unrelated ones for a single cache miss. May be none.
    pub(crate) fn random_few(&self, random: &mut fastrand::Rng) -> impl Iterator<Item = Handle> + use<'_> {
        self.random_bucket(random).handles()
    }

    fn random_bucket(&self, random: &mut fastrand::Rng) -> &Bucket {
        static NONE: LazyLock<Bucket> = LazyLock::new(Bucket::default);
        match random.choice(&self.segments) {
            Some(segment) => &segment.buckets[random.usize(..segment.buckets.len())],
            None => &NONE,
        }
    }

    #[cold]
    fn grow(&mut self, number: usize, elements: &impl Elements) {
        let segment = &self.segments[number];
        // Hashes that agree in their top bits would double the directory at each split and never part.
        let directory_is_sparse =
            segment.depth == self.depth && self.directory.len() > 64 * self.segments.len();
        if segment.buckets.len() < SPLIT_AT_BUCKETS || directory_is_sparse {
            return self.resize(number, buckets_for(segment.len as usize + 1), elements);
        }
        if segment.depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&number| [number; 2]).collect();
            self.depth += 1;
        }
        let (first, depth) = (segment.first_position, segment.depth + 1);
        let middle = first + segment.span() / 2;
        let (lower, upper): (Vec<_>, Vec<_>) =
            self.rehash(number, elements).into_iter().partition(|&(hash, _)| position(hash) < middle);
        let build = |first, hashed: &[_]| {
            filled(first, depth, buckets_for(hashed.len()).max(BUCKETS_AFTER_SPLIT), hashed)
        };
        self.install(number, build(first, &lower));
        self.install(self.segments.len(), build(middle, &upper));
    }

    #[cold]
    fn shrink(&mut self, number: usize, elements: &impl Elements) {
        let segment = &self.segments[number];
        let sibling = self
            .segment_number(segment.first_position ^ segment.span())
            .filter(|&other| self.segments[other].depth == segment.depth)
            .filter(|&other| {
                (segment.len + self.segments[other].len) as usize
                    <= Segment::capacity(BUCKETS_AFTER_SPLIT) * 3 / 4
            });
        let Some(sibling) = sibling else {
            let buckets = buckets_for(segment.len as usize * 3 / 2);
            if buckets < segment.buckets.len() {
                self.resize(number, buckets, elements);
            }
            return;
        };
        let (first, depth) = (segment.first_position & !segment.span(), segment.depth - 1);
        let hashed = [self.rehash(number, elements), self.rehash(sibling, elements)].concat();
        let (kept, dropped) = (number.min(sibling), number.max(sibling));
        self.install(kept, filled(first, depth, buckets_for(hashed.len() * 5 / 4), &hashed));
        self.bucket_count -= self.segments.swap_remove(dropped).buckets.len();
        if dropped < self.segments.len() {
            self.point_directory_at(dropped);
        }
        if self.directory.len() >= 4 * self.segments.len()
            && self.directory.chunks(2).all(|pair| pair[0] == pair[1])
        {
            self.directory = self.directory.iter().copied().step_by(2).collect();
            self.depth -= 1;
            self.segments.shrink_to_fit();
        }
    }

    fn resize(&mut self, number: usize, buckets: usize, elements: &impl Elements) {
        let Segment { first_position, depth, .. } = self.segments[number];
        self.install(number, filled(first_position, depth, buckets, &self.rehash(number, elements)));
    }

    fn rehash(&self, number: usize, elements: &impl Elements) -> Vec<(u64, Handle)> {
        const LOOKAHEAD: usize = 16;
        let segment = &self.segments[number];
        let mut hashed = Vec::with_capacity(segment.len as usize);
        hashed.extend(segment.handles().map(|handle| (0, handle)));
        for at in 0..hashed.len() {
            if let Some(&(_, ahead)) = hashed.get(at + LOOKAHEAD) {
                elements.prefetch(ahead);
            }
            hashed[at].0 = self.hash(elements.name(hashed[at].1));
        }
        hashed
    }

    fn install(&mut self, number: usize, segment: Segment) {
        self.bucket_count += segment.buckets.len();
        match self.segments.get_mut(number) {
            Some(old) => self.bucket_count -= std::mem::replace(old, segment).buckets.len(),
            None => self.segments.push(segment),
        }
        self.point_directory_at(number);
    }

    fn point_directory_at(&mut self, number: usize) {
        let segment = &self.segments[number];
        let first = (segment.first_position >> (POSITION_BITS - self.depth)) as usize;
        self.directory[first..][..1 << (self.depth - segment.depth)].fill(number as u32);
    }
}

/// The smallest of 1, 2, 3, 4, 6, 8, 12, … buckets that holds `count` elements.
fn buckets_for(count: usize) -> usize {
    let sizes = (0..).flat_map(|shift| [2 << shift, 3 << shift]);
    std::iter::once(1)
        .chain(sizes)
        .find(|&buckets| Segment::capacity(buckets) >= count)
        .expect("sizes never end")
}

fn filled(first_position: u64, depth: u8, buckets: usize, hashed: &[(u64, Handle)]) -> Segment {
    let mut segment = Segment::new(first_position, depth, buckets);
    hashed.iter().for_each(|&(hash, handle)| segment.insert(hash, handle));
    segment
}
