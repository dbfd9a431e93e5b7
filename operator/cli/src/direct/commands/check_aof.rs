//! `pcache check-aof`: reads an AOF to its end, says what it holds or where it is damaged, and mends it.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::SystemTime;

use pcache_formats::aof::{Flush, Problem};
use pcache_storage::repair::{Aof, Change, Examined};
use serde_json::{Value, json};

use super::check_rdb;
use crate::report::{Lines, conclude, progress_bar, size};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("repair"))]
pub struct Args {
    /// A manifest, the directory that holds it, or a single AOF file
    file: PathBuf,
    /// Cut the log at its first damage, keeping what is cut in a file beside it
    #[arg(long, group = "repair")]
    fix: bool,
    /// Cut off what was written after this Unix second, keeping it likewise
    #[arg(long, group = "repair", value_name = "SECONDS")]
    truncate_to_timestamp: Option<i64>,
    /// Remove the last FLUSHALL or FLUSHDB, keeping the original file
    #[arg(long, group = "repair")]
    undo_flush: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let repairs = args.fix || args.undo_flush || args.truncate_to_timestamp.is_some();
    let (mut lines, name) = (Lines::default(), args.file.display());
    let (files, changes) = match examine_and_repair(args, repairs) {
        Ok(outcome) => outcome,
        Err(error) if args.json => {
            let report = json!({"file": name.to_string(), "status": "error", "cause": error.to_string()});
            return conclude(Some(report), &lines, false);
        }
        Err(error) => return Err(error.into()),
    };
    let damaged = files.iter().find_map(|file| Some((&file.name, file.summary.problem.as_ref()?)));
    let (status, result) = match damaged {
        _ if !changes.is_empty() => {
            ("repaired", format!("{name} was changed, and is now sound; below are the files as they were"))
        }
        Some((part, problem)) => ("damaged", format!("{part} is damaged {problem}")),
        None if repairs => ("ok", format!("{name} is sound, and needed no change")),
        None => ("ok", format!("{name} is sound")),
    };
    lines.add("Result", result);
    if changes.is_empty() && matches!(damaged, Some((_, Problem::Commands(_)))) {
        lines.add("Repair", format!("pcache check-aof --fix {name}"));
    }
    lines.add_list("Removed", changes.iter().map(describe_change));
    files.iter().for_each(|file| describe(file, &mut lines));
    let report = json!({
        "file": name.to_string(),
        "status": status,
        "parts": Vec::from_iter(files.iter().map(file_json)),
        "changes": Vec::from_iter(changes.iter().map(change_json)),
    });
    conclude(args.json.then_some(report), &lines, status != "damaged")
}

/// The files as they were found, and what was then done to them.
fn examine_and_repair(args: &Args, repairs: bool) -> io::Result<(Vec<Examined>, Vec<Change>)> {
    let aof = Aof::open(&args.file, repairs)?;
    let bar = progress_bar(aof.size_bytes());
    let files = aof.examine(args.truncate_to_timestamp, |bytes| bar.inc(bytes))?;
    let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as i64);
    let changes = match args.truncate_to_timestamp {
        Some(until) => aof.truncate_to(&files, until, now)?,
        None if args.fix => aof.fix(&files, now)?,
        None if args.undo_flush => vec![aof.undo_flush(&files, now)?],
        None => Vec::new(),
    };
    Ok((files, changes))
}

fn describe(Examined { name, size_bytes, summary, .. }: &Examined, lines: &mut Lines) {
    lines.add("", "");
    lines.add("File", format!("{name}, {}", size(*size_bytes)));
    summary.preamble.iter().for_each(|preamble| check_rdb::describe(preamble, lines));
    lines.add("Commands", summary.commands);
    lines.add_list("Timestamps", summary.timestamps.map(|(first, last)| format!("{first} to {last}")));
    lines.add_list("Last flush", summary.last_flush.map(describe_flush));
    if let Some(problem) = &summary.problem {
        lines.add("Damage", problem);
        lines.add("Intact", format!("the first {}", size(summary.intact_bytes)));
    }
}

fn describe_flush(Flush { command, offset, unix_seconds, .. }: Flush) -> String {
    let time = unix_seconds.map(|seconds| format!(", timestamp {seconds}")).unwrap_or_default();
    format!("{command} at offset {offset}{time}")
}

fn describe_change(Change { file, offset, removed_bytes, kept_in }: &Change) -> String {
    format!("{} at offset {offset} of {file}; kept in {kept_in}", size(*removed_bytes))
}

fn file_json(Examined { name, size_bytes, summary, .. }: &Examined) -> Value {
    let flush = summary.last_flush.map(
        |flush| json!({"command": flush.command, "offset": flush.offset, "timestamp": flush.unix_seconds}),
    );
    json!({
        "name": name,
        "size_bytes": size_bytes,
        "intact_bytes": summary.intact_bytes,
        "rdb": summary.preamble.as_ref().map(check_rdb::summary_json),
        "commands": summary.commands,
        "first_timestamp": summary.timestamps.map(|(first, _)| first),
        "last_timestamp": summary.timestamps.map(|(_, last)| last),
        "last_flush": flush,
        "damage": summary.problem.as_ref().map(problem_json),
    })
}

fn problem_json(problem: &Problem) -> Value {
    let (offset, cause, torn_tail) = match problem {
        Problem::Preamble(error) => (error.offset, error.cause.to_string(), false),
        Problem::Commands(damage) => (damage.offset, damage.cause.to_string(), damage.is_torn_tail()),
    };
    json!({"offset": offset, "cause": cause, "torn_tail": torn_tail})
}

fn change_json(Change { file, offset, removed_bytes, kept_in }: &Change) -> Value {
    json!({"file": file, "offset": offset, "removed_bytes": removed_bytes, "kept_in": kept_in})
}
