//! `pcache restore`: replaces the data in a server's directory, and keeps what was there.

use std::path::PathBuf;
use std::process::ExitCode;

use jiff::Timestamp;
use pcache_backup::Reason;
use pcache_backup::restore::{Replay, Source, Staged, Target};
use serde_json::{Value, json};

use crate::direct::outcome::{OutcomeArgs, Steps};
use crate::direct::store_args::{StoreArgs, URL_HELP};
use crate::report::Lines;
use crate::source_args::{GROUP, HEADING, SourceArgs};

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
    /// What --stage-only has prepared under the same --name
    #[arg(long, group = GROUP, help_heading = HEADING, requires = "name")]
    finish: bool,
    /// Only set the old files aside, as each replica of a restored server must
    #[arg(long, group = GROUP, help_heading = HEADING, conflicts_with = "if_empty")]
    nothing: bool,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    outcome: OutcomeArgs,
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

impl Args {
    /// `None` if there is nothing to fetch.
    fn source(&self) -> Option<Source> {
        Some(match &self.source {
            SourceArgs { backup: Some(_), .. } | SourceArgs { latest: true, .. } => {
                Source::Backup { name: self.source.backup.clone(), rdb_only: self.rdb_only }
            }
            SourceArgs { time: Some(time), .. } => Source::Time(*time),
            SourceArgs { end_of_archive: true, .. } => Source::EndOfArchive,
            SourceArgs { before_last_flush: true, .. } => Source::BeforeLastFlush,
            SourceArgs { files, .. } => Source::Files(files.clone()?),
        })
    }

    fn target(&self) -> Target {
        let now = || Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ").to_string();
        Target {
            dir: self.dir.clone(),
            dbfilename: self.settings.dbfilename.clone(),
            appenddirname: self.settings.appenddirname.clone(),
            appendfilename: self.settings.appendfilename.clone(),
            name: self.name.clone().unwrap_or_else(now),
        }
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
    let (target, mut lines) = (args.target(), Lines::default());
    if args.if_empty && target.has_other_data() {
        lines.add("Skipped", format!("{} already holds data", args.dir.display()));
        return Ok((json!({"skipped": true}), lines));
    }
    if args.nothing {
        target.empty()?;
        lines.add("Old files", target.previous().display());
        return Ok((json!({}), lines));
    }
    let staged = match args.source() {
        Some(source) if args.stage_only => stage(args, &target, &source)?,
        Some(source) => {
            if args.dir.exists() {
                // Better to hear of a running server now than after the download.
                target.lock()?;
            }
            stage(args, &target, &source)?;
            target.swap()?
        }
        None => target.swap()?,
    };

    lines.add(if args.stage_only { "Staged" } else { "Restored" }, &staged.source);
    lines.add("Keys", staged.keys);
    if !args.stage_only {
        lines.add("Old files", target.previous().display());
    }
    lines.add_list("Warnings", &staged.warnings);
    Ok((json!(staged), lines))
}

fn stage(args: &Args, target: &Target, source: &Source) -> pcache_backup::Result<Staged> {
    let repository = match args.from.as_deref().map(|url| args.store.open(url)) {
        // A store that has never been written must not keep a flush from being undone locally.
        Some(Err(error)) if error.reason == Reason::NotFound && args.source.before_last_flush => None,
        opened => opened.transpose()?,
    };
    target.stage(repository.as_ref(), source, &args.settings.replay(), &Steps::default())
}
