//! Clients that do not pipeline have one key each to prefetch, so theirs are prefetched together.

use pcache_protocol::{Limits, Parsed, RequestParser};

use super::{ClientId, State};
use crate::replication::Link;
use crate::server::Server;

const CLIENTS_AT_ONCE: usize = 16;

impl Server {
    /// Gives each client that is waiting its turn. Those who still have input afterwards wait for the next.
    pub fn serve_runnable_clients(&mut self) {
        let mut left = self.clients.runnable.len();
        while left > 0 {
            let count = left.min(CLIENTS_AT_ONCE);
            left -= count;
            if count > 1 {
                self.read_ahead(count);
            }
            for _ in 0..count {
                if let Some(id) = self.clients.next_runnable() {
                    self.serve(id);
                }
            }
        }
    }

    fn read_ahead(&mut self, count: usize) {
        let mut keys = [None; CLIENTS_AT_ONCE];
        for (at, key) in keys.iter_mut().enumerate().take(count) {
            let Some(&id) = self.clients.runnable.get(at) else { break };
            let is_between_requests = self.clients.get_mut(id).is_some_and(|client| {
                matches!(client.state, State::Ready)
                    && client.input.is_empty()
                    && client.link == Link::None
                    && !client.is_running
            });
            if is_between_requests {
                self.receive_early(id);
                *key = self.prefetch_first_bucket(id);
            }
        }
        for (db, hash) in keys.into_iter().flatten() {
            self.store.keyspace.dbs[db].prefetch_entry(hash);
        }
    }

    /// Returns the database and the key's hash. A wrong guess at the key costs only the prefetch.
    fn prefetch_first_bucket(&self, id: ClientId) -> Option<(usize, u64)> {
        let (client, mut args) = (&self.clients[id], Vec::with_capacity(10));
        // The small limits keep a long request from being parsed twice.
        let parsed = RequestParser::default().parse(&client.input, Limits::Unauthenticated, &mut args);
        let key = args.get(1).filter(|_| matches!(parsed, Ok(Parsed::Array { .. })))?;
        let db = &self.store.keyspace.dbs[client.session.db];
        let hash = db.hash(key);
        db.prefetch_bucket(hash);
        Some((client.session.db, hash))
    }
}
