//! Entries as RDB records.

use std::io::{self, Write};

use pcache_formats::rdb;
use pcache_keyspace::stream::{Stored, Stream, StreamEntry, StreamId};
use pcache_keyspace::{AccessClock, Db, Entry, Hash, Kind, List, Piece, Set, SortedSet, Tracking, Type};

use super::SaveOptions;

type Writer<'o> = rdb::Writer<&'o mut dyn Write>;

pub(super) struct Records<'o> {
    writer: Writer<'o>,
    clock: Option<AccessClock>,
}

impl<'o> Records<'o> {
    pub(super) fn begin(
        mut writer: Writer<'o>,
        access: Option<Tracking>,
        options: &SaveOptions<'_>,
    ) -> io::Result<Self> {
        options.extras.aux.iter().try_for_each(|(name, value)| writer.aux(name, value))?;
        options.extras.function_libraries.iter().try_for_each(|source| writer.function_library(source))?;
        Ok(Self { writer, clock: access.map(|tracking| AccessClock::new(tracking, options.now_ms)) })
    }

    pub(super) fn select(&mut self, number: usize, db: &Db) -> io::Result<()> {
        self.writer.select(number as u64)?;
        self.writer.database_size(db.len() as u64, db.volatile_len() as u64)
    }

    #[inline]
    pub(super) fn entry(&mut self, entry: Entry<'_>) -> io::Result<()> {
        self.meta(entry)?;
        value(&mut self.writer, entry)
    }

    /// Starts a hash or a set whose elements follow through [`Self::piece`].
    pub(super) fn begin_pieces(&mut self, entry: Entry<'_>) -> io::Result<()> {
        self.meta(entry)?;
        match entry.view::<Set>() {
            Some(set) => self.writer.begin_set(entry.key(), set.len()),
            None => begin_hash(&mut self.writer, entry),
        }
    }

    pub(super) fn piece(&mut self, kind: Kind, piece: &Piece) -> io::Result<()> {
        piece.fields().try_for_each(|field| match kind {
            Kind::Set => self.writer.element(&field.name),
            _ => self.writer.hash_field(&field.name, &field.value, field.expires_at),
        })
    }

    #[inline]
    fn meta(&mut self, entry: Entry<'_>) -> io::Result<()> {
        if let Some(at_ms) = entry.expires_at() {
            self.writer.expiry(at_ms)?;
        }
        if let Some(clock) = &self.clock {
            match clock.tracking {
                Tracking::Recency => self.writer.idle(clock.idle_ms(entry.access()) / 1000)?,
                Tracking::Frequency { .. } => self.writer.frequency(clock.frequency(entry.access()))?,
            }
        }
        Ok(())
    }

    pub(super) fn finish(self) -> io::Result<()> {
        self.writer.finish().map(drop)
    }
}

#[inline]
pub(super) fn value(writer: &mut Writer<'_>, entry: Entry<'_>) -> io::Result<()> {
    let (key, value) = (entry.key(), entry.value());
    match entry.kind() {
        Kind::String => writer.string(key, <Vec<u8>>::view(value)),
        Kind::List => {
            let list = List::view(value);
            writer.begin_list(key, list.len())?;
            list.try_for_each(|item| writer.element(item))
        }
        Kind::Set => {
            let set = Set::view(value);
            writer.begin_set(key, set.len())?;
            set.iter().try_for_each(|member| writer.element(&member))
        }
        Kind::SortedSet => {
            let set = SortedSet::view(value);
            writer.begin_sorted_set(key, set.len())?;
            set.iter().try_for_each(|(member, score)| writer.scored_member(&member, score))
        }
        Kind::Hash => {
            begin_hash(writer, entry)?;
            Hash::view(value)
                .iter()
                .try_for_each(|field| writer.hash_field(&field.name, &field.value, field.expires_at))
        }
        Kind::Stream => stream(writer, key, <Box<Stream>>::view(value)),
    }
}

#[inline]
fn begin_hash(writer: &mut Writer<'_>, entry: Entry<'_>) -> io::Result<()> {
    let (key, len) = (entry.key(), Hash::view(entry.value()).len());
    match entry.value().next_deadline() {
        Some(earliest_ms) => writer.begin_hash_with_ttls(key, len, earliest_ms),
        None => writer.begin_hash(key, len),
    }
}

fn stream(writer: &mut Writer<'_>, key: &[u8], stream: &Stream) -> io::Result<()> {
    let stored = |StreamId { ms, seq }| rdb::StreamId { ms, seq };
    let state = rdb::StreamState {
        last_id: stored(stream.history.last_id),
        max_deleted_id: stored(stream.history.max_deleted_id),
        entries_added: stream.history.entries_added,
    };
    let item = |text| match text {
        Stored::Bytes(bytes) => rdb::Item::Bytes(bytes),
        Stored::Integer(number) => rdb::Item::Integer(number),
    };
    let fill = |sink: &mut rdb::StreamSink<'_, _>| {
        stream.nodes().try_for_each(|(shared_names, entries)| {
            for StreamEntry { id, fields } in entries {
                match fields.has_shared_names() {
                    true => sink.entry(stored(id), fields.stored().map(item)),
                    false => sink.entry_with_names(stored(id), fields.stored().map(item)),
                }
            }
            sink.end_node(shared_names.map(item))
        })
    };
    writer.begin_stream(key, stream.nodes().count(), fill, state, stream.groups.len())?;

    for (name, group) in &stream.groups {
        let (last_delivered_id, entries_read) = (stored(group.last_delivered_id), group.entries_read);
        let pending = group.pending().iter().map(|(&id, pending)| rdb::PendingEntry {
            id: stored(id),
            delivered_at_ms: pending.delivered_at_ms,
            deliveries: pending.deliveries,
        });
        let consumers = group.consumers();
        writer.begin_stream_group(
            rdb::Group { name, last_delivered_id, entries_read },
            pending,
            consumers.len(),
        )?;
        for consumer in consumers {
            let (name, seen_at_ms) = (consumer.name(), consumer.seen_at_ms);
            let header =
                rdb::Consumer { name, seen_at_ms, active_at_ms: consumer.active_at_ms.unwrap_or(-1) };
            writer.stream_consumer(header, consumer.owned().iter().copied().map(stored))?;
        }
    }
    Ok(())
}
