//! Puts loaded keys into their databases.
//!
//! Each insertion would wait for a cache miss in the index. So small keys queue up while their buckets are
//! prefetched, and go in a batch at a time.

use pcache_formats::rdb::{self, Cause};
use pcache_keyspace::{AccessClock, Keyspace, Kind, Meta};

use super::build::{Built, Target};
use super::{BELIEVABLE_ITEM_BYTES, LoadOptions, Loaded};
use crate::Extras;

const BATCH_KEYS: usize = 32;
/// Redis writes a handful, and one for each slot or cached script in some versions.
const MAX_AUX_FIELDS: usize = 64;

const REPEATED_KEY: Cause = Cause::Malformed("the key appears twice");

/// A key whose name and packed value are next in `queued_bytes`.
struct Queued {
    hash: u64,
    database: usize,
    key_len: usize,
    value_len: usize,
    kind: Kind,
    meta: Meta,
}

pub(super) struct Inserter<'k> {
    keyspace: &'k mut Keyspace,
    clock: AccessClock,
    /// Keys that expire before this time are left out.
    cutoff_ms: i64,
    /// How many more keys size hints are believed for.
    believable_keys: u64,
    queue: Vec<Queued>,
    queued_bytes: Vec<u8>,
    /// By the time a queued key proves to be repeated, the reader is at another.
    repeated_key: Option<Vec<u8>>,
    extras: Extras,
    keys: u64,
    expired_keys: u64,
}

impl<'k> Inserter<'k> {
    pub(super) fn new(keyspace: &'k mut Keyspace, options: &LoadOptions) -> Self {
        Self {
            keyspace,
            clock: AccessClock::new(options.tracking, options.now_ms),
            cutoff_ms: if options.keep_expired { i64::MIN } else { options.now_ms },
            believable_keys: options.source_bytes / BELIEVABLE_ITEM_BYTES,
            queue: Vec::with_capacity(BATCH_KEYS),
            queued_bytes: Vec::new(),
            repeated_key: None,
            extras: Extras::default(),
            keys: 0,
            expired_keys: 0,
        }
    }

    pub(super) fn finish(
        mut self,
        outcome: Result<rdb::End, rdb::Error>,
        warnings: Vec<String>,
    ) -> Result<Loaded, rdb::Error> {
        let end = outcome.and_then(|end| match self.flush() {
            Ok(()) => Ok(end),
            Err(cause) => Err(rdb::Error { offset: end.size_bytes, key: None, cause }),
        });
        let Self { extras, keys, expired_keys, repeated_key, .. } = self;
        let end = end.map_err(|error| rdb::Error { key: repeated_key.or(error.key), ..error })?;
        Ok(Loaded { end, extras, keys, expired_keys, warnings })
    }

    #[inline]
    fn database(&self, number: u64) -> Result<usize, Cause> {
        let count = self.keyspace.dbs.len();
        usize::try_from(number).ok().filter(|&number| number < count).ok_or_else(|| {
            Cause::refused(format!("it is in database {number}, but the setting databases is {count}"))
        })
    }

    fn flush(&mut self) -> Result<(), Cause> {
        let mut rest = self.queued_bytes.as_slice();
        for queued in self.queue.drain(..) {
            let (key, value);
            (key, rest) = rest.split_at(queued.key_len);
            (value, rest) = rest.split_at(queued.value_len);
            let db = &mut self.keyspace.dbs[queued.database];
            if db.find_hashed(queued.hash, key).is_some() {
                self.repeated_key = Some(key.to_vec());
                return Err(REPEATED_KEY);
            }
            db.insert_packed(queued.hash, key, queued.kind, value, queued.meta);
        }
        self.queued_bytes.clear();
        Ok(())
    }
}

impl Target for Inserter<'_> {
    fn aux(&mut self, name: &[u8], value: &[u8]) {
        if self.extras.aux.len() < MAX_AUX_FIELDS {
            self.extras.aux.push((name.to_vec(), value.to_vec()));
        }
    }

    fn function_library(&mut self, source: &[u8]) {
        self.extras.function_libraries.push(source.to_vec());
    }

    fn database_size(&mut self, database: u64, claimed_keys: u64) {
        if let Ok(database) = self.database(database) {
            let keys = claimed_keys.min(self.believable_keys);
            self.believable_keys -= keys;
            self.keyspace.dbs[database].reserve(keys as usize);
        }
    }

    #[inline]
    fn put(&mut self, key: &rdb::Key<'_>, kind: Kind, value: Built<'_>) -> Result<(), Cause> {
        let database = self.database(key.database)?;
        if key.expires_at_ms.is_some_and(|at_ms| at_ms < self.cutoff_ms) {
            self.expired_keys += 1;
            return Ok(());
        }
        self.keys += 1;
        let access = self.clock.restored(key.idle_seconds, key.frequency);
        let meta = Meta { expires_at: key.expires_at_ms, access };
        let db = &mut self.keyspace.dbs[database];
        let hash = db.hash(key.name);
        match value {
            Built::Borrowed(bytes) => {
                db.prefetch_bucket(hash);
                self.queued_bytes.extend_from_slice(key.name);
                self.queued_bytes.extend_from_slice(bytes);
                self.queue.push(Queued {
                    hash,
                    database,
                    key_len: key.name.len(),
                    value_len: bytes.len(),
                    kind,
                    meta,
                });
                if self.queue.len() == BATCH_KEYS { self.flush() } else { Ok(()) }
            }
            Built::Owned(_) if db.find_hashed(hash, key.name).is_some() => Err(REPEATED_KEY),
            Built::Owned(value) => {
                db.insert(hash, key.name, kind, value, meta);
                Ok(())
            }
        }
    }
}
