//! The RDB format: snapshots, AOF bases and DUMP payloads.
//!
//! [`read`] streams any version from 1 to 14, and Valkey's 80, into a [`Visitor`] as logical elements,
//! whatever encoding the file chose. [`Writer`] produces version 10, or 12 for hash field TTLs.
//! [`check`] reads a file to its end and summarises it.
//!
//! On any input, reading ends, does not panic, and allocates only for bytes that have really arrived.

mod check;
mod codes;
mod error;
mod listpack;
mod lzf;
mod model;
mod read;
mod write;

pub use check::{BigKey, DatabaseSummary, Summary, check};
pub use error::{Cause, Error};
pub use listpack::Item;
pub use model::{
    Checksum, Consumer, End, Group, Key, Kind, PendingEntry, StreamEntry, StreamId, StreamState, Version,
};
pub use read::{ReadOptions, Visitor, has_magic, read, read_function_payload, read_payload};
pub use write::{StreamSink, WriteOptions, Writer, is_portable_payload};

fn crc64() -> crc_fast::Digest {
    crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Redis)
}

/// The integer that prints as exactly `text`. Only such text survives being stored as a number.
#[inline]
fn canonical_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            std::str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}
