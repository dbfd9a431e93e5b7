//! The RDB reader, and the values that are built from what it reads.

use std::io;

use crc_fast::CrcAlgorithm;
use pcache_formats::rdb;
use pcache_keyspace::{Keyspace, Limit, Limits, Tracking};
use pcache_snapshot::{Extras, Format, LoadOptions, SaveOptions, digest, load, restore, save};

/// So low that short inputs reach the large form of each type too.
const LIMIT: Limit = Limit { entries: 2, element_bytes: 16 };
const LIMITS: Limits = Limits { hash: LIMIT, list: 2, set: LIMIT, integer_set: 2, sorted_set: LIMIT };

/// Whatever loads must also save, and come back the same. Input without a header is taken as a payload.
pub(crate) fn rdb(input: &[u8]) -> bool {
    if !rdb::has_magic(input) {
        return [14, 80].map(|version| restore(&as_payload(input, version), LIMITS).is_ok()).contains(&true);
    }
    let _ = rdb::check(input);
    let Ok(keyspace) = loaded(input) else { return false };

    let extras = Extras::default();
    let options = |format| SaveOptions { format, now_ms: 0, extras: &extras };
    save(&keyspace, io::sink(), &options(Format::Commands)).expect("what was loaded can be saved");
    let mut saved = Vec::new();
    save(&keyspace, &mut saved, &options(Format::Rdb { compress: true, checksum: true, access: None }))
        .expect("what was loaded can be saved");
    assert_eq!(digest(&loaded(&saved).expect("what was saved can be loaded")), digest(&keyspace));
    true
}

/// A fuzzer cannot guess checksums, so they are not verified.
fn loaded(file: &[u8]) -> Result<Keyspace, rdb::Error> {
    let mut keyspace = Keyspace::new(16);
    let options = LoadOptions {
        now_ms: 0,
        keep_expired: true,
        verify_checksum: false,
        tracking: Tracking::Recency,
        limits: LIMITS,
        source_bytes: file.len() as u64,
    };
    load(file, &mut keyspace, &options, |_| Ok(())).map(|_| keyspace)
}

fn as_payload(body: &[u8], version: u16) -> Vec<u8> {
    let mut payload = [body, &version.to_le_bytes()].concat();
    payload.extend(crc_fast::checksum(CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    payload
}
