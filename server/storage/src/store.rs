//! The data directory of a running server: appending to the AOF, stopping it, and replacing the
//! snapshot. Rewrites are in `rewrite`.
//!
//! Callers count the bytes of their log; an *offset* is a position in that count, not in a file.

use std::io::{self, Write};
use std::mem;

use pcache_formats::manifest::Manifest;

use crate::disk::{Disk, discard, if_present, unused_name, write_file};
use crate::increment::{Fault, Increment, SyncJob};
use crate::names::Names;
use crate::notes::{End, Fingerprint, KnownSnapshot, Notes};
use crate::rewrite::Rewrite;

const MAX_OTHER_NAMES: usize = 16;

pub struct Store<D: Disk> {
    pub(crate) disk: D,
    pub(crate) names: Names,
    /// As it is on disk. Empty if there is none.
    pub(crate) manifest: Manifest,
    /// Present while there is an AOF of ours on disk, live or stopped.
    pub(crate) notes: Option<Notes>,
    /// An AOF is on disk whose data is neither in memory nor in a later snapshot. A new one must not
    /// delete it, and sets it aside under this time.
    pub(crate) unloaded_since: Option<i64>,
    /// Present while the AOF is on.
    pub(crate) tail: Option<Increment<D::File>>,
    pub(crate) rewrite: Option<Rewrite>,
    /// The log's last bytes, if they could not be written.
    pub(crate) backlog: Vec<u8>,
    /// The offset of the last `append`.
    pub(crate) accepted: u64,
    /// The size of every part but `tail`.
    pub(crate) closed_bytes: u64,
    pub(crate) base_bytes: u64,
    /// Counts the increments that did not begin where the one before ended.
    pub(crate) epoch: u64,
    /// The snapshot we saved last, and its number of keys.
    pub(crate) last_saved: Option<(Fingerprint, u64)>,
    /// Our snapshots under earlier names. The config file may still give one of those.
    under_other_names: Vec<Fingerprint>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LogStatus {
    /// The AOF is on, and the manifest lists the file that takes the writes.
    pub established: bool,
    /// Survives the death of the process. With the AOF off, nothing is waited for.
    pub written: u64,
    /// Survives a power cut.
    pub synced: u64,
    pub fault: Option<Fault>,
    pub size_bytes: u64,
    /// The size at start, or after the last rewrite.
    pub base_bytes: u64,
}

impl<D: Disk> Store<D> {
    /// A store that knows of no AOF.
    pub(crate) fn new(disk: D, names: Names) -> Self {
        Self {
            disk,
            names,
            manifest: Manifest::default(),
            notes: None,
            unloaded_since: None,
            tail: None,
            rewrite: None,
            backlog: Vec::new(),
            accepted: 0,
            closed_bytes: 0,
            base_bytes: 0,
            epoch: 0,
            last_saved: None,
            under_other_names: Vec::new(),
        }
    }

    pub fn status(&self) -> LogStatus {
        let Some(tail) = &self.tail else {
            return LogStatus { written: self.accepted, synced: self.accepted, ..LogStatus::default() };
        };
        LogStatus {
            established: self.rewrite != Some(Rewrite::First),
            written: tail.written,
            synced: tail.synced(),
            fault: tail.fault(),
            size_bytes: self.closed_bytes + tail.size_bytes,
            base_bytes: self.base_bytes,
        }
    }

    /// Logs whole commands that end at offset `end`. If the disk refuses them they are kept, and the
    /// status has a fault until `retry` or a rewrite succeeds.
    pub fn append(&mut self, bytes: &[u8], end: u64) {
        self.accepted = end;
        let Some(tail) = &mut self.tail else { return };
        let frozen = matches!(self.rewrite, Some(Rewrite::Replacing { .. }));
        if frozen || !self.backlog.is_empty() || !tail.append(bytes, end) {
            self.backlog.extend_from_slice(bytes);
        }
    }

    /// Tries again whatever a lack of space or a write error held up.
    pub fn retry(&mut self) {
        if self.tail.as_ref().is_some_and(|tail| !tail.is_poisoned()) {
            let backlog = mem::take(&mut self.backlog);
            self.append(&backlog, self.accepted);
        }
    }

    /// The fsync that is due, if anything is written and not yet synced.
    pub fn sync_job(&self) -> Option<SyncJob<D::File>> {
        let tail = self.tail.as_ref().filter(|tail| tail.synced() < tail.written && !tail.is_poisoned())?;
        Some(tail.sync_job())
    }

    /// Makes everything that is written durable.
    pub fn sync(&self) -> io::Result<()> {
        self.tail.as_ref().map_or(Ok(()), Increment::sync)
    }

    /// Stops writing the AOF, whatever the outcome, and leaves its files in place. After an error the
    /// stop is recorded with the next snapshot.
    pub fn stop_aof(&mut self) -> io::Result<()> {
        self.abort_rewrite();
        self.retry();
        let Some(tail) = self.tail.take() else { return Ok(()) };
        self.backlog = Vec::new();
        let synced = tail.sync();
        let end = End::of(&self.disk, &self.names, &self.manifest).unwrap_or(End {
            increment_seq: self.manifest.increments.last().map_or(0, |part| part.seq),
            size_bytes: u64::MAX,
        });
        self.notes.get_or_insert_default().set_stopped(Some(end));
        self.write_notes().and(synced)
    }

    /// Writes and syncs a snapshot or a base in this process.
    pub fn write_temporary(
        &self,
        path: &str,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        write_file(&self.disk, path, |out| fill(out))
    }

    /// Removes what a failed or cancelled writer left.
    pub fn discard_temporary(&self, path: &str) {
        discard(&self.disk, path);
    }

    /// Changes the name that later snapshots get.
    pub fn set_snapshot_name(&mut self, name: String) {
        let earlier = mem::replace(&mut self.names.snapshot, name);
        let at = |name| Fingerprint::at(&self.disk, name).ok().flatten();
        let (left, taken_over) = (at(&earlier), at(&self.names.snapshot));
        self.under_other_names.extend(left.filter(|_| self.under_other_names.len() < MAX_OTHER_NAMES));
        self.under_other_names.retain(|&known| Some(known) != taken_over);
    }

    /// Goes on in another directory, without loading it. The AOF must be off.
    pub fn move_to(&mut self, disk: D, names: Names, unix_seconds: i64) {
        let Self { accepted, epoch, .. } = *self;
        *self = Self { accepted, epoch, unloaded_since: Some(unix_seconds), ..Self::new(disk, names) };
    }

    /// Makes a complete, synced file the snapshot, or removes it. `aof_was_live` says whether the AOF
    /// was established at the moment the snapshot shows; if so, the AOF remains the newer of the two.
    pub fn commit_snapshot(&mut self, temporary: &str, keys: u64, aof_was_live: bool) -> io::Result<()> {
        let fingerprint = self.disk.open(temporary).and_then(|file| Fingerprint::of(&file));
        let known = fingerprint
            .map(|fingerprint| KnownSnapshot { fingerprint, after_stop: !aof_was_live })
            .and_then(|known| self.put_snapshot(temporary, known).map(|()| known))
            .inspect_err(|_| discard(&self.disk, temporary))?;
        self.last_saved = Some((known.fingerprint, keys));
        self.disk.sync_dir("")?;
        if let Some(notes) = &mut self.notes {
            notes.snapshots.retain(|other| self.under_other_names.contains(&other.fingerprint));
            notes.snapshots.push(known);
            notes.superseded = known.after_stop && notes.stopped.is_some();
        }
        // The notes on disk are true already; these only forget the snapshot that is gone.
        let _ = self.write_notes();
        Ok(())
    }

    fn put_snapshot(&mut self, temporary: &str, known: KnownSnapshot) -> io::Result<()> {
        self.notes.iter_mut().for_each(|notes| notes.snapshots.push(known));
        self.write_notes().and_then(|()| self.disk.rename(temporary, &self.names.snapshot)).inspect_err(
            |_| {
                self.notes.as_mut().and_then(|notes| notes.snapshots.pop());
            },
        )
    }

    /// If someone has removed the AOF directory, there is nothing left to keep notes on.
    pub(crate) fn write_notes(&self) -> io::Result<()> {
        let Some(notes) = &self.notes else { return Ok(()) };
        if_present(notes.write(&self.disk, &self.names)).map(drop)
    }

    /// Renames the AOF directory and any single-file AOF, and returns their new names.
    pub(crate) fn set_aof_aside(&mut self, unix_seconds: i64) -> io::Result<Vec<String>> {
        let present = self.disk.list("")?;
        let mut kept = Vec::new();
        // The single file goes first: without the directory, it would be taken for the AOF.
        for name in [&self.names.aof, &self.names.aof_dir].into_iter().filter(|name| present.contains(name)) {
            let aside = unused_name(&self.disk, name, "aside", unix_seconds)?;
            self.disk.rename(name, &aside)?;
            self.disk.sync_dir("")?;
            kept.push(aside);
        }
        (self.manifest, self.notes, self.unloaded_since) = (Manifest::default(), None, None);
        Ok(kept)
    }
}
