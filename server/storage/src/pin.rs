//! Consistent sets of files for a backup. A pinned file is held open, so it stays readable after a
//! rewrite or a save has unlinked it. The set is consistent at the listed sizes; the last increment
//! can be followed beyond its size, for continuous archiving.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pcache_formats::manifest::Manifest;

use crate::disk::{Disk, DiskFile, read_range};
use crate::increment::Fault;
use crate::notes::Fingerprint;
use crate::store::Store;

pub struct Pinned<F> {
    files: Vec<(String, u64, Content<F>)>,
    /// For a snapshot that this process saved, the number of keys it was given.
    pub keys: Option<u64>,
    /// While this stays the same, each increment begins exactly where the one before it ended.
    pub epoch: u64,
}

enum Content<F> {
    File(F),
    /// With its present size.
    Growing(F, Arc<AtomicU64>),
    Text(String),
}

impl<F: DiskFile> Pinned<F> {
    /// Names and sizes. An AOF's manifest comes last.
    pub fn files(&self) -> impl ExactSizeIterator<Item = (&str, u64)> {
        self.files.iter().map(|(name, size_bytes, _)| (name.as_str(), *size_bytes))
    }

    /// Up to `count` bytes; fewer only at the end, which is always a command boundary.
    pub fn read(&self, name: &str, offset: u64, count: usize) -> io::Result<Vec<u8>> {
        let Some((_, size_bytes, content)) = self.files.iter().find(|(pinned, ..)| pinned == name) else {
            return Err(io::Error::new(io::ErrorKind::NotFound, "no such pinned file"));
        };
        let size_bytes = match content {
            Content::Growing(_, size_bytes) => size_bytes.load(Ordering::Acquire),
            _ => *size_bytes,
        };
        let offset = offset.min(size_bytes);
        let count = (size_bytes - offset).min(count as u64) as usize;
        let bytes = match content {
            Content::File(file) | Content::Growing(file, _) => read_range(file, offset, count)?,
            Content::Text(text) => text.as_bytes()[offset as usize..][..count].to_vec(),
        };
        if bytes.len() < count { Err(io::Error::other(format!("{name} has shrunk"))) } else { Ok(bytes) }
    }
}

impl<D: Disk> Store<D> {
    pub fn pin_snapshot(&self) -> io::Result<Pinned<D::File>> {
        let file = self.disk.open(&self.names.snapshot)?;
        let fingerprint = Fingerprint::of(&file)?;
        let keys = self.last_saved.filter(|(saved, _)| *saved == fingerprint).map(|(_, keys)| keys);
        let size_bytes = file.stat()?.size_bytes;
        Ok(Pinned {
            files: vec![(self.names.snapshot.clone(), size_bytes, Content::File(file))],
            keys,
            epoch: self.epoch,
        })
    }

    /// Covers everything that is written, and ends on a command boundary.
    pub fn pin_aof(&self) -> io::Result<Pinned<D::File>> {
        let status = self.status();
        let Some(tail) = self.tail.as_ref().filter(|_| status.established) else {
            return Err(io::Error::other("the AOF is off, or its first rewrite has not finished"));
        };
        if let Some(Fault::Sync(message)) = status.fault {
            return Err(io::Error::other(format!(
                "the AOF cannot be trusted until it is rewritten: {message}"
            )));
        }
        let manifest = Manifest { history: Vec::new(), ..self.manifest.clone() };
        let mut files = Vec::new();
        for part in manifest.parts() {
            let file = self.disk.open(&self.names.in_aof_dir(&part.name))?;
            files.push(if Some(part) == manifest.increments.last() {
                (part.name.clone(), tail.size_bytes, Content::Growing(file, Arc::clone(&tail.readable_bytes)))
            } else {
                (part.name.clone(), file.stat()?.size_bytes, Content::File(file))
            });
        }
        let text = manifest.to_string();
        files.push((self.names.manifest_name(), text.len() as u64, Content::Text(text)));
        Ok(Pinned { files, keys: None, epoch: self.epoch })
    }
}
