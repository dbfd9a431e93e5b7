//! What the primary of one epoch knows: who vouches for it until when, and which writes are on other disks.
//!
//! A lease runs from a moment that the primary itself noted before anyone could answer, never from the
//! arrival of the answer. So a delay in the network, or a frozen process, can only shorten it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::{LEASE, Terms};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    terms: Terms,
    began_at: u64,
    /// The offset just after each recent heartbeat, and when it was added. Oldest first.
    heartbeats: VecDeque<(u64, Duration)>,
    replicas: BTreeMap<String, Replica>,
    confirmed_until: Duration,
    /// Until when a quorum vouches.
    followed_until: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Replica {
    vouches_until: Duration,
    durable_offset: u64,
}

impl Primary {
    pub(crate) fn new(terms: Terms, began_at: u64) -> Self {
        Self {
            terms,
            began_at,
            heartbeats: VecDeque::new(),
            replicas: BTreeMap::new(),
            confirmed_until: Duration::ZERO,
            followed_until: Duration::ZERO,
        }
    }

    pub fn terms(&self) -> Terms {
        self.terms
    }

    pub(crate) fn began_at(&self) -> u64 {
        self.began_at
    }

    pub(crate) fn confirm(&mut self, reading: Duration) {
        self.confirmed_until = self.confirmed_until.max(reading + LEASE);
    }

    /// Call before a heartbeat that ends at `offset` is sent to anyone. Each must advance the offset.
    pub fn note_heartbeat(&mut self, offset: u64, now: Duration) {
        while self.heartbeats.pop_front_if(|(_, at)| *at + LEASE <= now).is_some() {}
        self.heartbeats.push_back((offset, now));
    }

    /// A replica that accepted this epoch's claim has applied the stream up to `offset`, and has it on disk
    /// up to `durable_offset`.
    pub fn note_ack(&mut self, name: &str, offset: u64, durable_offset: u64) {
        let heard = self.heartbeats.iter().rfind(|(end, _)| *end <= offset);
        let replica = self.replicas.entry(name.to_owned()).or_default();
        replica.vouches_until =
            replica.vouches_until.max(heard.map_or(Duration::ZERO, |(_, at)| *at + LEASE));
        replica.durable_offset = durable_offset;
        self.followed_until = self.reached_by_quorum(|replica| replica.vouches_until);
    }

    /// `Duration::MAX` with a quorum of zero. In Sync mode a confirmation is of no use without replicas.
    pub fn lease_left(&self, now: Duration) -> Duration {
        match self.terms {
            Terms { quorum: 0, .. } => Duration::MAX,
            Terms { is_sync: true, .. } => self.followed_until.saturating_sub(now),
            Terms { is_sync: false, .. } => self.followed_until.max(self.confirmed_until).saturating_sub(now),
        }
    }

    /// How many replicas vouch for it.
    pub fn followers(&self, now: Duration) -> usize {
        self.replicas.values().filter(|replica| replica.vouches_until > now).count()
    }

    /// Writes that end at or before this offset are on as many replicas as the terms ask.
    pub fn safe_offset(&self) -> u64 {
        if !self.terms.is_sync || self.terms.quorum == 0 {
            return u64::MAX;
        }
        // Only past the starting point is a replica sure to have stored this epoch with its data.
        Some(self.reached_by_quorum(|replica| replica.durable_offset))
            .filter(|&offset| offset > self.began_at)
            .unwrap_or(0)
    }

    fn reached_by_quorum<T: Copy + Default + Ord>(&self, measure: impl Fn(&Replica) -> T) -> T {
        let mut values: Vec<T> = self.replicas.values().map(measure).collect();
        values.sort_unstable();
        values.len().checked_sub(self.terms.quorum).and_then(|at| values.get(at).copied()).unwrap_or_default()
    }
}
