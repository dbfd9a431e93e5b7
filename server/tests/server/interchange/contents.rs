//! Reads everything a server holds through ordinary commands, in a form that all three servers share.

use std::collections::BTreeMap;

use pcache_testkit::{Client, Frame, Server};

/// How a stream is stored, and what the servers work out differently or do not all keep.
const UNSHARED_STREAM_FIELDS: [&str; 6] =
    ["radix-tree-keys", "radix-tree-nodes", "recorded-first-entry-id", "lag", "seen-time", "active-time"];

pub struct Contents(BTreeMap<String, Vec<Frame>>);

impl Contents {
    pub fn of(server: &Server) -> Self {
        let (mut client, mut found) = (server.client(), BTreeMap::new());
        for db in 0..16 {
            client.check(&format!("SELECT {db} => +OK"));
            for key in items(client.call(&["KEYS", "*"])).iter().map(bytes) {
                found.insert(format!("db{db} {}", key.escape_ascii()), describe(&mut client, key));
            }
        }
        for library in items(client.call(&["FUNCTION", "LIST", "WITHCODE"])) {
            let fields = items(library);
            found.insert(format!("library {:?}", fields[1]), fields[fields.len() - 2..].to_vec());
        }
        Self(found)
    }

    pub fn without_libraries(mut self) -> Self {
        self.0.retain(|name, _| name.starts_with("db"));
        self
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[track_caller]
    pub fn assert_in(&self, server: &Server, context: &str) {
        let found = Self::of(server).0;
        let context = format!("{context}, in {}", server.command[0]);
        for (name, expected) in &self.0 {
            let value = found.get(name).unwrap_or_else(|| panic!("{context}: {name} is missing"));
            if let Some((found, expected)) =
                value.iter().zip(expected).find(|(found, expected)| found != expected)
            {
                panic!(
                    "{context}: {name} has {:.2000} for {:.2000}",
                    format!("{found:?}"),
                    format!("{expected:?}")
                );
            }
            assert_eq!(value.len(), expected.len(), "{context}: {name}");
        }
        assert_eq!(found.keys().find(|name| !self.0.contains_key(*name)), None, "{context}");
    }
}

#[track_caller]
pub fn items(frame: Frame) -> Vec<Frame> {
    let Frame::Array(items) = frame else { panic!("expected an array, got {frame:?}") };
    items
}

#[track_caller]
pub fn bytes(frame: &Frame) -> &[u8] {
    let (Frame::Bulk(bytes) | Frame::Status(bytes)) = frame else { panic!("expected text, got {frame:?}") };
    bytes
}

fn describe(client: &mut Client, key: &[u8]) -> Vec<Frame> {
    let mut ask = |command: &str, rest: &[&[u8]]| {
        let words = command.split(' ').map(str::as_bytes);
        client.call(&Vec::from_iter(words.chain([key]).chain(rest.iter().copied())))
    };
    let (kind, expiry) = (ask("TYPE", &[]), ask("PEXPIRETIME", &[]));
    let value = match bytes(&kind) {
        b"string" => vec![ask("GET", &[])],
        b"list" => items(ask("LRANGE", &[b"0", b"-1"])),
        b"set" => sorted(items(ask("SMEMBERS", &[]))),
        b"zset" => {
            let pairs = items(ask("ZRANGE", &[b"0", b"-1", b"WITHSCORES"]));
            pairs.chunks(2).flat_map(|pair| [pair[0].clone(), exact_score(&pair[1])]).collect()
        }
        b"hash" => {
            let names = sorted(items(ask("HKEYS", &[])));
            let (count, list) = (names.len().to_string(), Vec::from_iter(names.iter().map(bytes)));
            let expiries = match ask("HPEXPIRETIME", &[&[b"FIELDS", count.as_bytes()], &list[..]].concat()) {
                Frame::Error(text) if text.starts_with(b"ERR unknown command") => {
                    vec![Frame::Integer(-1); list.len()]
                }
                reply => items(reply),
            };
            [items(ask("HMGET", &list)), expiries, names].concat()
        }
        _ => items(shared_fields(ask("XINFO STREAM", &[b"FULL", b"COUNT", b"0"]))),
    };
    [vec![kind, expiry], value].concat()
}

fn sorted(mut frames: Vec<Frame>) -> Vec<Frame> {
    frames.sort();
    frames
}

/// Redis 7.0 prints more digits than later servers, and we store -0 as 0.
fn exact_score(text: &Frame) -> Frame {
    let score: f64 = str::from_utf8(bytes(text)).unwrap().parse().unwrap();
    Frame::Double(format!("{:e}", score + 0.0).into())
}

fn shared_fields(fields: Frame) -> Frame {
    let pairs = items(fields);
    let kept = pairs.chunks(2).flat_map(|pair| match str::from_utf8(bytes(&pair[0])).unwrap() {
        name if UNSHARED_STREAM_FIELDS.contains(&name) => vec![],
        "groups" | "consumers" => {
            vec![
                pair[0].clone(),
                Frame::Array(items(pair[1].clone()).into_iter().map(shared_fields).collect()),
            ]
        }
        _ => pair.to_vec(),
    });
    Frame::Array(kept.collect())
}
