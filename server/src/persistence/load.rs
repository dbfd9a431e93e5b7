//! Loading the data, at start and for DEBUG. Clients are answered meanwhile, mostly with LOADING.

use std::fs::File;
use std::io::{self, Read, Write};
use std::mem;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use pcache_commands::access_clock;
use pcache_formats::aof::Batch;
use pcache_keyspace::Keyspace;
use pcache_snapshot::LoadOptions;
use pcache_storage::{Dataset, OsDisk, Settings, StartError, Startup};

use super::aof::AofState;
use super::names;
use super::replay::Replayer;
use crate::replication::{AUX_NAME, Recovered};
use crate::server::Server;

/// A load that is over sooner than this answers nobody with LOADING.
const SERVE_INTERVAL: Duration = Duration::from_millis(20);

pub struct Progress {
    pub started: Instant,
    pub started_unix_seconds: i64,
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    next_serve: Instant,
}

#[derive(Default)]
pub struct Tally {
    pub keys: u64,
    pub expired_keys: u64,
}

impl Server {
    /// Takes the data directory and loads it. Sets `is_stopping` if asked to stop before the end.
    pub fn load_data(&mut self) -> anyhow::Result<()> {
        let outcome = self.start_up();
        if self.is_stopping { Ok(()) } else { outcome }
    }

    fn start_up(&mut self) -> anyhow::Result<()> {
        let mut startup = self.survey(OsDisk::claim(&self.config.dir)?, self.config.appendonly)?;
        self.open_fence()?;
        notice!("{}", startup.explanation());
        if startup.aof_on() && !mem::replace(&mut self.config.appendonly, true) {
            warning!("The AOF stays on although the config says `appendonly no`; correct the config");
        }
        let store = self.while_loading(startup.size_bytes(), |server| {
            server.load_files(&mut startup)?;
            server.restore_position();
            let (format, now) = (server.base_format(), server.clock.now_ms / 1000);
            let write_base = |out: &mut dyn Write| {
                let image = server.image(Some(format));
                server
                    .without_keyspace(|server, keyspace| image.write(keyspace, &mut Attended { server, out }))
            };
            startup
                .finish(now, format, write_base, |change| warning!("{change}"))
                .context("cannot prepare the AOF")
        })?;
        self.persistence.aof.status = store.status();
        self.set_aof_state(if store.status().established { AofState::On } else { AofState::Off });
        self.persistence.saved_changes = self.store.effects.changes;
        self.persistence.disk.start(store);
        self.take_first_role();
        Ok(())
    }

    /// DEBUG RELOAD: replaces the data with the snapshot's.
    pub(super) fn reload_snapshot(&mut self) -> anyhow::Result<()> {
        let path = self.config.dir.join(&self.config.dbfilename);
        let mut file = File::open(&path).with_context(|| format!("cannot open {}", path.display()))?;
        self.replace_with_rdb(&mut file, false)
    }

    pub(super) fn replace_with_rdb(&mut self, file: &mut File, keep_expired: bool) -> anyhow::Result<()> {
        self.replace_data(file.metadata()?.len(), |server| {
            Loader::new(server).load_rdb(file, keep_expired).map(drop).map_err(|problem| anyhow!(problem))
        })
    }

    /// Replaces the data with what a restart would load.
    pub(super) fn reload_files(&mut self) -> anyhow::Result<()> {
        let mut startup = self.survey(OsDisk::unlocked(&self.config.dir), self.config.appendonly)?;
        self.replace_data(startup.size_bytes(), |server| server.load_files(&mut startup))
    }

    /// DEBUG LOADAOF: replaces the data with the AOF's.
    pub(super) fn reload_aof(&mut self) -> anyhow::Result<()> {
        self.hand_on_log();
        self.persistence.disk.wait_for(|_| ());
        self.take_disk_events();
        if self.persistence.aof.state == AofState::Starting || self.persistence.aof.fault().is_some() {
            bail!("the AOF is not complete");
        }
        let mut startup = self.survey(OsDisk::unlocked(&self.config.dir), true)?;
        if !startup.loads_aof() {
            bail!("there is no current AOF");
        }
        self.replace_data(startup.size_bytes(), |server| server.load_files(&mut startup))
    }

    /// If `load` fails, the old data is put back.
    fn replace_data(
        &mut self,
        size_bytes: u64,
        load: impl FnOnce(&mut Self) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let unsaved = self.unsaved_changes();
        self.store.effects.log.enabled = false;
        let old = mem::replace(&mut self.store.keyspace, Keyspace::new(self.config.databases));
        let old_libraries = mem::take(&mut self.scripting.libraries);
        let outcome = self.while_loading(size_bytes, load);
        if outcome.is_err() {
            (self.store.keyspace, self.scripting.libraries) = (old, old_libraries);
        }
        self.update_logging();
        self.persistence.saved_changes = self.store.effects.changes - unsaved;
        outcome
    }

    fn survey(&self, disk: OsDisk, appendonly: bool) -> anyhow::Result<Startup<OsDisk>> {
        let (has_save_points, aof_load_truncated) =
            (!self.config.save.is_empty(), self.config.aof_load_truncated);
        let settings = Settings { appendonly, has_save_points, aof_load_truncated };
        Startup::new(disk, names(&self.config), settings).map_err(|error| self.with_advice(error))
    }

    fn load_files(&mut self, startup: &mut Startup<OsDisk>) -> anyhow::Result<()> {
        let started = Instant::now();
        let outcome = startup.load(&mut Loader::new(self));
        outcome.map_err(|error| self.with_advice(error))?;
        if startup.size_bytes() > 0 {
            let (keys, seconds) = (self.store.keyspace.key_count(), started.elapsed().as_secs_f64());
            notice!("DB loaded from disk: {keys} keys in {seconds:.3} seconds");
        }
        Ok(())
    }

    fn with_advice(&self, error: StartError) -> anyhow::Error {
        let full = |path: &str| self.config.dir.join(path).display().to_string();
        let advice = match &error {
            StartError::Io(_) => return error.into(),
            StartError::Snapshot { path, .. } => format!("`pcache check-rdb {}` says more", full(path)),
            StartError::Aof { repairable, .. } => {
                let fix = |path| format!("Cut it there with `pcache check-aof --fix {}`", full(path));
                let remedy = repairable.as_deref().map_or("Restore a backup".to_owned(), fix);
                format!(
                    "{remedy}, or move {} away to start from the snapshot",
                    full(&self.config.appenddirname)
                )
            }
        };
        anyhow!("{error}. No file was changed. {advice}")
    }

    fn while_loading<T>(&mut self, total_bytes: u64, load: impl FnOnce(&mut Self) -> T) -> T {
        let (started, started_unix_seconds) = (Instant::now(), self.clock.now_ms / 1000);
        let next_serve = started + SERVE_INTERVAL;
        self.persistence.loading =
            Some(Progress { started, started_unix_seconds, total_bytes, loaded_bytes: 0, next_serve });
        self.persistence.last_load = Tally::default();
        self.replication.recovered = Recovered::default();
        let outcome = load(self);
        self.persistence.loading = None;
        self.clock.advance();
        outcome
    }

    /// Lends out the keyspace, so that the rest of the server can answer clients meanwhile.
    fn without_keyspace<T>(&mut self, work: impl FnOnce(&mut Self, &mut Keyspace) -> T) -> T {
        let mut keyspace = mem::replace(&mut self.store.keyspace, Keyspace::new(self.config.databases));
        let outcome = work(self, &mut keyspace);
        self.store.keyspace = keyspace;
        outcome
    }

    /// Counts progress, and now and then answers clients. Fails if the server is to stop.
    fn attend(&mut self, loaded_bytes: u64) -> io::Result<()> {
        let progress = self.persistence.loading.as_mut().expect("a load is running");
        progress.loaded_bytes = (progress.loaded_bytes + loaded_bytes).min(progress.total_bytes);
        let now = Instant::now();
        if now >= progress.next_serve {
            progress.next_serve = now + SERVE_INTERVAL;
            self.interrupt_to_serve();
            self.obey_signal();
        }
        if self.is_stopping { Err(io::Error::other("the server is stopping")) } else { Ok(()) }
    }
}

struct Loader<'a> {
    server: &'a mut Server,
    replayer: Replayer,
}

impl<'a> Loader<'a> {
    fn new(server: &'a mut Server) -> Self {
        Self { replayer: Replayer::new(server), server }
    }
}

impl Drop for Loader<'_> {
    fn drop(&mut self) {
        self.replayer.finish(self.server);
    }
}

impl Dataset for Loader<'_> {
    fn load_rdb(&mut self, source: &mut dyn Read, in_aof: bool) -> Result<u64, String> {
        let server = &mut *self.server;
        // Data that has a place in a replication history loses keys only as that history says.
        let mut head = Vec::new();
        source.take(64).read_to_end(&mut head).map_err(|error| error.to_string())?;
        let has_position = head.windows(AUX_NAME.len()).any(|window| window == AUX_NAME.as_bytes());
        let source = head.as_slice().chain(source);
        let options = LoadOptions {
            now_ms: server.clock.now_ms,
            keep_expired: in_aof || has_position,
            limits: pcache_commands::pack_limits(&server.config),
            verify_checksum: server.config.rdbchecksum,
            tracking: access_clock(&server.config, server.clock.now_ms).tracking,
            source_bytes: server.persistence.loading.as_ref().map_or(0, |progress| progress.total_bytes),
        };
        let mut counted = 0;
        let loaded = server.without_keyspace(|server, keyspace| {
            pcache_snapshot::load(source, keyspace, &options, |read| {
                server.attend(read - mem::replace(&mut counted, read))
            })
        });
        let loaded = loaded.map_err(|error| error.to_string())?;
        let libraries = server.scripting.add_libraries(&loaded.extras.function_libraries);
        libraries.map_err(|refusal| format!("a function library cannot be loaded: {refusal}"))?;
        loaded.warnings.iter().for_each(|text| warning!("{text}"));
        server.replication.recovered.note_snapshot(&loaded.extras.aux);
        server.persistence.last_load.keys += loaded.keys;
        server.persistence.last_load.expired_keys += loaded.expired_keys;
        Ok(loaded.end.size_bytes)
    }

    fn begin_commands(&mut self) {
        self.replayer.begin_file(self.server);
    }

    fn replay(&mut self, batch: &Batch<'_>) -> Result<(), String> {
        let size_bytes = self.replayer.run(self.server, batch)?;
        self.server.replication.recovered.note_batch(batch);
        self.server.attend(size_bytes).map_err(|error| error.to_string())
    }
}

/// A writer that answers clients between writes.
struct Attended<'a> {
    server: &'a mut Server,
    out: &'a mut dyn Write,
}

impl Write for Attended<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.server.attend(0)?;
        self.out.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
