//! `kubectl pcache restore`: creates a CacheRestore.

use std::process::ExitCode;

use anyhow::ensure;
use pcache_api::{CacheRestore, CacheRestoreSpec, RestoreSource};

use crate::plugin::kubectl::Kubectl;
use crate::plugin::resource::namespace;
use crate::plugin::task::TaskArgs;
use crate::plugin::terminal::{Consent, Output};
use crate::source_args::SourceArgs;

#[derive(clap::Args)]
pub struct Args {
    cache: String,
    /// Use a backup's snapshot even if it also has the AOF
    #[arg(long, conflicts_with_all = ["time", "end_of_archive", "before_last_flush", "files"])]
    rdb_only: bool,
    /// Read what another cache has put in this one's destination
    #[arg(long, value_name = "CACHE", conflicts_with_all = ["before_last_flush", "files"])]
    from_cache: Option<String>,
    /// The namespace that the other cache was in
    #[arg(long, value_name = "NAMESPACE", conflicts_with_all = ["before_last_flush", "files"])]
    from_namespace: Option<String>,
    #[command(flatten)]
    task: TaskArgs,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    source: SourceArgs,
}

pub fn run(args: &Args, kubectl: &Kubectl, output: &Output) -> anyhow::Result<ExitCode> {
    let (name, given) = (&args.cache, &args.source);
    let cache = kubectl.cache(name)?;
    ensure!(
        cache.spec.backup.is_some() || given.before_last_flush,
        "{name} has no spec.backup.destination to read; for another store, apply a CacheRestore that names it"
    );
    let source = RestoreSource {
        backup: given.backup.clone(),
        latest: given.latest,
        time: given.time.map(|time| time.to_string()),
        end_of_archive: given.end_of_archive,
        before_last_flush: given.before_last_flush,
        files: given.files.clone(),
        rdb_only: args.rdb_only,
        destination: None,
        cache_name: args.from_cache.clone(),
        cache_namespace: args.from_namespace.clone(),
    };
    args.consent.obtain(&format!("stop {}/{name} and replace all its data", namespace(&cache.metadata)))?;
    let spec = CacheRestoreSpec { cache_name: name.clone(), source, only_if_empty: false };
    let restore = CacheRestore { metadata: args.task.metadata(name), spec, status: None };
    args.task.carry_out(&restore, kubectl, output)
}
