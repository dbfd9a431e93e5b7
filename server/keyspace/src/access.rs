//! The 26 bits in each entry that say how recently, or how often, it was used.

/// A time in eighths of a second, or a time in minutes and a logarithmic count. [`Tracking`] says which.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Access(pub(crate) u32);

impl Access {
    pub(crate) const MASK: u32 = (1 << 26) - 1;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tracking {
    Recency,
    Frequency { log_factor: u32, decay_minutes: u32 },
}

/// Finer than Redis's second, since a busy cache turns over much of its data in one. It wraps after 97 days.
const TICK_MS: u64 = 125;
const MINUTES_MASK: u32 = Access::MASK >> 8;
/// A new key gets time to prove itself before it is the first to go.
const INITIAL_COUNT: u8 = 5;

/// Makes and reads stamps at one moment.
#[derive(Clone, Copy, Debug)]
pub struct AccessClock {
    pub tracking: Tracking,
    ticks: u32,
    minutes: u32,
}

impl AccessClock {
    #[inline]
    pub fn new(tracking: Tracking, now_ms: i64) -> Self {
        let now_ms = now_ms as u64;
        Self {
            tracking,
            ticks: (now_ms / TICK_MS) as u32 & Access::MASK,
            minutes: (now_ms / 60_000) as u32 & MINUTES_MASK,
        }
    }

    /// The stamp of a new key.
    #[inline]
    pub fn fresh(&self) -> Access {
        self.restored(None, None)
    }

    /// The stamp of a key from an RDB file or RESTORE, which may carry either measure.
    #[inline]
    pub fn restored(&self, idle_seconds: Option<u64>, count: Option<u8>) -> Access {
        match self.tracking {
            Tracking::Recency => {
                let idle_ticks =
                    idle_seconds.unwrap_or(0).saturating_mul(1000 / TICK_MS).min(u64::from(Access::MASK / 2));
                Access(self.ticks.wrapping_sub(idle_ticks as u32) & Access::MASK)
            }
            Tracking::Frequency { .. } => {
                Access(self.minutes << 8 | u32::from(count.unwrap_or(INITIAL_COUNT)))
            }
        }
    }

    /// The stamp after one more use.
    #[inline]
    pub fn touched(&self, access: Access, random: &mut fastrand::Rng) -> Access {
        let Tracking::Frequency { log_factor, .. } = self.tracking else { return Access(self.ticks) };
        let count = self.frequency(access);
        let odds = u64::from(count.saturating_sub(INITIAL_COUNT)) * u64::from(log_factor);
        self.restored(None, Some(count.saturating_add(u8::from(random.u64(..=odds) == 0))))
    }

    pub fn idle_ms(&self, access: Access) -> u64 {
        u64::from(self.ticks.wrapping_sub(access.0) & Access::MASK) * TICK_MS
    }

    fn idle_minutes(&self, access: Access) -> u32 {
        self.minutes.wrapping_sub(access.0 >> 8) & MINUTES_MASK
    }

    /// The count, less one for each decay period without a use.
    #[inline]
    pub fn frequency(&self, access: Access) -> u8 {
        let periods = match self.tracking {
            Tracking::Frequency { decay_minutes, .. } => {
                self.idle_minutes(access).checked_div(decay_minutes).unwrap_or(0)
            }
            Tracking::Recency => 0,
        };
        (access.0 as u8).saturating_sub(periods.try_into().unwrap_or(u8::MAX))
    }

    /// Higher for a key that is less worth keeping.
    pub(crate) fn coldness(&self, access: Access) -> u64 {
        match self.tracking {
            Tracking::Recency => self.idle_ms(access),
            Tracking::Frequency { .. } => {
                u64::from(u8::MAX - self.frequency(access)) << 32 | u64::from(self.idle_minutes(access))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_is_right_across_the_wrap() {
        let wrap_ms = (i64::from(Access::MASK) + 1) * TICK_MS as i64;
        let stamp = AccessClock::new(Tracking::Recency, wrap_ms - 1_000).fresh();
        assert_eq!(AccessClock::new(Tracking::Recency, wrap_ms + 2_000).idle_ms(stamp), 3_000);
    }

    #[test]
    fn the_count_grows_slowly_and_decays() {
        let tracking = Tracking::Frequency { log_factor: 10, decay_minutes: 2 };
        let (clock, mut random) = (AccessClock::new(tracking, 0), fastrand::Rng::with_seed(1));
        let stamp = (0..1_000).fold(clock.fresh(), |stamp, _| clock.touched(stamp, &mut random));
        let count = clock.frequency(stamp);
        assert!((12..30).contains(&count), "{count}");
        assert_eq!(AccessClock::new(tracking, 6 * 60_000).frequency(stamp), count - 3);
    }
}
