//! Takes one backup: a fresh snapshot and the AOF, copied over the server's port, read back and checked.
//!
//! Trouble with the server's own files becomes a warning, and the snapshot is then streamed from its memory.
//! Trouble with the store, or with the stored copy, fails the backup.

use std::io::Read;
use std::time::Duration;

use jiff::Timestamp;

use crate::catalog::{self, AOF_DIR, Backup};
use crate::progress::Reported;
use crate::repository::{StoredFile, new_id};
use crate::server::{Connection, Info, Pinned, SnapshotStream, Standing};
use crate::{Error, Progress, Reason, Repository, Result, Server, scan};

const RDB: &str = "dump.rdb";
const DISK_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Default)]
pub struct BackupOptions {
    /// A second way to ask for the backup, besides its id.
    pub name: Option<String>,
    pub owner: String,
    /// Leaves the AOF out even if the server has one.
    pub rdb_only: bool,
    /// Is copied instead of the server if it is up to date, to spare that one the fork.
    pub replica: Option<Server>,
}

impl Repository {
    pub fn back_up(
        &self,
        server: &Server,
        options: &BackupOptions,
        progress: &dyn Progress,
    ) -> Result<Backup> {
        let started_at = Timestamp::now();
        let replica =
            options.replica.as_ref().filter(|replica| replica.catches_up_with(server).unwrap_or(false));
        let server = replica.unwrap_or(server);
        progress.begin(&format!("checking {server}"), None);
        let mut connection = server.connect()?;
        let health = connection.wait_until(|info| info.is("loading", "0"))?;
        let mut warnings = problems(&health);
        if connection.standing()? == Standing::WithoutQuorum {
            warnings.push("the server has no quorum, so another instance may hold newer writes".to_owned());
        }
        let id = new_id(started_at);
        // This also finds a store that refuses us before the server has paid for a fork.
        self.claim(&id, &options.owner, started_at)?;
        let mut copier =
            Copier { repository: self, server, folder: catalog::folder(&id), progress, warnings };
        let outcome = copier.snapshot(connection, &health).and_then(|(rdb, keys)| {
            let aof =
                if health.is("aof_enabled", "1") && !options.rdb_only { copier.aof()? } else { Vec::new() };
            let BackupOptions { name, owner, .. } = options.clone();
            let (id, completed_at, warnings) = (id.clone(), Timestamp::now(), copier.warnings);
            let backup = Backup { id, name, owner, started_at, completed_at, keys, warnings, rdb, aof };
            self.publish(&backup).map(|()| backup)
        });
        // On a volume this frees the room for the next attempt. If it fails, a later prune removes the rest.
        if outcome.as_ref().is_err_and(|error| self.store.is_local() || error.reason != Reason::StoreFailed) {
            let _ = self.remove(&id);
        }
        outcome
    }
}

fn problems(health: &Info) -> Vec<String> {
    let checks = [
        ("rdb_last_bgsave_status", "the server's last save had failed"),
        ("aof_last_write_status", "the server cannot write its AOF"),
        ("aof_last_bgrewrite_status", "the server's last AOF rewrite had failed"),
    ];
    checks
        .iter()
        .filter(|(field, _)| health.is(field, "err"))
        .map(|&(_, problem)| problem.to_owned())
        .collect()
}

/// A stored copy that matches its checksum and does not parse was already damaged on the server's disk.
fn is_the_servers_fault(error: &Error) -> bool {
    matches!(error.reason, Reason::ServerFailed | Reason::Damaged)
}

struct Copier<'a> {
    repository: &'a Repository,
    server: &'a Server,
    folder: String,
    progress: &'a dyn Progress,
    warnings: Vec<String>,
}

impl Copier<'_> {
    /// Returns the stored snapshot and its number of keys.
    fn snapshot(&mut self, mut connection: Connection, health: &Info) -> Result<(StoredFile, u64)> {
        // A server with no persistence would load a saved snapshot at its next start, however stale.
        let persists = health.is("aof_enabled", "1") || connection.setting("save")?.as_deref() != Some("");
        // Redis and Valkey cannot hand over their files.
        let offers_files =
            !connection.ask(&["PCACHE.FILES", "CLOSE"])?.is_err_and(|refusal| refusal.contains("unknown"));
        if persists && offers_files {
            match self.saved_snapshot(connection) {
                Err(error) if is_the_servers_fault(&error) => {
                    self.warnings.push(format!("the snapshot was streamed from memory, because {error}"));
                }
                outcome => return outcome,
            }
        }
        self.streamed_snapshot()
    }

    fn saved_snapshot(&self, mut connection: Connection) -> Result<(StoredFile, u64)> {
        self.progress.begin("saving a snapshot", None);
        self.require_responsive_disk()?;
        connection.save()?;
        let mut pinned = Pinned::open(connection, "RDB")?;
        let file = pinned.files.first().cloned();
        let file = file.ok_or_else(|| Reason::ServerFailed.because("the server offers no snapshot"))?;
        let stored = self.copy(RDB, file.size_bytes, pinned.reader(&file))?;
        let counted = pinned.keys;
        drop(pinned);
        match (self.check(&stored, |plain| scan::snapshot(plain))?.keys(), counted) {
            (keys, Some(counted)) if keys != counted => Err(Reason::KeyCountDiffers
                .because(format!("the stored snapshot has {keys} keys, but the server counted {counted}"))),
            (keys, _) => Ok((stored, keys)),
        }
    }

    /// A save on a stalled disk would never end, and would hold the one child that streaming needs.
    fn require_responsive_disk(&self) -> Result<()> {
        let mut connection = self.server.connect()?;
        connection.set_timeout(DISK_PATIENCE)?;
        // The reply waits for the disk. A refusal, as when there is no snapshot yet, serves as well.
        connection
            .ask(&["PCACHE.FILES", "OPEN", "RDB"])
            .map(drop)
            .map_err(|error| error.at("its disk stalls"))
    }

    fn streamed_snapshot(&self) -> Result<(StoredFile, u64)> {
        let mut connection = self.server.connect()?;
        let expected_bytes = connection.info("memory")?.number("used_memory")?;
        self.progress.begin("streaming a snapshot", None);
        let mut stream = Reported(SnapshotStream::start(connection)?, self.progress);
        let stored = self.repository.write_file(&self.folder, RDB, expected_bytes, &mut stream)?;
        drop(stream);
        let keys = self.check(&stored, |plain| scan::snapshot(plain))?.keys();
        Ok((stored, keys))
    }

    fn aof(&mut self) -> Result<Vec<StoredFile>> {
        match self.copy_aof() {
            Err(error) if is_the_servers_fault(&error) => {
                self.warnings.push(format!("the AOF was left out, because {error}"));
                self.repository.store.delete_folder(&format!("{}/{AOF_DIR}", self.folder))?;
                Ok(Vec::new())
            }
            outcome => outcome,
        }
    }

    fn copy_aof(&self) -> Result<Vec<StoredFile>> {
        let mut pinned = Pinned::open(self.server.connect()?, "AOF")?;
        // Fails unless every file that the manifest lists is pinned.
        pinned.aof()?;
        // A restore prefers the AOF, so it must not be behind the snapshot.
        if pinned.connection.info("persistence")?.is("aof_last_write_status", "err") {
            return Err(Reason::ServerFailed.because("it lacks writes that the disk has refused"));
        }
        let mut stored = Vec::new();
        for file in pinned.files.clone() {
            stored.push(self.copy(
                &format!("{AOF_DIR}/{}", file.name),
                file.size_bytes,
                pinned.reader(&file),
            )?);
        }
        drop(pinned);
        for file in &stored {
            if scan::is_manifest(file.plain_name()) {
                self.check(file, scan::manifest)?;
            } else {
                self.check(file, scan::whole_part)?;
            }
        }
        Ok(stored)
    }

    fn copy(&self, name: &str, size_bytes: u64, source: impl Read) -> Result<StoredFile> {
        self.progress.begin(&format!("copying {name}"), Some(size_bytes));
        self.repository.write_file(&self.folder, name, size_bytes, &mut Reported(source, self.progress))
    }

    fn check<T>(&self, file: &StoredFile, parse: impl FnOnce(&mut dyn Read) -> Result<T>) -> Result<T> {
        self.progress.begin(&format!("checking {}", file.name), Some(file.size_bytes));
        self.repository.read_file(&self.folder, file, self.progress, parse)
    }
}
