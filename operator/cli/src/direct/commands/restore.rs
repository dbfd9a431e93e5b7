//! `pcache restore`: replaces the data in a server's directory, and keeps what was there.

use std::path::PathBuf;
use std::process::ExitCode;

use jiff::Timestamp;
use pcache_backup::Reason;
use pcache_backup::restore::{Replay, Source, Target};
use serde_json::{Value, json};

use crate::direct::outcome::{OutcomeArgs, Steps};
use crate::direct::store_args::{StoreArgs, URL_HELP};
use crate::report::Lines;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The server's data directory
    #[arg(long)]
    dir: PathBuf,
    #[arg(long, value_name = "URL", help = URL_HELP, required_unless_present_any = ["before_last_flush", "finish", "nothing"])]
    from: Option<String>,
    /// Use a backup's snapshot even if it also has the AOF
    #[arg(long, conflicts_with_all = ["time", "end_of_archive", "before_last_flush", "files", "finish", "nothing"])]
    rdb_only: bool,
    /// Names the folder restore-NAME, which keeps the old files. A name is applied once [default: the time]
    #[arg(long)]
    name: Option<String>,
    /// Fetch and check the data, but leave replacing the files to --finish; the server may be running
    #[arg(long, requires = "name", conflicts_with_all = ["finish", "nothing"])]
    stage_only: bool,
    /// Do nothing if the directory already holds data
    #[arg(long)]
    if_empty: bool,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    outcome: OutcomeArgs,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
#[command(next_help_heading = "Source (exactly one)")]
struct SourceArgs {
    /// The backup with this id or name
    #[arg(long, value_name = "ID")]
    backup: Option<String>,
    /// The newest backup
    #[arg(long)]
    latest: bool,
    /// Every archived write up to and including this second, such as 2026-12-20T14:05:00Z
    #[arg(long)]
    time: Option<Timestamp>,
    /// Every archived write
    #[arg(long)]
    end_of_archive: bool,
    /// The data just before the last FLUSHALL or FLUSHDB, from the directory's AOF or else the archive
    #[arg(long)]
    before_last_flush: bool,
    /// Another server's RDB, AOF file or AOF directory, as a path below --from
    #[arg(long, value_name = "PATH")]
    files: Option<String>,
    /// What --stage-only has prepared under the same --name
    #[arg(long, requires = "name")]
    finish: bool,
    /// Only set the old files aside, as each replica of a restored server must
    #[arg(long, conflicts_with = "if_empty")]
    nothing: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The server's settings")]
struct Settings {
    /// Refuse data that takes more memory than this
    #[arg(long, value_name = "BYTES")]
    max_memory: Option<u64>,
    #[arg(long, value_name = "N", default_value_t = 16)]
    databases: u32,
    #[arg(long, value_name = "NAME", default_value = "dump.rdb")]
    dbfilename: String,
    #[arg(long, value_name = "NAME", default_value = "appendonlydir")]
    appenddirname: String,
    #[arg(long, value_name = "NAME", default_value = "appendonly.aof")]
    appendfilename: String,
    /// The server that test-loads the data [default: the pcache-server beside this program, or on PATH]
    #[arg(long, value_name = "FILE")]
    server_program: Option<PathBuf>,
}

impl SourceArgs {
    /// `None` for `--finish`.
    fn source(&self, rdb_only: bool) -> Option<Source> {
        let is_backup = self.latest || self.backup.is_some();
        (is_backup.then(|| Source::Backup { name: self.backup.clone(), rdb_only }))
            .or(self.time.map(Source::Time))
            .or(self.end_of_archive.then_some(Source::EndOfArchive))
            .or(self.before_last_flush.then_some(Source::BeforeLastFlush))
            .or(self.files.clone().map(Source::Files))
    }
}

impl Settings {
    fn replay(&self) -> Replay {
        const SERVER: &str = "pcache-server";
        let beside =
            || Some(std::env::current_exe().ok()?.with_file_name(SERVER)).filter(|path| path.exists());
        let program = self.server_program.clone().or_else(beside).unwrap_or(SERVER.into());
        Replay { program, databases: self.databases, max_memory_bytes: self.max_memory }
    }
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    args.outcome.finish(restore(args))
}

fn restore(args: &Args) -> anyhow::Result<(Value, Lines)> {
    let target = Target {
        dir: args.dir.clone(),
        dbfilename: args.settings.dbfilename.clone(),
        appenddirname: args.settings.appenddirname.clone(),
        appendfilename: args.settings.appendfilename.clone(),
        name: args
            .name
            .clone()
            .unwrap_or_else(|| Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ").to_string()),
    };
    let mut lines = Lines::default();
    if args.if_empty && target.has_other_data() {
        lines.add("Skipped", format!("{} already holds data", args.dir.display()));
        return Ok((json!({"skipped": true}), lines));
    }
    if args.source.nothing {
        target.empty()?;
        lines.add("Old files", target.previous().display());
        return Ok((json!({}), lines));
    }
    let mut staged = None;
    if let Some(source) = args.source.source(args.rdb_only) {
        if !args.stage_only && args.dir.exists() {
            // Better to hear of a running server now than after the download.
            target.lock()?;
        }
        let repository = match args.from.as_deref().map(|url| args.store.open(url)) {
            // A store that has never been written must not keep a flush from being undone locally.
            Some(Err(error)) if error.reason == Reason::NotFound && args.source.before_last_flush => None,
            opened => opened.transpose()?,
        };
        staged =
            Some(target.stage(repository.as_ref(), &source, &args.settings.replay(), &Steps::default())?);
    }
    let staged = staged.filter(|_| args.stage_only).map_or_else(|| target.swap(), Ok)?;

    lines.add(if args.stage_only { "Staged" } else { "Restored" }, &staged.source);
    lines.add("Keys", staged.keys);
    if !args.stage_only {
        lines.add("Old files", target.previous().display());
    }
    lines.add_list("Warnings", &staged.warnings);
    Ok((json!(staged), lines))
}
