//! Chooses which key to evict, by sampling. The best candidates of earlier samples are kept in a pool, which
//! brings the choice close to true LRU or LFU.

use crate::Keyspace;
use crate::access::AccessClock;
use crate::db::Slot;
use crate::entry::Entry;
use crate::index::Handle;

const POOL_SIZE: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    AllKeys,
    /// Only keys with an expiry.
    Volatile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victim {
    /// Least recently or least often used, as the clock tracks.
    Coldest,
    SoonestToExpire,
    Random,
}

/// Names a key without copying it. It is looked up again before use, since the key may have changed or gone.
struct Candidate {
    score: u64,
    db: usize,
    slot: Slot,
}

#[derive(Default)]
pub struct Evictor {
    /// In rising order of score.
    pool: Vec<Candidate>,
    sampled: Vec<Handle>,
}

impl Evictor {
    /// The database and slot of the key to evict, or `None` if no key is in scope.
    pub fn choose(
        &mut self,
        keyspace: &Keyspace,
        (scope, victim): (Scope, Victim),
        samples: usize,
        clock: &AccessClock,
        random: &mut fastrand::Rng,
    ) -> Option<(usize, Slot)> {
        let score = |entry: Entry| match (scope, victim, entry.expires_at()) {
            (Scope::Volatile, _, None) => None,
            (_, Victim::Coldest, _) => Some(clock.coldness(entry.access())),
            (_, Victim::SoonestToExpire, at) => Some(i64::MAX.abs_diff(at?)),
            (_, Victim::Random, _) => Some(0),
        };
        loop {
            let number = pick_db(keyspace, scope, random)?;
            let db = &keyspace.dbs[number];
            db.sample(scope, if victim == Victim::Random { 1 } else { samples }, random, &mut self.sampled);
            if victim == Victim::Random {
                return random.choice(&self.sampled).map(|&handle| (number, db.slot_of(handle)));
            }
            for &handle in &self.sampled {
                let score = score(db.entry_at(handle)).expect("samples are in scope");
                let at = self.pool.partition_point(|candidate| candidate.score < score);
                if at > 0 || self.pool.len() < POOL_SIZE {
                    self.pool.insert(at, Candidate { score, db: number, slot: db.slot_of(handle) });
                }
            }
            self.pool.drain(..self.pool.len().saturating_sub(POOL_SIZE));
            while let Some(Candidate { score: sampled_score, db, slot }) = self.pool.pop() {
                // A key that was used since it was sampled has earned its place.
                if keyspace.dbs[db].holds(slot) && score(keyspace.dbs[db].entry(slot)) >= Some(sampled_score)
                {
                    return Some((db, slot));
                }
            }
        }
    }
}

/// A database, as likely as its share of the keys in scope.
fn pick_db(keyspace: &Keyspace, scope: Scope, random: &mut fastrand::Rng) -> Option<usize> {
    let counts =
        keyspace.dbs.iter().map(|db| if scope == Scope::AllKeys { db.len() } else { db.volatile_len() });
    let total: usize = counts.clone().sum();
    let chosen = (total > 0).then(|| random.usize(..total))?;
    let mut passed = 0;
    counts.into_iter().position(|count| {
        passed += count;
        passed > chosen
    })
}
