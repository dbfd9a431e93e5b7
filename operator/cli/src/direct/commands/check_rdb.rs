//! `pcache check-rdb`: reads a snapshot to its end and says what it holds, or where it is damaged.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use pcache_formats::rdb::{self, Cause, Checksum, Kind, Summary, Version};
use serde_json::{Map, Value, json};

use crate::report::{Lines, conclude, progress_bar, size};

const SHOWN_KEY_BYTES: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// A snapshot, or the RDB base of an AOF
    file: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let name = args.file.display();
    let outcome = check(args).with_context(|| format!("cannot read {name}"))?;
    let mut lines = Lines::default();
    let mut report = match &outcome {
        Ok((summary, trailing_bytes)) => {
            lines.add("Result", format!("{name} is sound"));
            describe(summary, &mut lines);
            if *trailing_bytes > 0 {
                let hint = "if this is an AOF, pcache check-aof checks them";
                lines.add("Unchecked", format!("{} follow the snapshot; {hint}", size(*trailing_bytes)));
            }
            let mut report = summary_json(summary);
            report["status"] = "ok".into();
            report["trailing_bytes"] = (*trailing_bytes).into();
            report
        }
        Err(error) => {
            let may_be_sound = matches!(error.cause, Cause::Version(_) | Cause::Refused(_));
            let status = if may_be_sound { "unreadable" } else { "damaged" };
            lines.add("Result", format!("{name} is {status} {error}"));
            let key = error.key.as_ref().map(|key| key.escape_ascii().to_string());
            json!({"status": status, "offset": error.offset, "key": key, "cause": error.cause.to_string()})
        }
    };
    report["file"] = name.to_string().into();
    conclude(args.json.then_some(report), &lines, outcome.is_ok())
}

/// The summary and the number of bytes after the RDB, or what is wrong with the file's contents.
fn check(args: &Args) -> io::Result<Result<(Summary, u64), rdb::Error>> {
    let file = File::open(&args.file)?;
    let mut source = progress_bar(file.metadata()?.len()).wrap_read(file);
    match rdb::check(&mut source) {
        Ok(summary) => {
            let trailing_bytes = summary.read_ahead.len() as u64 + io::copy(&mut source, &mut io::sink())?;
            Ok(Ok((summary, trailing_bytes)))
        }
        Err(rdb::Error { cause: Cause::Io(error), .. }) => Err(error),
        Err(error) => Ok(Err(error)),
    }
}

pub fn describe(summary: &Summary, lines: &mut Lines) {
    lines.add("Version", summary.version);
    lines.add("Size", size(summary.size_bytes));
    lines.add("Checksum", checksum_name(summary.checksum));
    lines.add_list("Aux fields", summary.aux.iter().map(|(name, value)| format!("{name} {value}")));
    lines.add("Keys", summary.keys());
    lines.add_list(
        "By type",
        summary.keys_by_kind.iter().map(|(kind, keys)| format!("{} {keys}", kind.name())),
    );
    let databases = summary.databases.iter();
    lines.add_list(
        "By database",
        databases.map(|(number, db)| format!("db{number} {} ({} with an expiry)", db.keys, db.expiring)),
    );
    lines.add_list("Libraries", Some(summary.function_libraries).filter(|&count| count > 0));
    lines.add_list("Biggest keys", summary.biggest_keys.iter().map(describe_key));
    let refusal = summary.unsupported.iter().map(|what| format!("pcache-server will refuse {what}"));
    lines.add_list("Warning", refusal);
}

fn describe_key(key: &rdb::BigKey) -> String {
    let shown = &key.name[..key.name.len().min(SHOWN_KEY_BYTES)];
    let more = if shown.len() < key.name.len() { "..." } else { "" };
    let length = match key.kind {
        Kind::Module | Kind::Array => String::new(),
        _ => format!(" of length {}", key.length),
    };
    let (name, kind) = (shown.escape_ascii(), key.kind.name());
    format!("\"{name}\"{more} in db{}, {kind}{length}, {}", key.database, size(key.size_bytes))
}

pub fn summary_json(summary: &Summary) -> Value {
    let aux: Map<_, _> = summary.aux.iter().map(|(name, value)| (name.clone(), json!(value))).collect();
    let kinds = summary.keys_by_kind.iter().map(|(kind, keys)| (kind.name().to_owned(), json!(keys)));
    let databases = (summary.databases.iter())
        .map(|(number, db)| json!({"database": number, "keys": db.keys, "expiring": db.expiring}));
    let biggest = summary.biggest_keys.iter().map(|key| {
        json!({
            "key": key.name.escape_ascii().to_string(),
            "database": key.database,
            "type": key.kind.name(),
            "length": key.length,
            "size_bytes": key.size_bytes,
        })
    });
    json!({
        "family": if matches!(summary.version, Version::Valkey(_)) { "valkey" } else { "redis" },
        "version": summary.version.number(),
        "size_bytes": summary.size_bytes,
        "checksum": checksum_name(summary.checksum),
        "aux": aux,
        "keys": summary.keys(),
        "keys_by_type": Map::from_iter(kinds),
        "databases": Vec::from_iter(databases),
        "function_libraries": summary.function_libraries,
        "biggest_keys": Vec::from_iter(biggest),
        "unsupported": summary.unsupported,
    })
}

fn checksum_name(checksum: Checksum) -> &'static str {
    match checksum {
        Checksum::Verified => "verified",
        Checksum::Absent => "absent",
        Checksum::Skipped => "skipped",
    }
}
