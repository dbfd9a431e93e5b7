//! The command-line tool for files, backups and caches.
//!
//! Each subcommand is a module with an `Args` and a `run`. Nothing is set up before dispatch, because
//! probes run `pcache ping` every few seconds inside the cache's memory limit.

mod archive;
mod backup;
mod backups;
mod check_aof;
mod check_rdb;
mod file_check;
mod outcome;
mod ping;
mod restore;
mod server_args;
mod store_args;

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
    /// Ship a server's AOF to a store as it grows, so that any second can be restored
    Archive(archive::Args),
    /// Back up a running server, and check the stored copy
    Backup(backup::Args),
    /// List the backups in a store, and the times that its archive can restore
    Backups(backups::Args),
    /// Check an append-only file, repair it, or take it back in time
    CheckAof(check_aof::Args),
    /// Check a snapshot and summarise what it holds
    CheckRdb(check_rdb::Args),
    /// Succeed if a server is answering
    Ping(ping::Args),
    /// Restore a data directory from a backup, the archive or other files
    Restore(restore::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Archive(args) => archive::run(&args),
        Command::Backup(args) => backup::run(&args),
        Command::Backups(args) => backups::run(&args),
        Command::CheckAof(args) => check_aof::run(&args),
        Command::CheckRdb(args) => check_rdb::run(&args),
        Command::Ping(args) => ping::run(&args),
        Command::Restore(args) => restore::run(&args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
