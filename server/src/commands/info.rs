//! INFO. The fields have Redis's names and meanings; one that would mean nothing here is left out.

use std::fmt::{Display, Write};

use pcache_commands::table::{Categories, Flags, Group};
use pcache_commands::{Args, Result};
use pcache_protocol::Reply;

use crate::client::{Client, ClientId};
use crate::dispatch::{Row, row};
use crate::pubsub::Kind;
use crate::replication::Link;
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let info = row(Group::SERVER, "info [section ...]", -1, Flags::LOADING | Flags::STALE, info);
    vec![info.categories(Categories::DANGEROUS).summary("Reports the server's state and counters")]
}

type Section = fn(&mut Server, &mut Fields);

/// Each section's title, and whether it is shown without being asked for.
const SECTIONS: &[(&str, bool, Section)] = &[
    ("Server", true, about_server),
    ("Clients", true, clients),
    ("Memory", true, crate::memory::info),
    ("Persistence", true, crate::persistence::info),
    ("Stats", true, stats),
    ("Replication", true, crate::replication::info),
    ("CPU", true, cpu),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Latencystats", false, latencystats),
    ("Cluster", true, |_, fields| fields.add("cluster_enabled", 0)),
    ("Keyspace", true, keyspace),
];

#[derive(Default)]
pub struct Fields(String);

impl Fields {
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    /// Also adds its `_human` twin.
    pub fn bytes(&mut self, name: &str, bytes: u64) {
        self.add(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(5) as usize;
        let amount = bytes as f64 / (1u64 << (10 * power)) as f64;
        let (decimals, unit) = (if power == 0 { 0 } else { 2 }, &"BKMGTP"[power..=power]);
        self.add(format_args!("{name}_human"), format_args!("{amount:.decimals$}{unit}"));
    }
}

fn info(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let is_named = |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (wants_all, wants_default) =
        (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let text =
        server.info_text(|title, is_default| wants_all || (wants_default && is_default) || is_named(title));
    reply.verbatim(*b"txt", text.as_bytes());
    Ok(())
}

impl Server {
    /// `is_wanted` is given each section's title, and whether it is shown without being asked for.
    pub fn info_text(&mut self, is_wanted: impl Fn(&str, bool) -> bool) -> String {
        let wanted = SECTIONS.iter().filter(|&&(title, is_default, _)| is_wanted(title, is_default));
        let sections = wanted.map(|(title, _, write)| {
            let mut fields = Fields(format!("# {title}\r\n"));
            write(self, &mut fields);
            fields.0
        });
        Vec::from_iter(sections).join("\r\n")
    }
}

fn about_server(server: &mut Server, fields: &mut Fields) {
    let (system, uptime) = (rustix::system::uname(), server.started_at.elapsed().as_secs());
    let os = [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy());
    fields.add("redis_version", crate::REDIS_VERSION);
    fields.add("server_name", "pcache");
    fields.add("pcache_version", crate::VERSION);
    fields.add("redis_mode", "standalone");
    fields.add("os", os.join(" "));
    fields.add("arch_bits", usize::BITS);
    fields.add("multiplexing_api", "epoll");
    fields.add("process_id", std::process::id());
    fields.add("process_supervised", "no");
    fields.add("run_id", &server.run_id);
    fields.add("tcp_port", server.config.port);
    fields.add("server_time_usec", crate::clock::unix_time().as_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("hz", server.config.hz);
    fields.add("configured_hz", server.config.hz);
    fields.add("executable", std::env::current_exe().unwrap_or_default().display());
    fields.add(
        "config_file",
        server.config.file.as_ref().map(|file| file.path.clone()).unwrap_or_default().display(),
    );
    fields.add("io_threads_active", 0);
}

fn clients(server: &mut Server, fields: &mut Fields) {
    let all = || server.clients.iter().map(|(_, client)| client);
    let count = |passes: fn(&Client) -> bool| all().filter(|client| passes(client)).count();
    fields.add("connected_clients", count(|client| client.link != Link::ToReplica));
    fields.add("cluster_connections", 0);
    fields.add("maxclients", server.config.maxclients);
    fields.add("maxclients_ceiling", crate::process::most_clients());
    fields.add("client_recent_max_input_buffer", all().map(Client::input_capacity).max().unwrap_or(0));
    fields.add(
        "client_recent_max_output_buffer",
        all().map(|client| client.output.unsent_bytes()).max().unwrap_or(0),
    );
    fields.add("blocked_clients", count(Client::is_waiting));
    fields.add("tracking_clients", server.tracking.client_count());
    fields.add("pubsub_clients", count(|client| !client.subscriptions.is_empty()));
    fields.add("clients_in_timeout_table", server.blocking.timed_count());
    fields.add("total_blocking_keys", server.blocking.key_count());
}

fn stats(server: &mut Server, fields: &mut Fields) {
    let (stats, keys) = (&server.stats, &server.store.effects.stats);
    let [commands_rate, input_rate, output_rate] = stats.rates();
    fields.add("total_connections_received", stats.connections_received);
    fields.add("total_commands_processed", stats.commands_processed);
    fields.add("instantaneous_ops_per_sec", commands_rate as u64);
    fields.add("total_net_input_bytes", stats.net_input_bytes);
    fields.add("total_net_output_bytes", stats.net_output_bytes);
    fields.add("instantaneous_input_kbps", format_args!("{:.2}", input_rate / 1024.0));
    fields.add("instantaneous_output_kbps", format_args!("{:.2}", output_rate / 1024.0));
    fields.add("rejected_connections", stats.connections_rejected);
    fields.add("sync_full", stats.full_syncs);
    fields.add("sync_partial_ok", stats.partial_syncs);
    fields.add("sync_partial_err", stats.refused_partial_syncs);
    fields.add("expired_keys", keys.expired_keys);
    fields.add("expired_subkeys", keys.expired_fields);
    fields.add("evicted_keys", stats.evicted_keys);
    fields.add("evicted_clients", stats.evicted_clients);
    fields.add("keyspace_hits", keys.hits);
    fields.add("keyspace_misses", keys.misses);
    fields.add("pubsub_channels", server.pubsub.of(Kind::Channel).len());
    fields.add("pubsub_patterns", server.pubsub.of(Kind::Pattern).len());
    fields.add("pubsubshard_channels", server.pubsub.of(Kind::Shard).len());
    fields.add("latest_fork_usec", stats.latest_fork.as_micros());
    fields.add("total_forks", stats.forks);
    fields.add("tracking_total_keys", server.tracking.key_count());
    fields.add("total_error_replies", stats.error_replies);
    for (reason, field) in [("auth", "auth"), ("command", "cmd"), ("key", "key"), ("channel", "channel")] {
        fields.add(format_args!("acl_access_denied_{field}"), stats.acl_refusals.get(reason).unwrap_or(&0));
    }
    fields.add("client_query_buffer_limit_disconnections", stats.query_buffer_disconnections);
    fields.add("client_output_buffer_limit_disconnections", stats.output_buffer_disconnections);
}

fn cpu(_: &mut Server, fields: &mut Fields) {
    let ticks = crate::process::status_fields([14, 15, 16, 17]).unwrap_or_default().map(|ticks| ticks as f64);
    for (name, ticks) in ["user", "sys", "user_children", "sys_children"].into_iter().zip(ticks) {
        fields.add(
            format_args!("used_cpu_{name}"),
            format_args!("{:.6}", ticks / rustix::param::clock_ticks_per_second() as f64),
        );
    }
}

fn commandstats(server: &mut Server, fields: &mut Fields) {
    for (command, stats) in server.commands.all().iter().zip(&server.stats.commands) {
        let (calls, rejected, failed) = (stats.calls, stats.rejected_calls, stats.failed_calls);
        let (usec, each) =
            (stats.nanoseconds / 1000, stats.nanoseconds as f64 / 1000.0 / calls.max(1) as f64);
        if calls + rejected > 0 {
            fields.add(
                format_args!("cmdstat_{}", command.spec.name),
                format_args!("calls={calls},usec={usec},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

fn errorstats(server: &mut Server, fields: &mut Fields) {
    for (code, count) in &server.stats.errors_by_code {
        fields.add(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn latencystats(server: &mut Server, fields: &mut Fields) {
    for (command, stats) in server.commands.all().iter().zip(&server.stats.commands) {
        if let Some(histogram) = &stats.histogram {
            let percentiles = [50.0, 99.0, 99.9]
                .map(|percent| format!("p{percent}={:.3}", histogram.percentile_usec(percent)));
            fields.add(format_args!("latency_percentiles_usec_{}", command.spec.name), percentiles.join(","));
        }
    }
}

fn keyspace(server: &mut Server, fields: &mut Fields) {
    for (number, db) in server.store.keyspace.dbs.iter().enumerate().filter(|(_, db)| !db.is_empty()) {
        let mean_ttl_ms = db.mean_expiry().map_or(0, |at| at.saturating_sub(server.clock.now_ms).max(0));
        fields.add(
            format_args!("db{number}"),
            format_args!("keys={},expires={},avg_ttl={mean_ttl_ms}", db.len(), db.volatile_len()),
        );
    }
}
