//! Assembles the elements that the reader visits into values.

use pcache_formats::rdb::{self, Cause, Visitor};
use pcache_keyspace::{Kind, Value};

type Outcome = Result<(), Cause>;

/// A value this long gets an allocation of its own in the keyspace, so it is built in one.
const OWNED_BYTES: usize = 4096;
/// No LZF stream grows more than this many times.
const MAX_EXPANSION: u64 = 88;

pub(super) enum Built<'a> {
    /// A small packed value, in a buffer that the next value reuses.
    Borrowed(&'a [u8]),
    Owned(Value),
}

/// Where finished values go.
pub(super) trait Target {
    fn aux(&mut self, _name: &[u8], _value: &[u8]) {}

    fn function_library(&mut self, _source: &[u8]) {}

    fn database_size(&mut self, _database: u64, _claimed_keys: u64) {}

    fn put(&mut self, key: &rdb::Key<'_>, kind: Kind, value: Built<'_>) -> Outcome;
}

pub(super) struct Builder<T> {
    target: T,
    source_bytes: u64,
    packed: Vec<u8>,
    long_string: Vec<u8>,
}

impl<T: Target> Builder<T> {
    pub(super) fn new(target: T, source_bytes: u64) -> Self {
        Self { target, source_bytes, packed: Vec::new(), long_string: Vec::new() }
    }

    pub(super) fn finish(self) -> (T, Vec<String>) {
        (self.target, Vec::new())
    }
}

impl<T: Target> Visitor for Builder<T> {
    fn aux(&mut self, name: &[u8], value: &[u8]) -> Outcome {
        self.target.aux(name, value);
        Ok(())
    }

    fn function_library(&mut self, source: &[u8]) -> Outcome {
        self.target.function_library(source);
        Ok(())
    }

    fn database_size(&mut self, database: u64, claimed_keys: u64, _: u64) -> Outcome {
        self.target.database_size(database, claimed_keys);
        Ok(())
    }

    fn module_data(&mut self, module: &str) -> Outcome {
        Err(Cause::refused(format!("module data ({module}) is not supported")))
    }

    #[inline]
    fn begin_key(&mut self, _: &rdb::Key<'_>) -> Outcome {
        self.packed.clear();
        Ok(())
    }

    #[inline]
    fn end_key(&mut self, key: &rdb::Key<'_>, _: u64) -> Outcome {
        match key.kind {
            rdb::Kind::String if self.long_string.is_empty() => {
                self.target.put(key, Kind::String, Built::Borrowed(&self.packed))
            }
            rdb::Kind::String => {
                let string = Value::Packed(std::mem::take(&mut self.long_string));
                self.target.put(key, Kind::String, Built::Owned(string))
            }
            kind => Err(Cause::refused(format!("a value of type {} is not supported", kind.name()))),
        }
    }

    #[inline]
    fn string_part(&mut self, part: &[u8], claimed_length: u64) -> Outcome {
        if claimed_length < OWNED_BYTES as u64 {
            self.packed.extend_from_slice(part);
            return Ok(());
        }
        if self.long_string.is_empty() {
            // Growing by steps would copy, and so need the memory twice. If this fails, it does that.
            let believable = claimed_length.min(self.source_bytes.saturating_mul(MAX_EXPANSION));
            let _ = self.long_string.try_reserve_exact(believable as usize);
        }
        self.long_string.extend_from_slice(part);
        Ok(())
    }
}
