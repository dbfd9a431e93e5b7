//! What COMMAND says about each data command. ACL rules and cluster-aware clients depend on it.

use std::collections::{BTreeMap, BTreeSet};

use pcache_testkit::{Frame, Server};

use super::frames::{parts, remove_fields, sort, strings};
use super::generate::Generator;
use super::request::Request;

use super::words::Words;
use super::{command_names, data_command_names};

/// Described differently since Redis 7.0: a new option, leave to run in scripts, or mended key specs.
const CHANGED_SINCE: &str = "zrank zrevrank blpop brpop blmove brpoplpush bzpopmin bzpopmax sinterstore ";

/// Valkey lets these past `maxmemory`, or calls their update an insert. Redis 7.4 and 8 do not.
const UNLIKE_VALKEY: &str = "hexpire hpexpire hexpireat hpexpireat hsetex";

fn is_among(name: &str, names: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}

fn follows_redis(name: &str, in_redis: &BTreeSet<String>) -> bool {
    in_redis.contains(name) && !is_among(name, CHANGED_SINCE)
}

/// Name, arity, flags, first key, last key, step, ACL categories and key specs.
fn description(mut reply: Frame) -> Frame {
    let mut row: Vec<Frame> =
        parts(parts(&mut reply).remove(0)).into_iter().map(|part| part.clone()).collect();
    // The flag has a meaning only in a cluster.
    if let Frame::Array(flags) = &mut row[2] {
        flags.retain(|flag| *flag != Frame::Status("asking".into()));
    }
    sort(&mut row[2], 1);
    sort(&mut row[6], 1);
    remove_fields(&mut row[8], "notes");
    Frame::Array([&row[..7], &row[8..9]].concat())
}

#[test]
fn commands_are_described_as_the_real_servers_describe_them() {
    let servers = [crate::start(&[]), Server::redis(&[]), Server::valkey(&[])];
    let [mut ours, mut redis, mut valkey] = servers.each_ref().map(Server::client);
    let (in_redis, mut differences) = (command_names(&mut redis), Vec::new());
    for name in data_command_names().filter(|name| !is_among(name, UNLIKE_VALKEY)) {
        let peer = if follows_redis(name, &in_redis) { &mut redis } else { &mut valkey };
        let [ours, theirs] =
            [&mut ours, peer].map(|client| description(client.call(&["command", "info", name])));
        if ours != theirs {
            differences.push(format!("ours:   {ours:?}\ntheirs: {theirs:?}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn no_data_command_of_redis_is_missing() {
    let (ours, redis) = (crate::start(&[]), Server::redis(&[]));
    let (known, mut redis) = (command_names(&mut ours.client()), redis.client());
    for category in ["read", "write"] {
        let names = strings(&redis.call(&["acl", "cat", category])).into_iter().flat_map(String::from_utf8);
        assert_eq!(names.filter(|name| !known.contains(name)).collect::<Vec<_>>(), [""; 0]);
    }
}

/// Redis 7.0 refuses to look at a request without arguments, and no peer finds the key of a PFMERGE without sources.
fn is_answered_alike(request: &Request) -> bool {
    request.args.len() > 1 + usize::from(request.is("pfmerge")) && !request.is("hsetex")
}

#[test]
fn requests_have_the_keys_that_the_real_servers_find() {
    let servers = [crate::start(&[]), Server::redis(&[]), Server::valkey(&[])];
    let [mut ours, mut redis, mut valkey] = servers.each_ref().map(Server::client);
    let (in_redis, mut differences) = (command_names(&mut redis), BTreeMap::new());
    let mut generator = Generator::new(Words::new(0, vec![b"payload".into()]));
    let requests: Vec<Request> =
        (0..10_000).map(|_| generator.well_formed()).filter(is_answered_alike).collect();
    for requests in requests.chunks(500) {
        let prefix = Request::of("command getkeysandflags", &[]).args;
        let questions: Vec<_> =
            requests.iter().map(|request| [&prefix[..], &request.args].concat()).collect();
        let [ours, redis, valkey] =
            [&mut ours, &mut redis, &mut valkey].map(|client| client.pipeline(&questions));
        for (at, request) in requests.iter().enumerate() {
            let peer = if follows_redis(&request.name, &in_redis) { &redis } else { &valkey };
            if ours[at] != peer[at] {
                differences.insert(
                    &request.name,
                    format!("{request}\n  ours:   {:?}\n  theirs: {:?}", ours[at], peer[at]),
                );
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.into_values().collect::<Vec<_>>().join("\n"));
}
