//! The counters behind INFO. CONFIG RESETSTAT replaces them all.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

/// Scripts can invent error codes, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;
const RATE_SAMPLES: usize = 16;

#[derive(Default)]
pub struct Stats {
    /// By [`crate::dispatch::Command::number`].
    pub commands: Vec<CommandStats>,
    pub commands_processed: u64,
    pub connections_received: u64,
    pub connections_rejected: u64,
    pub net_input_bytes: u64,
    pub net_output_bytes: u64,
    pub query_buffer_disconnections: u64,
    pub output_buffer_disconnections: u64,
    pub evicted_keys: u64,
    pub evicted_clients: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub forks: u64,
    pub latest_fork: Duration,
    pub error_replies: u64,
    pub errors_by_code: BTreeMap<String, u64>,
    /// By their reason in ACL LOG.
    pub acl_refusals: BTreeMap<&'static str, u64>,
    /// Commands, bytes in and bytes out, at the latest ticks.
    recent: VecDeque<(Instant, [u64; 3])>,
}

impl Stats {
    pub fn new(command_count: usize) -> Self {
        Self { commands: (0..command_count).map(|_| CommandStats::default()).collect(), ..Self::default() }
    }

    pub fn count_error(&mut self, text: &[u8]) {
        self.error_replies += 1;
        let first_word = text.split(|&byte| byte == b' ').next().and_then(|word| str::from_utf8(word).ok());
        // It becomes the name of an INFO field.
        let is_code = |word: &&str| {
            (1..32).contains(&word.len())
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let code = first_word.filter(is_code).unwrap_or("ERR");
        if let Some(count) = self.errors_by_code.get_mut(code) {
            *count += 1;
        } else if self.errors_by_code.len() < MAX_ERROR_CODES {
            self.errors_by_code.insert(code.to_owned(), 1);
        }
    }

    pub fn sample_rates(&mut self, now: Instant) {
        self.recent.truncate(RATE_SAMPLES);
        self.recent.push_front((now, [self.commands_processed, self.net_input_bytes, self.net_output_bytes]));
    }

    /// Commands, bytes in and bytes out, each a second.
    pub fn rates(&self) -> [f64; 3] {
        match (self.recent.front(), self.recent.back()) {
            (Some((end, last)), Some((start, first))) if end > start => {
                std::array::from_fn(|at| (last[at] - first[at]) as f64 / (*end - *start).as_secs_f64())
            }
            _ => [0.0; 3],
        }
    }
}

#[derive(Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanoseconds: u64,
    pub rejected_calls: u64,
    pub failed_calls: u64,
    pub histogram: Option<Box<Histogram>>,
}

impl CommandStats {
    #[inline]
    pub fn count(&mut self, took: Duration, succeeded: bool, with_histogram: bool) {
        let nanoseconds = took.as_nanos() as u64;
        self.calls += 1;
        self.nanoseconds += nanoseconds;
        self.failed_calls += u64::from(!succeeded);
        if with_histogram {
            self.histogram.get_or_insert_with(|| Box::new(Histogram([0; _]))).add(nanoseconds);
        }
    }
}

/// Counts times in eight steps for each doubling, from 8 ns to about a minute.
pub struct Histogram([u64; 8 * 33]);

impl Histogram {
    #[inline]
    fn add(&mut self, nanoseconds: u64) {
        let nanoseconds = nanoseconds.clamp(8, (1 << 36) - 1);
        let doublings = nanoseconds.ilog2() - 3;
        self.0[(u64::from(doublings) * 8 + (nanoseconds >> doublings) - 8) as usize] += 1;
    }

    /// Each step's upper end in nanoseconds, and how many times were below it.
    fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0.iter().enumerate().filter(|&(_, &count)| count > 0).scan(0, |below, (step, count)| {
            *below += count;
            Some(((step as u64 % 8 + 9) << (step / 8), *below))
        })
    }

    pub fn percentile_usec(&self, percent: f64) -> f64 {
        let wanted = self.0.iter().sum::<u64>() as f64 * percent / 100.0;
        self.cumulative()
            .find(|&(_, below)| below as f64 >= wanted)
            .map_or(0.0, |(end, _)| end as f64 / 1000.0)
    }

    pub fn cumulative_by_power_of_two_usec(&self) -> Vec<(u64, u64)> {
        let by_power = self.cumulative().map(|(end, below)| (end.div_ceil(1024).next_power_of_two(), below));
        by_power.collect::<BTreeMap<_, _>>().into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_an_eighth() {
        let mut histogram = Histogram([0; _]);
        (1..=1000).for_each(|usec| histogram.add(usec * 1000));
        histogram.add(u64::MAX);
        assert!((500.0..563.0).contains(&histogram.percentile_usec(50.0)));
        assert!((990.0..1115.0).contains(&histogram.percentile_usec(99.0)));
        assert_eq!(histogram.cumulative_by_power_of_two_usec()[..2], [(1, 1), (2, 2)]);
    }
}
