//! Gathers decoded keys into batches for the thread that inserts them.

use std::sync::mpsc::SyncSender;

use pcache_formats::rdb::{self, Cause};
use pcache_keyspace::{AccessClock, Kind, Meta};

use super::build::{Built, Target};
use super::insert::{Batch, Packed};
use super::{BELIEVABLE_ITEM_BYTES, LoadOptions, REPEATED_KEY};
use crate::Extras;

const BATCH_BYTES: usize = 256 << 10;
/// Redis writes a handful, and one for each slot or cached script in some versions.
const MAX_AUX_FIELDS: usize = 64;

#[derive(Default)]
pub(super) struct Tally {
    pub extras: Extras,
    pub keys: u64,
    pub expired_keys: u64,
}

pub(super) struct Collector {
    batches: SyncSender<Batch>,
    batch: Batch,
    batch_bytes: usize,
    databases: usize,
    clock: AccessClock,
    /// Keys that expire before this time are left out.
    cutoff_ms: i64,
    /// How many more keys size hints are believed for.
    believable_keys: u64,
    tally: Tally,
}

impl Collector {
    pub(super) fn new(batches: SyncSender<Batch>, databases: usize, options: &LoadOptions) -> Self {
        Self {
            batches,
            batch: Batch::default(),
            batch_bytes: 0,
            databases,
            clock: AccessClock::new(options.tracking, options.now_ms),
            cutoff_ms: if options.keep_expired { i64::MIN } else { options.now_ms },
            believable_keys: options.source_bytes / BELIEVABLE_ITEM_BYTES,
            tally: Tally::default(),
        }
    }

    pub(super) fn finish(self) -> Tally {
        // If the inserter has stopped, it says why itself.
        let _ = self.batches.send(self.batch);
        self.tally
    }

    #[inline]
    fn database(&self, number: u64) -> Result<usize, Cause> {
        let count = self.databases;
        usize::try_from(number).ok().filter(|&number| number < count).ok_or_else(|| {
            Cause::refused(format!("it is in database {number}, but the setting databases is {count}"))
        })
    }

    /// Fails once the inserter has stopped, which it does only for a repeated key.
    fn begin_batch(&mut self, database: usize) -> Result<(), Cause> {
        let (bytes, packed) =
            (Vec::with_capacity(self.batch.bytes.len()), Vec::with_capacity(self.batch.packed.len()));
        self.batch_bytes = 0;
        let full = std::mem::replace(&mut self.batch, Batch { database, bytes, packed, ..Batch::default() });
        self.batches.send(full).map_err(|_| REPEATED_KEY)
    }
}

impl Target for Collector {
    fn aux(&mut self, name: &[u8], value: &[u8]) {
        if self.tally.extras.aux.len() < MAX_AUX_FIELDS {
            self.tally.extras.aux.push((name.to_vec(), value.to_vec()));
        }
    }

    fn function_library(&mut self, source: &[u8]) {
        self.tally.extras.function_libraries.push(source.to_vec());
    }

    fn database_size(&mut self, database: u64, claimed_keys: u64) {
        if self.database(database).and_then(|database| self.begin_batch(database)).is_ok() {
            let keys = claimed_keys.min(self.believable_keys);
            self.believable_keys -= keys;
            self.batch.reserve = keys as usize;
        }
    }

    #[inline]
    fn put(&mut self, key: &rdb::Key<'_>, kind: Kind, value: Built<'_>) -> Result<(), Cause> {
        let database = self.database(key.database)?;
        if key.expires_at_ms.is_some_and(|at_ms| at_ms < self.cutoff_ms) {
            self.tally.expired_keys += 1;
            return Ok(());
        }
        if database != self.batch.database || self.batch_bytes >= BATCH_BYTES {
            self.begin_batch(database)?;
        }
        self.tally.keys += 1;
        let meta = Meta {
            expires_at: key.expires_at_ms,
            access: self.clock.restored(key.idle_seconds, key.frequency),
        };
        self.batch_bytes += size_of::<Packed>() + key.name.len();
        match value {
            Built::Borrowed(bytes) => {
                self.batch_bytes += bytes.len();
                self.batch.bytes.extend_from_slice(key.name);
                self.batch.bytes.extend_from_slice(bytes);
                self.batch.packed.push(Packed {
                    key_len: key.name.len(),
                    value_len: bytes.len(),
                    kind,
                    meta,
                });
            }
            Built::Owned(value) => {
                self.batch_bytes += value.size_bytes();
                self.batch.owned.push((key.name.to_vec(), kind, value, meta));
            }
        }
        Ok(())
    }
}
