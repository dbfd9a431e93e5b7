//! Lua scripts and functions: their commands, and what a running one may do to the server.
//!
//! A script runs as its client, with that client's user. Its commands are logged one by one, inside the unit
//! of the request that started it, so a replay applies all of its effects or none, and runs no Lua.

mod eval;
mod functions;
mod run;

use pcache_commands::args::keyword;
use pcache_commands::table::{Flags, Group, KeyFlags, KeySpec};
use pcache_commands::{Args, Error, Result};
use pcache_config::{Config, LogLevel};
use pcache_scripting::{Libraries, Memory, Refusal, Scripts};

use crate::client::ClientId;
use crate::commands::Fields;
use crate::dispatch::{Handler, Row, row};
use crate::server::Server;

/// However small `maxmemory` is, scripts may use this much.
const MIN_MEMORY_BYTES: usize = 32 << 20;

const MAY_WRITE: bool = false;
const READ_ONLY: bool = true;

pub fn commands() -> Vec<Row> {
    [eval::commands(), functions::commands()].concat()
}

pub struct Scripting {
    memory: Memory,
    scripts: Scripts,
    pub libraries: Libraries,
    running: Option<run::Running>,
}

impl Default for Scripting {
    fn default() -> Self {
        let memory = Memory::default();
        Self { scripts: Scripts::new(&memory), libraries: Libraries::default(), running: None, memory }
    }
}

impl Scripting {
    #[inline]
    pub fn is_running_for(&self, id: ClientId) -> bool {
        self.running.as_ref().is_some_and(|running| running.client == id)
    }

    /// What other clients are told while a script runs.
    #[inline]
    pub fn busy_error(&self) -> Option<Error> {
        self.running.as_ref().map(|running| running.kind.busy_error())
    }

    pub fn add_memory_info(&self, fields: &mut Fields) {
        fields.bytes("used_memory_lua", self.memory.used_bytes() as u64);
        fields.bytes("used_memory_vm_total", self.memory.used_bytes() as u64);
        fields.add("number_of_cached_scripts", self.scripts.count());
        fields.add("number_of_functions", self.libraries.function_count());
        fields.add("number_of_libraries", self.libraries.iter().len());
    }

    /// Nothing is evicted while a script runs, so what it takes must fit in the room above `maxmemory`.
    #[inline]
    fn limit_memory(&self, config: &Config) {
        self.memory.set_limit(match config.maxmemory {
            0 => Memory::MAX_LIMIT_BYTES,
            maxmemory => MIN_MEMORY_BYTES.max(maxmemory as usize / 4),
        });
    }
}

impl Server {
    /// Whether the running request comes from the AOF or the primary. It was accepted once, so no limit may refuse it.
    #[inline]
    fn is_replaying(&self, id: ClientId) -> bool {
        self.clients[id].connection.is_none() || self.replication.is_applying
    }
}

/// The row of a command that runs code. One whose name ends in `_ro` may only read.
fn runner(usage: &'static str, handler: Handler) -> Row {
    let (flag, keys) = match usage.contains("_ro ") {
        true => (Flags::READONLY, KeyFlags::READ),
        false => (Flags::MAY_REPLICATE, KeyFlags::READ_UPDATE),
    };
    let flags = flag | Flags::NOSCRIPT | Flags::STALE | Flags::SKIP_MONITOR | Flags::NO_MANDATORY_KEYS;
    row(Group::SCRIPTING, usage, -3, flags, handler).keys(KeySpec::counted(2, keys))
}

/// Splits what follows a request's count of keys.
fn keys_and_arguments(args: Args<'_>, key_count: i64) -> Result<(Args<'_>, Args<'_>)> {
    let count = usize::try_from(key_count).map_err(|_| Error::new("ERR Number of keys can't be negative"))?;
    args[3..]
        .split_at_checked(count)
        .ok_or(Error::new("ERR Number of keys can't be greater than number of args"))
}

/// Both modes free the memory at once.
fn check_flush_mode(args: Args, command: &str) -> Result {
    match args[2..] {
        [] => Ok(()),
        [mode] if matches!(&*keyword(mode), b"SYNC" | b"ASYNC") => Ok(()),
        _ => Err(format!("ERR {command} SYNC|ASYNC option").into()),
    }
}

fn refused(refusal: Refusal) -> Error {
    refusal.to_string().into()
}

/// `redis.log`. Line ends become spaces, so that a message cannot pass for several lines.
fn write_log(level: u8, message: &[u8]) {
    let level = [LogLevel::Debug, LogLevel::Verbose, LogLevel::Notice, LogLevel::Warning][usize::from(level)];
    let text = String::from_utf8_lossy(&message[..message.len().min(1024)]);
    crate::log::write(level, format_args!("{}", text.replace(char::is_control, " ")));
}
