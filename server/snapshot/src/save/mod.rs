//! Walks a keyspace in address order and writes it out, in memory that does not grow with the data.

mod commands;
mod records;

use std::io::{self, Write};

use pcache_formats::rdb::{WriteOptions, Writer};
use pcache_keyspace::{Db, Entry, Keyspace, Kind, Tracking, ValueRef};

use crate::Extras;
use commands::Commands;
use records::Records;

/// A step of the walk ends with its slab, or once its values come to this much.
const STEP_BYTES: usize = 1 << 20;
/// Slabs are given back in runs, since each return is a system call.
const SLABS_PER_DISCARD: usize = 16;

#[derive(Clone, Copy, Debug)]
pub enum Format {
    /// Version 10, or 12 if a hash has field TTLs. Expired keys are kept. If eviction is by recency or
    /// frequency, `access` makes each key carry its measure.
    Rdb { compress: bool, checksum: bool, access: Option<Tracking> },
    /// Commands of at most 64 elements each. Expired keys are left out.
    Commands,
}

#[derive(Clone, Copy, Debug)]
pub struct SaveOptions<'a> {
    pub format: Format,
    pub now_ms: i64,
    pub extras: &'a Extras,
}

/// How far [`save_and_discard`] has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The keys walked so far, in all databases.
    pub keys: u64,
    pub database: usize,
    /// The slabs of `database` below this number, and all of the databases before it, have been discarded.
    pub discarded_slabs: usize,
}

/// Writes the whole keyspace to `out`, which needs no buffer of its own.
pub fn save(keyspace: &Keyspace, mut out: impl Write, options: &SaveOptions<'_>) -> io::Result<()> {
    let mut encoder = Encoder::begin(keyspace, &mut out, options)?;
    for (number, db) in keyspace.dbs.iter().enumerate().filter(|(_, db)| !db.is_empty()) {
        encoder.select(number, db)?;
        db.entries().try_for_each(|entry| encoder.entry(entry))?;
    }
    encoder.finish()
}

/// [`save`] for a forked child: it gives pages back as it finishes with them, so that the parent's writes
/// need not copy them. The keyspace is ruined, and must be neither used nor dropped afterwards.
///
/// `report` is called after each slab or megabyte, and stops the save by returning an error.
pub fn save_and_discard(
    keyspace: &mut Keyspace,
    mut out: impl Write,
    options: &SaveOptions<'_>,
    mut report: impl FnMut(Progress) -> io::Result<()>,
) -> io::Result<()> {
    let mut encoder = Encoder::begin(keyspace, &mut out, options)?;
    let mut progress = Progress::default();
    for (number, db) in keyspace.dbs.iter_mut().enumerate().filter(|(_, db)| !db.is_empty()) {
        encoder.select(number, db)?;
        db.discard_index();
        (progress.database, progress.discarded_slabs) = (number, 0);
        for slab in 0..db.slab_count() {
            encoder.slab(db, slab, |keys| {
                progress.keys += keys as u64;
                report(progress)
            })?;
            let end = slab + 1;
            if end - progress.discarded_slabs == SLABS_PER_DISCARD || end == db.slab_count() {
                db.discard_slabs(progress.discarded_slabs..end);
                progress.discarded_slabs = end;
                report(progress)?;
            }
        }
    }
    encoder.finish()
}

/// The reply to DUMP.
pub fn dump(entry: Entry<'_>, compress: bool) -> io::Result<Vec<u8>> {
    let field_ttls = entry.value().next_deadline().is_some();
    let mut payload = Vec::new();
    let out: &mut dyn Write = &mut payload;
    let mut writer = Writer::payload(out, WriteOptions { compress, checksum: true, field_ttls });
    records::value(&mut writer, entry)?;
    writer.finish()?;
    Ok(payload)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum StepEnd {
    Slab,
    Bytes,
    /// The next entry is a huge hash or set. It has been begun, and goes on a piece at a time.
    Pieces(Kind),
}

#[expect(clippy::large_enum_variant, reason = "there is one, on the stack")]
enum Encoder<'o> {
    Records(Records<'o>),
    Commands(Commands<'o>),
}

impl<'o> Encoder<'o> {
    fn begin(keyspace: &Keyspace, out: &'o mut dyn Write, options: &SaveOptions<'_>) -> io::Result<Self> {
        match options.format {
            Format::Rdb { compress, checksum, access } => {
                let field_ttls = keyspace.dbs.iter().any(|db| db.expiring_parts_len() > 0);
                let writer = Writer::file(out, WriteOptions { compress, checksum, field_ttls })?;
                Records::begin(writer, access, options).map(Self::Records)
            }
            Format::Commands => Commands::begin(out, options).map(Self::Commands),
        }
    }

    fn select(&mut self, number: usize, db: &Db) -> io::Result<()> {
        match self {
            Self::Records(records) => records.select(number, db),
            Self::Commands(commands) => commands.select(number),
        }
    }

    #[inline]
    fn entry(&mut self, entry: Entry<'_>) -> io::Result<()> {
        match self {
            Self::Records(records) => records.entry(entry),
            Self::Commands(commands) => commands.entry(entry),
        }
    }

    /// Writes a slab's entries and frees their values. `report` is given the keys of each step.
    fn slab(
        &mut self,
        db: &mut Db,
        slab: usize,
        mut report: impl FnMut(usize) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut done = 0;
        loop {
            let (mut count, end) = self.step(db.entries_in_slab(slab).skip(done))?;
            if let (StepEnd::Pieces(kind), Self::Records(records)) = (end, &mut *self) {
                for piece in db.discard_in_pieces(slab, done + count) {
                    records.piece(kind, &piece)?;
                    report(0)?;
                }
                count += 1;
            }
            db.discard_values(slab, done..done + count);
            done += count;
            report(count)?;
            if end == StepEnd::Slab {
                return Ok(());
            }
        }
    }

    /// Writes about [`STEP_BYTES`] of `entries`, and returns how many that was.
    fn step<'a>(&mut self, entries: impl Iterator<Item = Entry<'a>>) -> io::Result<(usize, StepEnd)> {
        let (mut count, mut bytes) = (0, 0);
        for entry in entries {
            bytes += match (entry.value(), &mut *self) {
                (ValueRef::Packed(packed), _) => packed.len(),
                (ValueRef::Large(large), Self::Records(records))
                    if large.size_bytes() > STEP_BYTES && matches!(entry.kind(), Kind::Hash | Kind::Set) =>
                {
                    records.begin_pieces(entry)?;
                    return Ok((count, StepEnd::Pieces(entry.kind())));
                }
                (ValueRef::Large(large), _) => large.size_bytes(),
            };
            self.entry(entry)?;
            count += 1;
            if bytes >= STEP_BYTES {
                return Ok((count, StepEnd::Bytes));
            }
        }
        Ok((count, StepEnd::Slab))
    }

    fn finish(self) -> io::Result<()> {
        match self {
            Self::Records(records) => records.finish(),
            Self::Commands(commands) => commands.finish(),
        }
    }
}
