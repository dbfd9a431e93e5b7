//! Loads the fetched parts in a scratch server and has it save them. That proves that they load, measures what
//! they need, and turns every kind of source into one snapshot, which loads whether AOF is on or off.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Signal, set_parent_process_death_signal};

use super::parts::Parts;
use crate::checksum::hex;
use crate::server::Connection;
use crate::{Error, Reason, Result, Server};

const HOST: &str = "127.0.0.1";
const CONFIG: &str = "scratch.conf";
const LOG: &str = "scratch.log";
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Debug)]
pub struct Replay {
    /// pcache-server, or another server that is started as redis-server is.
    pub program: PathBuf,
    /// The real server's setting of that name.
    pub databases: u32,
    /// The data is refused if it takes more than this.
    pub max_memory_bytes: Option<u64>,
}

impl Replay {
    /// Returns the path of the snapshot.
    pub(super) fn run(&self, parts: &Parts<'_>) -> Result<PathBuf> {
        parts.progress.begin("loading the data in a scratch server", None);
        let mut scratch = Scratch::start(self, &parts.dir)?;
        let mut connection = scratch.wait_until_loaded()?;
        let used_bytes = connection.info("memory")?.number("used_memory")?;
        if let Some(max_bytes) = self.max_memory_bytes.filter(|&max_bytes| used_bytes > max_bytes) {
            return Err(Reason::DoesNotFit.because(format!(
                "the data takes {} MiB of memory, and the server has {} MiB for data",
                used_bytes.div_ceil(1 << 20),
                max_bytes >> 20
            )));
        }
        parts.need_room(used_bytes.min(parts.size_bytes()?))?;
        parts.progress.begin("saving it as one snapshot", None);
        // A forked save keeps the server answering however long it takes, and copies nothing without writes.
        let saved = connection
            .call(&["BGSAVE"])
            .and_then(|_| connection.wait_until(|info| info.is("rdb_bgsave_in_progress", "0")));
        match saved {
            Ok(info) if info.is("rdb_last_bgsave_status", "ok") => Ok(parts.dir.join("dump.rdb")),
            _ => {
                Err(Reason::DiskFailed
                    .because(format!("the data could not be saved: {}", scratch.last_words())))
            }
        }
    }
}

/// Killed when dropped.
struct Scratch {
    process: Child,
    server: Server,
    log: PathBuf,
}

impl Scratch {
    fn start(replay: &Replay, dir: &Path) -> Result<Self> {
        let port = TcpListener::bind((HOST, 0))?.local_addr()?.port();
        let mut random = [0; 16];
        aws_lc_rs::rand::fill(&mut random).expect("the system has random numbers");
        let (password, databases) = (hex(&random), replay.databases);
        write!(
            File::options().write(true).create_new(true).mode(0o600).open(dir.join(CONFIG))?,
            "bind {HOST}\nport {port}\nrequirepass {password}\ndatabases {databases}\n\
             appendonly yes\nauto-aof-rewrite-percentage 0\nsave \"\"\n"
        )?;
        let log = File::create(dir.join(LOG))?;
        // A relative path would be looked for in the scratch directory.
        let program = match replay.program.components().count() {
            1 => replay.program.clone(),
            _ => std::path::absolute(&replay.program)?,
        };
        let process = ending_with_us(&program)
            .arg(CONFIG)
            .current_dir(dir)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .map_err(|error| {
                Reason::InvalidSettings.because(format!("cannot start {}: {error}", program.display()))
            })?;
        let server = Server {
            host: HOST.to_owned(),
            port,
            password: Some(password.into()),
            reserve_user: None,
            tls: None,
        };
        Ok(Self { process, server, log: dir.join(LOG) })
    }

    fn wait_until_loaded(&mut self) -> Result<Connection> {
        loop {
            if let Ok(mut connection) = self.server.connect()
                && connection.wait_until(|info| info.is("loading", "0")).is_ok()
            {
                return Ok(connection);
            }
            if let Some(status) = self.process.try_wait()? {
                return Err(self.failure(status.signal()));
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    fn failure(&self, signal: Option<i32>) -> Error {
        if signal == Some(Signal::KILL.as_raw()) {
            return Reason::DoesNotFit
                .because("the scratch server was killed while loading: it ran out of memory");
        }
        Reason::LoadFailed.because(format!("a server cannot load this data: {}", self.last_words()))
    }

    fn last_words(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(2)..].join(" / ")
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// A restore that is killed must not leave a server behind, holding all the data in memory.
#[allow(unsafe_code, reason = "only the child can ask for this signal")]
fn ending_with_us(program: &Path) -> Command {
    let mut command = Command::new(program);
    // SAFETY: between fork and exec, this makes one system call and neither allocates nor locks.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
    command
}
