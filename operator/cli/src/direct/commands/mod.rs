//! One module for each subcommand, with an `Args` and a `run`.

mod archive;
mod backup;
mod backups;
mod check_aof;
mod check_rdb;
mod completion;
mod ping;
mod relay;
mod restore;

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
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
    /// Print a script that makes a shell complete these commands
    Completion(completion::Args),
    /// Succeed if a server is answering
    Ping(ping::Args),
    /// Sign in to a server, and join it to standard input and output; `kubectl pcache` runs this in a pod
    #[command(hide = true)]
    Relay(relay::Args),
    /// Restore a data directory from a backup, the archive or other files
    Restore(restore::Args),
}

impl Command {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Archive(args) => archive::run(args),
            Self::Backup(args) => backup::run(args),
            Self::Backups(args) => backups::run(args),
            Self::CheckAof(args) => check_aof::run(args),
            Self::CheckRdb(args) => check_rdb::run(args),
            Self::Completion(args) => completion::run(args),
            Self::Ping(args) => ping::run(args),
            Self::Relay(args) => relay::run(args),
            Self::Restore(args) => restore::run(args),
        }
    }
}
