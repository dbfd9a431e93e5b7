//! Adding, changing and removing keys. Every write goes through `place`, which overwrites an entry where it is
//! when it can, and moves it when its size changes or a forked child shares its page.

use super::{Db, Meta, Slot};
use crate::access::Access;
use crate::entry::{Header, MAX_INLINE_KEY_BYTES};
use crate::heap::HeapId;
use crate::index::Handle;
use crate::value::{Kind, Type, Value, ValueRef};

/// Freeing less than this takes microseconds.
const FREE_IN_BACKGROUND_BYTES: usize = 256 * 1024;
/// A value that shrinks to this leaves the heap.
const BACK_TO_SLOT_BYTES: usize = 1024;
const MAX_SCRATCH_BYTES: usize = 16 * 1024;

/// What follows the key in an entry.
#[derive(Clone, Copy)]
enum Payload<'a> {
    Inline(&'a [u8]),
    Heap(HeapId),
}

impl Payload<'_> {
    #[inline]
    fn describe(self, key: Header, kind: Kind, meta: Meta) -> Header {
        let (len, in_heap) = match self {
            Self::Inline(bytes) => (bytes.len(), false),
            Self::Heap(_) => (size_of::<HeapId>(), true),
        };
        key.with_value(kind, len, in_heap, meta.expires_at.is_some()).with_access(meta.access)
    }
}

#[inline]
fn fits_inline(key: &[u8], value: &[u8]) -> bool {
    key.len() <= MAX_INLINE_KEY_BYTES && Header::for_key(key.len(), false).has_room_for(value.len())
}

impl Db {
    /// Adds a key that is not there, copying a packed value. `hash` is [`Self::hash`] of the key.
    #[inline]
    pub fn insert_packed(&mut self, hash: u64, key: &[u8], kind: Kind, bytes: &[u8], meta: Meta) -> Slot {
        let handle = self.store_packed(key, kind, bytes, meta);
        self.index.insert(hash, handle, &self.entries);
        Slot { hash, handle }
    }

    /// Adds a key that is not there.
    pub fn insert(&mut self, hash: u64, key: &[u8], kind: Kind, value: Value, meta: Meta) -> Slot {
        let handle = match value {
            Value::Packed(bytes) if fits_inline(key, &bytes) => {
                let handle = self.store_packed(key, kind, &bytes, meta);
                self.recycle(bytes);
                handle
            }
            value => self.store_in_heap(key, kind, value, meta),
        };
        self.index.insert(hash, handle, &self.entries);
        Slot { hash, handle }
    }

    #[inline]
    pub(super) fn store_packed(&mut self, key: &[u8], kind: Kind, bytes: &[u8], meta: Meta) -> Handle {
        if !fits_inline(key, bytes) {
            return self.store_in_heap(key, kind, Value::Packed(bytes.to_vec()), meta);
        }
        self.store((key, false), kind, Payload::Inline(bytes), meta)
    }

    fn store_in_heap(&mut self, key: &[u8], kind: Kind, value: Value, meta: Meta) -> Handle {
        if let Some(deadline) = value.as_ref().next_deadline() {
            self.deadlines.insert((deadline, key.to_vec()));
        }
        let payload = Payload::Heap(self.entries.heap.add(value));
        if key.len() <= MAX_INLINE_KEY_BYTES {
            return self.store((key, false), kind, payload, meta);
        }
        let key_id = self.entries.heap.add(Value::Packed(key.to_vec()));
        self.store((&key_id.to_le_bytes(), true), kind, payload, meta)
    }

    /// Makes an entry that the index does not know yet.
    #[inline]
    fn store(
        &mut self,
        (key, key_in_heap): (&[u8], bool),
        kind: Kind,
        payload: Payload,
        meta: Meta,
    ) -> Handle {
        let header = payload.describe(Header::for_key(key.len(), key_in_heap), kind, meta);
        let handle = self.entries.arena.allocate(header.entry_bytes(), header.is_volatile());
        self.entries.arena.at_mut(handle)[header.key_range()].copy_from_slice(key);
        self.fill(handle, header, payload, meta);
        handle
    }

    /// Writes everything but the key.
    #[inline]
    fn fill(&mut self, handle: Handle, header: Header, payload: Payload, meta: Meta) {
        let bytes = self.entries.arena.at_mut(handle);
        header.write(bytes);
        match payload {
            Payload::Inline(value) => bytes[header.value_range()].copy_from_slice(value),
            Payload::Heap(id) => bytes[header.value_range()].copy_from_slice(&id.to_le_bytes()),
        }
        if let Some(expires_at) = meta.expires_at {
            bytes[header.expiry_range()].copy_from_slice(&expires_at.to_le_bytes());
            self.entries.arena.note_expiry(handle, expires_at);
            self.volatile_len += 1;
            self.expiry_sum += i128::from(expires_at);
        }
    }

    #[inline]
    fn forget_expiry(&mut self, expires_at: Option<i64>) {
        if let Some(expires_at) = expires_at {
            self.volatile_len -= 1;
            self.expiry_sum -= i128::from(expires_at);
        }
    }

    /// Rewrites an entry around its key. What it held in the heap is the caller's concern.
    #[inline]
    fn place(&mut self, slot: Slot, kind: Kind, payload: Payload, meta: Meta) -> Slot {
        let entry = self.entry(slot);
        let (old, old_expiry) = (entry.header, entry.expires_at());
        self.forget_expiry(old_expiry);
        let header = payload.describe(old, kind, meta);
        let arena = &mut self.entries.arena;
        let mut handle = slot.handle;
        if !arena.can_reuse(handle, header.entry_bytes(), header.is_volatile()) {
            handle = arena.allocate(header.entry_bytes(), header.is_volatile());
            arena.copy(slot.handle, handle, old.key_range(), header.key_range().start);
            arena.free(slot.handle);
            self.index.replace(slot.hash, slot.handle, handle);
        }
        self.fill(handle, header, payload, meta);
        Slot { handle, ..slot }
    }

    /// Gives a key a copy of a packed value, whatever it held.
    #[inline]
    pub fn replace_packed(&mut self, slot: Slot, kind: Kind, bytes: &[u8], meta: Meta) -> Slot {
        if !self.entry(slot).header.has_room_for(bytes.len()) {
            return self.replace(slot, kind, Value::Packed(bytes.to_vec()), meta);
        }
        self.discard_heap_value(slot);
        self.place(slot, kind, Payload::Inline(bytes), meta)
    }

    /// Gives a key a new value, whatever it held.
    pub fn replace(&mut self, slot: Slot, kind: Kind, value: Value, meta: Meta) -> Slot {
        self.discard_heap_value(slot);
        self.place_value(slot, kind, value, meta)
    }

    #[inline]
    fn place_value(&mut self, slot: Slot, kind: Kind, value: Value, meta: Meta) -> Slot {
        match value {
            Value::Packed(bytes) if self.entry(slot).header.has_room_for(bytes.len()) => {
                let slot = self.place(slot, kind, Payload::Inline(&bytes), meta);
                self.recycle(bytes);
                slot
            }
            value => {
                self.move_deadline(slot, None, value.as_ref().next_deadline());
                let id = self.entries.heap.add(value);
                self.place(slot, kind, Payload::Heap(id), meta)
            }
        }
    }

    /// Changes a key's value, which must be of type `T`. The slot is `None` afterwards if that emptied it.
    #[inline]
    pub fn update<T: Type, R>(&mut self, slot: Slot, change: impl FnOnce(&mut T) -> R) -> (R, Option<Slot>) {
        let entry = self.entries.get(slot.handle);
        debug_assert_eq!(entry.kind(), T::KIND);
        let (meta, heap_id, deadline) = (entry.meta(), entry.value_id(), entry.value().next_deadline());
        let mut value = T::from_value(match heap_id {
            Some(id) => std::mem::take(self.entries.heap.get_mut(id)),
            None => {
                self.scratch.extend_from_slice(<Vec<u8>>::view(entry.value()));
                Value::Packed(std::mem::take(&mut self.scratch))
            }
        });
        let result = change(&mut value);
        let value = value.into_value();
        let slot = match (value, heap_id) {
            (None, _) => {
                self.move_deadline(slot, deadline, None);
                self.remove(slot);
                None
            }
            (Some(Value::Packed(bytes)), Some(id)) if bytes.len() < BACK_TO_SLOT_BYTES => {
                self.move_deadline(slot, deadline, None);
                self.entries.heap.remove(id);
                Some(self.place_value(slot, T::KIND, Value::Packed(bytes), meta))
            }
            // Any other value in the heap stays there: one that hovers at the limit would be copied back and forth.
            (Some(value), Some(id)) => {
                self.move_deadline(slot, deadline, value.as_ref().next_deadline());
                *self.entries.heap.get_mut(id) = value;
                Some(slot)
            }
            (Some(value), None) => Some(self.place_value(slot, T::KIND, value, meta)),
        };
        (result, slot)
    }

    pub fn set_expiry(&mut self, slot: Slot, expires_at: Option<i64>) -> Slot {
        let entry = self.entries.get(slot.handle);
        let (kind, meta) = (entry.kind(), Meta { expires_at, ..entry.meta() });
        if let Some(id) = entry.value_id() {
            return self.place(slot, kind, Payload::Heap(id), meta);
        }
        self.scratch.extend_from_slice(<Vec<u8>>::view(entry.value()));
        let value = Value::Packed(std::mem::take(&mut self.scratch));
        self.place_value(slot, kind, value, meta)
    }

    /// Skipped while a child shares the page: a read must not cost a copy of it.
    #[inline]
    pub fn set_access(&mut self, slot: Slot, access: Access) {
        let header = self.entry(slot).header;
        if header.access() != access && !self.entries.arena.is_shared(slot.handle) {
            header.with_access(access).write(self.entries.arena.at_mut(slot.handle));
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        self.discard_heap_value(slot);
        self.remove_entry(slot);
    }

    /// Removes a key and hands over what it held.
    pub fn take(&mut self, slot: Slot) -> (Kind, Value, Meta) {
        let entry = self.entry(slot);
        let (kind, meta) = (entry.kind(), entry.meta());
        let value =
            self.take_heap_value(slot).unwrap_or_else(|| ValueRef::to_value(self.entry(slot).value()));
        self.remove_entry(slot);
        (kind, value, meta)
    }

    fn remove_entry(&mut self, slot: Slot) {
        let entry = self.entry(slot);
        let (key_id, expires_at) = (entry.key_id(), entry.expires_at());
        self.forget_expiry(expires_at);
        self.index.remove(slot.hash, slot.handle, &self.entries);
        self.entries.arena.free(slot.handle);
        if let Some(id) = key_id {
            self.entries.heap.remove(id);
        }
    }

    #[inline]
    fn take_heap_value(&mut self, slot: Slot) -> Option<Value> {
        let entry = self.entry(slot);
        let id = entry.value_id()?;
        self.move_deadline(slot, entry.value().next_deadline(), None);
        Some(self.entries.heap.remove(id))
    }

    #[inline]
    fn discard_heap_value(&mut self, slot: Slot) {
        // Packed bytes are one allocation, however long.
        if let Some(value @ Value::Large(_)) = self.take_heap_value(slot)
            && value.size_bytes() >= FREE_IN_BACKGROUND_BYTES
        {
            self.garbage.push(value);
        }
    }

    #[inline]
    fn move_deadline(&mut self, slot: Slot, from: Option<i64>, to: Option<i64>) {
        if from != to {
            let mut item = (from.unwrap_or_default(), self.entry(slot).key().to_vec());
            if from.is_some() {
                self.deadlines.remove(&item);
            }
            if let Some(to) = to {
                item.0 = to;
                self.deadlines.insert(item);
            }
        }
    }

    #[inline]
    fn recycle(&mut self, mut buffer: Vec<u8>) {
        if (self.scratch.capacity()..=MAX_SCRATCH_BYTES).contains(&buffer.capacity()) {
            buffer.clear();
            self.scratch = buffer;
        }
    }
}
