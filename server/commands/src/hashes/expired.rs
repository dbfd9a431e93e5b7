//! Removing the fields of a hash whose time has passed.
//!
//! Any number may expire in one millisecond, so a look-up removes only a few and readers hide the rest. A write
//! removes those that it names before it runs, so that a replay, which hides nothing, finds what it found.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{Hash, Slot};

use crate::{Change, Context, Expired};

const FIELDS_A_STEP: usize = 128;

impl Context<'_> {
    /// Fields that expire before this time count as missing.
    #[inline]
    pub(super) fn field_cutoff_ms(&self) -> i64 {
        if self.expired == Expired::Keep { i64::MIN } else { self.now_ms }
    }

    /// Whether any key of the selected database has an expired field. Nearly always false, and quick.
    #[inline]
    pub(crate) fn has_expired_fields(&self) -> bool {
        self.db().key_with_expired_part(self.field_cutoff_ms()).is_some()
    }

    /// Removes a bounded number of a key's expired fields, or the key if it has no others.
    pub fn expire_parts(&mut self, key: &[u8]) {
        // Every look-up takes such a step.
        self.peek(key);
    }

    /// A look-up's step. `None` if the key counts as missing now. Otherwise it has a field left and has not moved.
    #[cold]
    pub(crate) fn expire_some_fields(&mut self, slot: Slot, key: &[u8]) -> Option<Slot> {
        if self.entry(slot).value().next_deadline().is_none_or(|deadline| deadline >= self.now_ms) {
            return Some(slot);
        }
        let hash = self.view::<Hash>(slot);
        let (len, is_gone) = (hash.len(), hash.at(self.now_ms).is_empty());
        if self.expired == Expired::Delete && is_gone {
            self.note_expired_fields(key, len);
            self.drop_key(slot, KeyspaceEvents::GENERIC, "del");
        } else if self.expired == Expired::Delete {
            let names: Vec<_> = hash.at(self.now_ms).expired(FIELDS_A_STEP).map(<[u8]>::to_vec).collect();
            self.drop_fields(slot, key, &names.iter().map(Vec::as_slice).collect::<Vec<_>>());
        }
        (!is_gone).then_some(slot)
    }

    #[inline]
    pub(super) fn expire_fields_named<'n>(&mut self, key: &[u8], names: impl IntoIterator<Item = &'n [u8]>) {
        if self.has_expired_fields()
            && let Some(slot) = self.peek(key)
            && let Some(hash) = self.entry(slot).view::<Hash>()
        {
            let is_expired =
                |name: &&[u8]| hash.get(name).is_some() && hash.at(self.now_ms).get(name).is_none();
            let names: Vec<_> = names.into_iter().filter(is_expired).collect();
            self.drop_fields(slot, key, &names);
        }
    }

    fn drop_fields(&mut self, slot: Slot, key: &[u8], names: &[&[u8]]) {
        if !names.is_empty() {
            let remove = |hash: &mut Hash| names.iter().filter(|name| hash.remove(name)).count();
            let removed = self.update_at(slot, key, remove);
            self.log_also(&[&[b"HDEL", key], names].concat());
            self.note_expired_fields(key, removed);
        }
    }

    fn note_expired_fields(&mut self, key: &[u8], count: usize) {
        self.store.effects.stats.expired_fields += count as u64;
        self.store.effects.record(self.db_number, key, KeyspaceEvents::HASH, "hexpired", Change::Modified);
    }
}
