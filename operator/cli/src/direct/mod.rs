//! `pcache`: the commands that act on files, servers and stores. The operator's Jobs and probes run these.

mod commands;
mod outcome;
mod server_args;
mod store_args;

use std::process::ExitCode;

use commands::Command;

const ON_KUBERNETES: &str = "For caches on Kubernetes there are also status, cli, switchover and repair, and forms of backup, \
    backups and restore that name a cache. See `kubectl pcache --help`, or `pcache status --help`.";

#[derive(clap::Parser)]
#[command(name = "pcache", version, about, after_help = ON_KUBERNETES)]
pub struct Direct {
    #[command(subcommand)]
    command: Command,
}

impl Direct {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        self.command.run()
    }
}
