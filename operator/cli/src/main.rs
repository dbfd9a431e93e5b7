//! The command-line tool for files, backups and caches.
//!
//! As `pcache` it works on files and servers, and as `kubectl-pcache` on the caches of a cluster. Each subcommand is
//! a module with an `Args` and a `run`. Nothing is set up before dispatch, because probes run `pcache ping` every few
//! seconds inside the cache's memory limit.

mod archive;
mod backup;
mod backups;
mod check_aof;
mod check_rdb;
mod completion;
mod file_check;
mod outcome;
mod ping;
mod plugin;
mod relay;
mod restore;
mod server_args;
mod store_args;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Parser, Subcommand};

use plugin::Plugin;

const ON_KUBERNETES: &str = "For caches on Kubernetes there are also status, cli, switchover and repair, and forms of backup, \
    backups and restore that name a cache. See `kubectl pcache --help`, or `pcache status --help`.";

#[derive(Parser)]
#[command(name = "pcache", version, about, after_help = ON_KUBERNETES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Ship a server's AOF to a store as it grows, so that any second can be restored
    Archive(archive::Args),
    /// Back up a running server, and check the stored copy
    Backup(backup::Args),
    /// List the backups in a store, and the times that its archive can restore
    Backups(backups::Args),
    /// Check an append-only file, repair it, or take it back in time
    CheckAof(check_aof::Args),
    /// Check a snapshot and summarise what it holds
    CheckRdb(check_rdb::Args),
    /// Print a script that makes a shell complete these commands
    Completion(completion::Args),
    /// Succeed if a server is answering
    Ping(ping::Args),
    /// Sign in to a server, and join it to standard input and output; `kubectl pcache` runs this in a pod
    #[command(hide = true)]
    Relay(relay::Args),
    /// Restore a data directory from a backup, the archive or other files
    Restore(restore::Args),
}

enum Invocation {
    Direct(Box<Cli>),
    Plugin(Box<Plugin>),
}

fn main() -> ExitCode {
    let words: Vec<OsString> = std::env::args_os().collect();
    let outcome = match words.first().and_then(|path| Path::new(path).file_stem()?.to_str()) {
        Some("kubectl_complete-pcache") => plugin::complete(&words[1..]),
        name => match parse(&words, name == Some("kubectl-pcache")).unwrap_or_else(|error| error.exit()) {
            Invocation::Direct(cli) => run(cli.command),
            Invocation::Plugin(plugin) => plugin.run(),
        },
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

/// The program's name chooses the help and the errors, but either name takes both sets of commands. No line fits
/// both: where they share a subcommand, only the direct form has `--to`, `--from` or `--dir`, which it requires.
fn parse(words: &[OsString], is_plugin: bool) -> Result<Invocation, clap::Error> {
    let parse_as = |plugin| match plugin {
        true => Plugin::try_parse_from(words).map(Box::new).map(Invocation::Plugin),
        false => Cli::try_parse_from(words).map(Box::new).map(Invocation::Direct),
    };
    parse_as(is_plugin).or_else(|own| match own.kind() {
        ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand => parse_as(!is_plugin).map_err(|other| {
            let got_further = other.kind() != own.kind() && other.kind() != ErrorKind::InvalidSubcommand;
            if got_further { other } else { own }
        }),
        _ => Err(own),
    })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Archive(args) => archive::run(&args),
        Command::Backup(args) => backup::run(&args),
        Command::Backups(args) => backups::run(&args),
        Command::CheckAof(args) => check_aof::run(&args),
        Command::CheckRdb(args) => check_rdb::run(&args),
        Command::Completion(args) => completion::run(&args),
        Command::Ping(args) => ping::run(&args),
        Command::Relay(args) => relay::run(&args),
        Command::Restore(args) => restore::run(&args),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(line: &str) -> Result<&'static str, String> {
        let words: Vec<OsString> = line.split(' ').map(Into::into).collect();
        match parse(&words, line.starts_with("kubectl")).map_err(|error| error.to_string())? {
            Invocation::Direct(_) => Ok("direct"),
            Invocation::Plugin(_) => Ok("plugin"),
        }
    }

    #[test]
    fn either_name_takes_both_forms() {
        for (arguments, form) in [
            ("backup --to /backups", "direct"),
            ("backup carts", "plugin"),
            ("backups --from /backups", "direct"),
            ("-n shop backups carts", "plugin"),
            ("restore --latest --from /backups --dir /data", "direct"),
            ("restore --latest carts", "plugin"),
            ("check-rdb dump.rdb", "direct"),
            ("status -A", "plugin"),
        ] {
            for name in ["pcache", "kubectl-pcache"] {
                assert_eq!(outcome(&format!("{name} {arguments}")), Ok(form), "{name} {arguments}");
            }
        }
    }

    #[test]
    fn a_mistake_is_explained_by_the_form_that_comes_nearest() {
        for (line, advice) in [
            ("pcache backups", "--from <URL>"),
            ("pcache backup carts --to /backups", "unexpected argument 'carts'"),
            ("pcache switchover", "<CACHE>"),
            ("pcache restore carts", "--latest"),
            ("pcache check-rdb --fix dump.rdb", "unexpected argument '--fix'"),
            ("kubectl-pcache backup", "<CACHE>"),
            ("kubectl-pcache stats", "'status'"),
        ] {
            let error = outcome(line).unwrap_err();
            assert!(error.contains(advice), "{line}: {error}");
        }
    }
}
