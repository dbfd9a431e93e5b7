//! Prometheus metrics over HTTP, on `metrics-port`. They are INFO's numbers under Prometheus's names.
//!
//! Threads of their own talk to scrapers, and ask the event loop for each page.

use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use mio::Waker;
use pcache_config::Config;

use crate::server::Server;

const SCRAPER_PATIENCE: Duration = Duration::from_secs(2);
const MAX_REQUEST_BYTES: u64 = 16 * 1024;

/// The INFO field, the metric's name after `pcache_`, and its meaning. A name that ends in `_total` is a counter.
/// A field that ends in `_ms` or `_usec` becomes seconds, and a status becomes 1 or 0.
const METRICS: &[(&str, &str, &str)] = &[
    ("uptime_in_seconds", "uptime_seconds", "Time since the server started"),
    ("connected_clients", "connected_clients", "Open client connections"),
    ("blocked_clients", "blocked_clients", "Clients that wait for a key or for the server"),
    ("total_connections_received", "connections_received_total", "Connections accepted"),
    ("rejected_connections", "connections_rejected_total", "Connections turned away"),
    ("evicted_clients", "clients_evicted_total", "Clients closed for holding too much memory"),
    ("total_commands_processed", "commands_total", "Commands run"),
    ("total_error_replies", "error_replies_total", "Errors sent to clients"),
    ("total_net_input_bytes", "received_bytes_total", "Bytes read from clients"),
    ("total_net_output_bytes", "sent_bytes_total", "Bytes sent to clients"),
    ("keyspace_hits", "keyspace_hits_total", "Reads that found their key"),
    ("keyspace_misses", "keyspace_misses_total", "Reads that did not"),
    ("expired_keys", "keys_expired_total", "Keys that expired"),
    ("evicted_keys", "keys_evicted_total", "Keys evicted at maxmemory"),
    ("used_memory", "memory_used_bytes", "The memory that counts against maxmemory"),
    ("used_memory_rss", "memory_resident_bytes", "The server's resident memory"),
    ("maxmemory", "maxmemory_bytes", "The maxmemory setting, or 0"),
    ("maxmemory_policy", "eviction_enabled", "1 if keys are evicted at maxmemory, 0 if writes are refused"),
    ("memory_limit", "memory_limit_bytes", "The limit on the server and its child together, or 0"),
    ("memory_headroom", "memory_headroom_bytes", "What is left under that limit"),
    ("memory_headroom_min", "memory_headroom_min_bytes", "The least that has been left"),
    ("writers_held_total_ms", "writers_held_seconds_total", "Time for which writers waited for memory"),
    (
        "children_cancelled_for_memory",
        "children_cancelled_total",
        "Snapshots and rewrites cancelled for want of memory",
    ),
    ("current_cow_peak", "child_cow_peak_bytes", "The running child's peak copy-on-write"),
    ("rdb_last_cow_size", "rdb_last_cow_peak_bytes", "The last snapshot's peak copy-on-write"),
    ("aof_last_cow_size", "aof_last_cow_peak_bytes", "The last rewrite's peak copy-on-write"),
    ("latest_fork_usec", "last_fork_seconds", "The pause of the last fork"),
    ("loading", "loading", "1 while the data loads"),
    ("rdb_changes_since_last_save", "rdb_unsaved_changes", "Changes since the last snapshot"),
    ("rdb_last_save_time", "rdb_last_save_timestamp_seconds", "When the last snapshot ended"),
    ("rdb_bgsave_in_progress", "rdb_save_in_progress", "1 while a snapshot runs"),
    ("rdb_last_bgsave_status", "rdb_last_save_ok", "0 if the last snapshot failed"),
    ("aof_enabled", "aof_enabled", "1 if the AOF is on"),
    ("aof_rewrite_in_progress", "aof_rewrite_in_progress", "1 while a rewrite runs"),
    ("aof_last_bgrewrite_status", "aof_last_rewrite_ok", "0 if the last rewrite failed"),
    ("aof_last_write_status", "aof_last_write_ok", "0 while the AOF cannot be written"),
    ("aof_current_size", "aof_size_bytes", "The size of the AOF"),
    ("aof_delayed_fsync", "aof_delayed_fsyncs_total", "Times that an fsync was two seconds late"),
    ("role", "primary", "1 on a primary, 0 on a replica or an instance with no role"),
    ("connected_slaves", "connected_replicas", "Replicas that are attached"),
    ("master_repl_offset", "replication_offset_bytes", "How far the data has come in the replication stream"),
    ("repl_max_lag_bytes", "replica_lag_bytes", "How far the slowest online replica is behind this server"),
    ("master_link_status", "primary_link_up", "1 while a replica follows its primary"),
    ("master_last_io_seconds_ago", "primary_silence_seconds", "Time since the primary was heard, or -1"),
    ("mem_total_replication_buffers", "replication_buffer_bytes", "The memory that holds the stream"),
    ("repl_writers_slowed", "replication_writers_slowed", "1 while writers are slowed for a replica"),
    ("sync_full", "full_syncs_total", "Full syncs that replicas asked for"),
    ("sync_partial_ok", "partial_syncs_total", "Times that a replica resumed"),
    ("fence_epoch", "fence_epoch", "The highest epoch that the instance has seen"),
    ("fence_writable", "fence_writable", "1 while a fenced primary may acknowledge writes"),
    ("disk_total_bytes", "disk_size_bytes", "The size of the file system that holds the data"),
    ("disk_available_bytes", "disk_available_bytes", "What is left of it"),
];

/// Scrapes that wait for their page.
pub struct Scrapes(Receiver<Sender<String>>);

impl Scrapes {
    pub fn listen(config: &Config, waker: &Arc<Waker>) -> anyhow::Result<Self> {
        let (ask, scrapes) = channel();
        for listener in crate::net::listen_on_all(config, config.metrics_port)? {
            let (ask, waker) = (ask.clone(), waker.clone());
            crate::process::spawn("metrics", move || serve(&listener, &ask, &waker));
        }
        Ok(Self(scrapes))
    }
}

fn serve(listener: &TcpListener, ask: &Sender<Sender<String>>, waker: &Waker) {
    let page = || {
        let (answer, page) = channel();
        ask.send(answer).ok().and_then(|()| waker.wake().ok())?;
        page.recv_timeout(SCRAPER_PATIENCE).ok()
    };
    for stream in listener.incoming() {
        if let Err(error) = stream.and_then(|stream| answer(&stream, page)) {
            verbose!("A scrape failed: {error}");
            // Accepting fails again at once while descriptors are short.
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

fn answer(mut stream: &TcpStream, page: impl Fn() -> Option<String>) -> io::Result<()> {
    stream.set_read_timeout(Some(SCRAPER_PATIENCE))?;
    stream.set_write_timeout(Some(SCRAPER_PATIENCE))?;
    let lines = BufReader::new(stream.take(MAX_REQUEST_BYTES)).lines();
    let head = lines
        .take_while(|line| !line.as_ref().is_ok_and(String::is_empty))
        .collect::<io::Result<Vec<_>>>()?;
    let is_scrape = head
        .first()
        .is_some_and(|line| line.starts_with("GET /metrics ") || line.starts_with("GET /metrics?"));
    let (status, body) = match is_scrape.then(page) {
        Some(Some(page)) => ("200 OK", page),
        Some(None) => ("503 Service Unavailable", "The server is busy.\n".into()),
        None => ("404 Not Found", "The metrics are at /metrics.\n".into()),
    };
    let headers = format!(
        "Content-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").as_bytes())
}

impl Server {
    pub fn answer_scrapes(&mut self) {
        while let Ok(answer) = self.scrapes.0.try_recv() {
            let info = self.info_text(|_, is_default| is_default);
            let _ = answer.send(render(&info, self.store.keyspace.key_count()));
        }
    }
}

/// A metric whose field INFO does not have at the moment is left out.
fn render(info: &str, keys: usize) -> String {
    let fields: foldhash::HashMap<&str, &str> =
        info.lines().filter_map(|line| line.split_once(':')).collect();
    let values = METRICS.iter().filter_map(|&(field, name, meaning)| {
        let value = match *fields.get(field)? {
            "ok" | "up" | "master" => 1.0,
            "err" | "down" | "slave" => 0.0,
            policy if field == "maxmemory_policy" => f64::from(policy != "noeviction"),
            number => number.parse().ok()?,
        };
        let per_second = [("_ms", 1e3), ("_usec", 1e6)].into_iter().find(|(unit, _)| field.ends_with(unit));
        Some((name, meaning, per_second.map_or(value, |(_, units)| value / units)))
    });
    let mut page = String::new();
    for (name, meaning, value) in values.chain([("keys", "Keys in all databases", keys as f64)]) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = write!(
            page,
            "# HELP pcache_{name} {meaning}.\n# TYPE pcache_{name} {kind}\npcache_{name} {value}\n"
        );
    }
    page
}
