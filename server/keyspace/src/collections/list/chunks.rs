//! The large form of a list: a queue of packs of up to 8 KiB, none of them empty. A longer element has its own.

use std::collections::VecDeque;
use std::ops::Range;

use super::{End, remove_matches};
use crate::collections::capacity;
use crate::collections::item::Item;
use crate::collections::pack::{COUNT_BYTES, Items, Pack};
use crate::value::Large;

pub(in crate::collections) const CHUNK_BYTES: usize = 8192 - COUNT_BYTES;
/// Neighbours are joined only with room to spare, or a queue's ends would split and join in turn.
const JOINED_BYTES: usize = CHUNK_BYTES * 3 / 4;

#[derive(Clone, Default)]
struct Chunk {
    pack: Pack,
    /// The pack's count, where seeking finds it without a cache miss.
    len: usize,
}

#[derive(Default)]
pub(in crate::collections) struct Chunks {
    chunks: VecDeque<Chunk>,
    len: usize,
    capacity_bytes: usize,
    /// The limit that the list outgrew, which also says when it may be packed again.
    pub limit: i64,
}

impl Chunks {
    pub fn new(limit: i64) -> Box<Self> {
        Box::new(Self { limit, ..Self::default() })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn only_pack(&mut self) -> Option<&mut Pack> {
        if self.chunks.len() == 1 { Some(&mut self.chunks[0].pack) } else { None }
    }

    /// The chunk that holds an element, and its index there. Counts from the nearer end.
    #[inline]
    fn seek(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let (mut number, mut rest) = (0, index);
            while rest >= self.chunks[number].len {
                rest -= self.chunks[number].len;
                number += 1;
            }
            return (number, rest);
        }
        let (mut number, mut start) = (self.chunks.len(), self.len);
        while start > index {
            number -= 1;
            start -= self.chunks[number].len;
        }
        (number, index - start)
    }

    /// The chunks that a range of elements touches, and a function that gives each one's share.
    #[inline]
    fn spans(&self, range: Range<usize>) -> (Range<usize>, impl Fn(usize, usize) -> Range<usize> + use<>) {
        let ((first, start), (last, end)) = match range.len() {
            0 => ((1, 0), (0, 0)),
            1 => (self.seek(range.start), self.seek(range.start)),
            _ => (self.seek(range.start), self.seek(range.end - 1)),
        };
        let share =
            move |number, len| if number == first { start } else { 0 }..if number == last { end + 1 } else { len };
        (first..last + 1, share)
    }

    #[inline]
    pub fn range(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = Items<'_>> {
        let (numbers, share) = self.spans(range);
        numbers.map(move |number| {
            let chunk = &self.chunks[number];
            chunk.pack.items().slice(share(number, chunk.len))
        })
    }

    /// Every change to a pack goes through here, to keep the totals.
    #[inline]
    fn edit<R>(&mut self, number: usize, edit: impl FnOnce(&mut Pack) -> R) -> R {
        let chunk = &mut self.chunks[number];
        self.len -= chunk.len;
        self.capacity_bytes -= chunk.pack.0.capacity();
        let result = edit(&mut chunk.pack);
        capacity::trim(&mut chunk.pack.0);
        chunk.len = chunk.pack.items().len();
        self.len += chunk.len;
        self.capacity_bytes += chunk.pack.0.capacity();
        result
    }

    fn insert_chunk(&mut self, number: usize, new: Pack) {
        self.chunks.insert(number, Chunk::default());
        self.edit(number, |pack| *pack = new);
    }

    pub fn push_pack(&mut self, pack: Pack) {
        if !pack.0.is_empty() {
            self.insert_chunk(self.chunks.len(), pack);
        }
    }

    #[inline]
    fn has_room(&self, number: usize, bytes: usize) -> bool {
        self.chunks.get(number).is_some_and(|chunk| chunk.pack.0.len() + bytes <= CHUNK_BYTES)
    }

    /// `index` may be the length.
    #[inline]
    pub fn insert(&mut self, index: usize, item: Item) {
        let (number, at) = if index == self.len { (self.chunks.len(), 0) } else { self.seek(index) };
        let size = item.size_bytes();
        if self.has_room(number, size) {
            self.edit(number, |pack| pack.splice(pack.items().seek(at), 0, &[item]));
        } else if at > 0 {
            self.split(number, at);
            self.insert(index, item);
            self.tidy(number..number + 3);
        } else if number > 0 && self.has_room(number - 1, size) {
            self.edit(number - 1, |pack| pack.splice(pack.items().end(), 0, &[item]));
        } else {
            let mut pack = Pack::default();
            pack.splice(Default::default(), 0, &[item]);
            self.insert_chunk(number, pack);
        }
    }

    fn split(&mut self, number: usize, index: usize) {
        let rest = self.edit(number, |pack| {
            let (items, at) = (pack.items(), pack.items().seek(index));
            let rest = Pack::joined(&[items.after(at)]);
            pack.splice(at, items.len() - index, &[]);
            rest
        });
        self.insert_chunk(number + 1, rest);
    }

    pub fn replace(&mut self, index: usize, item: Item) {
        let (number, at) = self.seek(index);
        let items = self.chunks[number].pack.items();
        let at = items.seek(at);
        let growth = item.size_bytes().saturating_sub(items.after(at).next().map_or(0, Item::size_bytes));
        if growth == 0 || self.has_room(number, growth) {
            self.edit(number, |pack| pack.splice(at, 1, &[item]));
        } else {
            self.remove(index..index + 1);
            self.insert(index, item);
        }
    }

    pub fn remove(&mut self, range: Range<usize>) {
        let (numbers, share) = self.spans(range);
        for number in numbers.clone() {
            let len = self.chunks[number].len;
            let share = share(number, len);
            self.edit(
                number,
                |pack| if share.len() == len { *pack = Pack::default() } else { pack.remove(share) },
            );
        }
        self.tidy(numbers);
    }

    pub fn remove_matches(&mut self, item: Item, most: usize, from: End) -> usize {
        let (count, mut visited, mut removed) = (self.chunks.len(), 0, 0);
        while visited < count && removed < most {
            let number = if from == End::Front { visited } else { count - 1 - visited };
            removed += self.edit(number, |pack| remove_matches(pack, item, most - removed, from));
            visited += 1;
        }
        self.tidy(if from == End::Front { 0..visited } else { count - visited..count });
        removed
    }

    /// Drops the empty ones of these chunks, and joins the thin ones with their neighbours.
    fn tidy(&mut self, numbers: Range<usize>) {
        let (start, end) = (numbers.start.saturating_sub(1), self.chunks.len().min(numbers.end + 1));
        let mut kept = start;
        for number in start..end {
            let size = self.chunks[number].pack.0.len();
            if size == 0 {
                self.edit(number, std::mem::take);
            } else if kept > start && self.chunks[kept - 1].pack.0.len() + size <= JOINED_BYTES {
                let next = self.edit(number, std::mem::take);
                self.edit(kept - 1, |pack| *pack = Pack::joined(&[pack.items(), next.items()]));
            } else {
                self.chunks.swap(kept, number);
                kept += 1;
            }
        }
        if kept < end {
            self.chunks.drain(kept..end);
            if self.chunks.capacity() > 4 * self.chunks.len() {
                self.chunks.shrink_to(2 * self.chunks.len());
            }
        }
    }
}

impl Large for Chunks {
    fn duplicate(&self) -> Box<dyn Large> {
        let mut copy = Self::new(self.limit);
        self.chunks.iter().for_each(|chunk| copy.push_pack(chunk.pack.clone()));
        copy
    }

    fn size_bytes(&self) -> usize {
        size_of::<Self>() + self.chunks.capacity() * size_of::<Chunk>() + self.capacity_bytes
    }

    fn encoding(&self) -> &'static str {
        "quicklist"
    }
}
