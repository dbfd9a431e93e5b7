//! What the server tells about its own work: counters, metrics, the slow log, latency and MONITOR.

mod latency;
mod metrics;
mod monitor;
mod slowlog;
mod stats;

use std::time::Duration;

use pcache_commands::Args;
use pcache_commands::table::Flags;
use pcache_config::Setting;

use crate::client::ClientId;
use crate::dispatch::{Command, Row};
use crate::server::Server;

pub use latency::Latency;
pub use metrics::Scrapes;
pub use slowlog::Slowlog;
pub use stats::Stats;

pub fn commands() -> Vec<Row> {
    [latency::commands(), monitor::commands(), slowlog::commands()].concat()
}

impl Server {
    /// Records a command that has run.
    #[inline]
    pub fn account(&mut self, id: ClientId, command: &Command, args: Args, took: Duration, succeeded: bool) {
        self.stats.commands[command.number].count(took, succeeded, self.config.latency_tracking);
        self.stats.commands_processed += 1;
        let is_slow =
            u128::try_from(self.config.slowlog_log_slower_than).is_ok_and(|limit| took.as_micros() >= limit);
        if is_slow && !command.spec.flags.contains(Flags::SKIP_SLOWLOG) {
            self.log_slow_command(id, &without_secrets(command, args), took);
        }
        if self.config.latency_monitor_threshold > 0 {
            self.note_latency(
                if command.spec.flags.contains(Flags::FAST) { "fast-command" } else { "command" },
                took,
            );
        }
        if !self.clients.monitors.is_empty()
            && !command.spec.flags.intersects(Flags::ADMIN | Flags::SKIP_MONITOR)
        {
            self.feed_monitors(id, command, args);
        }
    }
}

/// A request as it may be shown to someone else.
fn without_secrets<'a>(command: &Command, args: Args<'a>) -> Vec<&'a [u8]> {
    let follows = |at: usize, distance: usize, word: &str| {
        at.checked_sub(distance).is_some_and(|before| args[before].eq_ignore_ascii_case(word.as_bytes()))
    };
    let is_secret = |at: usize| match command.spec.name {
        "auth" => at >= 1,
        "acl|setuser" | "acl|deluser" | "acl|getuser" => at >= 2,
        "hello" => follows(at, 1, "AUTH") || follows(at, 2, "AUTH"),
        "migrate" => follows(at, 1, "AUTH") || follows(at, 1, "AUTH2") || follows(at, 2, "AUTH2"),
        "config|set" => at >= 3 && at % 2 == 1 && Setting::find(args[at - 1]).is_none_or(Setting::is_secret),
        _ => false,
    };
    args.iter().enumerate().map(|(at, &arg)| if is_secret(at) { b"(redacted)" } else { arg }).collect()
}
