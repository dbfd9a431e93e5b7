//! Reads an RDB to its end and says what it holds. Memory use does not grow with the number of keys.

use std::collections::BTreeMap;
use std::io::Read;

use super::error::Result;
use super::{Checksum, Error, Key, Kind, ReadOptions, StreamEntry, Version, Visitor, read};

const BIGGEST_KEYS: usize = 10;
const MAX_AUX_FIELDS: usize = 32;
const MAX_AUX_BYTES: usize = 256;

/// What a sound RDB holds. Keys count whether or not they have expired.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    pub version: Version,
    pub checksum: Checksum,
    /// The size of the RDB, which is also the offset of whatever follows it.
    pub size_bytes: u64,
    /// Bytes after the RDB that were already taken from the source.
    pub read_ahead: Vec<u8>,
    /// The first few short aux fields, such as `redis-ver` and `ctime`.
    pub aux: Vec<(String, String)>,
    pub function_libraries: u64,
    pub databases: BTreeMap<u64, DatabaseSummary>,
    pub keys_by_kind: BTreeMap<Kind, u64>,
    /// The ten keys that take the most room in the file, biggest first.
    pub biggest_keys: Vec<BigKey>,
    /// The first thing that the server would refuse to load: module data or an array.
    pub unsupported: Option<String>,
}

impl Summary {
    pub fn keys(&self) -> u64 {
        self.databases.values().map(|database| database.keys).sum()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DatabaseSummary {
    pub keys: u64,
    pub expiring: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BigKey {
    pub database: u64,
    pub name: Vec<u8>,
    pub kind: Kind,
    pub size_bytes: u64,
    /// The number of elements, or of bytes in a string.
    pub length: u64,
}

/// Parses every record and element of the RDB at the start of `source`, and verifies its checksum.
pub fn check(source: impl Read) -> std::result::Result<Summary, Error> {
    let mut tally = Tally::default();
    let end = read(source, ReadOptions::default(), &mut tally)?;
    Ok(Summary {
        version: end.version,
        checksum: end.checksum,
        size_bytes: end.size_bytes,
        read_ahead: end.read_ahead,
        aux: tally.aux,
        function_libraries: tally.function_libraries,
        databases: tally.databases,
        keys_by_kind: tally.keys_by_kind,
        biggest_keys: tally.biggest_keys,
        unsupported: tally.unsupported,
    })
}

#[derive(Default)]
struct Tally {
    aux: Vec<(String, String)>,
    function_libraries: u64,
    databases: BTreeMap<u64, DatabaseSummary>,
    keys_by_kind: BTreeMap<Kind, u64>,
    biggest_keys: Vec<BigKey>,
    unsupported: Option<String>,
    /// Whether `unsupported` was set inside the current key, and still lacks its name.
    key_is_unsupported: bool,
    length: u64,
}

impl Tally {
    fn count(&mut self, length: usize) -> Result<()> {
        self.length += length as u64;
        Ok(())
    }

    fn note_unsupported(&mut self, what: impl FnOnce() -> String) {
        if self.unsupported.is_none() {
            self.unsupported = Some(what());
            self.key_is_unsupported = true;
        }
    }

    fn rank(&mut self, key: &Key<'_>, size_bytes: u64) {
        if self.biggest_keys.get(BIGGEST_KEYS - 1).is_some_and(|last| last.size_bytes >= size_bytes) {
            return;
        }
        let place = self.biggest_keys.partition_point(|big| big.size_bytes >= size_bytes);
        let (database, name, kind) = (key.database, key.name.to_vec(), key.kind);
        self.biggest_keys.truncate(BIGGEST_KEYS - 1);
        self.biggest_keys.insert(place, BigKey { database, name, kind, size_bytes, length: self.length });
    }
}

impl Visitor for Tally {
    fn aux(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        if self.aux.len() < MAX_AUX_FIELDS && name.len() + value.len() <= MAX_AUX_BYTES {
            self.aux.push((name.escape_ascii().to_string(), value.escape_ascii().to_string()));
        }
        Ok(())
    }

    fn function_library(&mut self, _: &[u8]) -> Result<()> {
        self.function_libraries += 1;
        Ok(())
    }

    fn module_data(&mut self, module: &str) -> Result<()> {
        self.note_unsupported(|| format!("module data ({module})"));
        Ok(())
    }

    fn begin_key(&mut self, key: &Key<'_>) -> Result<()> {
        (self.length, self.key_is_unsupported) = (0, false);
        if key.kind == Kind::Array {
            self.note_unsupported(|| "an array".to_owned());
        }
        Ok(())
    }

    fn end_key(&mut self, key: &Key<'_>, size_bytes: u64) -> Result<()> {
        let database = self.databases.entry(key.database).or_default();
        database.keys += 1;
        database.expiring += u64::from(key.expires_at_ms.is_some());
        *self.keys_by_kind.entry(key.kind).or_default() += 1;
        self.rank(key, size_bytes);
        if let (true, Some(what)) = (self.key_is_unsupported, &mut self.unsupported) {
            *what = format!("{what} in key \"{}\"", key.name.escape_ascii());
        }
        Ok(())
    }

    fn string_part(&mut self, part: &[u8], _: u64) -> Result<()> {
        self.count(part.len())
    }

    fn list_item(&mut self, _: &[u8]) -> Result<()> {
        self.count(1)
    }

    fn set_member(&mut self, _: &[u8]) -> Result<()> {
        self.count(1)
    }

    fn scored_member(&mut self, _: &[u8], _: f64) -> Result<()> {
        self.count(1)
    }

    fn hash_field(&mut self, _: &[u8], _: &[u8], _: Option<i64>) -> Result<()> {
        self.count(1)
    }

    fn stream_entry(&mut self, _: StreamEntry<'_>) -> Result<()> {
        self.count(1)
    }
}
