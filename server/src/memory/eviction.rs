//! Evicts keys at `maxmemory`.

use std::time::Instant;

use pcache_commands::access_clock;
use pcache_config::{KeyspaceEvents, MaxmemoryPolicy};
use pcache_keyspace::{Scope, Victim};

use super::pressure::reserve_bytes;
use crate::event_loop::SLICE;
use crate::server::Server;

/// Half of what one step of compaction returns.
const COMPACT_EVERY_BYTES: usize = 32 * 1024;

#[derive(PartialEq, Eq)]
enum Eviction {
    Done,
    OutOfTime,
    OutOfKeys,
    /// While writes wait, so does eviction. A transaction may still be queued.
    Suspended,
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
    /// `maxmemory`, unless that is so close to the memory limit that the guard would refuse writes first.
    #[inline]
    fn data_limit_bytes(&self) -> usize {
        let below_guard = self
            .memory
            .guard
            .limit_bytes
            .map_or(u64::MAX, |limit| limit.saturating_sub(2 * reserve_bytes(limit)));
        // Evicting for what replicas lack would only add to it.
        self.config.maxmemory.min(below_guard) as usize
            + self.replication.buffer_bytes(self.config.repl_backlog_size).1
    }

    /// Never on a replica, which holds what its primary holds.
    #[inline]
    fn is_over_maxmemory(&self) -> bool {
        self.config.maxmemory > 0
            && self.replication.is_primary
            && self.used_memory() > self.data_limit_bytes()
    }

    /// Call before a command that may use more memory. False if it must be refused.
    #[inline]
    pub fn make_room(&mut self, own_bytes: impl FnOnce(&Self) -> u64) -> bool {
        // However long it takes, a write makes room for itself, or large ones would outrun the eviction of small keys.
        !self.is_over_maxmemory()
            || self.evict(self.clock.now + SLICE, own_bytes(self) as usize) != Eviction::OutOfKeys
    }

    pub(super) fn evict_in_background(&mut self, deadline: Instant) -> bool {
        self.memory.unevicted_bytes = 0;
        self.is_over_maxmemory() && self.evict(deadline, 0) == Eviction::OutOfTime
    }

    fn evict(&mut self, deadline: Instant, least_bytes: usize) -> Eviction {
        self.finish_freeing();
        self.memory.unevicted_bytes = 0;
        let mut excess = self.used_memory().saturating_sub(self.data_limit_bytes());
        let may_stop_at = excess.saturating_sub(least_bytes);
        let choice = choice(self.config.maxmemory_policy);
        if choice.is_some() && !self.may_write_unasked() {
            return Eviction::Suspended;
        }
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
            let size_bytes = store.keyspace.dbs[db].size_bytes(slot);
            excess = excess.saturating_sub(size_bytes);
            self.context(db).drop_key(slot, KeyspaceEvents::EVICTED, "evicted");
            self.stats.evicted_keys += 1;
            self.settle(None);
            self.memory.evicted_bytes += size_bytes;
            // When sizes shift, new values do not fit the holes that eviction leaves, so those go at the same pace.
            if self.memory.evicted_bytes >= COMPACT_EVERY_BYTES {
                self.memory.evicted_bytes = 0;
                self.store.keyspace.dbs[db].compact();
            }
            if evicted % 16 == 0 && excess <= may_stop_at && Instant::now() >= deadline {
                self.memory.unevicted_bytes = excess;
                return Eviction::OutOfTime;
            }
        }
        Eviction::Done
    }
}
