//! LATENCY: the pauses that passed `latency-monitor-threshold`, and each command's histogram.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;
use std::time::Duration;

use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use crate::client::ClientId;
use crate::dispatch::{Row, admin_row};
use crate::server::Server;

const KEPT_SAMPLES: usize = 160;

pub fn commands() -> Vec<Row> {
    vec![
        admin_row("latency|latest", 2, latest).summary("Gives the latest and longest pause of each kind"),
        admin_row("latency|history event", 3, history).summary("Lists the pauses of one kind"),
        admin_row("latency|graph event", 3, graph).summary("Draws the pauses of one kind"),
        admin_row("latency|doctor", 2, doctor).summary("Sums up the pauses"),
        admin_row("latency|reset [event ...]", -2, reset).summary("Forgets pauses"),
        admin_row("latency|histogram [command ...]", -2, histogram)
            .summary("Gives the spread of commands' running times"),
    ]
}

#[derive(Default)]
struct Pauses {
    /// The longest of each second, as Unix seconds and milliseconds. Never empty.
    samples: VecDeque<(i64, u128)>,
    longest_ms: u128,
}

#[derive(Default)]
pub struct Latency(BTreeMap<&'static [u8], Pauses>);

impl Server {
    /// `event` is one of Redis's names, such as `fork`.
    pub fn note_latency(&mut self, event: &'static str, took: Duration) {
        let (ms, second) = (took.as_millis(), self.clock.now_ms / 1000);
        if self.config.latency_monitor_threshold == 0 || ms < self.config.latency_monitor_threshold.into() {
            return;
        }
        let pauses = self.latency.0.entry(event.as_bytes()).or_default();
        pauses.longest_ms = pauses.longest_ms.max(ms);
        let same_second = pauses.samples.pop_back_if(|sample| sample.0 == second);
        pauses.samples.push_back((second, same_second.map_or(ms, |sample| sample.1.max(ms))));
        pauses.samples.drain(..pauses.samples.len().saturating_sub(KEPT_SAMPLES));
    }
}

fn latest(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.array(server.latency.0.len());
    for (event, pauses) in &server.latency.0 {
        let (second, ms) = pauses.samples[pauses.samples.len() - 1];
        reply.array(4);
        reply.field(event).integer(second);
        reply.integer(ms);
        reply.integer(pauses.longest_ms);
    }
    Ok(())
}

fn history(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let samples = server.latency.0.get(args[2]).map(|pauses| pauses.samples.clone()).unwrap_or_default();
    reply.array(samples.len());
    for (second, ms) in samples {
        reply.array(2);
        reply.integer(second);
        reply.integer(ms);
    }
    Ok(())
}

fn graph(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let pauses = server
        .latency
        .0
        .get(args[2])
        .ok_or_else(|| Error::quoting("ERR No samples available for event '", args[2], "'"))?;
    let mut text = String::new();
    for &(second, ms) in &pauses.samples {
        let bar = "#".repeat((ms * 50).div_ceil(pauses.longest_ms) as usize);
        let _ = writeln!(text, "{:>6} s ago {ms:>6} ms {bar}", server.clock.now_ms / 1000 - second);
    }
    reply.verbatim(*b"txt", text.as_bytes());
    Ok(())
}

fn doctor(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    let mut text = match server.config.latency_monitor_threshold {
        0 => {
            "Pauses are not recorded. Set latency-monitor-threshold to a number of milliseconds.\n".to_owned()
        }
        threshold => format!("{} kinds of work took {threshold} ms or more.\n", server.latency.0.len()),
    };
    for (event, Pauses { samples, longest_ms }) in &server.latency.0 {
        let mean_ms = samples.iter().map(|&(_, ms)| ms).sum::<u128>() / samples.len() as u128;
        let _ = writeln!(
            text,
            "{}: {} pauses, {mean_ms} ms on average, {longest_ms} ms at most.",
            event.escape_ascii(),
            samples.len()
        );
    }
    reply.verbatim(*b"txt", text.as_bytes());
    Ok(())
}

fn reset(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let named = &args[2..];
    reply.integer(
        server.latency.0.extract_if(.., |event, _| named.is_empty() || named.contains(event)).count(),
    );
    Ok(())
}

fn histogram(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let is_named = |name: &str| args[2..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let wanted = server
        .commands
        .all()
        .iter()
        .filter(|command| args.len() == 2 || is_named(command.spec.name) || is_named(command.top_name()));
    let histograms: Vec<_> = wanted
        .filter_map(|command| Some((command, server.stats.commands[command.number].histogram.as_ref()?)))
        .collect();
    reply.map(histograms.len());
    for (command, histogram) in histograms {
        let steps = histogram.cumulative_by_power_of_two_usec();
        reply.field(command.spec.name).map(2);
        reply.field("calls").integer(steps.last().map_or(0, |&(_, calls)| calls));
        reply.field("histogram_usec").map(steps.len());
        for (usec, calls) in steps {
            reply.integer(usec);
            reply.integer(calls);
        }
    }
    Ok(())
}
