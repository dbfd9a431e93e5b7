//! `kubectl pcache backups`: what the cluster knows can be restored.

use std::process::ExitCode;

use indicatif::HumanBytes;
use k8s_openapi::jiff::Timestamp;
use pcache_api::conditions::{self, READY};
use pcache_api::{CacheBackup, PersistentCache, RecoveryWindow};
use serde_json::json;

use crate::plugin::kubectl::{BACKUPS, CACHES, Kubectl};
use crate::plugin::resource::{archive, name, namespace};
use crate::plugin::task::Task;
use crate::plugin::terminal::{Output, or_dash, seconds_since, span, table};

#[derive(clap::Args)]
pub struct Args {
    /// Only this cache's; it may have been deleted
    cache: Option<String>,
    /// Those of every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
}

pub fn run(args: &Args, kubectl: &Kubectl, output: &Output) -> anyhow::Result<ExitCode> {
    let scope = format!("--all-namespaces={}", args.all_namespaces);
    let is_wanted = |cache: &str| args.cache.as_ref().is_none_or(|wanted| wanted == cache);
    let mut backups: Vec<CacheBackup> = kubectl.list(BACKUPS, &[&scope])?;
    backups.retain(|backup| is_wanted(&backup.spec.cache_name));
    backups.sort_by_key(|CacheBackup { metadata, spec, .. }| {
        (metadata.namespace.clone(), spec.cache_name.clone(), metadata.creation_timestamp.clone())
    });
    let mut caches: Vec<PersistentCache> = kubectl.list(CACHES, &[&scope])?;
    caches.retain(|cache| is_wanted(name(&cache.metadata)));
    if let Some(cache) = &args.cache {
        anyhow::ensure!(
            !caches.is_empty() || !backups.is_empty(),
            "found neither a cache {cache} nor backups of one"
        );
    }

    let now = Timestamp::now();
    let heading = ["NAMESPACE", "CACHE", "NAME", "PHASE", "AGE", "KEYS", "SIZE", "ID", "NOTE"];
    let mut text = match backups.is_empty() {
        true => "No backups.\n".to_owned(),
        false => {
            table(heading, backups.iter().map(|backup| row(backup, now)), usize::from(!args.all_namespaces))
        }
    };
    let mut archives = Vec::new();
    for (meta, archive) in caches.iter().filter_map(|cache| Some((&cache.metadata, archive(cache)?))) {
        text += &format!("\nThe archive of {}/{} can restore any second:\n", namespace(meta), name(meta));
        for RecoveryWindow { from, until } in &archive.recovery_windows {
            let open_end = if archive.problem.is_some() { "an unknown time" } else { "now" };
            let until = until.as_ref().map_or(open_end.to_owned(), |until| until.0.to_string());
            text += &format!("  from {} to {until}\n", from.0);
        }
        text.extend(archive.problem.iter().map(|problem| format!("  It is behind: {problem}\n")));
        archives.push(json!({
            "namespace": namespace(meta), "cache": name(meta),
            "recoveryWindows": archive.recovery_windows, "problem": archive.problem,
        }));
    }
    output.print(&json!({"backups": backups, "archives": archives}), &text)
}

fn row(backup: &CacheBackup, now: Timestamp) -> [String; 9] {
    let (meta, (phase, conditions)) = (&backup.metadata, backup.progress());
    let stored = backup.status.as_ref().and_then(|status| status.stored.as_ref());
    let is_pruned = backup.status.as_ref().is_some_and(|status| status.pruned == Some(true));
    let cause = || conditions::find(conditions, READY).map(|ready| ready.message.clone()).unwrap_or_default();
    [
        namespace(meta).to_owned(),
        backup.spec.cache_name.clone(),
        name(meta).to_owned(),
        if is_pruned { "Pruned".to_owned() } else { format!("{phase:?}") },
        or_dash(meta.creation_timestamp.as_ref().map(|created| span(seconds_since(created.0, now)))),
        or_dash(stored.map(|stored| stored.keys)),
        or_dash(stored.map(|stored| HumanBytes(stored.size_bytes.unsigned_abs()))),
        or_dash(stored.map(|stored| &stored.id)),
        stored.map_or_else(cause, |stored| stored.warnings.join("; ")),
    ]
}
