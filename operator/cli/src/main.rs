//! The command-line tool for files, backups and caches.
//!
//! As `pcache` it works on files and servers ([`direct`]), and as `kubectl-pcache` on the caches of a cluster
//! ([`plugin`]). Nothing is set up before dispatch, because probes run `pcache ping` every few seconds inside the
//! cache's memory limit.

mod direct;
mod plugin;
mod report;
mod source_args;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;

use direct::Direct;
use plugin::Plugin;

enum Invocation {
    Direct(Box<Direct>),
    Plugin(Box<Plugin>),
}

fn main() -> ExitCode {
    let words: Vec<OsString> = std::env::args_os().collect();
    let outcome = match words.first().and_then(|path| Path::new(path).file_stem()?.to_str()) {
        Some("kubectl_complete-pcache") => plugin::complete(&words[1..]),
        name => match parse(&words, name == Some("kubectl-pcache")).unwrap_or_else(|error| error.exit()) {
            Invocation::Direct(direct) => direct.run(),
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
        false => Direct::try_parse_from(words).map(Box::new).map(Invocation::Direct),
    };
    parse_as(is_plugin).or_else(|own| match own.kind() {
        ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand => parse_as(!is_plugin).map_err(|other| {
            let got_further = other.kind() != own.kind() && other.kind() != ErrorKind::InvalidSubcommand;
            if got_further { other } else { own }
        }),
        _ => Err(own),
    })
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
            ("restore --finish --name undo --dir /data", "direct"),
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
            ("pcache restore --dir /data --latest --nothing", "cannot be used with"),
            ("kubectl-pcache restore carts --latest --end-of-archive", "cannot be used with"),
            ("pcache check-rdb --fix dump.rdb", "unexpected argument '--fix'"),
            ("kubectl-pcache backup", "<CACHE>"),
            ("kubectl-pcache stats", "'status'"),
        ] {
            let error = outcome(line).unwrap_err();
            assert!(error.contains(advice), "{line}: {error}");
        }
    }
}
