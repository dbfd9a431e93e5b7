//! `kubectl pcache`: the commands that act on caches in a cluster.
//!
//! They do everything through the user's kubectl, so they sign in as it does and have no rights of their own. None
//! changes a spec, which belongs to Git.

mod commands;
mod complete;
mod kubectl;
mod pod;
mod reply;
mod resource;
mod session;
mod task;
mod terminal;
mod wait;

use std::process::ExitCode;

use commands::Command;
pub use complete::complete;
use kubectl::Kubectl;
use terminal::Output;

/// Look at and look after PersistentCaches
#[derive(clap::Parser)]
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

impl Plugin {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        self.command.run(&self.kubectl, &self.output)
    }
}
