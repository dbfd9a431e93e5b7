//! The bytes of one key in the arena.
//!
//! | Part | Bytes |
//! |---|---|
//! | header: kind, flags, both lengths, access stamp | 7 |
//! | expiry, only if it has one | 8 |
//! | key, or its number in the heap if it is very long | its length, or 4 |
//! | packed value, or its number in the heap | its length, or 4 |

use std::ops::Range;

use crate::access::Access;
use crate::arena::MAX_SLOT_BYTES;
use crate::heap::{Heap, HeapId};
use crate::value::{Kind, Type, ValueRef};

const HEADER_BYTES: usize = 7;
const EXPIRY_BYTES: usize = 8;
pub(crate) const MAX_INLINE_KEY_BYTES: usize = 2048;

#[derive(Clone, Copy)]
pub(crate) struct Header(u64);

impl Header {
    const KIND_MASK: u64 = 0b111;
    const VOLATILE: u64 = 1 << 3;
    const KEY_IN_HEAP: u64 = 1 << 4;
    const VALUE_IN_HEAP: u64 = 1 << 5;
    const KEY_LEN_SHIFT: u32 = 6;
    const VALUE_LEN_SHIFT: u32 = 18;
    const LEN_MASK: u64 = (1 << 12) - 1;
    const ACCESS_SHIFT: u32 = 30;

    /// The header of a key with no value yet.
    #[inline]
    pub fn for_key(len: usize, in_heap: bool) -> Self {
        Self((len as u64) << Self::KEY_LEN_SHIFT | if in_heap { Self::KEY_IN_HEAP } else { 0 })
    }

    /// Keeps only what describes the key.
    #[inline]
    pub fn with_value(self, kind: Kind, len: usize, in_heap: bool, volatile: bool) -> Self {
        let key = self.0 & (Self::LEN_MASK << Self::KEY_LEN_SHIFT | Self::KEY_IN_HEAP);
        let flags = if in_heap { Self::VALUE_IN_HEAP } else { 0 } | if volatile { Self::VOLATILE } else { 0 };
        Self(key | flags | kind as u64 | (len as u64) << Self::VALUE_LEN_SHIFT)
    }

    #[inline]
    pub fn with_access(self, access: Access) -> Self {
        Self(self.0 & ((1 << Self::ACCESS_SHIFT) - 1) | u64::from(access.0) << Self::ACCESS_SHIFT)
    }

    #[inline]
    pub fn read(slot: &[u8]) -> Self {
        Self(u64::from_le_bytes(*slot.first_chunk().expect("a slot has at least 16 bytes")))
    }

    #[inline]
    pub fn write(self, slot: &mut [u8]) {
        slot[..HEADER_BYTES].copy_from_slice(&self.0.to_le_bytes()[..HEADER_BYTES]);
    }

    #[inline]
    pub fn kind(self) -> Kind {
        Kind::ALL[(self.0 & Self::KIND_MASK) as usize]
    }

    #[inline]
    pub fn access(self) -> Access {
        Access((self.0 >> Self::ACCESS_SHIFT) as u32 & Access::MASK)
    }

    #[inline]
    pub fn is_volatile(self) -> bool {
        self.0 & Self::VOLATILE != 0
    }

    #[inline]
    pub fn expiry_range(self) -> Range<usize> {
        HEADER_BYTES..HEADER_BYTES + if self.is_volatile() { EXPIRY_BYTES } else { 0 }
    }

    #[inline]
    pub fn key_range(self) -> Range<usize> {
        let start = self.expiry_range().end;
        start..start + (self.0 >> Self::KEY_LEN_SHIFT & Self::LEN_MASK) as usize
    }

    #[inline]
    pub fn value_range(self) -> Range<usize> {
        let start = self.key_range().end;
        start..start + (self.0 >> Self::VALUE_LEN_SHIFT & Self::LEN_MASK) as usize
    }

    #[inline]
    pub fn entry_bytes(self) -> usize {
        self.value_range().end
    }

    /// Room is left for an expiry, so that setting one never moves a value to the heap.
    #[inline]
    pub fn has_room_for(self, value_bytes: usize) -> bool {
        HEADER_BYTES + EXPIRY_BYTES + self.key_range().len() + value_bytes <= MAX_SLOT_BYTES
    }
}

/// One key, as it is stored.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub(crate) header: Header,
    slot: &'a [u8],
    heap: &'a Heap,
}

impl<'a> Entry<'a> {
    #[inline]
    pub(crate) fn new(slot: &'a [u8], heap: &'a Heap) -> Self {
        Self { header: Header::read(slot), slot, heap }
    }

    #[inline]
    fn heap_id(&self, flag: u64, range: Range<usize>) -> Option<HeapId> {
        (self.header.0 & flag != 0)
            .then(|| HeapId::from_le_bytes(self.slot[range].try_into().expect("a heap id has 4 bytes")))
    }

    #[inline]
    pub(crate) fn key_id(&self) -> Option<HeapId> {
        self.heap_id(Header::KEY_IN_HEAP, self.header.key_range())
    }

    #[inline]
    pub(crate) fn value_id(&self) -> Option<HeapId> {
        self.heap_id(Header::VALUE_IN_HEAP, self.header.value_range())
    }

    #[inline]
    pub fn key(&self) -> &'a [u8] {
        match self.key_id() {
            None => &self.slot[self.header.key_range()],
            Some(id) => <Vec<u8>>::view(self.heap.get(id).as_ref()),
        }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        self.header.kind()
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'a> {
        match self.value_id() {
            None => ValueRef::Packed(&self.slot[self.header.value_range()]),
            Some(id) => self.heap.get(id).as_ref(),
        }
    }

    /// `None` if the key holds another type.
    #[inline]
    pub fn view<T: Type>(&self) -> Option<T::View<'a>> {
        (self.kind() == T::KIND).then(|| T::view(self.value()))
    }

    /// Unix time in milliseconds. The key is still there during that millisecond.
    #[inline]
    pub fn expires_at(&self) -> Option<i64> {
        self.slot[self.header.expiry_range()].try_into().ok().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        self.expires_at().is_some_and(|at| at < now_ms)
    }

    #[inline]
    pub fn access(&self) -> Access {
        self.header.access()
    }
}
