//! Bounds the memory of all clients together.

use super::{ClientId, State};
use crate::replication::Link;
use crate::server::Server;

/// Under a memory limit, a client's next request waits while it has this much to receive.
const MAX_UNSENT_BYTES: usize = 256 * 1024;
/// A client that has not logged in is closed when its socket is full and this much more is waiting.
const MAX_UNSENT_BYTES_BEFORE_AUTH: usize = 64 * 1024;

impl Server {
    /// `maxmemory-clients`; or, if that is not set, a quarter of the memory limit.
    fn client_budget_bytes(&self) -> u64 {
        match self.config.maxmemory_clients.bytes(self.config.maxmemory) {
            0 => self.memory.guard.limit_bytes.map_or(u64::MAX, |limit| limit / 4),
            bytes => bytes,
        }
    }

    /// The most that a reply to a read may take. Only under a memory limit.
    #[inline]
    pub fn reply_room_bytes(&self, id: ClientId) -> usize {
        let budget = if self.clients[id].session.no_evict { u64::MAX } else { self.client_budget_bytes() };
        budget.min(self.memory.guard.reply_room_bytes) as usize
    }

    /// Its buffers count against `maxmemory`, so a stranger could otherwise have every key evicted.
    pub(super) fn is_hoarding_before_auth(&self, id: ClientId) -> bool {
        let output = &self.clients[id].output;
        output.is_stalled && output.unsent_bytes() > MAX_UNSENT_BYTES_BEFORE_AUTH && self.needs_auth(id)
    }

    /// Call when a client's buffers may have changed. Closes the largest clients if all together are over budget.
    #[inline]
    pub(super) fn count_client_memory(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        let is_exempt = client.session.no_evict || matches!(client.state, State::Closed);
        let bytes = if is_exempt { 0 } else { client.memory_bytes() };
        let before = std::mem::replace(&mut client.counted_bytes, bytes);
        self.clients.counted_bytes = self.clients.counted_bytes + bytes - before;
        if bytes > before && self.clients.counted_bytes as u64 > self.client_budget_bytes() {
            self.evict_clients();
        }
    }

    #[cold]
    fn evict_clients(&mut self) {
        while self.clients.counted_bytes as u64 > self.client_budget_bytes() {
            let Some((id, client)) = self.clients.iter().max_by_key(|(_, client)| client.counted_bytes)
            else {
                return;
            };
            warning!(
                "Closing client {} from {}, which holds {} bytes: clients may hold {} together (maxmemory-clients)",
                client.serial,
                client.peer(),
                client.counted_bytes,
                self.client_budget_bytes()
            );
            self.stats.evicted_clients += 1;
            self.close(id);
        }
    }

    /// Whether a client must read before it may ask for more. Its requests are still received meanwhile, since
    /// many libraries send a whole pipeline before they read. An output limit of its own takes this rule's place.
    pub(super) fn must_drain_first(&self, id: ClientId) -> bool {
        let limit = self.config.client_output_buffer_limit.normal;
        self.clients[id].output.unsent_bytes() > MAX_UNSENT_BYTES
            && self.clients[id].link == Link::None
            && (self.config.maxmemory > 0 || self.memory.guard.limit_bytes.is_some())
            && (limit.hard_bytes, limit.soft_bytes) == (0, 0)
    }
}
