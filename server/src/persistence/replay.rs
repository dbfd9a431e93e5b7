//! Runs the commands of an AOF. They are not admitted, counted or logged, and nothing expires.

use pcache_commands::table::Flags;
use pcache_commands::{Args, Error};
use pcache_formats::aof::{self, Batch};
use pcache_protocol::Reply;

use crate::client::{BATCH_REQUESTS, ClientId, prefetch_keys};
use crate::dispatch::{Command, Run};
use crate::server::Server;

const MAX_WARNINGS: u64 = 10;
/// Memory is given back whenever this much may have been taken, or a log that was written within the memory limit
/// could not be loaded within it.
const TIDY_EVERY_BYTES: u64 = 1 << 20;
/// Stands for what a short command can add to the arena, which the allocator does not count.
const COMMAND_BYTES: u64 = 256;

pub struct Replayer {
    client: ClientId,
    reply: Reply,
    /// Logs repeat a few commands, so the last look-up often serves again.
    last: Option<(Vec<u8>, &'static Command)>,
    failures: u64,
    /// The sizes of the commands so far, and what this plus all allocations was at the last tidying.
    weight_bytes: u64,
    tidied_at_bytes: u64,
}

impl Replayer {
    pub fn new(server: &mut Server) -> Self {
        Self {
            client: server.clients.add(server.clock.now),
            reply: Reply::default(),
            last: None,
            failures: 0,
            weight_bytes: 0,
            tidied_at_bytes: 0,
        }
    }

    pub fn begin_file(&mut self, server: &mut Server) {
        server.clients[self.client].session.db = 0;
    }

    pub fn finish(&mut self, server: &mut Server) {
        if self.failures > MAX_WARNINGS {
            warning!("In all, {} commands of the AOF failed and were skipped", self.failures);
        }
        server.free(self.client);
    }

    /// Returns the size of the commands.
    pub fn run(&mut self, server: &mut Server, batch: &Batch<'_>) -> Result<u64, String> {
        let (mut commands, mut group, mut size_bytes) = (batch.commands().peekable(), Vec::new(), 0);
        while commands.peek().is_some() {
            group.clear();
            for logged in commands.by_ref().take(BATCH_REQUESTS) {
                group.push((self.find(server, logged.args), logged));
            }
            let keys =
                group.iter().filter_map(|(command, logged)| logged.args.get((*command)?.first_key?).copied());
            prefetch_keys(&server.store.keyspace.dbs[server.clients[self.client].session.db], keys);
            for &(command, logged) in &group {
                let command =
                    command.ok_or_else(|| describe(logged, "is unknown, or has no place in an AOF"))?;
                if let Err(error) = self.call(server, command, logged.args) {
                    self.judge_failure(logged, &error)?;
                }
                size_bytes += logged.size_bytes;
                self.tidy_if_due(server, logged.size_bytes);
            }
            self.reply.bytes.clear();
        }
        server.store.effects.events.clear();
        Ok(size_bytes)
    }

    #[inline]
    fn tidy_if_due(&mut self, server: &mut Server, command_bytes: u64) {
        self.weight_bytes += command_bytes + COMMAND_BYTES;
        if self.weight_bytes + server.allocated_ever_bytes() >= self.tidied_at_bytes + TIDY_EVERY_BYTES {
            server.give_back_memory();
            self.tidied_at_bytes = self.weight_bytes + server.allocated_ever_bytes();
        }
    }

    #[inline]
    fn find(&mut self, server: &Server, args: Args) -> Option<&'static Command> {
        match &mut self.last {
            Some((name, command)) if name == args[0] => Some(command),
            last => {
                let command =
                    server.commands.find_by_true_name(args).filter(|command| has_place_in_log(command))?;
                if command.subcommands.is_empty() && command.sub_name().is_none() {
                    let (name, cached) = last.get_or_insert((Vec::new(), command));
                    args[0].clone_into(name);
                    *cached = command;
                }
                Some(command)
            }
        }
    }

    #[inline]
    fn call(&mut self, server: &mut Server, command: &Command, args: Args) -> pcache_commands::Result {
        match command.run {
            Run::Data(handler) if command.spec.accepts(args.len()) => {
                let db = server.clients[self.client].session.db;
                server.context(db).call(handler, args, &mut self.reply)
            }
            Run::Server(handler) if command.spec.accepts(args.len()) => {
                handler(server, self.client, args, &mut self.reply)
            }
            _ => Err(Error::arity(command.spec.name)),
        }
    }

    /// A command that this server cannot run at all worked when it was logged, so going on would lose its
    /// data. One that fails on the data it meets, as after an undone flush, is only reported.
    #[cold]
    fn judge_failure(&mut self, logged: aof::Command<'_>, error: &Error) -> Result<(), String> {
        let text = describe(logged, &format!("failed: {error}"));
        if is_beyond_us(logged.args, error) {
            return Err(text);
        }
        self.failures += 1;
        if self.failures <= MAX_WARNINGS {
            warning!("In the AOF, {text}");
        }
        Ok(())
    }
}

pub fn has_place_in_log(command: &Command) -> bool {
    command.spec.flags & (Flags::ADMIN | Flags::WRITE) != Flags::ADMIN
}

/// Whether a command failed because this server cannot run it at all, rather than on the data it met.
pub fn is_beyond_us(args: Args, error: &Error) -> bool {
    let beyond_us =
        ["ERR wrong number of arguments", "ERR DUMP payload", "ERR Bad data format", "ERR bit offset"];
    let is_library =
        args[0].eq_ignore_ascii_case(b"FUNCTION") && !error.as_bytes().starts_with(b"ERR Library");
    is_library
        || [Error::SYNTAX, Error::DB_OUT_OF_RANGE, Error::STRING_TOO_LONG].contains(error)
        || beyond_us.iter().any(|start| error.as_bytes().starts_with(start.as_bytes()))
}

fn describe(logged: aof::Command<'_>, problem: &str) -> String {
    let name = &logged.args[0][..logged.args[0].len().min(64)];
    format!("the command '{}' at offset {} {problem}", name.escape_ascii(), logged.offset)
}
