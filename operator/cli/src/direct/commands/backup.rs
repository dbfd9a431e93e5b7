//! `pcache backup`: takes one backup, then prunes older ones.

use std::process::ExitCode;

use pcache_backup::{BackupOptions, Progress, Retention, Server};
use serde_json::{Value, json};

use super::backups;
use crate::direct::outcome::{OutcomeArgs, Steps};
use crate::direct::server_args::ServerArgs;
use crate::direct::store_args::{StoreArgs, URL_HELP};
use crate::report::{Lines, size};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[arg(long, value_name = "URL", help = URL_HELP)]
    to: String,
    #[command(flatten)]
    server: ServerArgs,
    /// Copy this replica instead, if it is up to date; it has the server's port and password
    #[arg(long, value_name = "HOST")]
    replica: Option<String>,
    /// A name to restore it by, besides its id
    #[arg(long)]
    name: Option<String>,
    /// Leave the AOF out
    #[arg(long)]
    rdb_only: bool,
    /// Whose backup this is; only backups of the same owner are pruned [default: HOST:PORT]
    #[arg(long)]
    owner: Option<String>,
    #[command(flatten)]
    keep: Keep,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    outcome: OutcomeArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Retention (with none of these, everything is kept)")]
struct Keep {
    /// Keep this many of the newest backups
    #[arg(long, value_name = "N", default_value_t = 0)]
    keep_last: usize,
    /// Keep the newest backup of this many hours
    #[arg(long, value_name = "N", default_value_t = 0)]
    keep_hourly: usize,
    /// Keep the newest backup of this many days
    #[arg(long, value_name = "N", default_value_t = 0)]
    keep_daily: usize,
    /// Keep the newest backup of this many weeks
    #[arg(long, value_name = "N", default_value_t = 0)]
    keep_weekly: usize,
    /// Keep the newest backup of this many months
    #[arg(long, value_name = "N", default_value_t = 0)]
    keep_monthly: usize,
    /// Remove at most this many, and leave the rest to later backups
    #[arg(long, value_name = "N")]
    prune_at_most: Option<usize>,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    args.outcome.finish(back_up(args))
}

fn back_up(args: &Args) -> anyhow::Result<(Value, Lines)> {
    let steps = Steps::default();
    let repository = args.store.create(&args.to)?;
    let server = args.server.server()?;
    let owner = args.owner.clone().unwrap_or_else(|| server.identity());
    let replica = args.replica.clone().map(|host| Server { host, ..server.clone() });
    let options = BackupOptions { name: args.name.clone(), owner, rdb_only: args.rdb_only, replica };
    let mut backup = repository.back_up(&server, &options, &steps)?;

    steps.begin("pruning", None);
    let keep = &args.keep;
    let retention = Retention {
        last: keep.keep_last,
        hourly: keep.keep_hourly,
        daily: keep.keep_daily,
        weekly: keep.keep_weekly,
        monthly: keep.keep_monthly,
    };
    let (limit, mut pruned) = (keep.prune_at_most.unwrap_or(usize::MAX), Vec::new());
    // The backup is good even where the store forbids deleting.
    if let Err(error) = repository.prune(&backup, &retention, limit, &mut pruned) {
        backup.warnings.push(format!("pruning failed: {error}"));
    }

    let mut lines = Lines::default();
    lines.add("Backup", &backup.id);
    lines.add("Holds", backups::contents(&backup));
    lines.add("Keys", backup.keys);
    lines.add("Size", size(backup.size_bytes()));
    lines.add_list("Pruned", &pruned);
    lines.add_list("Warnings", &backup.warnings);
    let mut report = backups::to_json(&backup);
    report["pruned"] = json!(pruned);
    Ok((report, lines))
}
