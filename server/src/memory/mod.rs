//! How much memory the server uses, and keeping that within `maxmemory`.

mod allocator;
mod eviction;
mod freer;
mod report;

use std::time::Instant;

use pcache_keyspace::{Db, Evictor};

use crate::server::Server;
use allocator::Allocator;
use freer::Freer;

pub use report::{commands, info};

pub struct Memory {
    allocator: Allocator,
    pub freer: Freer,
    /// How much of the freer's work the allocator's last reading includes.
    freed_at_read: u64,
    evictor: Evictor,
    startup_bytes: usize,
    peak_bytes: usize,
}

impl Memory {
    pub fn start() -> Self {
        let allocator = Allocator::start();
        let startup_bytes = allocator.allocated_bytes();
        Self {
            allocator,
            freer: Freer::start(),
            freed_at_read: 0,
            evictor: Evictor::default(),
            startup_bytes,
            peak_bytes: 0,
        }
    }
}

impl Server {
    /// What `maxmemory` limits: the data, and every buffer and table.
    #[inline]
    pub fn used_memory(&self) -> usize {
        self.memory.allocator.allocated_bytes()
            + self.store.keyspace.dbs.iter().map(Db::arena_used_bytes).sum::<usize>()
    }

    /// Brings [`Self::used_memory`] up to date with what other threads did.
    pub fn measure_memory(&mut self) {
        self.memory.freed_at_read = self.memory.freer.freed();
        self.memory.allocator.read();
        self.memory.peak_bytes = self.memory.peak_bytes.max(self.used_memory());
    }

    fn free_garbage(&mut self) {
        for db in &mut self.store.keyspace.dbs {
            db.take_garbage().into_iter().for_each(|value| self.memory.freer.free(value));
        }
    }

    /// Evicts what is over the limit and returns unused memory, until `deadline`. True if more is waiting.
    pub fn tidy_memory(&mut self, deadline: Instant) -> bool {
        self.free_garbage();
        if self.evict_in_background(deadline) {
            return true;
        }
        for db in &mut self.store.keyspace.dbs {
            while db.compact() {
                if Instant::now() >= deadline {
                    return true;
                }
            }
        }
        false
    }
}
