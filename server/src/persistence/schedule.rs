//! When a snapshot or a rewrite is due. Pure: the caller supplies the time.

use std::time::{Duration, Instant};

use pcache_config::SavePoint;
use pcache_storage::LogStatus;

pub const RETRY_DELAY: Duration = Duration::from_secs(5);
/// A rewrite that keeps failing fills the disk each time, so one that can wait backs off up to this.
const MAX_REWRITE_DELAY: Duration = Duration::from_secs(30 * 60);

/// How the snapshots, or the rewrites, have gone.
#[derive(Default)]
pub struct History {
    /// One was asked for and has not begun.
    pub is_scheduled: bool,
    pub started: u64,
    pub consecutive_failures: u32,
    pub last_error: Option<String>,
    pub last_duration: Option<Duration>,
    pub last_cow_bytes: u64,
    failed_at: Option<Instant>,
}

impl History {
    pub fn succeeded(&mut self) {
        (self.consecutive_failures, self.last_error, self.failed_at) = (0, None, None);
    }

    pub fn failed(&mut self, cause: String, now: Instant) {
        self.consecutive_failures += 1;
        (self.last_error, self.failed_at) = (Some(cause), Some(now));
    }

    pub fn has_rested(&self, delay: Duration, now: Instant) -> bool {
        self.failed_at.is_none_or(|failed_at| now >= failed_at + delay)
    }

    pub fn backoff(&self) -> Duration {
        (RETRY_DELAY * (1 << self.consecutive_failures.saturating_sub(1).min(16))).min(MAX_REWRITE_DELAY)
    }
}

pub fn save_point_met(points: &[SavePoint], changes: u64, seconds_since_save: u64) -> Option<&SavePoint> {
    points.iter().find(|point| changes >= point.changes && seconds_since_save > point.seconds)
}

/// By how many percent the AOF has grown, if that calls for a rewrite.
pub fn rewrite_growth(status: &LogStatus, percentage: u64, min_size_bytes: u64) -> Option<u64> {
    if percentage == 0 || status.size_bytes <= min_size_bytes {
        return None;
    }
    let growth = (status.size_bytes.saturating_mul(100) / status.base_bytes.max(1)).saturating_sub(100);
    (growth >= percentage).then_some(growth)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_save_point_needs_both_its_time_and_its_changes() {
        let points = [SavePoint { seconds: 900, changes: 1 }, SavePoint { seconds: 60, changes: 100 }];
        let met = |changes, seconds| save_point_met(&points, changes, seconds).map(|point| point.seconds);
        assert_eq!([met(0, 9999), met(99, 900), met(100, 60)], [None; 3]);
        assert_eq!([met(1, 901), met(100, 61)], [Some(900), Some(60)]);
    }

    #[test]
    fn a_rewrite_needs_both_growth_and_size() {
        let status = LogStatus { size_bytes: 2_000, base_bytes: 1_000, ..LogStatus::default() };
        assert_eq!(rewrite_growth(&status, 100, 1_999), Some(100));
        for (percentage, min_size_bytes) in [(101, 0), (100, 2_000), (0, 0)] {
            assert_eq!(rewrite_growth(&status, percentage, min_size_bytes), None);
        }
    }

    #[test]
    fn failures_double_the_delay_up_to_a_limit_and_a_success_ends_it() {
        let (mut history, now) = (History::default(), Instant::now());
        let delays = [(); 40].map(|()| {
            history.failed(String::new(), now);
            history.backoff().as_secs()
        });
        assert_eq!([delays[0], delays[1], delays[39]], [5, 10, 1800]);
        assert!(!history.has_rested(RETRY_DELAY, now) && history.has_rested(RETRY_DELAY, now + RETRY_DELAY));
        history.succeeded();
        assert!(history.has_rested(RETRY_DELAY, now));
    }
}
