//! How much memory the server uses, and keeping that within `maxmemory`.

mod allocator;
mod cgroup;
mod eviction;
mod freer;
mod guard;
mod meter;
mod pressure;
mod report;

use std::time::{Duration, Instant};

use pcache_keyspace::{Db, Evictor};

use crate::server::Server;
use allocator::Allocator;
use freer::Freer;
use guard::Guard;

pub use allocator::purge;
pub use meter::ChildPages;
pub use pressure::Response;
pub use report::{commands, info};

/// At `maxmemory`, how long a reading of the allocator is trusted.
const STALE_AFTER: Duration = Duration::from_millis(5);

pub struct Memory {
    allocator: Allocator,
    pub guard: Guard,
    pub freer: Freer,
    /// How much of the freer's work the allocator's last reading includes.
    freed_at_read: u64,
    read_at: Instant,
    evictor: Evictor,
    /// Evicted since the arenas were last compacted.
    evicted_bytes: usize,
    /// What eviction still had to do when its time last ran out.
    unevicted_bytes: usize,
    startup_bytes: usize,
    peak_bytes: usize,
}

impl Memory {
    pub fn start() -> Self {
        let allocator = Allocator::start();
        let startup_bytes = allocator.used_bytes();
        Self {
            allocator,
            guard: Guard::new(),
            evicted_bytes: 0,
            unevicted_bytes: 0,
            freer: Freer::start(),
            freed_at_read: 0,
            read_at: Instant::now(),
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
        self.memory.allocator.used_bytes()
            + self.store.keyspace.dbs.iter().map(Db::arena_used_bytes).sum::<usize>()
    }

    /// Brings [`Self::used_memory`] up to date with what other threads did.
    pub fn measure_memory(&mut self) {
        self.memory.freed_at_read = self.memory.freer.freed();
        self.memory.read_at = self.clock.now;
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
        self.evict_in_background(deadline) || self.compact(deadline)
    }

    /// Returns the arenas' holes to the kernel, until `deadline`. True if there are more.
    fn compact(&mut self, deadline: Instant) -> bool {
        for db in &mut self.store.keyspace.dbs {
            while db.compact() {
                if Instant::now() >= deadline {
                    return true;
                }
            }
        }
        false
    }

    /// Gives back what it can by `deadline` without losing a key. Returns about how much more is to come.
    fn reclaim(&mut self, deadline: Instant) -> u64 {
        self.finish_freeing();
        allocator::purge();
        if !self.compact(deadline) {
            return 0;
        }
        self.store
            .keyspace
            .dbs
            .iter()
            .map(|db| (db.arena_footprint_bytes() - db.arena_used_bytes()) as u64)
            .sum()
    }

    /// How much the main thread has ever allocated.
    #[inline]
    pub fn allocated_ever_bytes(&self) -> u64 {
        self.memory.allocator.own_allocated_bytes()
    }

    /// Does at once what upkeep would, for a load, during which there is none.
    pub fn give_back_memory(&mut self) {
        for db in &mut self.store.keyspace.dbs {
            drop(db.take_garbage());
            while db.compact() {}
        }
        if self.memory.guard.limit_bytes.is_some() {
            allocator::purge();
        }
    }

    /// Memory that is on its way out, or that another thread has freed, must not cost a key or a write.
    fn finish_freeing(&mut self) {
        self.free_garbage();
        if self.memory.freed_at_read < self.memory.freer.sent()
            || self.clock.now > self.memory.read_at + STALE_AFTER
        {
            self.memory.freer.wait();
            self.measure_memory();
        }
    }
}
