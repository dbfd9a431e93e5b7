//! Evicts keys at `maxmemory`.

use std::time::Instant;

use pcache_commands::access_clock;
use pcache_config::{KeyspaceEvents, MaxmemoryPolicy};
use pcache_keyspace::{Scope, Victim};

use crate::event_loop::SLICE;
use crate::server::Server;

#[derive(PartialEq, Eq)]
enum Eviction {
    Done,
    OutOfTime,
    OutOfKeys,
}

fn choice(policy: MaxmemoryPolicy) -> Option<(Scope, Victim)> {
    use MaxmemoryPolicy::*;
    match policy {
        AllkeysLru | AllkeysLfu => Some((Scope::AllKeys, Victim::Coldest)),
        AllkeysRandom => Some((Scope::AllKeys, Victim::Random)),
        VolatileLru | VolatileLfu => Some((Scope::Volatile, Victim::Coldest)),
        VolatileRandom => Some((Scope::Volatile, Victim::Random)),
        VolatileTtl => Some((Scope::Volatile, Victim::SoonestToExpire)),
        Noeviction => None,
    }
}

impl Server {
    #[inline]
    pub fn is_over_maxmemory(&self) -> bool {
        self.config.maxmemory > 0 && self.used_memory() as u64 > self.config.maxmemory
    }

    /// Call before a command that may use more memory. False if it must be refused.
    #[inline]
    pub fn make_room(&mut self) -> bool {
        !self.is_over_maxmemory() || self.evict(self.clock.now + SLICE) != Eviction::OutOfKeys
    }

    pub(super) fn evict_in_background(&mut self, deadline: Instant) -> bool {
        self.is_over_maxmemory() && self.evict(deadline) == Eviction::OutOfTime
    }

    fn evict(&mut self, deadline: Instant) -> Eviction {
        // Memory that is on its way out must not cost a key or a write.
        self.free_garbage();
        if self.memory.freed_at_read < self.memory.freer.sent() {
            self.memory.freer.wait();
            self.measure_memory();
        }
        let mut excess = self.used_memory().saturating_sub(self.config.maxmemory as usize);
        let choice = choice(self.config.maxmemory_policy).filter(|_| self.may_write_unasked());
        let clock = access_clock(&self.config, self.clock.now_ms);
        for evicted in 1.. {
            if excess == 0 {
                break;
            }
            let (store, samples) = (&mut self.store, self.config.maxmemory_samples);
            let chosen = choice.and_then(|choice| {
                self.memory.evictor.choose(&store.keyspace, choice, samples, &clock, &mut store.random)
            });
            let Some((db, slot)) = chosen else { return Eviction::OutOfKeys };
            // Counted from the key, since the DEL in the log would hide the gain from a new measurement.
            excess = excess.saturating_sub(store.keyspace.dbs[db].size_bytes(slot));
            self.context(db).drop_key(slot, KeyspaceEvents::EVICTED, "evicted");
            self.stats.evicted_keys += 1;
            self.settle(None);
            if evicted % 16 == 0 && Instant::now() >= deadline {
                return Eviction::OutOfTime;
            }
        }
        Eviction::Done
    }
}
