//! One run of a script: what it may call, and how other clients are answered when it takes too long.

use std::rc::Rc;
use std::time::{Duration, Instant};

use pcache_commands::table::Flags;
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;
use pcache_scripting::{Flags as ScriptFlags, Host, Script};

use crate::client::ClientId;
use crate::dispatch::{Caller, Command, OUT_OF_MEMORY};
use crate::server::Server;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Eval,
    Function,
}

impl Kind {
    pub fn busy_error(self) -> Error {
        let command = if self == Self::Eval { "SCRIPT" } else { "FUNCTION" };
        format!("BUSY Redis is busy running a script. You can only call {command} KILL or SHUTDOWN NOSAVE.")
            .into()
    }
}

pub(super) struct Running {
    pub client: ClientId,
    pub kind: Kind,
    pub script: Rc<Script>,
    pub started_at: Instant,
    /// The request, copied once the script is slow enough for others to ask about it.
    pub request: Option<Vec<Vec<u8>>>,
    /// From its first write on, it may be neither killed nor refused, or half of it would stay.
    has_written: bool,
    is_killed: bool,
}

/// A request to run code.
pub(super) struct Invocation<'a> {
    pub kind: Kind,
    pub script: Rc<Script>,
    /// It came by a command whose name ends in `_RO`.
    pub is_read_only: bool,
    pub request: Args<'a>,
    pub keys: Args<'a>,
    pub arguments: Args<'a>,
}

impl Server {
    pub(super) fn run_script(&mut self, id: ClientId, call: Invocation, reply: &mut Reply) -> Result {
        let flags = call.script.flags().unwrap_or_default();
        let is_read_only = call.is_read_only || flags.contains(ScriptFlags::NO_WRITES);
        let client = &self.clients[id];
        let (db, is_alone) = (client.session.db, client.session.transaction.is_none());
        let may_be_refused =
            !self.is_replaying(id) && !is_read_only && !flags.contains(ScriptFlags::ALLOW_OOM);
        // A transaction found room when this was queued, and nothing may be evicted in its middle.
        let is_out_of_memory = may_be_refused
            && (self.memory.guard.is_refusing_growth() || (is_alone && !self.make_room(|_| 0)));
        // A script that declares flags is judged by them, before it starts. Others are, command by command.
        if call.script.flags().is_some() && !flags.contains(ScriptFlags::NO_WRITES) {
            if call.is_read_only {
                return Err(Error::new("ERR Can not execute a script with write flag using *_ro command."));
            }
            self.check_role(id, Flags::WRITE | Flags::STALE)?;
            self.check_disk_health()?;
            if is_out_of_memory {
                return Err(OUT_OF_MEMORY);
            }
        }
        // Monitors see the request before the commands that it causes.
        if !self.clients.monitors.is_empty() {
            let command = self.commands.find_by_true_name(call.request).expect("it is being run");
            self.feed_monitors(id, command, call.request);
        }

        self.scripting.running = Some(Running {
            client: id,
            kind: call.kind,
            script: Rc::clone(&call.script),
            started_at: self.clock.now,
            request: None,
            has_written: false,
            is_killed: false,
        });
        let start = reply.bytes.len();
        let mut host = ScriptHost { server: self, id, request: call.request, is_read_only, is_out_of_memory };
        call.script.run(&mut host, call.keys, call.arguments, reply);
        self.scripting.running = None;
        self.clients[id].session.db = db;
        match &reply.bytes[start..] {
            [b'-', error @ .., b'\r', b'\n'] => Err(error.to_vec().into()),
            _ => Ok(()),
        }
    }

    pub(super) fn kill_script(&mut self, kind: Kind, reply: &mut Reply) -> Result {
        let idle = Error::new("NOTBUSY No scripts in execution right now.");
        let running = self.scripting.running.as_mut().ok_or(idle)?;
        if running.has_written {
            return Err(Error::new(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either \
                 wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ));
        }
        if running.kind != kind {
            return Err(running.kind.busy_error());
        }
        running.is_killed = true;
        reply.ok();
        Ok(())
    }
}

struct ScriptHost<'a> {
    server: &'a mut Server,
    id: ClientId,
    request: Args<'a>,
    is_read_only: bool,
    is_out_of_memory: bool,
}

impl ScriptHost<'_> {
    fn running(&mut self) -> &mut Running {
        self.server.scripting.running.as_mut().expect("a host lives only while its script runs")
    }

    #[inline]
    fn admit(&mut self, command: &Command, args: Args) -> Result {
        let flags = command.spec.flags;
        if !command.spec.accepts(args.len()) {
            return Err(Error::new("ERR Wrong number of args calling Redis command from script"));
        }
        if flags.contains(Flags::NOSCRIPT) {
            return Err(Error::new("ERR This Redis command is not allowed from script"));
        }
        if let Err(denial) = self.server.acl_verdict(self.id, command, args) {
            let reason = self.server.record_denial(self.id, denial, command, args);
            return Err(format!("ERR ACL failure in script: {reason}").into());
        }
        if self.is_read_only && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        }
        if !self.running().has_written {
            self.server.check_role(self.id, flags)?;
        }
        if flags.contains(Flags::WRITE) && !self.running().has_written {
            self.server.check_disk_health()?;
            if self.is_out_of_memory && flags.contains(Flags::DENYOOM) {
                return Err(OUT_OF_MEMORY);
            }
            self.running().has_written = true;
        }
        Ok(())
    }
}

impl Host for ScriptHost<'_> {
    fn call(&mut self, args: Args, logged: bool, reply: &mut Reply) {
        let Some(command) = self.server.commands.find(args) else {
            return self
                .server
                .reply_error(reply, &Error::new("ERR Unknown Redis command called from script"));
        };
        if let Err(error) = self.admit(command, args) {
            self.server.stats.commands[command.number].rejected_calls += 1;
            return self.server.reply_error(reply, &error);
        }
        let log = &mut self.server.store.effects.log;
        let is_muted = !logged && std::mem::take(&mut log.enabled);
        self.server.call(self.id, Caller::Script, command, args, reply);
        debug_assert!(!reply.bytes.is_empty(), "{} must answer at once or be NOSCRIPT", command.spec.name);
        self.server.store.effects.log.enabled |= is_muted;
    }

    fn may_call(&mut self, args: Args) -> std::result::Result<bool, &'static str> {
        let command =
            self.server.commands.find(args).ok_or("ERR Invalid command passed to redis.acl_check_cmd()")?;
        if !command.spec.accepts(args.len()) {
            return Err("ERR Wrong number of args for redis.acl_check_cmd()");
        }
        Ok(self.server.acl_verdict(self.id, command, args).is_ok())
    }

    fn log(&mut self, level: u8, message: &[u8]) {
        super::write_log(level, message);
    }

    fn should_stop(&mut self) -> bool {
        let (threshold, request) =
            (Duration::from_millis(self.server.config.busy_reply_threshold), self.request);
        let is_replayed = self.server.persistence.is_loading();
        let running = self.running();
        if is_replayed || threshold.is_zero() || running.started_at.elapsed() < threshold {
            return false;
        }
        if running.request.is_none() {
            running.request = Some(request.iter().map(|arg| arg.to_vec()).collect());
            let name = running.script.name();
            warning!(
                "Script {name} has run for over {} ms, so other clients are told BUSY",
                threshold.as_millis()
            );
        }
        self.server.interrupt_to_serve();
        // After SHUTDOWN NOSAVE the data must stay as untouchable as it was during the interruption.
        self.server.is_interrupting = self.server.is_stopping;
        let yields_to_signal = self.server.signals.is_pending() && !self.running().has_written;
        self.running().is_killed || yields_to_signal || self.server.is_stopping
    }
}
