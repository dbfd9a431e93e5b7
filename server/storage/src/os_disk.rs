//! [`Disk`] on a real directory, and the lock that keeps a second user out of it.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{FallocateFlags, fallocate};

use crate::disk::{Disk, DiskFile, Stat, is_full};

/// A server that was just killed holds the lock until the kernel has torn it down.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);
/// Freeing the blocks of a file larger than this takes long enough to delay the log.
const SLOW_TO_FREE_BYTES: u64 = 8 << 20;

pub struct OsDisk {
    root: PathBuf,
    _lock: Option<File>,
}

pub struct OsFile {
    file: File,
    path: PathBuf,
}

impl OsDisk {
    /// Takes the directory for a server: locks it until this is dropped, and proves it writable.
    pub fn claim(root: &Path) -> io::Result<Self> {
        let root = root.canonicalize().map_err(explain("use the directory", root))?;
        let disk = Self::locking(&root, &root)?;
        let probe = root.join("temp-write-probe");
        match File::create(&probe).and_then(|_| fs::remove_file(&probe)) {
            // A full disk must not keep the data from being loaded and read.
            Err(error) if !is_full(&error) => Err(explain("write in the directory", &root)(error)),
            _ => Ok(disk),
        }
    }

    /// Works in `root` while keeping servers out of `data_dir`.
    pub(crate) fn locking(root: &Path, data_dir: &Path) -> io::Result<Self> {
        let lock = File::open(data_dir).map_err(explain("use the directory", data_dir))?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            let error = match lock.try_lock() {
                Ok(()) => return Ok(Self { root: root.to_owned(), _lock: Some(lock) }),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(10));
                    continue;
                }
                Err(TryLockError::WouldBlock) => {
                    io::Error::new(ErrorKind::ResourceBusy, "it is in use by another server")
                }
                Err(TryLockError::Error(error)) => error,
            };
            return Err(explain("lock the directory", data_dir)(error));
        }
    }

    /// Works in `root` whether or not a server is using it: for reading only.
    pub fn unlocked(root: &Path) -> Self {
        Self { root: root.to_owned(), _lock: None }
    }

    fn open_with(&self, options: &fs::OpenOptions, action: &str, path: &str) -> io::Result<OsFile> {
        let path = self.root.join(path);
        let file = options.open(&path).map_err(explain(action, &path))?;
        Ok(OsFile { file, path })
    }
}

impl Disk for OsDisk {
    type File = OsFile;

    fn create(&self, path: &str) -> io::Result<OsFile> {
        self.open_with(File::options().read(true).write(true).create(true).truncate(true), "create", path)
    }

    fn open(&self, path: &str) -> io::Result<OsFile> {
        self.open_with(File::options().read(true), "open", path)
    }

    fn open_for_writing(&self, path: &str) -> io::Result<OsFile> {
        self.open_with(File::options().read(true).write(true), "open for writing", path)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let to = self.root.join(to);
        freeing_in_background(&to, || fs::rename(self.root.join(from), &to))
            .map_err(explain(&format!("rename {from} to"), &to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let path = self.root.join(path);
        freeing_in_background(&path, || fs::remove_file(&path)).map_err(explain("remove", &path))
    }

    fn create_dir(&self, path: &str) -> io::Result<()> {
        let path = self.root.join(path);
        match fs::create_dir(&path) {
            Err(_) if path.is_dir() => Ok(()),
            outcome => outcome.map_err(explain("create the directory", &path)),
        }
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let dir = self.root.join(dir);
        let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
        fs::read_dir(&dir).and_then(|entries| entries.map(name).collect()).map_err(explain("list", &dir))
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        let dir = self.root.join(dir);
        match File::open(&dir).and_then(|dir| dir.sync_all()) {
            // Some network file systems have no such operation, and need none.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            outcome => outcome.map_err(explain("sync the directory", &dir)),
        }
    }
}

impl DiskFile for OsFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset).map_err(explain("read", &self.path))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, offset).map_err(explain("write", &self.path))
    }

    fn reserve(&self, offset: u64, size_bytes: u64) -> io::Result<()> {
        match fallocate(&self.file, FallocateFlags::KEEP_SIZE, offset, size_bytes).map_err(io::Error::from) {
            Err(error) if is_full(&error) => Err(explain("extend", &self.path)(error)),
            _ => Ok(()),
        }
    }

    fn truncate(&self, size_bytes: u64) -> io::Result<()> {
        self.file.set_len(size_bytes).map_err(explain("truncate", &self.path))
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data().map_err(explain("fsync", &self.path))
    }

    fn stat(&self) -> io::Result<Stat> {
        let metadata = self.file.metadata().map_err(explain("examine", &self.path))?;
        Ok(Stat { size_bytes: metadata.len(), modified: metadata.modified()? })
    }

    fn set_modified(&self, time: SystemTime) -> io::Result<()> {
        self.file.set_modified(time).map_err(explain("set the time of", &self.path))
    }
}

/// Runs an operation that unlinks `path`. A file's blocks are freed by whoever closes it last, so a
/// large one is held open and closed on a thread of its own.
fn freeing_in_background(path: &Path, unlink: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let is_large = fs::metadata(path).is_ok_and(|metadata| metadata.len() > SLOW_TO_FREE_BYTES);
    let held = is_large.then(|| File::open(path));
    unlink()?;
    if let Some(Ok(file)) = held {
        // If no thread can be had, the closure and its file are dropped here.
        let _ = thread::Builder::new().name("close".into()).spawn(move || drop(file));
    }
    Ok(())
}

fn explain<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> io::Error + 'a {
    move |error| io::Error::new(error.kind(), format!("cannot {action} {}: {error}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_has_one_user_at_a_time() {
        let dir = tempfile::tempdir().unwrap();
        let first = OsDisk::claim(dir.path()).unwrap();
        assert_eq!(OsDisk::claim(dir.path()).err().unwrap().kind(), ErrorKind::ResourceBusy);
        drop(first);
        assert!(OsDisk::claim(dir.path()).unwrap().list("").unwrap().is_empty());
    }
}
