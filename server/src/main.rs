//! A Redis-compatible server that keeps its data.
//!
//! One thread owns the data and runs every command. Disk waits and the freeing of large values happen on other
//! threads, and snapshots in a forked child.
//!
//! All state is in `server`, and `event_loop` drives it. The other modules, by their job:
//! - a request's path: `net`, `client`, `dispatch`, then a handler in `commands` or `pcache_commands`;
//! - who hears of a change: `key_events` tells `blocking`, `transactions`, `tracking` and `pubsub`;
//! - keeping the data: `persistence`, `replication`, `memory` and `expiry`;
//! - features with state and commands of their own: `access`, `scripting` and `diagnosis`;
//! - the machine: `process`, `clock` and `log`.

#[macro_use]
mod log;

mod access;
mod blocking;
mod client;
mod clock;
mod commands;
mod diagnosis;
mod dispatch;
mod event_loop;
mod expiry;
mod key_events;
mod memory;
mod net;
mod persistence;
mod process;
mod pubsub;
mod replication;
mod scripting;
mod server;
mod tracking;
mod transactions;

use std::process::ExitCode;

use server::Server;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The Redis whose commands and replies we offer. Clients read this to choose features.
const REDIS_VERSION: &str = "7.2.4";

const USAGE: &str = "\
Usage: pcache-server [redis.conf] [--setting value ...]
       pcache-server --version

Examples:
  pcache-server
  pcache-server /etc/redis/redis.conf --port 7000
  pcache-server --dir /data --appendonly yes --maxmemory 650mb";

fn main() -> ExitCode {
    match std::env::args_os().nth(1).as_ref().and_then(|arg| arg.to_str()) {
        Some("-v" | "--version") => {
            println!("pcache-server {VERSION} (compatible with Redis {REDIS_VERSION})")
        }
        Some("-h" | "--help") => println!("{USAGE}"),
        _ => {
            if let Err(error) = serve() {
                log::fatal(&format!("{error:#}"));
                return ExitCode::FAILURE;
            }
            log::flush();
        }
    }
    ExitCode::SUCCESS
}

fn serve() -> anyhow::Result<()> {
    let pcache_config::Loaded { config, warnings } = pcache_config::load(std::env::args_os().skip(1))?;
    let log_file = log::Destination::open(&config)?;
    // Before the first thread, since only the calling one survives a fork.
    if config.daemonize {
        process::daemonize()?;
    }
    log::start(log_file, config.loglevel);
    notice!("pcache-server {VERSION} is starting");
    warnings.iter().for_each(|text| warning!("{text}"));
    process::refuse_huge_pages();
    process::warn_about_overcommit();
    let mut server = Server::new(config)?;
    let _pid_file = process::PidFile::create(&server.config);
    server.load_data()?;
    server.run()
}
