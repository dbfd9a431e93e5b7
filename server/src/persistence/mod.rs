//! Joins the data directory to the server: loading, the AOF, snapshots and rewrites, and their commands.
//!
//! The main thread only decides. Files are written by the disk thread and by one forked child at a time,
//! which report back with an [`Event`]. Forks and changes to the AOF's state happen between requests, in
//! [`Server::persist`], so that no transaction is split between two files.

mod adopt;
mod aof;
mod child;
mod commands;
mod disk_thread;
mod due;
mod files;
mod foreground;
mod fork;
mod image;
mod info;
mod jobs;
mod load;
mod paced_file;
mod replay;
mod schedule;
mod space;
mod sync;
mod wait;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mio::Waker;
use pcache_commands::{Error, Result};
use pcache_config::Config;
use pcache_storage::{LogStatus, Names, OsDisk, OsFile, Pinned};

use crate::memory::ChildPages;
use crate::server::Server;
use aof::{Aof, AofState};
use disk_thread::DiskThread;
use jobs::{Job, Kind};
use schedule::History;

pub use commands::commands;
pub use foreground::FlushReply;
pub use info::info;
pub use jobs::Cancel;
pub use paced_file::write as write_paced;
pub use replay::{has_place_in_log, is_beyond_us};

pub const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");

pub struct Persistence {
    disk: DiskThread,
    aof: Aof,
    job: Option<Job>,
    saves: History,
    rewrites: History,
    /// Tells the latest background rewrite from earlier ones.
    rewrite_serial: u64,
    /// The store's count of changes at the moment that the snapshot on disk shows.
    saved_changes: u64,
    last_save_unix_seconds: i64,
    /// The settings `dir` and `dbfilename` as the store has them.
    dir: PathBuf,
    snapshot_name: String,
    loading: Option<load::Progress>,
    last_load: load::Tally,
    durability_waits: Vec<wait::Waiter>,
    disk_space: space::Gauge,
    pins: files::Pins,
    syncs: sync::Syncs,
}

/// Clients are named by their serial, since they may have gone by the time an event arrives.
enum Event {
    Log {
        status: LogStatus,
        used: Vec<Vec<u8>>,
    },
    ChildExited {
        pid: u32,
    },
    /// The disk thread could not begin the rewrite with this serial.
    RewriteRefused {
        serial: u64,
        error: io::Error,
    },
    /// The job's file is in place, or has been removed.
    Committed {
        kind: Kind,
        outcome: io::Result<()>,
    },
    FlushSaved {
        client: Option<u64>,
        kind: Kind,
        outcome: io::Result<()>,
    },
    Pinned {
        client: u64,
        outcome: io::Result<Pinned<OsFile>>,
    },
    PinnedRead {
        client: u64,
        outcome: io::Result<Vec<u8>>,
    },
    Warning(String),
}

impl Persistence {
    pub fn new(config: &Config, waker: Arc<Waker>, now_ms: i64) -> Self {
        Self {
            disk: DiskThread::new(waker),
            aof: Aof::default(),
            job: None,
            saves: History::default(),
            rewrites: History::default(),
            rewrite_serial: 0,
            saved_changes: 0,
            last_save_unix_seconds: now_ms / 1000,
            dir: config.dir.clone(),
            snapshot_name: config.dbfilename.clone(),
            loading: None,
            last_load: load::Tally::default(),
            durability_waits: Vec::new(),
            disk_space: space::Gauge::default(),
            pins: files::Pins::default(),
            syncs: sync::Syncs::default(),
        }
    }

    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    /// For CONFIG RESETSTAT.
    pub fn reset_counters(&mut self) {
        (self.saves.started, self.rewrites.started, self.aof.delayed_fsyncs) = (0, 0, 0);
        self.rewrites.consecutive_failures = 0;
    }

    #[inline]
    fn child(&self) -> Option<&fork::Child> {
        self.job.as_ref()?.child.as_ref()
    }

    #[inline]
    pub fn has_child(&self) -> bool {
        self.child().is_some()
    }

    pub fn child_pid(&self) -> Option<u32> {
        self.child().map(fork::Child::pid)
    }

    pub fn child_pages(&self) -> Option<ChildPages> {
        let board = self.child()?.board();
        Some(ChildPages {
            private_bytes: board.cow_bytes.load(Relaxed),
            measured_ms: board.cow_measured_ms.load(Relaxed),
        })
    }
}

impl Server {
    /// Call once a turn, between requests and before replies are sent.
    pub fn persist(&mut self) {
        if self.is_stopping {
            return;
        }
        self.hand_on_log();
        self.take_disk_events();
        self.follow_settings();
        self.follow_child();
        self.start_due_job();
        self.follow_sync_policy();
        self.release_replies();
        self.answer_durability_waits();
    }

    /// Call `hz` times a second.
    pub fn tick_persistence(&mut self) {
        self.count_delayed_fsync();
        self.drop_abandoned_pins();
        self.persistence.measure_disk_space(self.clock.now);
    }

    fn take_disk_events(&mut self) {
        while let Ok(event) = self.persistence.disk.events.try_recv() {
            match event {
                Event::Log { status, used } => self.note_log_status(status, used),
                Event::ChildExited { pid } if self.is_child(pid) => self.reap_child(),
                Event::RewriteRefused { serial, error }
                    if serial == self.persistence.rewrite_serial
                        && self.is_rewriting()
                        && self.persistence.has_child() =>
                {
                    self.cancel_child(Cancel::Failed(error))
                }
                Event::RewriteRefused { error, .. } => warning!("An AOF rewrite could not begin: {error}"),
                Event::ChildExited { .. } => {}
                Event::Committed { kind, outcome } => {
                    self.note_commit(kind);
                    self.end_job(outcome);
                }
                Event::FlushSaved { client, kind, outcome } => self.end_flush_save(client, kind, outcome),
                Event::Pinned { client, outcome } => self.answer_open(client, outcome),
                Event::PinnedRead { client, outcome } => self.answer_read(client, outcome),
                Event::Warning(text) => warning!("{text}"),
            }
        }
    }

    fn follow_settings(&mut self) {
        if !self.config.appendonly && self.persistence.aof.state != AofState::Off {
            self.turn_aof_off();
        }
        self.follow_sync_policy();
        self.follow_snapshot_name();
    }

    fn follow_snapshot_name(&mut self) {
        if self.persistence.snapshot_name != self.config.dbfilename {
            let name = self.config.dbfilename.clone();
            self.persistence.snapshot_name.clone_from(&name);
            self.persistence.disk.tell(|store| store.set_snapshot_name(name));
        }
    }

    /// Takes over the directory that `CONFIG SET dir` names, and lets go of the old one.
    pub fn follow_data_dir(&mut self) -> std::result::Result<(), String> {
        let (persistence, config) = (&mut self.persistence, &self.config);
        if persistence.dir == config.dir {
            return Ok(());
        }
        if config.appendonly || persistence.aof.state != AofState::Off {
            return Err("turn appendonly off first".to_owned());
        }
        if persistence.job.is_some() || persistence.is_loading() {
            return Err("a save, a rewrite or a load is running".to_owned());
        }
        let disk = OsDisk::claim(&config.dir).map_err(|error| error.to_string())?;
        let (names, now) = (names(config), self.clock.now_ms / 1000);
        persistence.disk.tell(move |store| store.move_to(disk, names, now));
        persistence.dir.clone_from(&config.dir);
        Ok(())
    }

    /// Whether writes may run, as far as the disk is concerned.
    #[inline]
    pub fn check_disk_health(&self) -> Result {
        if let Some(fault) = self.persistence.aof.fault() {
            return Err(format!("MISCONF Errors writing to the AOF file: {}", fault.message()).into());
        }
        match &self.persistence.saves.last_error {
            Some(cause) if self.config.stop_writes_on_bgsave_error && !self.config.save.is_empty() => {
                Err(Error::from(format!(
                    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. \
                 Writes are refused until a save succeeds (stop-writes-on-bgsave-error option). Cause: {cause}"
                )))
            }
            _ => Ok(()),
        }
    }
}

fn names(config: &Config) -> Names {
    let Config { dbfilename, appenddirname, appendfilename, .. } = config;
    Names { snapshot: dbfilename.clone(), aof_dir: appenddirname.clone(), aof: appendfilename.clone() }
}
