//! Replacing the AOF by a new base, which is also how it is turned on and how it recovers from a
//! failed fsync.
//!
//! Renaming the manifest commits a change. The files that a manifest lists are durable before it is,
//! and an increment is synced before a later one is listed, so a crash always leaves a prefix.

use std::io::{self, Write};
use std::mem;

use pcache_formats::manifest::{Manifest, Part};

use crate::disk::{Disk, DiskFile, discard, if_present, replace_file};
use crate::increment::Increment;
use crate::notes::{End, Fingerprint, KnownSnapshot};
use crate::store::Store;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BaseFormat {
    Rdb,
    Commands,
}

/// Where the writes go that the new base will not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rewrite {
    /// The AOF is being turned on: to a temporary increment.
    First,
    /// To a new increment, which the manifest lists already.
    Rotated,
    /// The old increment cannot be completed: to the backlog, after the part that the base covers.
    Replacing { covered_bytes: usize, covered_offset: u64 },
}

impl<D: Disk> Store<D> {
    /// Marks the point in the log that the new base will show. With the AOF off, starts turning it on.
    pub fn begin_rewrite(&mut self) -> io::Result<()> {
        self.abort_rewrite();
        self.retry();
        let rewrite = match &self.tail {
            None => {
                self.prepare_aof_dir()?;
                let file = self.disk.create(&self.names.temporary_increment())?;
                self.tail = Some(Increment::new(file, 0, self.accepted));
                Rewrite::First
            }
            Some(tail) if self.backlog.is_empty() && tail.sync().is_ok() => {
                // Writers are waiting, so the directory is made and synced only if someone has removed it.
                if self.disk.open(&self.names.manifest()).is_err() {
                    self.prepare_aof_dir()?;
                }
                self.add_increment()?;
                Rewrite::Rotated
            }
            Some(_) => {
                Rewrite::Replacing { covered_bytes: self.backlog.len(), covered_offset: self.accepted }
            }
        };
        self.rewrite = Some(rewrite);
        Ok(())
    }

    /// Gives up the rewrite, if there is one. If it was the first, the AOF is off again.
    pub fn abort_rewrite(&mut self) {
        if self.rewrite.take() == Some(Rewrite::First) {
            (self.tail, self.backlog) = (None, Vec::new());
            discard(&self.disk, &self.names.temporary_increment());
        }
    }

    /// Makes a complete, synced file the base, or removes it and aborts the rewrite.
    pub fn commit_rewrite(&mut self, temporary: &str, format: BaseFormat) -> io::Result<()> {
        self.commit_base(temporary, format, true)
    }

    /// Makes a complete, synced RDB of other data the whole AOF, or removes it.
    pub fn replace_aof(&mut self, temporary: &str) -> io::Result<()> {
        self.epoch += 1;
        self.begin_rewrite().and_then(|()| self.commit_rewrite(temporary, BaseFormat::Rdb))
    }

    /// Ends a rewrite that was asked for with the AOF off, and leaves it off. No snapshot may have been
    /// taken since the rewrite began, because the AOF will count as the newer.
    pub fn commit_rewrite_and_stop(&mut self, temporary: &str, format: BaseFormat) -> io::Result<()> {
        self.commit_base(temporary, format, false).and(self.stop_aof())
    }

    pub(crate) fn commit_base(
        &mut self,
        temporary: &str,
        format: BaseFormat,
        by_command: bool,
    ) -> io::Result<()> {
        let outcome = match self.rewrite {
            Some(rewrite) => self.install_base(rewrite, temporary, format, by_command),
            None => Err(io::Error::other("the rewrite was given up")),
        };
        if outcome.is_err() {
            discard(&self.disk, temporary);
            self.abort_rewrite();
        }
        outcome
    }

    fn install_base(
        &mut self,
        rewrite: Rewrite,
        temporary: &str,
        format: BaseFormat,
        by_command: bool,
    ) -> io::Result<()> {
        let base_bytes = self.disk.open(temporary)?.stat()?.size_bytes;
        let mut fresh_file = None;
        let mut manifest = self.manifest.clone();
        let increment = match rewrite {
            Rewrite::Rotated => manifest.increments.pop().expect("a rotation lists an increment"),
            Rewrite::First => self.adopt_first_increment(by_command)?,
            Rewrite::Replacing { .. } => {
                let part = self.next_increment();
                fresh_file = Some(self.disk.create(&self.names.in_aof_dir(&part.name))?);
                part
            }
        };
        let base = self.names.base(manifest.base.as_ref().map_or(1, |base| base.seq + 1), format);
        let base_path = self.names.in_aof_dir(&base.name);
        manifest.history.extend(manifest.base.replace(base));
        manifest.history.extend(mem::replace(&mut manifest.increments, vec![increment]));
        self.disk.rename(temporary, &base_path)?;
        self.put_manifest(manifest).inspect_err(|_| discard(&self.disk, &base_path))?;

        // From here on a restart may read the new manifest, so there is no way back.
        self.rewrite = None;
        self.epoch += u64::from(rewrite != Rewrite::Rotated);
        self.notes.get_or_insert_default().set_stopped(None);
        let tail = self.tail.as_mut().expect("a rewrite has an increment");
        if let Some(file) = fresh_file {
            *tail = Increment::new(file, 0, tail.synced());
        }
        (self.closed_bytes, self.base_bytes) = (base_bytes, base_bytes + tail.size_bytes);
        self.disk.sync_dir(&self.names.aof_dir).inspect_err(|error| tail.poison(error))?;
        match rewrite {
            Rewrite::Replacing { covered_bytes, covered_offset } => {
                tail.skip_to(covered_offset);
                self.backlog.drain(..covered_bytes);
                self.retry();
            }
            // The new manifest has ended the stop in the notes on disk; this only tidies them.
            Rewrite::First => drop(self.write_notes()),
            Rewrite::Rotated => {}
        }
        self.delete_history();
        Ok(())
    }

    /// Gives the temporary increment its lasting name, and prepares the notes for the new manifest.
    fn adopt_first_increment(&mut self, by_command: bool) -> io::Result<Part> {
        self.retry();
        if !self.backlog.is_empty() {
            let fault = self.status().fault;
            return Err(io::Error::other(fault.as_ref().map_or("", |fault| fault.message())));
        }
        self.sync()?;
        let in_place = Fingerprint::at(&self.disk, &self.names.snapshot)?;
        let notes = self.notes.get_or_insert_default();
        notes.stopped.get_or_insert(End::default());
        notes.enabled_live = by_command;
        if let (Some(fingerprint), None) = (in_place, notes.known(in_place)) {
            // A snapshot that we did not write wins over a stopped AOF, and must go on doing so.
            notes.snapshots = vec![KnownSnapshot { fingerprint, after_stop: true }];
        }
        notes.write(&self.disk, &self.names)?;
        let part = self.next_increment();
        self.disk.rename(&self.names.temporary_increment(), &self.names.in_aof_dir(&part.name))?;
        Ok(part)
    }

    pub(crate) fn prepare_aof_dir(&mut self) -> io::Result<()> {
        if let Some(unix_seconds) = self.unloaded_since {
            self.set_aof_aside(unix_seconds)?;
        }
        self.disk.create_dir(&self.names.aof_dir)?;
        self.disk.sync_dir("")
    }

    /// Lists a new, empty increment and makes it the tail. The log must be durable up to here.
    pub(crate) fn add_increment(&mut self) -> io::Result<()> {
        let mut manifest = self.manifest.clone();
        // A rewrite that keeps failing on an idle server must not grow the manifest for ever.
        let is_in_place = |part: &Part| self.disk.open(&self.names.in_aof_dir(&part.name)).is_ok();
        if self.tail.as_ref().is_some_and(|tail| tail.size_bytes == 0)
            && manifest.increments.last().is_some_and(is_in_place)
        {
            return Ok(());
        }
        let part = self.next_increment();
        let file = self.disk.create(&self.names.in_aof_dir(&part.name))?;
        manifest.increments.push(part);
        self.put_manifest(manifest)?;
        self.closed_bytes += self.tail.as_ref().map_or(0, |tail| tail.size_bytes);
        let tail = self.tail.insert(Increment::new(file, 0, self.accepted));
        self.disk.sync_dir(&self.names.aof_dir).inspect_err(|error| tail.poison(error))
    }

    fn next_increment(&self) -> Part {
        self.names.increment(self.manifest.increments.last().map_or(1, |last| last.seq + 1))
    }

    /// After an error the old manifest is still in place. After success the caller syncs the directory.
    pub(crate) fn put_manifest(&mut self, manifest: Manifest) -> io::Result<()> {
        self.disk.sync_dir(&self.names.aof_dir)?;
        replace_file(&self.disk, &self.names.manifest(), |out| {
            out.write_all(manifest.to_string().as_bytes())
        })?;
        self.manifest = manifest;
        Ok(())
    }

    /// The manifest that calls these files history must be durable. Whatever fails here is tried again
    /// after the next rewrite or start.
    pub(crate) fn delete_history(&mut self) {
        let mut manifest = self.manifest.clone();
        manifest
            .history
            .retain(|part| if_present(self.disk.remove(&self.names.in_aof_dir(&part.name))).is_err());
        if manifest != self.manifest {
            let _ = self.put_manifest(manifest).and_then(|()| self.disk.sync_dir(&self.names.aof_dir));
        }
    }
}
