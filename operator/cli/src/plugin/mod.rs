//! `kubectl pcache`: the commands that act on caches in a cluster.
//!
//! They do everything through the user's kubectl, so they sign in as it does and have no rights of their own. None
//! changes a spec, which belongs to Git.

mod backup;
mod backups;
mod cli;
mod complete;
mod kubectl;
mod pod;
mod repair;
mod reply;
mod restore;
mod session;
mod status;
mod switchover;
mod terminal;
mod wait;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

pub use complete::complete;
use kubectl::Kubectl;
use terminal::Output;

/// Look at and look after PersistentCaches
#[derive(Parser)]
#[command(name = "kubectl-pcache", bin_name = "kubectl pcache", version)]
#[command(after_help = "The commands for files and single servers work too: see `pcache --help`.")]
pub struct Plugin {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    kubectl: Kubectl,
}

#[derive(Subcommand)]
enum Command {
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

impl Plugin {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (kubectl, output) = (&self.kubectl, &self.output);
        match &self.command {
            Command::Status(args) => status::run(args, kubectl, output),
            Command::Cli(args) => cli::run(args, kubectl, output),
            Command::Backup(args) => backup::run(args, kubectl, output),
            Command::Backups(args) => backups::run(args, kubectl, output),
            Command::Restore(args) => restore::run(args, kubectl, output),
            Command::Switchover(args) => switchover::run(args, kubectl, output),
            Command::Repair(args) => repair::run(args, kubectl, output),
        }
    }
}
