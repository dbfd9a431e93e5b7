//! The time as commands see it. Reading a clock costs a good part of a quick command, so it is read once for each.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub struct Clock {
    pub now: Instant,
    /// Unix time.
    pub now_ms: i64,
    /// When `now_ms` next changes.
    next_ms_at: Instant,
}

pub fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

impl Clock {
    pub fn start() -> Self {
        let now = Instant::now();
        let mut clock = Self { now, now_ms: 0, next_ms_at: now };
        clock.advance_to(now);
        clock
    }

    pub fn advance(&mut self) {
        self.advance_to(Instant::now());
    }

    #[inline]
    pub fn advance_to(&mut self, now: Instant) {
        self.now = now;
        if now >= self.next_ms_at {
            let unix = unix_time();
            self.now_ms = unix.as_millis() as i64;
            self.next_ms_at =
                now + Duration::from_nanos(u64::from(1_000_000 - unix.subsec_nanos() % 1_000_000));
        }
    }
}
