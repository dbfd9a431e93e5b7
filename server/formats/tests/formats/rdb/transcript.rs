//! Records what a reader visits as lines of text, which tests compare.

use std::io::Read;

use pcache_formats::rdb::{
    self, Cause, Consumer, Group, Key, PendingEntry, ReadOptions, StreamEntry, StreamId, StreamState, Visitor,
};

type Outcome = Result<(), Cause>;

#[derive(Default)]
pub struct Transcript {
    pub lines: Vec<String>,
    string: Option<Vec<u8>>,
    pub largest_part: usize,
}

/// Short strings as they are, long ones by their length and a hash.
pub fn show(bytes: &[u8]) -> String {
    if bytes.len() <= 40 {
        return bytes.escape_ascii().to_string();
    }
    let mut hasher = std::hash::DefaultHasher::new();
    std::hash::Hasher::write(&mut hasher, bytes);
    format!("<{} bytes, {:x}>", bytes.len(), std::hash::Hasher::finish(&hasher))
}

impl Transcript {
    pub fn of(source: impl Read) -> Result<Self, rdb::Error> {
        let mut transcript = Self::default();
        rdb::read(source, ReadOptions::default(), &mut transcript).map(|_| transcript)
    }

    pub fn note(&mut self, line: String) -> Outcome {
        self.lines.push(line);
        Ok(())
    }

    pub fn entry<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Outcome {
        let fields: Vec<_> = fields.map(|(name, value)| format!("{}={}", show(name), show(value))).collect();
        self.note(format!("entry {}-{} {}", id.ms, id.seq, fields.join(" ")))
    }
}

impl Visitor for Transcript {
    fn aux(&mut self, name: &[u8], value: &[u8]) -> Outcome {
        self.note(format!("aux {} {}", show(name), show(value)))
    }

    fn function_library(&mut self, source: &[u8]) -> Outcome {
        self.note(format!("function {}", show(source)))
    }

    fn module_data(&mut self, module: &str) -> Outcome {
        self.note(format!("module {module}"))
    }

    fn begin_key(&mut self, key: &Key<'_>) -> Outcome {
        let mut line = format!("{} {} in {}", key.kind.name(), show(key.name), key.database);
        line.extend(key.expires_at_ms.map(|at| format!(" expires {at}")));
        line.extend(key.idle_seconds.map(|idle| format!(" idle {idle}")));
        line.extend(key.frequency.map(|counter| format!(" frequency {counter}")));
        self.note(line)
    }

    fn end_key(&mut self, _: &Key<'_>, _: u64) -> Outcome {
        self.string.take().map_or(Ok(()), |string| self.note(show(&string)))
    }

    fn string_part(&mut self, part: &[u8], _: u64) -> Outcome {
        self.largest_part = self.largest_part.max(part.len());
        self.string.get_or_insert_default().extend_from_slice(part);
        Ok(())
    }

    fn list_item(&mut self, item: &[u8]) -> Outcome {
        self.note(show(item))
    }

    fn set_member(&mut self, member: &[u8]) -> Outcome {
        self.note(show(member))
    }

    fn scored_member(&mut self, member: &[u8], score: f64) -> Outcome {
        self.note(format!("{}={score:?}", show(member)))
    }

    fn hash_field(&mut self, name: &[u8], value: &[u8], expires_at_ms: Option<i64>) -> Outcome {
        let expiry = expires_at_ms.map(|at| format!(" expires {at}")).unwrap_or_default();
        self.note(format!("{}={}{expiry}", show(name), show(value)))
    }

    fn stream_entry(&mut self, entry: StreamEntry<'_>) -> Outcome {
        let text = |item: rdb::Item| item.text(&mut Default::default()).to_vec();
        let fields: Vec<_> = entry.fields().map(|(name, value)| (text(name), text(value))).collect();
        self.entry(entry.id, fields.iter().map(|(name, value)| (&name[..], &value[..])))
    }

    fn stream_state(&mut self, state: StreamState) -> Outcome {
        self.note(format!("{state:?}"))
    }

    fn stream_group(&mut self, group: Group<'_>) -> Outcome {
        self.note(format!(
            "group {} {:?} {:?}",
            show(group.name),
            group.last_delivered_id,
            group.entries_read
        ))
    }

    fn stream_pending(&mut self, entry: PendingEntry) -> Outcome {
        self.note(format!("{entry:?}"))
    }

    fn stream_consumer(&mut self, consumer: Consumer<'_>) -> Outcome {
        self.note(format!(
            "consumer {} {} {}",
            show(consumer.name),
            consumer.seen_at_ms,
            consumer.active_at_ms
        ))
    }

    fn stream_owned(&mut self, id: StreamId) -> Outcome {
        self.note(format!("owns {}-{}", id.ms, id.seq))
    }

    fn stream_released(&mut self, id: StreamId) -> Outcome {
        self.note(format!("released {}-{}", id.ms, id.seq))
    }

    fn stream_producers(&mut self, count: u64) -> Outcome {
        self.note(format!("{count} producers"))
    }
}
