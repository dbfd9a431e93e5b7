//! What the role, the replicas and the fence allow: which requests run, and which replies are released.

use std::time::{Duration, Instant};

use pcache_commands::table::Flags;
use pcache_commands::{Error, Result};
use pcache_fence::{Fence, Primary};

use super::{Link, Replication, fence};
use crate::client::{Client, ClientId, State};
use crate::dispatch::Verdict;
use crate::server::Server;

/// How long writers wait for a lease, and for replicas' disks to make any progress.
const LEASE_PATIENCE: Duration = Duration::from_secs(3);
const DISK_PATIENCE: Duration = Duration::from_secs(10);

const READ_ONLY: Error = Error::new("READONLY You can't write against a read only replica.");
const NO_REPLICAS: Error = Error::new("NOREPLICAS Not enough good replicas to write.");
const NO_AOF: Error = Error::new("NOREPLICAS Sync mode needs the AOF, which is off or not yet complete.");
const STALE: Error =
    Error::new("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const NOT_CURRENT: Error = Error::new("MASTERDOWN This instance has not caught up with its cache yet.");

/// What admission needs to know, worked out once a turn.
#[derive(Default)]
pub struct Gate {
    /// `None` if no lease is needed.
    writable_until: Option<Instant>,
    /// The same moment by the fence's clock, where it is exact enough to compare.
    lease_end: Duration,
    lapsed_since: Option<Instant>,
    /// How much of the log replicas had on disk when that last changed, while they lack some.
    awaited_since: Option<(u64, Instant)>,
    /// Writers have waited long enough, and are sent away.
    has_given_up: bool,
    pub good_replicas: usize,
    pub has_waiters: bool,
}

impl Replication {
    fn primary(&self) -> Option<&Primary> {
        self.fence().and_then(Fence::primary)
    }

    pub(super) fn quorum(&self) -> usize {
        self.primary().map_or(0, |primary| primary.terms().quorum)
    }

    /// Whether each write must be on this server's disk before its reply.
    pub fn is_sync(&self) -> bool {
        self.primary().is_some_and(|primary| primary.terms().is_sync)
    }

    pub(super) fn awaits_replica_disks(&self) -> bool {
        self.is_sync() && self.quorum() > 0
    }

    pub(super) fn is_writable(&self, now: Instant) -> bool {
        self.is_primary && !self.gate.has_given_up && self.gate.writable_until.is_none_or(|until| now < until)
    }
}

impl Server {
    /// `None` if replication has no objection.
    pub fn admit_replicated(&mut self, id: ClientId, flags: Flags) -> Option<Verdict> {
        if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) && self.must_writers_wait() {
            self.replication.gate.has_waiters = true;
            return Some(Verdict::Postpone);
        }
        self.check_role(id, flags).err().map(Verdict::Refuse)
    }

    fn must_writers_wait(&self) -> bool {
        let replication @ Replication { history, gate, pace, .. } = &self.replication;
        let unrecorded = self.store.effects.log.pending_bytes() + history.unlogged_bytes();
        replication.failover.is_some()
            || (replication.is_primary
                && !gate.has_given_up
                && !(replication.is_writable(self.clock.now)
                    && pace.allows(history.offset() + unrecorded as u64)))
    }

    /// Whether a command with these flags may run here, also from a script.
    #[inline]
    pub fn check_role(&mut self, id: ClientId, flags: Flags) -> Result {
        if !self.replication.is_restricted || self.replication.is_applying || self.persistence.is_loading() {
            return Ok(());
        }
        let Some(error) = self.objection(flags) else { return Ok(()) };
        // A pooled client finds the primary only by connecting again.
        if self.replication.fencing.is_some() && !self.replication.is_writable(self.clock.now) {
            self.close_after_reply(id);
        }
        Err(error)
    }

    fn objection(&self, flags: Flags) -> Option<Error> {
        let (replication, config) = (&self.replication, &self.config);
        let writes = flags.contains(Flags::WRITE);
        if replication.is_primary {
            let lacks_replicas = config.min_replicas_max_lag > 0
                && replication.gate.good_replicas < config.min_replicas_to_write;
            let is_refused = writes && (lacks_replicas || replication.gate.has_given_up);
            return is_refused.then(|| if self.lacks_aof_for_sync() { NO_AOF } else { NO_REPLICAS });
        }
        let fencing = replication.fencing.as_ref();
        if writes && (fencing.is_some() || config.replica_read_only) {
            Some(READ_ONLY)
        } else if flags.contains(Flags::READONLY) && fencing.is_some_and(|fencing| !fencing.has_caught_up) {
            Some(NOT_CURRENT)
        } else {
            (!config.replica_serve_stale_data && !replication.is_link_up() && !flags.contains(Flags::STALE))
                .then_some(STALE)
        }
    }

    fn lacks_aof_for_sync(&self) -> bool {
        self.replication.is_sync() && self.persistence.durable_log_offset().is_none()
    }

    /// How much of the log is on as many replicas as it must be.
    pub fn replicated_log_offset(&self) -> u64 {
        match self.replication.primary().map_or(u64::MAX, Primary::safe_offset) {
            _ if self.lacks_aof_for_sync() => 0,
            offset @ (0 | u64::MAX) => offset,
            offset => self.replication.history.milestones.log_at(offset),
        }
    }

    /// Up to where held replies may be sent at this very moment. The process may have been frozen since they ran.
    #[inline]
    pub fn releasable_log_offset(&self) -> u64 {
        let is_fenced_off = self.replication.gate.writable_until.is_some()
            && self.replication.fence().is_some_and(|fence| !fence.may_acknowledge(fence::now()));
        if is_fenced_off { 0 } else { self.safe_log_offset }
    }

    /// Call when the role, the replicas, the lease or the settings may have changed.
    pub fn refresh_gate(&mut self) {
        self.follow_lease();
        let (replication, config, now) = (&mut self.replication, &self.config, self.clock.now);
        let is_good = |acked_at: Instant| (now - acked_at).as_secs() <= config.min_replicas_max_lag;
        replication.gate.good_replicas =
            replication.online().filter(|replica| is_good(replica.acked_at)).count();
        replication.is_restricted = !replication.owns_data()
            || config.replicaof.is_some()
            || config.min_replicas_to_write > 0
            || replication.pace.is_slowing()
            || replication.quorum() > 0
            || replication.is_sync();
        if self.replication.gate.has_waiters && !self.must_writers_wait() && self.is_pace_open() {
            self.replication.gate.has_waiters = false;
            self.clients.resume_postponed();
        }
    }

    /// Whether a replica may apply more, as far as its own replicas are concerned.
    pub(super) fn is_pace_open(&self) -> bool {
        self.replication.is_primary || self.replication.pace.allows(self.replication.history.offset())
    }

    fn follow_lease(&mut self) {
        let (now, reading) = (self.clock.now, self.replication.primary().map(|_| fence::now()));
        let left = match self.replication.primary().zip(reading) {
            _ if self.lacks_aof_for_sync() => Some(Duration::ZERO),
            Some((primary, reading)) if primary.terms().quorum > 0 => Some(primary.lease_left(reading)),
            _ => None,
        };
        let replicated = self.replicated_log_offset();
        let gate = &mut self.replication.gate;
        gate.writable_until = left.map(|left| now + left);
        gate.lapsed_since = left.filter(Duration::is_zero).map(|_| gate.lapsed_since.unwrap_or(now));
        gate.awaited_since = (replicated < self.store.effects.log.offset()).then(|| {
            gate.awaited_since.filter(|(before, _)| *before == replicated).unwrap_or((replicated, now))
        });
        let gives_up = gate.lapsed_since.is_some_and(|since| now >= since + LEASE_PATIENCE)
            || gate.awaited_since.is_some_and(|(_, since)| now >= since + DISK_PATIENCE);
        let lease_end = match left.zip(reading) {
            Some((Duration::ZERO, _)) => gate.lease_end,
            Some((left, reading)) => reading + left,
            None => Duration::MAX,
        };
        if std::mem::replace(&mut gate.lease_end, lease_end) != lease_end {
            self.clients.retry_held();
        }
        match (std::mem::replace(&mut self.replication.gate.has_given_up, gives_up), gives_up) {
            (false, true) => {
                warning!(
                    "Refusing writes: this primary cannot be sure that it is the only one, or that they last"
                );
                // They would wait for ever for what may now happen on another primary.
                self.close_clients(|client| {
                    client.output.is_held()
                        || matches!(client.state, State::Blocked(_))
                        || !client.subscriptions.is_empty()
                });
            }
            (true, false) if self.replication.is_primary => notice!("Accepting writes again"),
            _ => {}
        }
    }

    /// Makes the writers' patience start again, for a new epoch.
    pub(super) fn reset_gate(&mut self) {
        let gate = &mut self.replication.gate;
        (gate.lapsed_since, gate.awaited_since) = (None, None);
    }

    /// A write that has run can be called neither done nor failed, and a closed connection says just that.
    pub(super) fn close_held_if_unwritable(&mut self) {
        if self.replication.gate.has_given_up {
            self.close_clients(|client| client.output.is_held());
        }
    }

    pub(super) fn close_clients(&mut self, is_doomed: impl Fn(&Client) -> bool) {
        let doomed = self.clients.iter().filter(|(_, client)| client.link == Link::None && is_doomed(client));
        for id in doomed.map(|(id, _)| id).collect::<Vec<_>>() {
            self.close(id);
        }
    }

    /// On a replica they could pop what the primary's stream pushes.
    pub(super) fn dismiss_blocked_clients(&mut self) {
        let blocked = self.clients.iter().filter(|(_, client)| matches!(client.state, State::Blocked(_)));
        for id in blocked.map(|(id, _)| id).collect::<Vec<_>>() {
            self.unblock(id, |reply| {
                reply.error("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)")
            });
            self.close_after_reply(id);
        }
    }
}
