//! Sends the same random commands to us and to a real server, and compares replies, events and data.
//!
//! `DIFFERENTIAL_COMMANDS` says how many commands each peer gets, and `DIFFERENTIAL_SEED` is the seed of the first
//! sequence; each later one has the next. A failure names its seed, and `DIFFERENTIAL_COMMANDS=1` runs only that.

mod contents;
mod excuses;
mod frames;
mod generate;
mod grammar;
mod request;
mod sequence;
mod table;
mod unspecified;
mod versions;
mod words;

use std::collections::BTreeSet;

use pcache_testkit::{Client, Frame, Server};
use request::Request;
use versions::Peer;

const DEFAULT_COMMANDS: u64 = 40_000;
const MAX_REPORTS: usize = 40;

/// It takes no arguments, and seconds on a real server.
const NOT_SENT: &str = "pfselftest";

#[derive(Default)]
struct Tally {
    commands: u64,
    errors: u64,
    succeeded: BTreeSet<String>,
}

impl Tally {
    fn count(&mut self, request: &Request, reply: &Frame) {
        self.commands += 1;
        match reply {
            Frame::Error(_) => self.errors += 1,
            _ => _ = self.succeeded.insert(request.name.clone()),
        }
    }
}

fn command_names(client: &mut Client) -> BTreeSet<String> {
    frames::strings(&client.call(&["command", "list"])).into_iter().flat_map(String::from_utf8).collect()
}

fn data_command_names() -> impl Iterator<Item = &'static str> {
    pcache_commands::data_commands().into_iter().map(|command| command.spec.name)
}

/// A value of each type, as Redis dumps it.
fn payloads() -> Vec<Vec<u8>> {
    let redis = Server::redis(&[]);
    let lines = [
        "set k 12",
        "rpush k a 1 b",
        "sadd k 1 2",
        "sadd k a 2",
        "hset k a 1",
        "zadd k 1.5 a",
        "xadd k 1 a b",
    ];
    let dump = |line| {
        let replies = redis.client().pipeline([line, "dump k", "del k"].map(|line| Request::of(line, &[])));
        frames::strings(&replies[1]).remove(0)
    };
    lines.into_iter().map(dump).collect()
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

fn compare_with(peer: Peer) {
    let (wanted, payloads) = (setting("DIFFERENTIAL_COMMANDS", DEFAULT_COMMANDS), payloads());
    let (mut tally, mut reports) = (Tally::default(), Vec::new());
    for seed in setting("DIFFERENTIAL_SEED", 0).. {
        if let Err(difference) = sequence::run(peer, seed, &payloads, &mut tally) {
            reports.push(format!("{peer:?}, seed {seed}: {difference}"));
        }
        if tally.commands >= wanted || reports.len() == MAX_REPORTS {
            break;
        }
    }
    println!("{peer:?}: compared {} commands, of which {} were refused", tally.commands, tally.errors);
    assert!(reports.is_empty(), "{} sequences differ\n{}", reports.len(), reports.join("\n"));

    if wanted >= DEFAULT_COMMANDS {
        // Valkey has every data command of ours, so none can escape.
        let known = command_names(&mut Server::started(peer.program(), &[]).client());
        let expected = data_command_names().filter(|&name| peer == Peer::Valkey || known.contains(name));
        let untested: Vec<_> =
            expected.filter(|&name| name != NOT_SENT && !tally.succeeded.contains(name)).collect();
        assert!(untested.is_empty(), "the grammar has no request that succeeds for {untested:?}");
    }
}

#[test]
fn random_commands_do_what_they_do_on_redis() {
    compare_with(Peer::Redis);
}

#[test]
fn random_commands_do_what_they_do_on_valkey() {
    compare_with(Peer::Valkey);
}
