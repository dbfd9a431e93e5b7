//! `kubectl pcache backup`: creates a CacheBackup.

use std::process::ExitCode;

use anyhow::ensure;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use pcache_api::{CacheBackup, CacheBackupSpec, Phase};

use super::kubectl::{BACKUPS, Kubectl};
use super::terminal::Output;
use super::wait::{Task, TaskArgs};

#[derive(clap::Args)]
pub struct Args {
    cache: String,
    #[command(flatten)]
    task: TaskArgs,
}

impl Task for CacheBackup {
    const KIND: &str = BACKUPS;

    fn progress(&self) -> (Phase, &[Condition]) {
        (self.phase(), self.status.as_ref().map_or(&[], |status| &status.conditions))
    }
}

pub fn run(args: &Args, kubectl: &Kubectl, output: &Output) -> anyhow::Result<ExitCode> {
    let name = &args.cache;
    // The operator would wait ten minutes for either mistake to be corrected.
    let spec = kubectl.cache(name)?.spec;
    ensure!(spec.backup.is_some(), "{name} has nowhere to back up to: give it a spec.backup.destination");
    ensure!(!spec.hibernate, "{name} is hibernating, and only a running cache can be backed up");
    let spec = CacheBackupSpec { cache_name: name.clone() };
    let backup = CacheBackup { metadata: args.task.metadata(name), spec, status: None };
    args.task.carry_out(&backup, kubectl, output)?;
    Ok(ExitCode::SUCCESS)
}
