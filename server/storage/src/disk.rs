//! The few file operations that storage needs, and the helpers built from them.

use std::io::{self, Read, Write};
use std::time::SystemTime;

/// Paths are relative to the data directory, which is `""`. Errors name the file and the operation.
pub trait Disk {
    type File: DiskFile;

    /// Makes an empty file, or empties one that exists.
    fn create(&self, path: &str) -> io::Result<Self::File>;
    fn open(&self, path: &str) -> io::Result<Self::File>;
    fn open_for_writing(&self, path: &str) -> io::Result<Self::File>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, path: &str) -> io::Result<()>;
    /// Succeeds if the directory exists already.
    fn create_dir(&self, path: &str) -> io::Result<()>;
    fn list(&self, dir: &str) -> io::Result<Vec<String>>;
    /// Makes the creations, renames and removals in `dir` durable.
    fn sync_dir(&self, dir: &str) -> io::Result<()>;
}

pub trait DiskFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// After an error, any part of `bytes` may have been written.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Sets room aside without changing the size. Fails only for lack of space.
    fn reserve(&self, offset: u64, size_bytes: u64) -> io::Result<()>;
    fn truncate(&self, size_bytes: u64) -> io::Result<()>;
    /// After an error, what was written since the last sync may be lost, even if a later sync succeeds.
    fn sync(&self) -> io::Result<()>;
    fn stat(&self) -> io::Result<Stat>;
    fn set_modified(&self, time: SystemTime) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub size_bytes: u64,
    pub modified: SystemTime,
}

/// Reads or writes a file in order from a position.
pub(crate) struct Cursor<'a, F> {
    pub file: &'a F,
    pub offset: u64,
}

impl<F: DiskFile> Read for Cursor<'_, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read_at(buffer, self.offset)?;
        self.offset += read as u64;
        Ok(read)
    }
}

impl<F: DiskFile> Write for Cursor<'_, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write_at(bytes, self.offset)?;
        self.offset += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Turns "not found" into `None`.
pub(crate) fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub(crate) fn read_range(file: &impl DiskFile, offset: u64, max_bytes: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Cursor { file, offset }.take(max_bytes as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Creates and syncs a file, or leaves none.
pub(crate) fn write_file<D: Disk>(
    disk: &D,
    path: &str,
    fill: impl FnOnce(&mut Cursor<'_, D::File>) -> io::Result<()>,
) -> io::Result<()> {
    let file = disk.create(path)?;
    fill(&mut Cursor { file: &file, offset: 0 })
        .and_then(|()| file.sync())
        .inspect_err(|_| discard(disk, path))
}

/// Puts a complete new file at `path`. The caller syncs the directory.
pub(crate) fn replace_file<D: Disk>(
    disk: &D,
    path: &str,
    fill: impl FnOnce(&mut Cursor<'_, D::File>) -> io::Result<()>,
) -> io::Result<()> {
    let (dir, name) = split(path);
    let temporary = join(dir, &format!("temp-{name}"));
    write_file(disk, &temporary, fill)?;
    disk.rename(&temporary, path).inspect_err(|_| discard(disk, &temporary))
}

/// Removes a file that holds nothing of value. If that fails, the next start removes it.
pub(crate) fn discard(disk: &impl Disk, path: &str) {
    let _ = disk.remove(path);
}

/// `path` with a label and a time added, such that it names nothing yet.
pub(crate) fn unused_name(
    disk: &impl Disk,
    path: &str,
    label: &str,
    unix_seconds: i64,
) -> io::Result<String> {
    let (dir, name) = split(path);
    let taken = disk.list(dir)?;
    let mut candidate = format!("{name}.{label}-{unix_seconds}");
    let mut attempt = 1;
    while taken.contains(&candidate) {
        attempt += 1;
        candidate = format!("{name}.{label}-{unix_seconds}-{attempt}");
    }
    Ok(join(dir, &candidate))
}

pub(crate) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub(crate) fn join(dir: &str, name: &str) -> String {
    if dir.is_empty() { name.to_owned() } else { format!("{dir}/{name}") }
}
