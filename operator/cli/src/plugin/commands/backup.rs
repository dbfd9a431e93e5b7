//! `kubectl pcache backup`: creates a CacheBackup.

use std::process::ExitCode;

use anyhow::ensure;
use pcache_api::{CacheBackup, CacheBackupSpec};

use crate::plugin::kubectl::Kubectl;
use crate::plugin::task::TaskArgs;
use crate::plugin::terminal::Output;

#[derive(clap::Args)]
pub struct Args {
    cache: String,
    #[command(flatten)]
    task: TaskArgs,
}

pub fn run(args: &Args, kubectl: &Kubectl, output: &Output) -> anyhow::Result<ExitCode> {
    let name = &args.cache;
    // The operator would wait ten minutes for either mistake to be corrected.
    let spec = kubectl.cache(name)?.spec;
    ensure!(spec.backup.is_some(), "{name} has nowhere to back up to: give it a spec.backup.destination");
    ensure!(!spec.hibernate, "{name} is hibernating, and only a running cache can be backed up");
    let spec = CacheBackupSpec { cache_name: name.clone() };
    let backup = CacheBackup { metadata: args.task.metadata(name), spec, status: None };
    args.task.carry_out(&backup, kubectl, output)
}
