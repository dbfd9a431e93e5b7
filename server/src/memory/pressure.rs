//! What to do about the memory that is left. Pure: the guard measures, and acts on the answer.

use std::time::Duration;

/// Faster than one thread can fault pages in.
const MAX_GROWTH_BYTES_PER_MS: u64 = 4 << 20;

/// Writers stop while less than this is left. It covers what cannot be held back: the command that is
/// running, the child's buffers, sockets and replies to reads.
pub fn reserve_bytes(limit_bytes: u64) -> u64 {
    (limit_bytes / 12).clamp(6 << 20, 256 << 20)
}

#[derive(Clone, Copy, Debug)]
pub struct Situation {
    pub limit_bytes: u64,
    pub headroom_bytes: u64,
    /// What was left when the running child was forked.
    pub headroom_at_fork: Option<u64>,
    /// The last child had to be cancelled, so writers leave this one all the room there is.
    pub was_cancelled_before: bool,
    /// Memory that is on its way back without a child ending: unwritten files, holes, garbage, and keys that
    /// are about to be evicted.
    pub returning_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Response {
    #[default]
    Allow,
    /// Memory is coming back, so writers wait for it.
    HoldWriters,
    /// Holding writers was not enough.
    CancelChild,
    /// The data itself fills the limit, so waiting would not help.
    RefuseGrowth,
}

impl Situation {
    fn reserve_bytes(&self) -> u64 {
        let reserve = reserve_bytes(self.limit_bytes);
        // A server that is already this full still gets its snapshot, with writers held throughout.
        self.headroom_at_fork.map_or(reserve, |headroom| reserve.min(headroom))
    }

    /// With less headroom than this, a child is cancelled.
    pub fn cancel_bytes(&self) -> u64 {
        self.reserve_bytes() / 4
    }

    pub fn response(&self) -> Response {
        let reserve = self.reserve_bytes();
        match self.headroom_at_fork {
            Some(_) if self.headroom_bytes < self.cancel_bytes() => Response::CancelChild,
            Some(_) if self.was_cancelled_before => Response::HoldWriters,
            _ if self.headroom_bytes > reserve => Response::Allow,
            Some(_) => Response::HoldWriters,
            None if self.headroom_bytes + self.returning_bytes > reserve => Response::HoldWriters,
            None => Response::RefuseGrowth,
        }
    }

    /// A write that is too large for now waits by itself, and tries again after the next measurement.
    pub fn response_to(&self, wanted_bytes: u64) -> Response {
        let after = Self { headroom_bytes: self.headroom_bytes.saturating_sub(wanted_bytes), ..*self };
        match (self.response(), after.response()) {
            (Response::Allow, Response::CancelChild) => Response::HoldWriters,
            (Response::Allow, response) | (response, _) => response,
        }
    }

    /// How much may be used, and how long may pass, before the next measurement.
    pub fn allowance(&self) -> (u64, Duration) {
        let bytes = self.headroom_bytes.saturating_sub(self.reserve_bytes()) / 2 + self.reserve_bytes() / 16;
        (bytes, Duration::from_millis((bytes / MAX_GROWTH_BYTES_PER_MS).clamp(1, 100)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// The reserve is 100 MiB.
    fn with(headroom: u64, at_fork: Option<u64>, returning: u64) -> Situation {
        let headroom_at_fork = at_fork.map(|headroom| headroom * MIB);
        Situation {
            limit_bytes: 1200 * MIB,
            headroom_bytes: headroom * MIB,
            headroom_at_fork,
            was_cancelled_before: false,
            returning_bytes: returning * MIB,
        }
    }

    #[test]
    fn with_a_child_writers_are_held_first_and_it_is_cancelled_last() {
        let responses = [101, 100, 25, 24].map(|headroom| with(headroom, Some(400), 0).response());
        assert_eq!(
            responses,
            [Response::Allow, Response::HoldWriters, Response::HoldWriters, Response::CancelChild]
        );
    }

    #[test]
    fn a_child_forked_with_little_headroom_may_finish() {
        assert_eq!(with(15, Some(20), 0).response(), Response::HoldWriters);
    }

    #[test]
    fn a_second_attempt_holds_writers_from_the_start() {
        assert_eq!(
            Situation { was_cancelled_before: true, ..with(400, Some(400), 0) }.response(),
            Response::HoldWriters
        );
    }

    #[test]
    fn without_a_child_writers_wait_only_for_memory_that_is_coming_back() {
        assert_eq!(with(90, None, 11).response(), Response::HoldWriters);
        assert_eq!(with(90, None, 10).response(), Response::RefuseGrowth);
    }

    #[test]
    fn a_write_that_would_cancel_the_child_waits_instead() {
        let responses = [50, 150, 190].map(|wanted| with(200, Some(400), 0).response_to(wanted * MIB));
        assert_eq!(responses, [Response::Allow, Response::HoldWriters, Response::HoldWriters]);
    }

    #[test]
    fn an_allowance_never_reaches_the_point_of_cancelling() {
        for headroom in 101..400 {
            let situation = with(headroom, Some(400), 0);
            assert!(situation.headroom_bytes - situation.allowance().0 > 90 * MIB);
        }
    }
}
