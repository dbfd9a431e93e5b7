//! The command-line tool for files, backups and caches.
//!
//! Each subcommand is a module with an `Args` and a `run`. Nothing is set up before dispatch, because
//! probes run `pcache ping` every few seconds inside the cache's memory limit.

mod check_aof;
mod check_rdb;
mod file_check;
mod ping;
mod server_args;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "pcache", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Check an append-only file, repair it, or take it back in time
    CheckAof(check_aof::Args),
    /// Check a snapshot and summarise what it holds
    CheckRdb(check_rdb::Args),
    /// Succeed if a server is answering
    Ping(ping::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::CheckAof(args) => check_aof::run(&args),
        Command::CheckRdb(args) => check_rdb::run(&args),
        Command::Ping(args) => ping::run(&args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
