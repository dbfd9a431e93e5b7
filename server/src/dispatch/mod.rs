//! From a request to its reply: find the command, admit it, call it, and account for it.

mod admission;
mod registry;

use std::time::Instant;

use pcache_commands::table::Flags;
use pcache_commands::{Args, Error, Expired, Result, Wait};
use pcache_protocol::Reply;

use crate::client::{ClientId, Replies, State};
use crate::server::Server;

pub use admission::{OUT_OF_MEMORY, Pause, Verdict};
pub use registry::{Command, Handler, Registry, Row, Run, admin_row, row};

const REPLY_TOO_LARGE: Error =
    Error::new("OOM the reply does not fit under the memory limit. Read it in parts, or raise the limit");

/// Who asks for a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// The client itself, which can wait for a key.
    Client,
    /// EXEC on its behalf.
    Transaction,
    /// A script that it started.
    Script,
}

impl Server {
    /// Runs one request of a client whose reply is lent. False if it did not run and must be offered again later.
    #[inline]
    pub fn run_request(
        &mut self,
        id: ClientId,
        command: Option<&'static Command>,
        args: Args,
        reply: &mut Reply,
    ) -> bool {
        if !matches!(self.clients[id].state, State::Ready) {
            return false;
        }
        if args.is_empty() || !self.may_keep_place(id, args) {
            return true;
        }
        let start = reply.bytes.len();
        match self.admit(id, command, args) {
            Verdict::Run(command) => {
                if let Some(wait) = self.run_admitted(id, command, args, reply) {
                    self.block(id, command, args, wait);
                }
            }
            Verdict::Queue(command) => self.queue_in_transaction(id, command, args, reply),
            Verdict::Refuse(error) => self.refuse(id, command, error, reply),
            Verdict::Postpone => {
                self.clients.postpone(id);
                return false;
            }
            Verdict::Disconnect => self.close(id),
        }
        // A blocked command's reply is still to come.
        if !matches!(self.clients[id].state, State::Blocked(_)) && !self.clients[id].session.take_reply() {
            reply.bytes.truncate(start);
        }
        self.collect_pushes(id, reply);
        true
    }

    /// Runs a command as a whole unit of the log, and holds its reply until that is safe.
    #[inline]
    pub fn run_admitted(
        &mut self,
        id: ClientId,
        command: &'static Command,
        args: Args,
        reply: &mut Reply,
    ) -> Option<Wait> {
        let (start, changes) = (reply.bytes.len(), self.store.effects.changes);
        let wait = self.call(id, Caller::Client, command, args, reply);
        if !self.is_interrupting {
            self.store.effects.log.end_unit();
        }
        // A write that changed nothing is held too: "it was there already" must not rest on an unsafe write.
        // A read never waits for the disk, even one that updates a cache, as PFCOUNT does.
        if (self.store.effects.changes != changes && !command.spec.flags.contains(Flags::READONLY))
            || (command.spec.flags.contains(Flags::WRITE) && wait.is_none())
        {
            let client = &mut self.clients[id];
            client.log_offset = self.store.effects.log.offset();
            if client.log_offset > self.safe_log_offset {
                let end = if client.session.replies == Replies::On { reply.bytes.len() } else { start };
                client.output.hold(start..end, client.log_offset);
            }
        }
        self.end_caching_choice(id, command);
        self.settle(Some(id));
        wait
    }

    /// Calls a command's handler and accounts for it. Returns what it waits for, if it has not replied.
    #[inline]
    pub fn call(
        &mut self,
        id: ClientId,
        caller: Caller,
        command: &'static Command,
        args: Args,
        reply: &mut Reply,
    ) -> Option<Wait> {
        let started = if caller == Caller::Client { self.clock.now } else { Instant::now() };
        let renamed;
        let args = if command.is_renamed {
            // The log must be readable whatever the commands are called here.
            renamed = [&[command.top_name().as_bytes()], &args[1..]].concat();
            &renamed
        } else {
            args
        };
        let (outcome, wait) = self.run_handler(id, caller, command, args, reply);
        if let Err(error) = &outcome {
            self.reply_error(reply, error);
        }
        let ended = Instant::now();
        if caller == Caller::Client {
            self.clock.advance_to(ended);
        }
        if wait.is_none() {
            self.account(id, command, args, ended.saturating_duration_since(started), outcome.is_ok());
        }
        if self.store.effects.observed {
            self.announce_events(Some(id));
            self.remember_reads(id, command, args);
        }
        wait
    }

    #[inline]
    fn run_handler(
        &mut self,
        id: ClientId,
        caller: Caller,
        command: &'static Command,
        args: Args,
        reply: &mut Reply,
    ) -> (Result, Option<Wait>) {
        match command.run {
            Run::Data(handler) => {
                let session = &self.clients[id].session;
                let (db, touches) = (session.db, !session.no_touch);
                // A write's reply may be the only copy of what it removed, so it is never cut.
                if self.memory.guard.limit_bytes.is_some() && command.spec.flags.contains(Flags::READONLY) {
                    reply.begin_bound(self.reply_room_bytes(id));
                }
                let mut cx = self.context(db);
                (cx.touches, cx.can_block) = (touches, caller == Caller::Client);
                // A transaction can pause writes and then write. That must not find a hidden key in its way.
                if cx.expired == Expired::Hide && command.spec.flags.contains(Flags::WRITE) {
                    cx.expired = Expired::Delete;
                }
                let (start, outcome) = (reply.bytes.len(), cx.call(handler, args, reply));
                (if reply.end_bound(start) { outcome } else { Err(REPLY_TOO_LARGE) }, cx.wait)
            }
            Run::Server(handler) => {
                let start = reply.bytes.len();
                (handler(self, id, args, reply).inspect_err(|_| reply.bytes.truncate(start)), None)
            }
            Run::Subcommands => (Err(Error::arity(command.spec.name)), None),
        }
    }

    fn refuse(
        &mut self,
        id: ClientId,
        command: Option<&'static Command>,
        mut error: Error,
        reply: &mut Reply,
    ) {
        if let Some(command) = command {
            self.stats.commands[command.number].rejected_calls += 1;
        }
        if command.is_some_and(|command| command.spec.name == "exec") {
            self.discard_transaction(id);
            let reason = error.as_bytes();
            error = Error::quoting(
                "EXECABORT Transaction discarded because of: ",
                reason.strip_prefix(b"ERR ").unwrap_or(reason),
                "",
            );
        } else if let Some(transaction) = &mut self.clients[id].session.transaction {
            transaction.has_failed = true;
        }
        self.reply_error(reply, &error);
    }

    pub fn reply_error(&mut self, reply: &mut Reply, error: &Error) {
        self.stats.count_error(error.as_bytes());
        reply.error(error.as_bytes());
    }
}
