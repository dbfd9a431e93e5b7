//! Restores into a server's data directory, in two steps that can each be repeated after an interruption.
//!
//! [`Target::stage`] fetches and checks the source, loads it in a scratch server and saves it as one snapshot,
//! all inside `restore-NAME/`; the real server may run meanwhile. [`Target::swap`] needs it stopped: it moves
//! the old snapshot and AOF to `restore-NAME/previous/` and the new snapshot into place, so that no AOF is left
//! to shadow it.

mod fetch;
mod parts;
mod replay;

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use replay::Replay;

use crate::progress::Reported;
use crate::{Error, Progress, Reason, Repository, Result, scan};

const WORK_PREFIX: &str = "restore-";
const SCRATCH: &str = "scratch";
const STAGED_RDB: &str = "staged.rdb";
const STAGED_RECORD: &str = "staged.json";
const PREVIOUS: &str = "previous";
const DONE: &str = "done";

#[derive(Clone, Debug)]
pub enum Source {
    /// By id or name; `None` is the latest.
    Backup { name: Option<String>, rdb_only: bool },
    /// Every write up to and including this second, from the archive.
    Time(Timestamp),
    /// Every write that was archived.
    EndOfArchive,
    /// From the directory's own AOF if the flush is still in it, and otherwise from the archive.
    BeforeLastFlush,
    /// The path in the store of an RDB, a single-file AOF, or an AOF directory or its manifest.
    Files(String),
}

/// A data directory, the names its server uses there, and the name of one restore into it.
#[derive(Clone, Debug)]
pub struct Target {
    pub dir: PathBuf,
    pub dbfilename: String,
    pub appenddirname: String,
    pub appendfilename: String,
    pub name: String,
}

/// What is ready to be put in place.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Staged {
    /// Where the data came from, in words.
    pub source: String,
    pub keys: u64,
    /// Of those, the ones that may have expired by the time the server starts.
    pub expiring_keys: u64,
    pub warnings: Vec<String>,
}

impl Target {
    /// Whether the directory holds data that this restore has not put there.
    pub fn has_other_data(&self) -> bool {
        !self.previous().exists()
            && self.data_names().iter().any(|name| {
                let path = self.dir.join(name);
                // A server that never saved leaves an empty AOF directory.
                fs::read_dir(&path).map_or(path.exists(), |mut entries| entries.next().is_some())
            })
    }

    /// Where [`Self::swap`] puts the old files.
    pub fn previous(&self) -> PathBuf {
        self.work().join(PREVIOUS)
    }

    pub fn stage(
        &self,
        repository: Option<&Repository>,
        source: &Source,
        replay: &Replay,
        progress: &dyn Progress,
    ) -> Result<Staged> {
        self.check_names()?;
        let work = self.work();
        if work.join(DONE).exists() {
            return Err(Reason::AlreadyRestored.because(format!(
                "a restore named {} has already been applied here; give this one another name",
                self.name
            )));
        }
        if self.previous().exists() {
            // The swap was interrupted, and only needs finishing.
            return self.staged();
        }
        remove_folder(&work)?;
        self.remove_abandoned_scratch()?;
        let outcome = self.prepare(repository, source, replay, progress);
        remove_folder(&if outcome.is_ok() { work.join(SCRATCH) } else { work })?;
        outcome
    }

    pub fn swap(&self) -> Result<Staged> {
        self.check_names()?;
        let (work, staged) = (self.work(), self.staged()?);
        if work.join(DONE).exists() {
            return Ok(staged);
        }
        let _lock = self.lock()?;
        let swap = || {
            if work.join(STAGED_RDB).exists() {
                self.set_aside()?;
                fs::rename(work.join(STAGED_RDB), self.dir.join(&self.dbfilename))?;
                sync(&self.dir)?;
            }
            self.mark_done()
        };
        swap().map_err(|error| {
            Error::from(error).at(format!("replacing the files in {}", self.dir.display()))
        })?;
        Ok(staged)
    }

    /// For a replica of the restored server: sets its data aside, so that it cannot pass for newer. It also
    /// remembers the name, since it may be the primary when the same restore is asked for again.
    pub fn empty(&self) -> Result<()> {
        self.check_names()?;
        let _lock = self.lock()?;
        self.set_aside()
            .and_then(|()| self.mark_done())
            .map_err(|error| Error::from(error).at(self.dir.display()))
    }

    /// Fails if a pcache-server is using the directory, and keeps one from starting while the result is held.
    pub fn lock(&self) -> Result<File> {
        let dir = File::open(&self.dir).map_err(|error| Error::from(error).at(self.dir.display()))?;
        match dir.try_lock() {
            Err(TryLockError::WouldBlock) => Err(Reason::DirectoryInUse
                .because(format!("a server is using {}; stop it first", self.dir.display()))),
            // Some network file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(dir),
        }
    }

    fn prepare(
        &self,
        repository: Option<&Repository>,
        source: &Source,
        replay: &Replay,
        progress: &dyn Progress,
    ) -> Result<Staged> {
        let work = self.work();
        let mut parts = parts::Parts::create(work.join(SCRATCH), progress)?;
        let source = fetch::fetch(repository, source, self, &mut parts)?;
        let snapshot = replay.run(&parts)?;

        let file = File::open(&snapshot)?;
        progress.begin("checking the result", Some(file.metadata()?.len()));
        let summary = scan::snapshot(Reported(&file, progress))?;
        // Root restores for another user. Anyone else may not give files away, and need not.
        if rustix::process::geteuid().is_root() {
            let dir = fs::metadata(&self.dir)?;
            std::os::unix::fs::fchown(&file, Some(dir.uid()), Some(dir.gid()))?;
        }
        file.sync_all()?;
        fs::rename(snapshot, work.join(STAGED_RDB))?;

        let expiring_keys = summary.databases.values().map(|database| database.expiring).sum();
        let staged = Staged { source, keys: summary.keys(), expiring_keys, warnings: parts.warnings };
        let mut record = File::create(work.join(STAGED_RECORD))?;
        record.write_all(&serde_json::to_vec_pretty(&staged).expect("records are plain data"))?;
        record.sync_all()?;
        sync(&work)?;
        sync(&self.dir)?;
        Ok(staged)
    }

    /// A restore that was killed while staging leaves as much as it had fetched.
    fn remove_abandoned_scratch(&self) -> Result<()> {
        let entries = fs::read_dir(&self.dir).into_iter().flatten().flatten();
        let mut restores =
            entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(WORK_PREFIX));
        restores.try_for_each(|restore| remove_folder(&restore.path().join(SCRATCH)))
    }

    fn staged(&self) -> Result<Staged> {
        let work = self.work();
        let record =
            fs::read(work.join(STAGED_RECORD)).ok().and_then(|json| serde_json::from_slice(&json).ok());
        // Without the snapshot, the record is true only if a swap has taken it.
        let record = record.filter(|_| work.join(STAGED_RDB).exists() || self.previous().exists());
        record.ok_or_else(|| Reason::NotFound.because(format!("nothing is staged in {}", work.display())))
    }

    fn set_aside(&self) -> std::io::Result<()> {
        let previous = self.previous();
        fs::create_dir_all(&previous)?;
        sync(&self.work())?;
        for name in self.data_names().into_iter().filter(|name| self.dir.join(name).exists()) {
            // The name is taken if a server ran after an interrupted swap.
            let mut places =
                std::iter::once(name.to_owned()).chain((1..).map(|copy| format!("{name}.{copy}")));
            let free = places.find(|place| !previous.join(place).exists()).expect("numbers do not run out");
            fs::rename(self.dir.join(name), previous.join(free))?;
        }
        sync(&previous)?;
        sync(&self.dir)
    }

    fn mark_done(&self) -> std::io::Result<()> {
        File::create(self.work().join(DONE))?;
        sync(&self.work())
    }

    fn check_names(&self) -> Result<()> {
        let is_plain =
            |name: &str| !matches!(name, "" | "." | "..") && !name.contains('/') && name.len() <= 240;
        match self.data_names().into_iter().chain([self.name.as_str()]).find(|name| !is_plain(name)) {
            Some(name) => {
                Err(Reason::InvalidSettings.because(format!("'{name}' cannot be the name of a file")))
            }
            None => Ok(()),
        }
    }

    fn data_names(&self) -> [&str; 3] {
        [&self.dbfilename, &self.appenddirname, &self.appendfilename]
    }

    fn work(&self) -> PathBuf {
        self.dir.join(format!("{WORK_PREFIX}{}", self.name))
    }
}

fn sync(folder: &Path) -> std::io::Result<()> {
    File::open(folder)?.sync_all()
}

fn remove_folder(folder: &Path) -> Result<()> {
    if folder.exists() {
        fs::remove_dir_all(folder).map_err(|error| Error::from(error).at(folder.display()))?;
    }
    Ok(())
}
