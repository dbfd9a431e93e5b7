//! Reads a client's requests and runs them in batches. The keys of a batch are prefetched together, so that their
//! cache misses overlap.

use std::ops::Range;

use pcache_commands::Error;
use pcache_keyspace::Db;
use pcache_protocol::{Limits, Parsed, ProtocolError, Reply, RequestParser};

use super::{ClientId, State};
use crate::dispatch::Command;
use crate::net::Received;
use crate::replication::Link;
use crate::server::Server;

const READ_BYTES: usize = 32 * 1024;
pub const BATCH_REQUESTS: usize = 32;
/// A client that has been given this much waits for the next turn, so that it is sent before more piles up.
const REPLY_BYTES_PER_TURN: usize = 256 * 1024;

struct Request {
    command: Option<&'static Command>,
    args: Range<usize>,
    /// Where it ends in the input.
    end: usize,
}

/// Why a batch has no more requests.
enum End {
    Full,
    Incomplete,
    Inline { words: Vec<Vec<u8>>, end: usize },
    Broken(ProtocolError),
}

#[derive(Default)]
struct Batch<'a> {
    args: Vec<&'a [u8]>,
    requests: Vec<Request>,
}

impl Server {
    /// Gives a client its turn.
    pub fn serve(&mut self, id: ClientId) {
        match self.clients[id].state {
            State::Postponed if self.pause.is_some() && self.clients[id].is_hung_up() => {
                return self.close(id);
            }
            State::Postponed | State::Leaving | State::Closed => return,
            _ if self.is_hoarding_before_auth(id) => return self.close(id),
            _ => {}
        }
        let mut input = std::mem::take(&mut self.clients[id].input);
        if input.is_empty() && self.clients[id].may_have_input {
            input = std::mem::take(&mut self.clients.spare_input);
        }
        let awaits_drain = self.must_drain_first(id);
        self.clients[id].awaits_drain = awaits_drain;
        let received = self.receive(id, &mut input);
        let (used, has_more) = if awaits_drain {
            (0, false)
        } else {
            self.with_reply(id, |server, reply| server.run_input(id, &input, reply))
        };
        self.keep_input(id, input, used);
        match received {
            Received::End if awaits_drain => {}
            _ if has_more => self.clients.queue_to_run(id),
            Received::Part => self.clients.queue_to_run(id),
            // More may have come while a slow script of its own let others in.
            Received::All if self.clients[id].may_have_input => self.clients.queue_to_run(id),
            Received::All => {}
            Received::End => match self.clients[id].state {
                // It may only have closed its sending side, and still wait for the replies.
                State::Ready => self.close_after_reply(id),
                // FLUSHALL waits only for its snapshot, and the requests behind it are still wanted.
                State::Deferred if self.clients[id].is_in_write() => {}
                State::Blocked(_) | State::Deferred => self.close(id),
                State::Postponed | State::Leaving | State::Closed => {}
            },
        }
    }

    /// Reads for a client that has no input, ahead of its turn. If the socket had more to say, it says it again.
    pub(super) fn receive_early(&mut self, id: ClientId) {
        let mut input = std::mem::take(&mut self.clients.spare_input);
        self.receive(id, &mut input);
        self.keep_input(id, input, 0);
    }

    fn receive(&mut self, id: ClientId, input: &mut Vec<u8>) -> Received {
        let client = &mut self.clients[id];
        // Requests that were left for this turn come first, or the buffer would grow with each.
        let has_backlog = matches!(client.state, State::Ready)
            && !client.awaits_drain
            && input.len() > READ_BYTES
            && !client.parser.is_inside_request();
        let Some(connection) = client.connection.as_mut().filter(|_| client.may_have_input && !has_backlog)
        else {
            return if client.may_have_input { Received::Part } else { Received::All };
        };
        if input.capacity() - input.len() < READ_BYTES / 2 {
            input.reserve_exact(READ_BYTES.max(input.len() / 2));
        }
        let before = input.len();
        let received = connection.receive(input);
        client.may_have_input = received != Received::All;
        client.last_active_at = self.clock.now;
        self.stats.net_input_bytes += (input.len() - before) as u64;
        self.clock.advance();
        received
    }

    fn keep_input(&mut self, id: ClientId, mut input: Vec<u8>, used: usize) {
        if input.len() - used < READ_BYTES / 4 {
            self.clients[id].input = input[used..].to_vec();
            if (self.clients.spare_input.capacity()..=8 * READ_BYTES).contains(&input.capacity()) {
                input.clear();
                self.clients.spare_input = input;
            }
        } else {
            input.drain(..used);
            self.clients[id].input = input;
        }
        let client = &self.clients[id];
        if client.input.len() + client.transaction_bytes() > self.config.client_query_buffer_limit {
            warning!(
                "Closing client {} from {}: its requests pass client-query-buffer-limit",
                client.serial,
                client.peer()
            );
            self.stats.query_buffer_disconnections += 1;
            self.close(id);
        }
        self.count_client_memory(id);
    }

    /// How many bytes were used, and whether whole requests are left that could run now.
    fn run_input(&mut self, id: ClientId, input: &[u8], reply: &mut Reply) -> (usize, bool) {
        let reply_limit = reply.bytes.len() + REPLY_BYTES_PER_TURN;
        // It is put back only if it stopped in the first request that has not run. Otherwise a new one starts there.
        let mut parser = std::mem::take(&mut self.clients[id].parser);
        if self.clients[id].link == Link::ToPrimary {
            let used = self.apply_stream(id, &mut parser, input);
            self.clients[id].parser = parser;
            return (used, false);
        }
        let (mut used, mut batch) = (0, Batch::default());
        while used < input.len() && matches!(self.clients[id].state, State::Ready) {
            let end = self.parse_batch(id, &mut parser, input, used, &mut batch);
            self.prefetch(id, &batch);
            for request in &batch.requests {
                if reply.bytes.len() > reply_limit {
                    return (used, true);
                }
                if !self.run_request(id, request.command, &batch.args[request.args.clone()], reply) {
                    return (used, false);
                }
                used = request.end;
            }
            match end {
                _ if !matches!(self.clients[id].state, State::Ready) => break,
                End::Full => {}
                End::Incomplete => {
                    self.clients[id].parser = parser;
                    break;
                }
                End::Inline { .. } if reply.bytes.len() > reply_limit => return (used, true),
                End::Inline { words, end } => {
                    let args: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
                    if self.run_request(id, self.commands.find(&args), &args, reply) {
                        used = end;
                    }
                }
                End::Broken(error) => {
                    verbose!("{error}, from {}", self.clients[id].peer());
                    self.reply_error(reply, &Error::from(format!("ERR {error}")));
                    self.close_after_reply(id);
                }
            }
        }
        (used, false)
    }

    fn parse_batch<'a>(
        &self,
        id: ClientId,
        parser: &mut RequestParser,
        input: &'a [u8],
        mut at: usize,
        batch: &mut Batch<'a>,
    ) -> End {
        // Before AUTH, one request may change the limits for the next.
        let (limits, size) = match self.needs_auth(id) {
            true => (Limits::Unauthenticated, 1),
            false => {
                (Limits::Authenticated { max_bulk_bytes: self.config.proto_max_bulk_len }, BATCH_REQUESTS)
            }
        };
        batch.args.clear();
        batch.requests.clear();
        while batch.requests.len() < size {
            let first = batch.args.len();
            match parser.parse(&input[at..], limits, &mut batch.args) {
                Ok(Parsed::Array { len }) => at += len,
                Ok(Parsed::Inline { len, words }) => return End::Inline { words, end: at + len },
                Ok(Parsed::Incomplete) => return End::Incomplete,
                Err(error) => return End::Broken(error),
            }
            let command = self.commands.find(&batch.args[first..]);
            batch.requests.push(Request { command, args: first..batch.args.len(), end: at });
        }
        End::Full
    }

    fn prefetch(&self, id: ClientId, batch: &Batch) {
        if batch.requests.len() < 2 {
            return;
        }
        let db = &self.store.keyspace.dbs[self.clients[id].session.db];
        let keys = batch
            .requests
            .iter()
            .filter_map(|request| batch.args[request.args.clone()].get(request.command?.first_key?));
        prefetch_keys(db, keys.copied());
    }
}

/// Starts fetching the entries of up to [`BATCH_REQUESTS`] keys.
#[inline]
pub fn prefetch_keys<'a>(db: &Db, keys: impl Iterator<Item = &'a [u8]>) {
    let (mut hashes, mut count) = ([0; BATCH_REQUESTS], 0);
    for (hash, key) in hashes.iter_mut().zip(keys) {
        *hash = db.hash(key);
        db.prefetch_bucket(*hash);
        count += 1;
    }
    hashes[..count].iter().for_each(|&hash| db.prefetch_entry(hash));
}
