//! Assembles the elements that the reader visits into values.

use pcache_formats::rdb::{self, Cause, Visitor};
use pcache_keyspace::{Kind, Limits, Value};

use super::BELIEVABLE_ITEM_BYTES;
use super::stream::StreamBuilder;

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
    short_string: Vec<u8>,
    long_string: Vec<u8>,
    collection: pcache_keyspace::Builder,
    stream: StreamBuilder,
    dropped_producers: u64,
}

impl<T: Target> Builder<T> {
    pub(super) fn new(target: T, limits: Limits, source_bytes: u64) -> Self {
        Self {
            target,
            source_bytes,
            short_string: Vec::new(),
            long_string: Vec::new(),
            collection: pcache_keyspace::Builder::new(limits),
            stream: StreamBuilder::default(),
            dropped_producers: 0,
        }
    }

    /// The target, and warnings about what was left out.
    pub(super) fn finish(self) -> (T, Vec<String>) {
        let count = self.dropped_producers;
        let warning = (count > 0).then(|| {
            format!("Dropped the state of {count} idempotent stream producers, which is not supported")
        });
        (self.target, Vec::from_iter(warning))
    }
}

#[inline]
fn unique(is_new: bool) -> Outcome {
    if is_new { Ok(()) } else { Err(Cause::Malformed("a member or field appears twice")) }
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
    fn begin_key(&mut self, key: &rdb::Key<'_>) -> Outcome {
        match key.kind {
            rdb::Kind::String => self.short_string.clear(),
            rdb::Kind::Array => return Err(Cause::refused("arrays are not supported")),
            _ => self.collection.begin(),
        }
        Ok(())
    }

    #[inline]
    fn end_key(&mut self, key: &rdb::Key<'_>, _: u64) -> Outcome {
        let kind = match key.kind {
            rdb::Kind::String if self.long_string.is_empty() => {
                return self.target.put(key, Kind::String, Built::Borrowed(&self.short_string));
            }
            rdb::Kind::String => {
                let string = Value::Packed(std::mem::take(&mut self.long_string));
                return self.target.put(key, Kind::String, Built::Owned(string));
            }
            rdb::Kind::Stream => {
                let stream = Value::Large(Box::new(self.stream.finish()?));
                return self.target.put(key, Kind::Stream, Built::Owned(stream));
            }
            rdb::Kind::List => Kind::List,
            rdb::Kind::Set => Kind::Set,
            rdb::Kind::SortedSet => Kind::SortedSet,
            rdb::Kind::Hash => Kind::Hash,
            other => {
                return Err(Cause::refused(format!("a value of type {} is not supported", other.name())));
            }
        };
        let value = match self.collection.finish() {
            Some(pcache_keyspace::Built::Packed(bytes)) => Built::Borrowed(bytes),
            Some(pcache_keyspace::Built::Large(large)) => Built::Owned(Value::Large(large)),
            // Old versions of Redis could leave empty collections behind.
            None => return Ok(()),
        };
        self.target.put(key, kind, value)
    }

    #[inline]
    fn element_count(&mut self, claimed: u64) -> Outcome {
        self.collection.expect(claimed.min(self.source_bytes / BELIEVABLE_ITEM_BYTES) as usize);
        Ok(())
    }

    #[inline]
    fn string_part(&mut self, part: &[u8], claimed_length: u64) -> Outcome {
        if claimed_length < OWNED_BYTES as u64 {
            self.short_string.extend_from_slice(part);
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

    #[inline]
    fn list_item(&mut self, item: &[u8]) -> Outcome {
        self.collection.list_item(item);
        Ok(())
    }

    #[inline]
    fn set_member(&mut self, member: &[u8]) -> Outcome {
        unique(self.collection.set_member(member))
    }

    #[inline]
    fn scored_member(&mut self, member: &[u8], score: f64) -> Outcome {
        unique(self.collection.scored_member(member, score))
    }

    #[inline]
    fn hash_field(&mut self, name: &[u8], value: &[u8], expires_at_ms: Option<i64>) -> Outcome {
        unique(self.collection.hash_field(name, value, expires_at_ms))
    }

    #[inline]
    fn stream_entry(&mut self, entry: rdb::StreamEntry<'_>) -> Outcome {
        self.stream.entry(entry)
    }

    fn stream_state(&mut self, state: rdb::StreamState) -> Outcome {
        self.stream.state(state);
        Ok(())
    }

    fn stream_group(&mut self, group: rdb::Group<'_>) -> Outcome {
        self.stream.group(group)
    }

    fn stream_pending(&mut self, entry: rdb::PendingEntry) -> Outcome {
        self.stream.pending(entry);
        Ok(())
    }

    fn stream_consumer(&mut self, consumer: rdb::Consumer<'_>) -> Outcome {
        self.stream.consumer(consumer)
    }

    fn stream_owned(&mut self, id: rdb::StreamId) -> Outcome {
        self.stream.owned(id)
    }

    fn stream_released(&mut self, id: rdb::StreamId) -> Outcome {
        self.stream.released(id)
    }

    fn stream_producers(&mut self, count: u64) -> Outcome {
        self.dropped_producers += count;
        Ok(())
    }
}
