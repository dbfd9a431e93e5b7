//! Writes a random RDB, and the transcript that reading it must give.

use std::error::Error;

use fastrand::Rng;
use pcache_formats::rdb::{
    Consumer, Group, Item, Key, Kind, PendingEntry, StreamId, StreamSink, StreamState, Visitor, WriteOptions,
    Writer,
};

use super::transcript::Transcript;

type Outcome = Result<(), Box<dyn Error>>;

pub struct Generated {
    pub bytes: Vec<u8>,
    pub lines: Vec<String>,
}

/// A file of `keys` keys, whose collections have fewer than `max_elements` elements.
pub fn file(seed: u64, keys: usize, max_elements: usize) -> Generated {
    let mut rng = Rng::with_seed(seed);
    let options = WriteOptions { compress: rng.bool(), checksum: true, field_ttls: true };
    let writer = Writer::file(Vec::new(), options).unwrap();
    let mut generator = Generator { rng, writer, expected: Transcript::default(), max_elements };
    generator.preamble().unwrap();
    (0..keys).for_each(|_| generator.key().unwrap());
    Generated { bytes: generator.writer.finish().unwrap(), lines: generator.expected.lines }
}

struct Generator {
    rng: Rng,
    writer: Writer<Vec<u8>>,
    expected: Transcript,
    max_elements: usize,
}

impl Generator {
    fn number(&mut self) -> u64 {
        self.rng.u64(..) >> self.rng.u32(..64)
    }

    fn string(&mut self) -> Vec<u8> {
        const NEARLY_NUMBERS: [&str; 7] = ["", "-0", "+1", "007", "1 ", "-", "9223372036854775808"];
        match self.rng.u8(..6) {
            0 => (self.rng.i64(..) >> self.rng.u32(..64)).to_string().into_bytes(),
            1 => self.rng.choice(NEARLY_NUMBERS).unwrap().into(),
            2 => (0..self.rng.usize(..120)).map(|_| self.rng.u8(b'a'..=b'b')).collect(),
            _ => (0..self.rng.usize(..70)).map(|_| self.rng.u8(..)).collect(),
        }
    }

    fn preamble(&mut self) -> Outcome {
        let (name, value) = (self.string(), self.string());
        self.writer.aux(&name, &value)?;
        self.expected.aux(&name, &value)?;
        self.writer.function_library(&value)?;
        Ok(self.expected.function_library(&value)?)
    }

    fn key(&mut self) -> Outcome {
        const KINDS: [Kind; 6] =
            [Kind::String, Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash, Kind::Stream];
        let name = self.string();
        let key = Key {
            database: self.number(),
            name: &name,
            kind: self.rng.choice(KINDS).unwrap(),
            expires_at_ms: self.rng.bool().then(|| self.rng.i64(0..)),
            idle_seconds: self.rng.bool().then(|| self.number()),
            frequency: self.rng.bool().then(|| self.rng.u8(..)),
        };
        self.writer.select(key.database)?;
        key.expires_at_ms.map(|at| self.writer.expiry(at)).transpose()?;
        key.idle_seconds.map(|idle| self.writer.idle(idle)).transpose()?;
        key.frequency.map(|counter| self.writer.frequency(counter)).transpose()?;
        self.expected.begin_key(&key)?;
        let count = self.rng.usize(..self.max_elements);
        match key.kind {
            Kind::String => {
                let value = self.string();
                self.writer.string(&name, &value)?;
                self.expected.string_part(&value, 0)?;
            }
            Kind::List => self.writer.begin_list(&name, count).map(|()| self.elements(count))??,
            Kind::Set => self.writer.begin_set(&name, count).map(|()| self.elements(count))??,
            Kind::SortedSet => self.sorted_set(&name, count)?,
            Kind::Hash => self.hash(&name, count)?,
            _ => self.stream(&name, count)?,
        }
        Ok(self.expected.end_key(&key, 0)?)
    }

    fn elements(&mut self, count: usize) -> Outcome {
        for _ in 0..count {
            let element = self.string();
            self.writer.element(&element)?;
            self.expected.list_item(&element)?;
        }
        Ok(())
    }

    fn sorted_set(&mut self, key: &[u8], count: usize) -> Outcome {
        self.writer.begin_sorted_set(key, count)?;
        for _ in 0..count {
            let (member, random) = (self.string(), self.rng.f64());
            let score = self.rng.choice([f64::INFINITY, -0.0, random]).unwrap();
            self.writer.scored_member(&member, score)?;
            self.expected.scored_member(&member, score)?;
        }
        Ok(())
    }

    fn hash(&mut self, key: &[u8], count: usize) -> Outcome {
        let earliest = self.rng.bool().then(|| self.rng.i64(0..1 << 47));
        match earliest {
            Some(earliest) => self.writer.begin_hash_with_ttls(key, count, earliest)?,
            None => self.writer.begin_hash(key, count)?,
        }
        for _ in 0..count {
            let (name, value) = (self.string(), self.string());
            let expiry = earliest.filter(|_| self.rng.bool()).map(|at| at + (self.number() >> 20) as i64);
            self.writer.hash_field(&name, &value, expiry)?;
            self.expected.hash_field(&name, &value, expiry)?;
        }
        Ok(())
    }

    fn stream(&mut self, key: &[u8], count: usize) -> Outcome {
        let mut ids: Vec<_> =
            (0..count).map(|_| StreamId { ms: self.number(), seq: self.number() }).collect();
        ids.sort();
        ids.dedup();
        let mut entries = Vec::new();
        for &id in &ids {
            let name = if self.rng.bool() { b"usual".to_vec() } else { self.string() };
            let fields = vec![(name, self.string()); self.rng.usize(1..3)];
            self.expected.entry(id, fields.iter().map(|(name, value)| (&name[..], &value[..])))?;
            entries.push((id, fields));
        }
        let last_id = ids.last().copied().unwrap_or_default();
        let state = StreamState { last_id, max_deleted_id: StreamId { ms: 0, seq: 7 }, entries_added: 99 };
        let nodes = entries.chunks(self.rng.usize(1..100));
        let feed = |sink: &mut StreamSink<'_, Vec<u8>>| {
            nodes.clone().try_for_each(|node| {
                for (id, fields) in node {
                    match &fields[..] {
                        [(name, value)] if name == b"usual" => sink.entry(*id, [item(value)].into_iter()),
                        _ => sink.entry_with_names(*id, fields.iter().flat_map(|(n, v)| [item(n), item(v)])),
                    }
                }
                sink.end_node([item(b"usual")].into_iter())
            })
        };
        self.writer.begin_stream(key, nodes.len(), feed, state, 1)?;
        self.expected.stream_state(state)?;

        let group =
            Group { name: b"group", last_delivered_id: last_id, entries_read: self.rng.bool().then_some(3) };
        let pending = ids.iter().map(|&id| PendingEntry { id, delivered_at_ms: 1234, deliveries: id.seq });
        self.writer.begin_stream_group(group, pending.clone(), 1)?;
        self.expected.stream_group(group)?;
        pending.into_iter().try_for_each(|entry| self.expected.stream_pending(entry))?;

        let consumer = Consumer { name: b"consumer", seen_at_ms: 5678, active_at_ms: 5678 };
        self.writer.stream_consumer(consumer, ids.iter().copied())?;
        self.expected.stream_consumer(consumer)?;
        Ok(ids.iter().try_for_each(|&id| self.expected.stream_owned(id))?)
    }
}

fn item(text: &[u8]) -> Item<'_> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse::<i64>().ok());
    number.filter(|number| number.to_string().as_bytes() == text).map_or(Item::Bytes(text), Item::Integer)
}
