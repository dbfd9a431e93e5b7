//! A run of stream entries in one allocation.
//!
//! ```text
//! node   = size names entry*          the names of the first entry, which most later ones share
//! entry  = size ms seq (value* | (name value)*)
//! ```
//!
//! Numbers are varints. An entry's size is doubled, plus one if it has names of its own, and `ms` counts from the
//! node's first ID. No entry depends on its neighbours, so deleting one only closes the gap.

use std::ops::Range;

use pcache_protocol::number::{NumberText, format_int, parse_i64};

use super::{NodeLimits, StreamId};
use crate::varint::{take_varint, write_varint};

#[derive(Clone)]
pub(super) struct Node {
    bytes: Vec<u8>,
    base_ms: u64,
    /// The last ID that was appended, even if it has been deleted.
    pub last_id: StreamId,
    pub len: u32,
    /// Deleted entries still count towards the limit, so that nodes end where Redis's do.
    appended: u32,
}

impl Node {
    pub fn new<'a>(id: StreamId, names: impl Iterator<Item = Stored<'a>>, capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        push_sized(&mut bytes, 0, |bytes| names.for_each(|name| push_text(bytes, name)));
        Self { bytes, base_ms: id.ms, last_id: id, len: 0, appended: 0 }
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn has_room(&self, entry_bytes: usize, limits: NodeLimits) -> bool {
        let within = |size, limit| limit == 0 || size < limit;
        within(self.bytes.len() + entry_bytes, limits.max_bytes)
            && within(self.appended as usize, limits.max_entries)
            // As a listpack it is up to four times as large, and must stay below 4 GiB.
            && self.bytes.len() + entry_bytes < 1 << 28
    }

    /// Gives back spare room, once nothing more will be appended.
    pub fn seal(&mut self) {
        self.bytes.shrink_to_fit();
    }

    #[inline]
    pub fn shares<'a>(&self, mut names: impl Iterator<Item = Stored<'a>>) -> bool {
        let mut shared = self.split().0;
        names.all(|name| !shared.is_empty() && take_stored(&mut shared) == name) && shared.is_empty()
    }

    /// `texts` are the values, each after its name if the entry has names of its own.
    #[inline(always)]
    pub fn push<'a>(
        &mut self,
        id: StreamId,
        has_own_names: bool,
        texts: impl Iterator<Item = Stored<'a>>,
        entry_bytes: usize,
    ) {
        // Doubling would waste up to half of a node that holds one huge entry.
        if entry_bytes > self.bytes.capacity() {
            self.bytes.reserve_exact(entry_bytes + 32);
        }
        push_sized(&mut self.bytes, u64::from(has_own_names), |bytes| {
            push_varint(bytes, id.ms - self.base_ms);
            push_varint(bytes, id.seq);
            for text in texts {
                push_text(bytes, text);
            }
        });
        self.last_id = id;
        self.len += 1;
        self.appended += 1;
    }

    /// The shared names, and the entries.
    #[inline]
    fn split(&self) -> (&[u8], &[u8]) {
        let mut rest = &self.bytes[..];
        let (names, _) = take_sized(&mut rest);
        (names, rest)
    }

    #[inline]
    pub fn entries(&self) -> NodeEntries<'_> {
        let (names, rest) = self.split();
        NodeEntries { base_ms: self.base_ms, names, rest }
    }

    pub fn shared_names(&self) -> Texts<'_> {
        Texts(self.split().0)
    }

    /// Each entry's ID and place.
    fn spans(&self) -> impl Iterator<Item = (StreamId, Range<usize>)> {
        let mut entries = self.entries();
        std::iter::from_fn(move || {
            let start = self.bytes.len() - entries.rest.len();
            Some((entries.next()?.id, start..self.bytes.len() - entries.rest.len()))
        })
    }

    pub fn remove(&mut self, id: StreamId) -> bool {
        let Some((_, span)) = self.spans().find(|(found, _)| *found == id) else { return false };
        self.cut(span, 1);
        true
    }

    /// Removes entries from the front while `goes` says so, given how many have gone and the next ID.
    pub fn remove_while(&mut self, goes: impl Fn(usize, StreamId) -> bool) -> usize {
        let going = self.spans().enumerate().take_while(|(gone, (id, _))| goes(*gone, *id));
        let Some((last, (_, span))) = going.last() else { return 0 };
        self.cut(self.bytes.len() - self.split().1.len()..span.end, last + 1);
        last + 1
    }

    fn cut(&mut self, span: Range<usize>, entries: usize) {
        self.bytes.drain(span);
        self.len -= entries as u32;
        if self.bytes.len() < self.bytes.capacity() / 4 {
            self.bytes.shrink_to_fit();
        }
    }
}

#[derive(Clone)]
pub(super) struct NodeEntries<'a> {
    base_ms: u64,
    names: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Iterator for NodeEntries<'a> {
    type Item = StreamEntry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<StreamEntry<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let (mut body, has_own_names) = take_sized(&mut self.rest);
        let id = StreamId { ms: self.base_ms + take_varint(&mut body), seq: take_varint(&mut body) };
        Some(StreamEntry { id, fields: Fields { names: (!has_own_names).then_some(self.names), body } })
    }
}

#[derive(Clone)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    pub fields: Fields<'a>,
}

/// An entry's names and values, in the order in which they were added.
#[derive(Clone)]
pub struct Fields<'a> {
    names: Option<&'a [u8]>,
    body: &'a [u8],
}

impl<'a> Fields<'a> {
    pub fn has_shared_names(&self) -> bool {
        self.names.is_some()
    }

    /// The values, each after its name unless the names are shared.
    pub fn stored(&self) -> Texts<'a> {
        Texts(self.body)
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = (Text<'a>, Text<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.body.is_empty() {
            return None;
        }
        Some((take_text(self.names.as_mut().unwrap_or(&mut self.body)), take_text(&mut self.body)))
    }

    /// Skips the work of spelling integers.
    fn count(self) -> usize {
        self.stored().count() / if self.has_shared_names() { 1 } else { 2 }
    }
}

/// A name or a value as it is kept. Integers take about half the room of their digits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stored<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> From<&'a [u8]> for Stored<'a> {
    #[inline]
    fn from(text: &'a [u8]) -> Self {
        parse_i64(text).map_or(Self::Bytes(text), Self::Integer)
    }
}

impl Stored<'_> {
    /// Roughly.
    #[inline]
    pub(super) fn size_bytes(self) -> usize {
        if let Self::Bytes(bytes) = self { bytes.len() + 1 } else { 4 }
    }
}

#[derive(Clone)]
pub struct Texts<'a>(&'a [u8]);

impl<'a> Iterator for Texts<'a> {
    type Item = Stored<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Stored<'a>> {
        (!self.0.is_empty()).then(|| take_stored(&mut self.0))
    }
}

/// A name or a value, spelled out.
#[derive(Clone, Copy)]
pub enum Text<'a> {
    Bytes(&'a [u8]),
    Integer(NumberText),
}

impl std::ops::Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer(digits) => digits,
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// An even header is twice the length of the bytes that follow. An odd one holds a sign and a magnitude.
#[inline(always)]
fn push_text(out: &mut Vec<u8>, text: Stored) {
    let mut push_bytes = |bytes: &[u8]| {
        push_varint(out, (bytes.len() as u64) << 1);
        out.extend_from_slice(bytes);
    };
    match text {
        Stored::Bytes(bytes) => push_bytes(bytes),
        Stored::Integer(number) if number.unsigned_abs() >= 1 << 62 => push_bytes(&format_int(number)),
        Stored::Integer(number) => {
            push_varint(out, number.unsigned_abs() << 2 | u64::from(number < 0) << 1 | 1);
        }
    }
}

#[inline(always)]
fn take_stored<'a>(input: &mut &'a [u8]) -> Stored<'a> {
    let header = take_varint(input);
    if header & 1 == 0 {
        return Stored::Bytes(take(input, header as usize >> 1));
    }
    let magnitude = (header >> 2) as i64;
    Stored::Integer(if header & 2 == 0 { magnitude } else { -magnitude })
}

#[inline]
fn take_text<'a>(input: &mut &'a [u8]) -> Text<'a> {
    match take_stored(input) {
        Stored::Bytes(bytes) => Text::Bytes(bytes),
        Stored::Integer(number) => Text::Integer(format_int(number)),
    }
}

/// Writes a part after its size and a flag.
#[inline(always)]
fn push_sized(out: &mut Vec<u8>, flag: u64, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.push(0);
    write(out);
    let end = out.len();
    let header = ((end - start - 1) as u64) << 1 | flag;
    out[start] = header as u8;
    if header >= 0x80 {
        out[start] |= 0x80;
        push_varint(out, header >> 7);
        let more = out.len() - end;
        out[start + 1..].rotate_right(more);
    }
}

#[inline]
fn take_sized<'a>(input: &mut &'a [u8]) -> (&'a [u8], bool) {
    let header = take_varint(input);
    (take(input, header as usize >> 1), header & 1 == 1)
}

#[inline]
fn take<'a>(input: &mut &'a [u8], len: usize) -> &'a [u8] {
    input.split_off(..len).expect("a node holds what its sizes say")
}

#[inline(always)]
fn push_varint(out: &mut Vec<u8>, number: u64) {
    write_varint(number, |byte| out.push(byte));
}
