//! Applies the primary's stream. A transaction runs only once it has arrived whole, so the offset always lies
//! between transactions, and the data is always the history at that offset.

use anyhow::{Context, Result, bail};
use pcache_commands::{Args, Error};
use pcache_protocol::{Limits, Parsed, Reply, RequestParser};

use crate::client::{BATCH_REQUESTS, ClientId, State, prefetch_keys};
use crate::dispatch::{Caller, Command};
use crate::memory::Response;
use crate::persistence::{has_place_in_log, is_beyond_us};
use crate::server::Server;

/// The primary has accepted it, whatever this server's own limit is.
const LIMITS: Limits = Limits::Authenticated { max_bulk_bytes: u32::MAX as usize };

struct Received<'a> {
    raw: &'a [u8],
    args: std::ops::Range<usize>,
    command: Option<&'static Command>,
}

#[derive(Default)]
struct Batch<'a> {
    args: Vec<&'a [u8]>,
    requests: Vec<Received<'a>>,
}

impl Server {
    /// Returns how many bytes were used.
    pub fn apply_stream(&mut self, id: ClientId, parser: &mut RequestParser, input: &[u8]) -> usize {
        let (mut used, before) = (0, self.replication.history.offset());
        if let Some(session) = self.replication.session() {
            session.heard_at = self.clock.now;
        }
        let outcome = self.apply_batches(id, parser, input, &mut used);
        if self.replication.history.offset() != before {
            self.note_progress();
        }
        if let Err(error) = outcome {
            // Going on would serve wrong data for good, and a snapshot needs no commands.
            self.forget_history();
            self.lose_link(&error);
        }
        used
    }

    fn apply_batches(
        &mut self,
        id: ClientId,
        parser: &mut RequestParser,
        input: &[u8],
        used: &mut usize,
    ) -> Result<()> {
        let (mut batch, mut scratch) = (Batch::default(), Reply::default());
        while matches!(self.clients[id].state, State::Ready) {
            self.parse_stream(parser, &input[*used..], &mut batch)?;
            if batch.requests.is_empty() {
                break;
            }
            if !self.may_apply(id, &batch) {
                *parser = RequestParser::default();
                self.clients.postpone(id);
                break;
            }
            self.prefetch_stream(id, &batch);
            for request in &batch.requests {
                self.take_request(id, request, &batch.args[request.args.clone()], &mut scratch)?;
                *used += request.raw.len();
            }
        }
        Ok(())
    }

    fn parse_stream<'a>(
        &self,
        parser: &mut RequestParser,
        mut input: &'a [u8],
        batch: &mut Batch<'a>,
    ) -> Result<()> {
        batch.args.clear();
        batch.requests.clear();
        while batch.requests.len() < BATCH_REQUESTS {
            let first = batch.args.len();
            let len = match parser.parse(input, LIMITS, &mut batch.args).context("its stream is garbled")? {
                Parsed::Array { len } => len,
                Parsed::Inline { len, words } if words.is_empty() => len,
                Parsed::Inline { .. } => bail!("its stream is garbled"),
                Parsed::Incomplete => break,
            };
            let args = &batch.args[first..];
            let command = (!args.is_empty()).then(|| self.commands.find_by_true_name(args)).flatten();
            batch.requests.push(Received { raw: &input[..len], args: first..batch.args.len(), command });
            input = &input[len..];
        }
        Ok(())
    }

    /// A replica that is short of memory waits like any writer, but may never refuse.
    fn may_apply(&mut self, id: ClientId, batch: &Batch) -> bool {
        if self.is_interrupting || !self.is_pace_open() {
            self.replication.gate.has_waiters = true;
            return false;
        }
        !self.is_stopping
            && self.pause.is_none()
            && !self.is_log_backed_up()
            && batch.requests.iter().all(|request| {
                let args = &batch.args[request.args.clone()];
                let command = request.command.filter(|command| command.spec.accepts(args.len()));
                let response = command.map(|command| self.weigh_write(id, command, args));
                !matches!(response, Some(Response::HoldWriters | Response::CancelChild))
            })
    }

    fn prefetch_stream(&self, id: ClientId, batch: &Batch) {
        let key =
            |request: &Received| batch.args[request.args.clone()].get(request.command?.first_key?).copied();
        prefetch_keys(
            &self.store.keyspace.dbs[self.clients[id].session.db],
            batch.requests.iter().filter_map(key),
        );
    }

    fn take_request(
        &mut self,
        id: ClientId,
        request: &Received,
        args: Args,
        scratch: &mut Reply,
    ) -> Result<()> {
        let session = self.replication.session().expect("only a session's client is served as the primary");
        let name = request.command.map_or("", |command| command.spec.name);
        if name == "multi" || !session.open_unit.is_empty() {
            session.open_unit.extend_from_slice(request.raw);
            if name != "exec" {
                return Ok(());
            }
            let unit = std::mem::take(&mut session.open_unit);
            let applied = self.apply_transaction(id, &unit, scratch);
            return self.end_unit(id, &unit, applied);
        }
        let applied = self.apply(id, request.command, args, scratch);
        self.end_unit(id, request.raw, applied)
    }

    fn apply_transaction(&mut self, id: ClientId, mut unit: &[u8], scratch: &mut Reply) -> Result<()> {
        let mut batch = Batch::default();
        while !unit.is_empty() {
            self.parse_stream(&mut RequestParser::default(), unit, &mut batch)?;
            self.prefetch_stream(id, &batch);
            for request in &batch.requests {
                self.apply(id, request.command, &batch.args[request.args.clone()], scratch)?;
                unit = &unit[request.raw.len()..];
            }
        }
        Ok(())
    }

    fn end_unit(&mut self, id: ClientId, raw: &[u8], applied: Result<()>) -> Result<()> {
        self.settle(Some(id));
        applied?;
        self.replication.history.backlog.push(raw);
        self.replication.history.db = self.clients[id].session.db;
        Ok(())
    }

    fn apply(
        &mut self,
        id: ClientId,
        command: Option<&'static Command>,
        args: Args,
        scratch: &mut Reply,
    ) -> Result<()> {
        let Some(name) = args.first() else { return Ok(()) };
        let name = name[..name.len().min(64)].escape_ascii();
        let command = match command.map(|command| (command.spec.name, command)) {
            Some(("multi" | "exec", _)) => return Ok(()),
            Some(("replconf", _)) => {
                let session = self.replication.session().expect("a stream has a session");
                session.ack_due = self.clock.now;
                session.wants_fsync |= args.get(2).is_some_and(|what| *what == b"FSYNC");
                return Ok(());
            }
            Some((_, command)) if has_place_in_log(command) && command.spec.accepts(args.len()) => command,
            _ => bail!("it sent the command '{name}', which this server cannot run"),
        };
        let unconditional = (command.spec.name == "set").then(|| without_comparison(args)).flatten();
        let args = unconditional.as_deref().unwrap_or(args);
        scratch.bytes.clear();
        self.clients[id].last_command = Some(command);
        self.replication.is_applying = true;
        self.call(id, Caller::Transaction, command, args, scratch);
        self.replication.is_applying = false;
        if let [b'-', text @ .., b'\r', b'\n'] = &scratch.bytes[..] {
            let error = Error::from(text.to_vec());
            // Only a writable replica has a reason to hold other data than its primary.
            if is_beyond_us(args, &error) || self.replication.fencing.is_some() {
                bail!("it sent the command '{name}', which failed here: {error}");
            }
            warning!("The primary's command '{name}' failed here: {error}");
        }
        Ok(())
    }
}

/// Valkey passes on `SET key value IFEQ old` as it was typed, and only if the comparison held.
fn without_comparison<'a>(args: &[&'a [u8]]) -> Option<Vec<&'a [u8]>> {
    let at = 3 + args[3..].iter().position(|arg| arg.eq_ignore_ascii_case(b"IFEQ"))?;
    Some([&args[..at], args.get(at + 2..)?].concat())
}
