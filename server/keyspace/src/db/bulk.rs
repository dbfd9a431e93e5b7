//! Adding keys by the million, as a load does.
//!
//! Each key indexed by itself would miss the processor's table of page addresses, which no prefetch hides. So
//! entries go into the arena at once, and wait to be indexed with others from the same part of the index.

use super::{Db, Meta, Slot};
use crate::index::Elements;
use crate::value::Kind;

const SMALL_INDEX_BYTES: usize = 2 << 20;
const PARTS: usize = 256;
const KEYS_PER_RUN: usize = 1024;
const LOOKAHEAD: usize = 12;

/// The keys of one database that are stored, but cannot be found or counted yet.
#[derive(Default)]
pub struct Unindexed(Vec<Vec<Slot>>);

/// A key that was added twice. The database then holds both, and is only fit to be dropped.
#[derive(Debug, PartialEq, Eq)]
pub struct RepeatedKey(pub Vec<u8>);

impl Db {
    /// Until [`Self::index_all`], nothing but insertions may be done to the database.
    #[inline]
    pub fn insert_in_bulk(
        &mut self,
        waiting: &mut Unindexed,
        key: &[u8],
        kind: Kind,
        bytes: &[u8],
        meta: Meta,
    ) -> Result<(), RepeatedKey> {
        let hash = self.hash(key);
        let handle = self.store_packed(key, kind, bytes, meta);
        // A small index is at hand anyway.
        let (parts, run_len) = if self.index.size_bytes() < SMALL_INDEX_BYTES {
            (1, 4 * LOOKAHEAD)
        } else {
            (PARTS, KEYS_PER_RUN)
        };
        if waiting.0.len() < parts {
            waiting.0.resize_with(parts, Vec::new);
        }
        let part = &mut waiting.0[(hash >> (u64::BITS - PARTS.ilog2())) as usize & (parts - 1)];
        part.push(Slot { hash, handle });
        if part.len() >= run_len { self.index_run(part) } else { Ok(()) }
    }

    pub fn index_all(&mut self, waiting: &mut Unindexed) -> Result<(), RepeatedKey> {
        waiting.0.iter_mut().try_for_each(|part| self.index_run(part))
    }

    fn index_run(&mut self, run: &mut Vec<Slot>) -> Result<(), RepeatedKey> {
        let mut outcome = Ok(());
        for (at, &Slot { hash, handle }) in run.iter().enumerate() {
            if let Some(ahead) = run.get(at + LOOKAHEAD) {
                self.index.prefetch_bucket(ahead.hash);
            }
            let name = |handle| self.entries.name(handle);
            if self.index.find(hash, |other| name(other) == name(handle)).is_some() {
                outcome = Err(RepeatedKey(name(handle).to_vec()));
            }
            self.index.insert(hash, handle, &self.entries);
        }
        run.clear();
        outcome
    }
}
