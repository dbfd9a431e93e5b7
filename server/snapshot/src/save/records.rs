//! Entries as RDB records.

use std::io::{self, Write};

use pcache_formats::rdb;
use pcache_keyspace::{AccessClock, Db, Entry, Kind, Tracking, Type};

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
        if let Some(at_ms) = entry.expires_at() {
            self.writer.expiry(at_ms)?;
        }
        if let Some(clock) = &self.clock {
            match clock.tracking {
                Tracking::Recency => self.writer.idle(clock.idle_ms(entry.access()) / 1000)?,
                Tracking::Frequency { .. } => self.writer.frequency(clock.frequency(entry.access()))?,
            }
        }
        value(&mut self.writer, entry)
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
        kind => Err(io::Error::other(format!("cannot save a {}", kind.name()))),
    }
}
