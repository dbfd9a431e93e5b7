//! The fence: when a primary may acknowledge a write, and whom a replica follows. docs/replication.md has
//! the contract and the argument for it.
//!
//! Nothing here reads a clock or does I/O. Every `now` is a reading of the instance's own monotonic clock,
//! from any origin; readings of two instances are never compared. A [`Fence`] lives as long as one process.

mod primary;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use primary::Primary;

/// How long a primary may acknowledge writes after the moment that was vouched for.
pub const LEASE: Duration = Duration::from_millis(2500);
/// How long whoever vouched must assume that it does. The difference covers clocks that run unevenly.
pub const PROMISE: Duration = Duration::from_millis(2750);
/// How often a primary with a quorum gives its replicas something to acknowledge.
pub const HEARTBEAT: Duration = Duration::from_millis(250);

/// What a primary needs before it acknowledges. They are fixed for an epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// How many replicas must vouch for it. Zero says that no other instance can be promoted.
    pub quorum: usize,
    /// Each write must also be on its own disk and on that many replicas' disks.
    pub is_sync: bool,
}

/// How current a data set is. Greater is more current.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The last epoch whose primary's starting point the data has reached. Zero for no data, or foreign data.
    pub epoch: u64,
    pub offset: u64,
}

/// What a primary says of itself to a replica that connects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub cache: String,
    pub epoch: u64,
    /// Its offset when it was promoted.
    pub began_at: u64,
}

impl Claim {
    /// The position of a replica that has followed this primary to `offset`. Until it has all that the primary
    /// began with, it must not outrank an instance of the previous epoch that does.
    pub fn position_at(&self, offset: u64, data_epoch: u64) -> Position {
        Position { epoch: if offset >= self.began_at { self.epoch } else { data_epoch }, offset }
    }
}

/// What outlives the process, beside the data and its position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stored {
    pub epoch: u64,
    /// The last epoch in which it was the primary.
    pub led_epoch: u64,
    /// Another instance may be or become the primary.
    pub has_peers: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// It takes no writes, follows nobody and accepts no replica.
    None,
    Primary(Primary),
    Replica,
}

/// Whether a command did anything. Each can be repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Changed,
    Unchanged,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("epoch {offered} is older than epoch {known}")]
    OldEpoch { offered: u64, known: u64 },
    #[error("this instance has had another role, or other terms, in epoch {0}")]
    EpochTaken(u64),
    #[error("this instance is not the primary of epoch {0}")]
    NotPrimary(u64),
    #[error("this instance is not a replica")]
    NotReplica,
    #[error("the other instance belongs to the cache '{0}'")]
    OtherCache(String),
    #[error("the clock has not reached that reading")]
    FutureReading,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fence {
    cache: String,
    stored: Stored,
    role: Role,
    promised_until: Duration,
}

impl Fence {
    /// A process that has just started. It has a role only if `is_alone` (the setting `fence-alone`) and what
    /// was stored agree that there is nobody else.
    pub fn start(cache: String, stored: Stored, is_alone: bool, data: Position, now: Duration) -> Self {
        let mut stored = Stored { epoch: stored.epoch.max(data.epoch), ..stored };
        let mut role = Role::None;
        if is_alone && !stored.has_peers {
            role = Role::Primary(Primary::new(Terms::default(), data.offset));
            stored.led_epoch = stored.epoch;
        }
        // The previous process may have vouched for a primary until the moment it died.
        Self { cache, stored, role, promised_until: now + PROMISE }
    }

    pub fn cache(&self) -> &str {
        &self.cache
    }

    pub fn epoch(&self) -> u64 {
        self.stored.epoch
    }

    /// Must be on disk before a command that changed it is answered.
    pub fn stored(&self) -> Stored {
        self.stored
    }

    pub fn role(&self) -> &Role {
        &self.role
    }

    pub fn primary(&self) -> Option<&Primary> {
        if let Role::Primary(primary) = &self.role { Some(primary) } else { None }
    }

    pub fn primary_mut(&mut self) -> Option<&mut Primary> {
        if let Role::Primary(primary) = &mut self.role { Some(primary) } else { None }
    }

    /// Asked when a write is admitted, and again when its reply is about to be sent.
    pub fn may_acknowledge(&self, now: Duration) -> bool {
        self.primary().is_some_and(|primary| !primary.lease_left(now).is_zero())
    }

    /// How much longer a primary may be acknowledging writes on this instance's word.
    pub fn promise_left(&self, now: Duration) -> Duration {
        self.promised_until.saturating_sub(now)
    }

    /// Gives up any role of an earlier epoch.
    pub fn stop(&mut self, epoch: u64) -> Result<Outcome, Refusal> {
        self.check_epoch(epoch)?;
        if epoch == self.epoch() {
            return Ok(Outcome::Unchanged);
        }
        Ok(self.take_role(Role::None, epoch))
    }

    /// Makes it the primary, with no lease yet. From then on its data's position is `epoch` and its offset.
    pub fn promote(&mut self, epoch: u64, terms: Terms, offset: u64) -> Result<Outcome, Refusal> {
        self.check_epoch(epoch)?;
        match &self.role {
            _ if epoch > self.epoch() => {}
            Role::Primary(primary) if primary.terms() == terms => return Ok(Outcome::Unchanged),
            // One that has led and restarted may have lost writes, and must be ranked again.
            Role::None if self.stored.led_epoch < epoch => {}
            _ => return Err(Refusal::EpochTaken(epoch)),
        }
        self.stored.led_epoch = epoch;
        Ok(self.take_role(Role::Primary(Primary::new(terms, offset)), epoch))
    }

    pub fn follow(&mut self, epoch: u64) -> Result<Outcome, Refusal> {
        self.check_epoch(epoch)?;
        match self.role {
            Role::Primary(_) if epoch == self.epoch() => Err(Refusal::EpochTaken(epoch)),
            Role::Replica if epoch == self.epoch() => Ok(Outcome::Unchanged),
            _ => Ok(self.take_role(Role::Replica, epoch)),
        }
    }

    /// The coordinator's word that no failover had begun when this instance's clock showed `reading`.
    pub fn confirm(&mut self, epoch: u64, reading: Duration, now: Duration) -> Result<(), Refusal> {
        if reading > now {
            return Err(Refusal::FutureReading);
        }
        let known = self.epoch();
        self.primary_mut().filter(|_| epoch == known).ok_or(Refusal::NotPrimary(epoch))?.confirm(reading);
        Ok(())
    }

    /// `None` unless it is the primary, so that nothing else is ever copied.
    pub fn claim(&self) -> Option<Claim> {
        let began_at = self.primary()?.began_at();
        Some(Claim { cache: self.cache.clone(), epoch: self.epoch(), began_at })
    }

    /// Whether this replica follows a primary that it has connected to. It takes on a newer epoch.
    pub fn accept(&mut self, claim: &Claim) -> Result<(), Refusal> {
        if self.role != Role::Replica {
            return Err(Refusal::NotReplica);
        }
        if claim.cache != self.cache {
            return Err(Refusal::OtherCache(claim.cache.clone()));
        }
        self.check_epoch(claim.epoch)?;
        self.stored.epoch = claim.epoch;
        Ok(())
    }

    /// Call when a replica's offset moves, before it tells the primary.
    pub fn note_progress(&mut self, now: Duration) {
        self.promised_until = now + PROMISE;
    }

    /// Whether data that a full sync is about to replace may hold writes that the primary lacks.
    pub fn may_have_diverged(&self, data: Position, claim: &Claim) -> bool {
        data.epoch < claim.epoch
            && (data.epoch == 0 || data.epoch == self.stored.led_epoch || data.offset > claim.began_at)
    }

    fn check_epoch(&self, offered: u64) -> Result<(), Refusal> {
        let known = self.epoch();
        if offered < known { Err(Refusal::OldEpoch { offered, known }) } else { Ok(()) }
    }

    fn take_role(&mut self, role: Role, epoch: u64) -> Outcome {
        self.stored.has_peers = !matches!(&role, Role::Primary(primary) if primary.terms().quorum == 0);
        (self.role, self.stored.epoch) = (role, epoch);
        Outcome::Changed
    }
}
