//! A sequence of items in one run of bytes: all the payloads, then all the tags, then the count.
//!
//! With the tags together, a search or a skip runs over adjacent bytes in either direction, and an item costs one
//! byte. The count is a last byte of 128 + count, or four bytes and then 255. A lone short text has no count: its
//! tag, which is below 128, is the last byte.

use std::ops::Range;

use super::capacity;
use super::item::{Item, MEDIUM_TEXT, first_payload_bytes, last_payload_bytes};
use crate::arena::MAX_SLOT_BYTES;
use crate::value::Value;

const SHORT_COUNT: u8 = MEDIUM_TEXT;
const LONG_COUNT: u8 = u8::MAX;
/// The most that the count takes.
pub(super) const COUNT_BYTES: usize = 5;
/// No pack ends with this byte, since an empty one has no bytes.
pub(super) const NOT_A_PACK: u8 = SHORT_COUNT;

/// The place before an item.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    pub index: usize,
    offset: usize,
}

/// Some adjacent items of a pack, and an iterator over them.
#[derive(Clone, Copy, Default)]
pub(super) struct Items<'a> {
    payloads: &'a [u8],
    tags: &'a [u8],
}

impl<'a> Items<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let (rest, count) = match *bytes {
            [] => (bytes, 0),
            [.., ..SHORT_COUNT] => (bytes, 1),
            [ref rest @ .., a, b, c, d, LONG_COUNT] => (rest, u32::from_le_bytes([a, b, c, d]) as usize),
            [ref rest @ .., count] => (rest, (count - SHORT_COUNT).into()),
        };
        let (payloads, tags) = rest.split_at(rest.len() - count);
        Self { payloads, tags }
    }

    #[inline]
    pub fn end(self) -> Position {
        Position { index: self.tags.len(), offset: self.payloads.len() }
    }

    /// Counts from the nearer end.
    #[inline]
    pub fn seek(self, index: usize) -> Position {
        let Self { payloads, tags } = self;
        let (before, after) = tags.split_at(index);
        let offset = if before.len() <= after.len() {
            before.iter().fold(0, |at, &tag| at + first_payload_bytes(tag, &payloads[at..]))
        } else {
            after.iter().rfold(payloads.len(), |at, &tag| at - last_payload_bytes(tag, &payloads[..at]))
        };
        Position { index, offset }
    }

    #[inline]
    pub fn after(self, at: Position) -> Self {
        Self { payloads: &self.payloads[at.offset..], tags: &self.tags[at.index..] }
    }

    #[inline]
    pub fn before(self, at: Position) -> Self {
        Self { payloads: &self.payloads[..at.offset], tags: &self.tags[..at.index] }
    }

    #[inline]
    pub fn slice(self, range: Range<usize>) -> Self {
        let rest = self.after(self.seek(range.start));
        rest.before(rest.seek(range.len()))
    }

    /// Looks at the first of every `STRIDE` items.
    #[inline]
    pub fn locate<const STRIDE: usize>(self, wanted: Item) -> Option<Position> {
        let (wanted_tag, mut offset) = (wanted.tag(), 0);
        for (number, tags) in self.tags.as_chunks::<STRIDE>().0.iter().enumerate() {
            let rest = &self.payloads[offset..];
            if tags[0] == wanted_tag
                && Item::read(tags[0], &rest[..first_payload_bytes(tags[0], rest)]) == wanted
            {
                return Some(Position { index: number * STRIDE, offset });
            }
            offset = tags.iter().fold(offset, |at, &tag| at + first_payload_bytes(tag, &self.payloads[at..]));
        }
        None
    }

    #[inline]
    pub fn pairs(self) -> Pairs<'a> {
        Pairs(self)
    }

    /// The item after `name`, where names and values alternate, and where the name is.
    #[inline]
    pub fn value_of(self, name: Item) -> Option<(Position, Item<'a>)> {
        let at = self.locate::<2>(name)?;
        Some((at, self.after(at).nth(1)?))
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Item<'a>> {
        let &tag = self.tags.split_off_first()?;
        let payload = self.payloads.split_off(..first_payload_bytes(tag, self.payloads))?;
        Some(Item::read(tag, payload))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.tags.len(), Some(self.tags.len()))
    }
}

impl DoubleEndedIterator for Items<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let &tag = self.tags.split_off_last()?;
        let payload =
            self.payloads.split_off(self.payloads.len() - last_payload_bytes(tag, self.payloads)..)?;
        Some(Item::read(tag, payload))
    }
}

impl ExactSizeIterator for Items<'_> {}

pub(super) struct Pairs<'a>(Items<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (Item<'a>, Item<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().zip(self.0.next())
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back().zip(self.0.next_back()).map(|(value, name)| (name, value))
    }
}

#[derive(Clone, Default)]
pub(super) struct Pack(pub Vec<u8>);

impl Pack {
    pub fn joined(parts: &[Items]) -> Self {
        let mut bytes = Vec::new();
        let size: usize = parts.iter().map(|part| part.payloads.len() + part.tags.len()).sum();
        capacity::reserve(&mut bytes, size + COUNT_BYTES);
        parts.iter().for_each(|part| bytes.extend_from_slice(part.payloads));
        parts.iter().for_each(|part| bytes.extend_from_slice(part.tags));
        push_count(&mut bytes, parts.iter().map(Items::len).sum());
        Self(bytes)
    }

    #[inline]
    pub fn items(&self) -> Items<'_> {
        Items::new(&self.0)
    }

    /// Replaces `removed` items from `at` on.
    #[inline]
    pub fn splice(&mut self, at: Position, removed: usize, added: &[Item]) {
        let (items, rest) = (self.items(), self.items().after(at));
        let (end, old_bytes) = (items.end(), rest.seek(removed).offset);
        let new_bytes: usize = added.iter().map(|item| item.payload_bytes()).sum();
        let bytes = &mut self.0;
        bytes.truncate(end.offset + end.index);
        capacity::reserve(bytes, (new_bytes + added.len() + COUNT_BYTES).saturating_sub(old_bytes + removed));

        let mut payload = resize_gap(bytes, at.offset, old_bytes, new_bytes);
        for item in added {
            item.write_payload(|part| {
                payload.split_off_mut(..part.len()).expect("the gap was measured").copy_from_slice(part);
            });
        }
        let tags = resize_gap(bytes, end.offset - old_bytes + new_bytes + at.index, removed, added.len());
        tags.iter_mut().zip(added).for_each(|(tag, item)| *tag = item.tag());
        push_count(bytes, end.index - removed + added.len());
    }

    #[inline]
    pub fn remove(&mut self, range: Range<usize>) {
        self.splice(self.items().seek(range.start), range.len(), &[]);
    }

    /// Where every `STRIDE` items are an entry that starts with its name, removes one. False if it is missing.
    pub fn remove_entry<const STRIDE: usize>(&mut self, name: &[u8]) -> bool {
        self.items().locate::<STRIDE>(Item::new(name)).map(|at| self.splice(at, STRIDE, &[])).is_some()
    }

    #[inline]
    pub fn into_value(mut self) -> Option<Value> {
        // A smaller one is copied into its key's slot, and its buffer is used again.
        if self.0.len() > MAX_SLOT_BYTES {
            capacity::trim(&mut self.0);
        }
        (!self.0.is_empty()).then_some(Value::Packed(self.0))
    }
}

impl<'a> FromIterator<Item<'a>> for Pack {
    fn from_iter<I: IntoIterator<Item = Item<'a>>>(items: I) -> Self {
        let mut packer = Packer::default();
        items.into_iter().for_each(|item| packer.push(item));
        Self::joined(&[packer.items()])
    }
}

/// Makes the `old` bytes at `start` into `new` bytes, for the caller to fill.
#[inline]
pub(super) fn resize_gap(bytes: &mut Vec<u8>, start: usize, old: usize, new: usize) -> &mut [u8] {
    if old != new {
        let len = bytes.len();
        bytes.resize(len + new.saturating_sub(old), 0);
        bytes.copy_within(start + old..len, start + new);
        bytes.truncate(len + new - old);
    }
    &mut bytes[start..start + new]
}

#[inline]
fn push_count(bytes: &mut Vec<u8>, count: usize) {
    match (count, bytes.last()) {
        (0, _) | (1, Some(..SHORT_COUNT)) => {}
        _ if count < (LONG_COUNT - SHORT_COUNT).into() => bytes.push(SHORT_COUNT + count as u8),
        _ => {
            bytes.extend_from_slice(&u32::try_from(count).expect("a pack is small").to_le_bytes());
            bytes.push(LONG_COUNT);
        }
    }
}

/// Makes packs an item at a time without moving any, in buffers that it keeps.
#[derive(Default)]
pub(super) struct Packer {
    payloads: Vec<u8>,
    tags: Vec<u8>,
}

impl Packer {
    #[inline]
    pub fn clear(&mut self) {
        self.payloads.clear();
        self.tags.clear();
    }

    #[inline(always)]
    pub fn push(&mut self, item: Item) {
        item.write_payload(|part| self.payloads.extend_from_slice(part));
        self.tags.push(item.tag());
    }

    #[inline]
    pub fn items(&self) -> Items<'_> {
        Items { payloads: &self.payloads, tags: &self.tags }
    }

    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.payloads.len() + self.tags.len()
    }

    /// The pack's bytes. It must be cleared before it is used again.
    #[inline]
    pub fn finish(&mut self) -> &[u8] {
        self.payloads.extend_from_slice(&self.tags);
        push_count(&mut self.payloads, self.tags.len());
        &self.payloads
    }
}
