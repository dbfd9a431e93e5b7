//! Slows writers while a replica is far behind, so that its sync ends instead of being dropped and begun again.
//!
//! The room that is left is spread over as long as the slowing has lasted. So writers slow down smoothly however
//! long a sync takes, and the room never quite runs out.

use std::time::{Duration, Instant};

use pcache_config::Config;

const STEP: Duration = Duration::from_millis(5);
const LEAST_HORIZON: Duration = Duration::from_secs(1);
/// Credit that goes unused for longer than this is lost.
const BURST: Duration = Duration::from_millis(50);
const LEAST_ROOM_BYTES: u64 = 1 << 20;
/// The stream may take one part in this many of the memory limit.
const SHARE_OF_LIMIT: u64 = 10;

/// How far behind a replica may be.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub slow_from_bytes: u64,
    pub limit_bytes: u64,
}

impl Bounds {
    pub fn new(config: &Config, memory_limit: Option<u64>) -> Self {
        let or_none = |bytes: usize| if bytes == 0 { u64::MAX } else { bytes as u64 };
        let setting = config.client_output_buffer_limit.replica;
        let limit =
            or_none(setting.hard_bytes).min(memory_limit.map_or(u64::MAX, |all| all / SHARE_OF_LIMIT));
        // What the backlog holds anyway costs nothing.
        let slow_from_bytes = (limit / 2).min(or_none(setting.soft_bytes)).max(config.repl_backlog_size);
        Self { slow_from_bytes, limit_bytes: limit.max(slow_from_bytes + LEAST_ROOM_BYTES) }
    }
}

#[derive(Default)]
pub struct Pace(Option<Slowing>);

struct Slowing {
    since: Instant,
    updated_at: Instant,
    offset: u64,
    credit_bytes: f64,
}

impl Pace {
    /// `offset` is the end of the stream, and `lag_bytes` how far the slowest replica that is not stuck is behind it.
    pub fn update(&mut self, offset: u64, lag_bytes: u64, bounds: Bounds, now: Instant) {
        if lag_bytes <= bounds.slow_from_bytes {
            self.0 = None;
            return;
        }
        let slowing =
            self.0.get_or_insert(Slowing { since: now, updated_at: now, offset, credit_bytes: 0.0 });
        let room = bounds.limit_bytes.saturating_sub(lag_bytes) as f64;
        let rate = room / (now - slowing.since).max(LEAST_HORIZON).as_secs_f64();
        let earned = rate * (now - slowing.updated_at).as_secs_f64();
        let spent = offset.saturating_sub(slowing.offset) as f64;
        slowing.credit_bytes = (slowing.credit_bytes - spent + earned).min(rate * BURST.as_secs_f64());
        (slowing.updated_at, slowing.offset) = (now, offset);
    }

    /// Whether the stream may grow past `offset`.
    pub fn allows(&self, offset: u64) -> bool {
        self.0
            .as_ref()
            .is_none_or(|slowing| (offset.saturating_sub(slowing.offset) as f64) < slowing.credit_bytes)
    }

    pub fn is_slowing(&self) -> bool {
        self.0.is_some()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.0.as_ref().map(|slowing| slowing.updated_at + STEP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greedy_writer_stays_within_the_limit_and_still_writes_after_a_minute() {
        let bounds = Bounds { slow_from_bytes: 10 << 20, limit_bytes: 20 << 20 };
        let (mut pace, start, mut offset) = (Pace::default(), Instant::now(), bounds.slow_from_bytes + 1);
        let mut last_write = Duration::ZERO;
        for elapsed in (0..12_000).map(|step| STEP * step) {
            pace.update(offset, offset, bounds, start + elapsed);
            while pace.allows(offset) {
                (offset, last_write) = (offset + 100, elapsed);
            }
        }
        assert!(offset < bounds.limit_bytes && last_write > Duration::from_millis(59_500));
        pace.update(offset, 0, bounds, start + Duration::from_secs(61));
        assert!(pace.allows(u64::MAX));
    }
}
