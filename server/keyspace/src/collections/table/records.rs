//! Where the elements of a table live: records appended to chunks of up to 64 KiB.
//!
//! A record is a header (the name's length and three flags), the value's length if it has one, the name, the value,
//! and eight bytes if it has a number. Removing one leaves a hole. When holes take too much room, the table moves
//! the records of one thin chunk to the end, so no step costs more than a chunk.

use std::collections::BTreeSet;

use crate::collections::{Field, capacity};
use crate::index::{Elements, Handle};
use crate::memory::prefetch;
use crate::value::Large;
use crate::varint::{take_varint, write_varint};

const OFFSET_BITS: u32 = 16;
const CHUNK_BYTES: usize = 1 << OFFSET_BITS;
const MAX_CHUNKS: usize = 1 << (40 - OFFSET_BITS);
/// A longer record has a chunk to itself.
const MAX_SHARING_BYTES: usize = CHUNK_BYTES / 8;
/// A chunk stops growing at this many records, and takes no more at twice as many.
const CHUNK_RECORDS: usize = 512;

const IS_HOLE: usize = 1 << 0;
const HAS_VALUE: usize = 1 << 1;
const HAS_NUMBER: usize = 1 << 2;
const FLAG_BITS: u32 = 3;

#[derive(Clone, Copy)]
pub(in crate::collections) struct Record<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub number: Option<i64>,
}

impl<'a> Record<'a> {
    /// Reads the record or hole that `bytes` start with, and steps over it.
    #[inline]
    fn take(bytes: &mut &'a [u8]) -> Self {
        let header = take_varint(bytes) as usize;
        let value_len = if header & HAS_VALUE == 0 { 0 } else { take_varint(bytes) as usize };
        let mut take = |len| bytes.split_off(..len).expect("a record is whole");
        let (name, value) = (take(header >> FLAG_BITS), take(value_len));
        let number = (header & HAS_NUMBER != 0)
            .then(|| i64::from_le_bytes(take(size_of::<i64>()).try_into().expect("eight bytes were taken")));
        Self { name, value, number }
    }

    #[inline]
    fn write(self, mut write: impl FnMut(&[u8])) {
        let value_flag = if self.value.is_empty() { 0 } else { HAS_VALUE };
        let number_flag = if self.number.is_none() { 0 } else { HAS_NUMBER };
        write_varint((self.name.len() << FLAG_BITS | value_flag | number_flag) as u64, |byte| write(&[byte]));
        if self.value.is_empty() {
            write(self.name);
        } else {
            write_varint(self.value.len() as u64, |byte| write(&[byte]));
            write(self.name);
            write(self.value);
        }
        if let Some(number) = self.number {
            write(&number.to_le_bytes());
        }
    }

    #[inline]
    fn size_bytes(self) -> usize {
        let mut size = 0;
        self.write(|part| size += part.len());
        size
    }
}

/// The live records of a chunk, with their offsets.
#[inline]
fn walk(chunk: &[u8]) -> impl Iterator<Item = (usize, Record<'_>)> {
    let mut rest = chunk;
    std::iter::from_fn(move || {
        loop {
            let (offset, is_hole) = (chunk.len() - rest.len(), usize::from(*rest.first()?) & IS_HOLE != 0);
            let record = Record::take(&mut rest);
            if !is_hole {
                return Some((offset, record));
            }
        }
    })
}

#[inline]
fn handle(chunk: usize, offset: usize) -> Handle {
    (chunk << OFFSET_BITS | offset) as Handle
}

#[inline]
fn place(handle: Handle) -> (usize, usize) {
    (handle as usize >> OFFSET_BITS, handle as usize % CHUNK_BYTES)
}

/// The room that holes may take. Moving a small record costs more for each byte that it wins, so those get more.
#[inline]
fn allowed_hole_bytes(live_bytes: usize, records: usize) -> usize {
    live_bytes / 8 + records * 4
}

#[derive(Clone, Default)]
struct Chunk {
    bytes: Vec<u8>,
    records: u32,
    hole_bytes: u32,
}

impl Chunk {
    fn excess_hole_bytes(&self) -> usize {
        let holes = self.hole_bytes as usize;
        holes.saturating_sub(allowed_hole_bytes(self.bytes.len() - holes, self.records as usize))
    }
}

/// A copy of a chunk whose records are being moved.
pub(super) struct Evacuation {
    number: usize,
    bytes: Vec<u8>,
}

impl Evacuation {
    pub fn records(&self) -> impl Iterator<Item = (Handle, Record<'_>)> {
        walk(&self.bytes).map(|(offset, record)| (handle(self.number, offset), record))
    }
}

#[derive(Default)]
pub(super) struct Records {
    chunks: Vec<Chunk>,
    vacant: BTreeSet<u32>,
    /// The chunk that new records go to.
    open: Option<u32>,
    /// Where the search for a thin chunk goes on.
    cursor: u32,
    live_bytes: usize,
    hole_bytes: usize,
    capacity_bytes: usize,
}

impl Clone for Records {
    fn clone(&self) -> Self {
        let chunks = self.chunks.clone();
        let capacity_bytes = chunks.iter().map(|chunk| chunk.bytes.capacity()).sum();
        Self { chunks, vacant: self.vacant.clone(), capacity_bytes, ..*self }
    }
}

impl Elements for Records {
    #[inline]
    fn name(&self, handle: Handle) -> &[u8] {
        self.get(handle).name
    }

    #[inline]
    fn prefetch(&self, handle: Handle) {
        let (chunk, offset) = place(handle);
        prefetch(&self.chunks[chunk].bytes[offset]);
    }
}

/// Some of the fields of a hash, or members of a set, that has been taken apart.
pub struct Piece(Vec<u8>);

impl Piece {
    pub(crate) fn all_of(table: Box<dyn Large>) -> impl Iterator<Item = Self> {
        let super::Table { records, .. } = *table.into_type();
        records.chunks.into_iter().map(|chunk| Self(chunk.bytes))
    }

    /// A set's members are the names.
    pub fn fields(&self) -> impl Iterator<Item = Field<'_>> {
        walk(&self.0).map(|(_, record)| record.into())
    }
}

impl Records {
    pub fn size_bytes(&self) -> usize {
        self.capacity_bytes + self.chunks.capacity() * size_of::<Chunk>()
    }

    #[inline]
    pub fn get(&self, handle: Handle) -> Record<'_> {
        let (chunk, offset) = place(handle);
        Record::take(&mut &self.chunks[chunk].bytes[offset..])
    }

    /// In the order in which they are stored.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        self.chunks.iter().flat_map(|chunk| walk(&chunk.bytes)).map(|(_, record)| record)
    }

    #[inline]
    pub fn add(&mut self, record: Record) -> Handle {
        let size = record.size_bytes();
        let number = if size > MAX_SHARING_BYTES { self.new_chunk(size) } else { self.open_chunk(size) };
        let chunk = &mut self.chunks[number];
        let offset = chunk.bytes.len();
        record.write(|part| chunk.bytes.extend_from_slice(part));
        chunk.records += 1;
        self.live_bytes += size;
        handle(number, offset)
    }

    /// A shared chunk with capacity for `size` more bytes.
    #[inline]
    fn open_chunk(&mut self, size: usize) -> usize {
        if let Some(number) = self.open.map(|number| number as usize) {
            let chunk = &self.chunks[number];
            let (needed, records) = (chunk.bytes.len() + size, chunk.records as usize);
            if needed <= chunk.bytes.capacity() && records < 2 * CHUNK_RECORDS {
                return number;
            }
            if needed <= CHUNK_BYTES && records < CHUNK_RECORDS {
                self.resize(number, |bytes| capacity::reserve(bytes, size));
                return number;
            }
            self.resize(number, capacity::fit);
        }
        // A table that is already large skips the small sizes.
        let first_size = (self.live_bytes / 8).min(size * CHUNK_RECORDS).clamp(size, CHUNK_BYTES);
        let number = self.new_chunk(capacity::rounded(first_size));
        self.open = Some(number as u32);
        number
    }

    fn new_chunk(&mut self, capacity_bytes: usize) -> usize {
        let number = self.vacant.pop_first().map_or(self.chunks.len(), |number| number as usize);
        if number == self.chunks.len() {
            assert!(number < MAX_CHUNKS, "memory ends before one collection takes 128 GiB");
            capacity::reserve(&mut self.chunks, 1);
            self.chunks.push(Chunk::default());
        }
        self.resize(number, |bytes| bytes.reserve_exact(capacity_bytes));
        number
    }

    fn resize(&mut self, number: usize, resize: impl FnOnce(&mut Vec<u8>)) {
        let bytes = &mut self.chunks[number].bytes;
        self.capacity_bytes -= bytes.capacity();
        resize(bytes);
        self.capacity_bytes += bytes.capacity();
    }

    #[inline]
    pub fn can_overwrite(&self, handle: Handle, record: Record) -> bool {
        self.get(handle).size_bytes() == record.size_bytes()
    }

    #[inline]
    pub fn overwrite(&mut self, handle: Handle, record: Record) {
        let (chunk, mut offset) = place(handle);
        let bytes = &mut self.chunks[chunk].bytes;
        record.write(|part| {
            bytes[offset..][..part.len()].copy_from_slice(part);
            offset += part.len();
        });
    }

    #[inline]
    pub fn remove(&mut self, handle: Handle) {
        let (size, (number, offset)) = (self.get(handle).size_bytes(), place(handle));
        self.live_bytes -= size;
        let chunk = &mut self.chunks[number];
        if chunk.records == 1 {
            return self.free(number);
        }
        chunk.bytes[offset] |= IS_HOLE as u8;
        chunk.records -= 1;
        chunk.hole_bytes += size as u32;
        self.hole_bytes += size;
    }

    fn free(&mut self, number: usize) {
        let chunk = std::mem::take(&mut self.chunks[number]);
        self.hole_bytes -= chunk.hole_bytes as usize;
        self.capacity_bytes -= chunk.bytes.capacity();
        self.open.take_if(|open| *open as usize == number);
        self.vacant.insert(number as u32);
        while self.vacant.last().is_some_and(|&last| last as usize + 1 == self.chunks.len()) {
            self.vacant.pop_last();
            self.chunks.pop();
        }
        capacity::trim(&mut self.chunks);
    }

    #[inline]
    pub fn has_too_many_holes(&self, records: usize) -> bool {
        self.hole_bytes > allowed_hole_bytes(self.live_bytes, records).max(256)
    }

    /// Picks the thinnest of the next few chunks, if one is worth it. The caller adds each of its records anew and
    /// removes the old one, and the chunk goes with the last.
    pub fn start_evacuation(&mut self) -> Option<Evacuation> {
        const CANDIDATES: usize = 16;
        let (start, count) = (self.cursor as usize, self.chunks.len());
        self.cursor = ((start + CANDIDATES) % count) as u32;
        let excess = |&number: &usize| self.chunks[number].excess_hole_bytes();
        let candidates = (start..start + CANDIDATES).map(|number| number % count);
        let number = candidates.max_by_key(excess).filter(|number| excess(number) > 0)?;
        self.open.take_if(|open| *open as usize == number);
        Some(Evacuation { number, bytes: self.chunks[number].bytes.clone() })
    }
}
