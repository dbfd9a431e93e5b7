//! One module for each subcommand, with an `Args` and a `run`.

mod backup;
mod backups;
mod cli;
mod repair;
mod restore;
mod status;
mod switchover;

use std::process::ExitCode;

use super::kubectl::Kubectl;
use super::terminal::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show how a cache is and what a crash now could lose; without a name, every cache
    Status(status::Args),
    /// Send a command to a cache, or each line of standard input
    Cli(cli::Args),
    /// Back up a cache to its destination, and wait for the result
    Backup(backup::Args),
    /// List backups, and the times that a cache's archive can restore
    Backups(backups::Args),
    /// Replace a cache's data from a backup or the archive, keeping the old files
    Restore(restore::Args),
    /// Make a replica the primary, losing no write
    Switchover(switchover::Args),
    /// Cut a lone instance's AOF at its damage, keeping what is cut
    Repair(repair::Args),
}

impl Command {
    pub fn run(&self, kubectl: &Kubectl, output: &Output) -> anyhow::Result<ExitCode> {
        match self {
            Self::Status(args) => status::run(args, kubectl, output),
            Self::Cli(args) => cli::run(args, kubectl, output),
            Self::Backup(args) => backup::run(args, kubectl, output),
            Self::Backups(args) => backups::run(args, kubectl, output),
            Self::Restore(args) => restore::run(args, kubectl, output),
            Self::Switchover(args) => switchover::run(args, kubectl, output),
            Self::Repair(args) => repair::run(args, kubectl, output),
        }
    }
}
