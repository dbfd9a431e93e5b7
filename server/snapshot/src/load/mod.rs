//! Turns an RDB into keys, and a DUMP payload into a value.

mod build;
mod collect;
mod insert;
mod stream;

use std::io::{self, Read};

use pcache_formats::rdb::{self, Cause, ReadOptions};
use pcache_keyspace::{Keyspace, Kind, Limits, RepeatedKey, Tracking, Value};

use crate::Extras;
use build::{Builder, Built, Target};
use collect::{Collector, Tally};

/// A table is sized for at most one key or element for this many bytes of the source, whatever a count claims.
/// Data that is really denser makes the table grow, which costs only time.
const BELIEVABLE_ITEM_BYTES: u64 = 8;
/// How far decoding may run ahead of insertion.
const QUEUED_BATCHES: usize = 8;

const REPEATED_KEY: Cause = Cause::Malformed("the key appears twice");

#[derive(Clone, Copy, Debug)]
pub struct LoadOptions {
    pub now_ms: i64,
    /// For an AOF base or a replica, where later commands may still refer to keys that have expired since.
    pub keep_expired: bool,
    pub verify_checksum: bool,
    pub tracking: Tracking,
    pub limits: Limits,
    /// The size of the source. No table is sized for more than this many bytes could hold.
    pub source_bytes: u64,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Loaded {
    pub end: rdb::End,
    pub extras: Extras,
    pub keys: u64,
    /// Keys that were left out because they had expired.
    pub expired_keys: u64,
    /// What was dropped without harm to the data, for the log.
    pub warnings: Vec<String>,
}

/// Adds the keys of the RDB at the start of `source` to `keyspace`. After an error it is only fit to be dropped.
///
/// `report` is given the number of bytes read after every 128 KiB or so, and stops the load by returning an
/// error, which comes back as [`Cause::Io`].
pub fn load(
    mut source: impl Read,
    keyspace: &mut Keyspace,
    options: &LoadOptions,
    mut report: impl FnMut(u64) -> io::Result<()>,
) -> Result<Loaded, rdb::Error> {
    load_from(Reporting { source: &mut source, read_bytes: 0, report: &mut report }, keyspace, options)
}

/// Not generic, so that the reader is compiled once, in this crate.
fn load_from(
    source: Reporting<'_>,
    keyspace: &mut Keyspace,
    options: &LoadOptions,
) -> Result<Loaded, rdb::Error> {
    let (batches, queue) = std::sync::mpsc::sync_channel(QUEUED_BATCHES);
    let collector = Collector::new(batches, keyspace.dbs.len(), options);
    std::thread::scope(|scope| {
        let inserter = scope.spawn(|| insert::insert_all(keyspace, queue));
        let mut builder = Builder::new(collector, options.limits, options.source_bytes);
        let outcome =
            rdb::read(source, ReadOptions { verify_checksum: options.verify_checksum }, &mut builder);
        let (collector, warnings) = builder.finish();
        let Tally { extras, keys, expired_keys } = collector.finish();
        // By the time a key proves to be repeated, the reader is further on.
        if let Err(RepeatedKey(key)) = inserter.join().expect("insertion does not panic") {
            let offset = outcome.map_or_else(|error| error.offset, |end| end.size_bytes);
            return Err(rdb::Error { offset, key: Some(key), cause: REPEATED_KEY });
        }
        Ok(Loaded { end: outcome?, extras, keys, expired_keys, warnings })
    })
}

struct Reporting<'a> {
    source: &'a mut dyn Read,
    read_bytes: u64,
    report: &'a mut dyn FnMut(u64) -> io::Result<()>,
}

impl Read for Reporting<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.read_bytes += count as u64;
        // Whatever its kind, the error must not pass for an interruption, which would be retried.
        (self.report)(self.read_bytes).map_err(io::Error::other)?;
        Ok(count)
    }
}

/// The value in a DUMP payload.
pub fn restore(payload: &[u8], limits: Limits) -> Result<(Kind, Value), rdb::Error> {
    let mut builder = Builder::new(None, limits, payload.len() as u64);
    rdb::read_payload(payload, &mut builder)?;
    let empty = || rdb::Error { offset: 0, key: None, cause: Cause::Malformed("the value is empty") };
    builder.finish().0.ok_or_else(empty)
}

impl Target for Option<(Kind, Value)> {
    fn put(&mut self, _: &rdb::Key<'_>, kind: Kind, value: Built<'_>) -> Result<(), Cause> {
        let value = match value {
            Built::Borrowed(bytes) => Value::Packed(bytes.to_vec()),
            Built::Owned(value) => value,
        };
        *self = Some((kind, value));
        Ok(())
    }
}
