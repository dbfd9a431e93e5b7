//! `pcache backups`: what a store can restore.

use std::process::ExitCode;

use indicatif::HumanBytes;
use pcache_backup::{Backup, Listing, Window};
use serde_json::{Value, json};

use crate::direct::store_args::{StoreArgs, URL_HELP};
use crate::report::print;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[arg(long, value_name = "URL", help = URL_HELP)]
    from: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    store: StoreArgs,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let repository = args.store.open(&args.from)?;
    let Listing { backups, unreadable, .. } = repository.list()?;
    let windows = repository.windows()?;
    for (_, cause) in &unreadable {
        eprintln!("warning: {cause}");
    }
    for (_, cause) in repository.unreadable_timelines()? {
        eprintln!("warning: {cause}");
    }
    if args.json {
        let backups: Vec<_> = backups.iter().map(to_json).collect();
        print(&format!("{:#}\n", json!({"backups": backups, "recoveryWindows": windows})))?;
    } else {
        print(&table(&backups, &windows))?;
    }
    Ok(ExitCode::SUCCESS)
}

pub fn to_json(backup: &Backup) -> Value {
    json!({
        "id": backup.id, "name": backup.name, "owner": backup.owner,
        "startedAt": backup.started_at, "completedAt": backup.completed_at,
        "keys": backup.keys, "sizeBytes": backup.size_bytes(),
        "aof": backup.has_aof(), "encrypted": backup.is_encrypted(), "warnings": backup.warnings,
    })
}

pub fn contents(backup: &Backup) -> String {
    let files = if backup.has_aof() { "RDB+AOF" } else { "RDB" };
    format!("{files}{}", if backup.is_encrypted() { ", encrypted" } else { "" })
}

fn table(backups: &[Backup], windows: &[Window]) -> String {
    let row = |[id, keys, size, holds, name]: [&str; 5]| {
        format!("{id:<24} {keys:>11} {size:>11}  {holds:<19} {name}").trim_end().to_owned() + "\n"
    };
    let mut text = match backups {
        [] => "No backups. The address must be the folder above `backups`: for a cache, PREFIX/NAMESPACE/CACHE.\n".to_owned(),
        _ => row(["ID", "KEYS", "SIZE", "HOLDS", "NAME"]),
    };
    for backup in backups {
        let (keys, size) = (backup.keys.to_string(), HumanBytes(backup.size_bytes()).to_string());
        let name = backup.name.as_deref().unwrap_or_default().replace(char::is_control, " ");
        text += &row([&backup.id, &keys, &size, &contents(backup), &name]);
    }
    if !windows.is_empty() {
        text += "\nThe archive can restore any second:\n";
    }
    for Window { from, until, .. } in windows {
        text += &format!("  from {from} to {until}\n");
    }
    text
}
