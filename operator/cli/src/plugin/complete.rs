//! What kubectl asks of `kubectl_complete-pcache`: the candidates for the last word, a line each.

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Arg, CommandFactory, FromArgMatches};
use pcache_api::names::{CACHE_LABEL, COMPONENT_LABEL, SERVER_COMPONENT};

use super::Plugin;
use super::kubectl::{BACKUPS, CACHES, Kubectl};
use crate::report::print;

#[derive(Debug, PartialEq)]
enum Candidates {
    /// Each with its meaning after a tab.
    Words(Vec<String>),
    /// The names that kubectl prints with these arguments.
    Listed(Vec<String>),
    Files,
}

pub fn complete(words: &[OsString]) -> anyhow::Result<ExitCode> {
    let words: Vec<_> = words.iter().map(|word| word.to_string_lossy().into_owned()).collect();
    let (last, before) = words.split_last().map_or(("", &[][..]), |(last, before)| (last, before));
    let (candidates, kubectl, partial) = candidates(before, last)?;
    let found = match candidates {
        // The last line tells the shell whether to offer file names.
        Candidates::Files => return Ok(print(":0\n").map(|()| ExitCode::SUCCESS)?),
        Candidates::Words(words) => words,
        Candidates::Listed(args) => {
            let args: Vec<_> = args.iter().map(String::as_str).chain(["--output=name"]).collect();
            let names = kubectl.run(&args).unwrap_or_default();
            let has_kinds = args[0] == "get";
            let name = |line: &str| {
                line.split_once('/').filter(|_| has_kinds).map_or(line, |(_, name)| name).to_owned()
            };
            names.lines().map(name).collect()
        }
    };
    let matching = found.into_iter().filter(|word| word.starts_with(partial));
    print(&matching.chain([":4".to_owned()]).map(|line| line + "\n").collect::<String>())?;
    Ok(ExitCode::SUCCESS)
}

/// Also returns the flags for kubectl that were typed, and the part of `last` to be completed.
fn candidates<'a>(before: &[String], last: &'a str) -> anyhow::Result<(Candidates, Kubectl, &'a str)> {
    let mut root = Plugin::command().ignore_errors(true).no_binary_name(true).arg_required_else_help(false);
    root.build();
    let (flag, partial) = match last.split_once('=').filter(|_| last.starts_with("--")) {
        Some((flag, value)) => (Some(flag), value),
        None => (before.last().map(String::as_str), last),
    };
    let matches = root.clone().try_get_matches_from(before)?;
    let command = matches.subcommand_name().and_then(|name| root.find_subcommand(name)).unwrap_or(&root);
    let cache = matches.subcommand().and_then(|(_, args)| args.try_get_one::<String>("cache").ok()?);
    let is_named = |arg: &&Arg| {
        let names = [
            arg.get_long().map(|long| format!("--{long}")),
            arg.get_short().map(|short| format!("-{short}")),
        ];
        arg.get_action().takes_values() && names.iter().flatten().any(|name| Some(name.as_str()) == flag)
    };
    let explained = |word: String, help: Option<&clap::builder::StyledStr>| {
        format!("{word}\t{}", help.map(ToString::to_string).unwrap_or_default())
    };
    let found = if let Some(arg) = command.get_arguments().find(is_named) {
        values(arg, cache.map_or("", String::as_str))
    } else if last.starts_with('-') {
        let flags = command.get_arguments().filter_map(|arg| Some((arg.get_long()?, arg.get_help())));
        Candidates::Words(flags.map(|(long, help)| explained(format!("--{long}"), help)).collect())
    } else if command.has_subcommands() || cache.is_some() {
        let names =
            command.get_subcommands().map(|sub| explained(sub.get_name().to_owned(), sub.get_about()));
        Candidates::Words(names.collect())
    } else {
        listed(&["get", CACHES])
    };
    Ok((found, Kubectl::from_arg_matches(&matches)?, partial))
}

fn values(arg: &Arg, cache: &str) -> Candidates {
    match arg.get_id().as_str() {
        "kubeconfig" => Candidates::Files,
        "context" => listed(&["config", "get-contexts"]),
        "namespace" | "from_namespace" => listed(&["get", "namespaces"]),
        "from_cache" => listed(&["get", CACHES]),
        "backup" => listed(&["get", BACKUPS, &format!("--field-selector=spec.cacheName={cache}")]),
        "pod" | "to" => listed(&[
            "get",
            "pods",
            &format!("--selector={CACHE_LABEL}={cache},{COMPONENT_LABEL}={SERVER_COMPONENT}"),
        ]),
        _ => Candidates::Words(
            arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect(),
        ),
    }
}

fn listed(args: &[&str]) -> Candidates {
    Candidates::Listed(args.iter().map(|&arg| arg.to_owned()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offered(line: &str) -> String {
        let words: Vec<_> = line.split(' ').map(str::to_owned).collect();
        let (last, before) = words.split_last().unwrap();
        let (candidates, kubectl, _) = candidates(before, last).unwrap();
        format!("{candidates:?} {:?}", kubectl.command())
    }

    #[test]
    fn each_place_in_a_line_has_its_candidates() {
        for (line, wanted) in [
            ("", "switchover\\tMake a replica"),
            ("-n shop ", "status\\t"),
            ("status ", CACHES),
            ("status -n shop ca", "--namespace=shop"),
            ("--context prod status -n ", "--context=prod"),
            ("status -n ", "namespaces"),
            ("status --output=j", "json"),
            ("status carts ", "Words([])"),
            ("restore carts --", "--latest\\t"),
            ("restore carts --yes --backup ", "spec.cacheName=carts"),
            ("switchover carts --to ", "pcache.dev/cache=carts"),
            ("cli --kubeconfig ", "Files"),
        ] {
            assert!(offered(line).contains(wanted), "{line}: {}", offered(line));
        }
    }
}
