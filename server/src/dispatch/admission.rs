//! Whether a request may run now. The checks are in Redis's order, since that decides which error a client sees.

use std::time::Instant;

use pcache_commands::table::Flags;
use pcache_commands::{Args, Error, Result};

use super::{Command, Run};
use crate::client::ClientId;
use crate::memory::Response;
use crate::persistence::LOADING;
use crate::replication::Link;
use crate::server::Server;

pub enum Verdict {
    Run(&'static Command),
    /// Keep it for EXEC.
    Queue(&'static Command),
    Refuse(Error),
    /// Ask again after [`crate::client::Clients::resume_postponed`].
    Postpone,
    Disconnect,
}

/// What CLIENT PAUSE asked for.
pub struct Pause {
    pub until: Instant,
    pub includes_reads: bool,
}

pub const OUT_OF_MEMORY: Error = Error::new("OOM command not allowed when used memory > 'maxmemory'.");
const DEBUG_IS_OFF: Error = Error::new(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a local \
     connection, otherwise you need to set this option in the configuration file, and then restart the server.",
);

impl Server {
    #[inline]
    pub fn admit(&mut self, id: ClientId, command: Option<&'static Command>, args: Args) -> Verdict {
        let Some(command) = command else {
            if args[0].eq_ignore_ascii_case(b"POST") || args[0].eq_ignore_ascii_case(b"Host:") {
                warning!(
                    "Closing {}: it sent HTTP, which a web page can use to smuggle commands",
                    self.clients[id].peer()
                );
                return Verdict::Disconnect;
            }
            return Verdict::Refuse(self.unknown_command(args));
        };
        let client = &mut self.clients[id];
        client.last_command = Some(command);
        let is_queued = client.session.transaction.is_some() && !command.controls_transaction;
        // EXEC answers for all that it is about to run.
        let flags = match &client.session.transaction {
            Some(transaction) if command.spec.name == "exec" => transaction.flags(),
            _ => command.spec.flags,
        };
        if let Err(error) = self.check_permission(id, command, args) {
            return Verdict::Refuse(error);
        }
        let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        if self.persistence.is_loading() && !flags.contains(Flags::LOADING) {
            return Verdict::Refuse(LOADING);
        }
        if self.replication.is_restricted
            && let Some(verdict) = self.admit_replicated(id, flags)
        {
            return verdict;
        }
        if (flags.contains(Flags::WRITE) || command.spec.name == "ping")
            && let Err(error) = self.check_disk_health()
        {
            return Verdict::Refuse(error);
        }
        // After the last save, nothing more may be acknowledged.
        if self.is_stopping
            || (may_write && self.is_log_backed_up() && !flags.intersects(Flags::READONLY | Flags::PUBSUB))
            || (self.pause.as_ref().is_some_and(|pause| pause.includes_reads || may_write)
                && self.clients[id].link == Link::None)
        {
            return Verdict::Postpone;
        }
        // PUBLISH is neither a write nor a script, and goes on like a read.
        let is_weighed = may_write && !is_queued && !flags.contains(Flags::PUBSUB);
        let response = if is_weighed { self.weigh_write(id, command, args) } else { Response::Allow };
        if matches!(response, Response::HoldWriters | Response::CancelChild) {
            return Verdict::Postpone;
        }
        // A queued command takes memory whatever it is.
        if (flags.contains(Flags::DENYOOM) || is_queued)
            && (response == Response::RefuseGrowth
                || !self.make_room(|server| server.write_size(id, command, args).0))
        {
            return Verdict::Refuse(OUT_OF_MEMORY);
        }
        if is_queued { Verdict::Queue(command) } else { Verdict::Run(command) }
    }

    #[inline]
    fn check_permission(&mut self, id: ClientId, command: &Command, args: Args) -> Result {
        let (client, spec) = (&self.clients[id], &command.spec);
        if !spec.accepts(args.len()) {
            return Err(Error::arity(spec.name));
        }
        if !spec.flags.contains(Flags::NO_AUTH) && self.needs_auth(id) {
            return Err(Error::new("NOAUTH Authentication required."));
        }
        if spec.flags.intersects(Flags::ADMIN | Flags::NO_MULTI) {
            if command.top_name() == "debug" && !self.config.enable_debug_command.allows(client.is_local()) {
                return Err(DEBUG_IS_OFF);
            }
            if spec.flags.contains(Flags::NO_MULTI) && client.session.transaction.is_some() {
                return Err(Error::new("ERR Command not allowed inside a transaction"));
            }
        }
        self.check_acl(id, command, args)?;
        if let Some(busy) = self.scripting.busy_error().filter(|_| !spec.flags.contains(Flags::ALLOW_BUSY)) {
            return Err(busy);
        }
        let client = &self.clients[id];
        // In RESP2 a subscriber could not tell a reply from a message.
        if !client.subscriptions.is_empty()
            && !client.output.reply.is_resp3()
            && !spec.name.ends_with("subscribe")
            && !matches!(spec.name, "ping" | "quit" | "reset")
        {
            let allowed =
                "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
            return Err(format!("ERR Can't execute '{}': {allowed}", spec.name).into());
        }
        if (client.is_monitor || client.link == Link::ToReplica)
            && spec.flags.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE)
        {
            return Err(Error::new("ERR Replica can't interact with the keyspace"));
        }
        Ok(())
    }

    #[inline]
    pub fn needs_auth(&self, id: ClientId) -> bool {
        !self.clients[id].session.is_authenticated && !self.access.is_open()
    }

    fn unknown_command(&self, args: Args) -> Error {
        const SHOWN_BYTES: usize = 128;
        let shown = |arg: &[u8], limit| {
            arg.iter().copied().take_while(|&byte| byte != 0).take(limit).collect::<Vec<u8>>()
        };
        if let Some(Command { run: Run::Subcommands | Run::Server(_), spec, .. }) =
            self.commands.find(&args[..1])
        {
            let advice = format!("'. Try {} HELP.", spec.name.to_ascii_uppercase());
            return Error::quoting("ERR unknown subcommand '", &shown(args[1], SHOWN_BYTES), &advice);
        }
        let mut start = Vec::new();
        for arg in &args[1..] {
            if start.len() < SHOWN_BYTES {
                start.extend([b"'", &shown(arg, SHOWN_BYTES - start.len())[..], b"' "].concat());
            }
        }
        [b"ERR unknown command '", &shown(args[0], SHOWN_BYTES)[..], b"', with args beginning with: ", &start]
            .concat()
            .into()
    }

    /// Whether the server may change the data by itself, as expiry and eviction do.
    pub fn may_write_unasked(&self) -> bool {
        self.pause.is_none()
            && self.replication.owns_data()
            && !self.is_interrupting
            && !self.persistence.is_loading()
            && !(self.memory.guard.is_holding() && self.persistence.has_child())
    }

    pub fn end_pause_if_due(&mut self) {
        if self.pause.take_if(|pause| pause.until <= self.clock.now).is_some() {
            self.clients.resume_postponed();
        }
    }
}
