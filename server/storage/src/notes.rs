//! The notes: a small file beside the manifest that says what the standard files cannot. Is this AOF
//! still being written? Is that snapshot ours, or did someone put it there? Other servers ignore it.
//!
//! Notes and the file they describe cannot be replaced in one step, so notes are written first, in a
//! form that is true both before and after: they list the old and the new snapshot, and they tie
//! "stopped" to the exact end of the AOF, so that a new manifest ends it.

use std::fmt;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use pcache_formats::manifest::Manifest;

use crate::disk::{Disk, DiskFile, if_present, read_range, replace_file};
use crate::names::Names;

const MAX_BYTES: usize = 64 * 1024;
/// Bytes hashed at each end of a snapshot. They hold its creation time and its checksum.
const SAMPLE_BYTES: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Notes {
    /// Where the AOF ended when we stopped writing it.
    pub stopped: Option<End>,
    /// A snapshot taken after the stop has been put in place.
    pub superseded: bool,
    /// The AOF was turned on by command, and no start since has had `appendonly yes`.
    pub enabled_live: bool,
    /// Snapshots that we wrote, or found in place when the AOF began. Newest last.
    pub snapshots: Vec<KnownSnapshot>,
}

/// The default stands for an AOF that has no increment, or does not exist yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct End {
    pub increment_seq: u64,
    pub size_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KnownSnapshot {
    pub fingerprint: Fingerprint,
    pub after_stop: bool,
}

/// Tells snapshots apart without reading them whole. The time also tells our file from a copy of it
/// that someone has put back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    size_bytes: u64,
    sample_hash: u64,
    modified_ns: u64,
}

impl Fingerprint {
    pub fn of(file: &impl DiskFile) -> io::Result<Self> {
        let stat = file.stat()?;
        let mut sample = read_range(file, 0, SAMPLE_BYTES)?;
        sample.extend(read_range(file, stat.size_bytes.saturating_sub(SAMPLE_BYTES as u64), SAMPLE_BYTES)?);
        // FNV-1a, because the value is stored and so may never change.
        let sample_hash = sample.iter().fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
        Ok(Self { size_bytes: stat.size_bytes, sample_hash, modified_ns: nanoseconds(stat.modified) })
    }

    pub fn at(disk: &impl Disk, path: &str) -> io::Result<Option<Self>> {
        if_present(disk.open(path))?.map(|file| Self::of(&file)).transpose()
    }
}

impl End {
    pub fn of(disk: &impl Disk, names: &Names, manifest: &Manifest) -> io::Result<Self> {
        let Some(last) = manifest.increments.last() else { return Ok(Self::default()) };
        let size_bytes = disk.open(&names.in_aof_dir(&last.name))?.stat()?.size_bytes;
        Ok(Self { increment_seq: last.seq, size_bytes })
    }
}

impl Notes {
    /// Reads the notes, and restates what they say of the snapshot in terms of the one in place.
    pub fn read(disk: &impl Disk, names: &Names, in_place: Option<Fingerprint>) -> io::Result<Option<Self>> {
        let path = names.notes();
        let Some(file) = if_present(disk.open(&path))? else { return Ok(None) };
        let Some(mut notes) = str::from_utf8(&read_range(&file, 0, MAX_BYTES)?).ok().and_then(Self::parse)
        else {
            let advice = "remove it to let `appendonly` alone decide between the AOF and the snapshot";
            return Err(io::Error::new(io::ErrorKind::InvalidData, format!("{path} is damaged; {advice}")));
        };
        // `write` gave the notes the time of their last snapshot. If they have lost it, the whole
        // directory was copied, and times say nothing.
        if notes.time_ns() != Some(nanoseconds(file.stat()?.modified))
            && let Some(in_place) = in_place
        {
            notes.snapshots.iter_mut().for_each(|known| known.fingerprint.modified_ns = in_place.modified_ns);
        }
        if notes.known(in_place).is_some() {
            notes.snapshots.retain(|known| Some(known.fingerprint) == in_place);
        }
        Ok(Some(notes))
    }

    pub fn write(&self, disk: &impl Disk, names: &Names) -> io::Result<()> {
        replace_file(disk, &names.notes(), |out| {
            out.write_all(self.to_string().as_bytes())?;
            if let Some(time_ns) = self.time_ns() {
                // Where times cannot be set, snapshots are told apart by content alone.
                let _ = out.file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_nanos(time_ns));
            }
            Ok(())
        })?;
        disk.sync_dir(&names.aof_dir)
    }

    pub fn known(&self, snapshot: Option<Fingerprint>) -> Option<KnownSnapshot> {
        self.snapshots.iter().copied().rfind(|known| Some(known.fingerprint) == snapshot)
    }

    /// Records that the AOF has just stopped at `end`, or with `None` that it is being written. Either
    /// way it is at least as new as every snapshot so far.
    pub fn set_stopped(&mut self, end: Option<End>) {
        self.stopped = end;
        self.superseded = false;
        self.snapshots.iter_mut().for_each(|known| known.after_stop = false);
    }

    /// Forgets a stop if the AOF, which now ends at `end`, has been written or replaced since.
    pub fn reconcile(&mut self, end: End) {
        if self
            .stopped
            .is_some_and(|at| at.increment_seq != end.increment_seq || at.size_bytes < end.size_bytes)
        {
            self.set_stopped(None);
        }
    }

    fn time_ns(&self) -> Option<u64> {
        self.snapshots.last().map(|known| known.fingerprint.modified_ns)
    }

    /// Unknown lines are skipped, so that a later release may add some.
    fn parse(text: &str) -> Option<Self> {
        let mut notes = Self::default();
        let number = |word: &str| word.parse().ok();
        for line in text.lines() {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["stopped", seq, size] => {
                    notes.stopped = Some(End { increment_seq: number(seq)?, size_bytes: number(size)? });
                }
                ["superseded"] => notes.superseded = true,
                ["enabled-live"] => notes.enabled_live = true,
                ["snapshot", size, hash, modified, age] => notes.snapshots.push(KnownSnapshot {
                    fingerprint: Fingerprint {
                        size_bytes: number(size)?,
                        sample_hash: number(hash)?,
                        modified_ns: number(modified)?,
                    },
                    after_stop: age == "newer",
                }),
                ["end"] => return Some(notes),
                _ => {}
            }
        }
        None
    }
}

impl fmt::Display for Notes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "# pcache-server reads this at start to choose between the AOF and the snapshot.")?;
        if let Some(End { increment_seq, size_bytes }) = self.stopped {
            writeln!(out, "stopped {increment_seq} {size_bytes}")?;
        }
        if self.superseded {
            writeln!(out, "superseded")?;
        }
        if self.enabled_live {
            writeln!(out, "enabled-live")?;
        }
        for KnownSnapshot { fingerprint, after_stop } in &self.snapshots {
            let Fingerprint { size_bytes, sample_hash, modified_ns } = fingerprint;
            let age = if *after_stop { "newer" } else { "older" };
            writeln!(out, "snapshot {size_bytes} {sample_hash} {modified_ns} {age}")?;
        }
        writeln!(out, "end")
    }
}

fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}
