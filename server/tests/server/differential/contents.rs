//! Reads all that a server holds, and checks that its files hold the same.

use pcache_testkit::{Client, Frame, Server};

use super::excuses::{same_doubles, without_consumer_times};
use super::frames::{remove_fields, strings};
use super::request::Request;
use super::sequence::configured;
use super::unspecified;
use super::versions::Peer;

/// Valkey cannot read the RDB version that holds field expiry.
pub fn aof_settings(peer: Peer, seed: u64) -> [String; 6] {
    let has_preamble = if peer == Peer::Redis && seed % 4 < 2 { "yes" } else { "no" };
    ["--appendonly", "yes", "--appendfsync", "no", "--aof-use-rdb-preamble", has_preamble].map(Into::into)
}

/// The requests that show everything in a server.
pub fn readings(client: &mut Client, peer: Peer) -> Vec<Request> {
    let mut requests = Vec::new();
    for db in 0..16 {
        let opening = [Request::of(&format!("select {db}"), &[]), Request::of("keys *", &[])];
        let keys = strings(&client.pipeline(&opening)[1]);
        requests.extend(opening);
        for key in &keys {
            let line = match &strings(&client.call(&[&b"type"[..], key]))[0][..] {
                b"string" => "get ?",
                b"list" => "lrange ? 0 -1",
                b"set" => "smembers ?",
                b"hash" => "hgetall ?",
                b"zset" => "zrange ? 0 -1 withscores",
                _ => "xinfo stream ? full count 0",
            };
            requests.extend([Request::of(line, &[key]), Request::of("pexpiretime ?", &[key])]);
            if line == "hgetall ?" && peer == Peer::Valkey {
                let fields = strings(&client.call(&[&b"hkeys"[..], key]));
                requests.extend(
                    fields.iter().map(|field| Request::of("hpexpiretime ? fields 1 ?", &[key, field])),
                );
            }
        }
    }
    requests
}

/// The files keep neither when a consumer was last heard of nor where a stream's nodes end.
fn compare(source: &str, server: &Server, readings: &[Request], expected: &[Frame]) -> Result<(), String> {
    for ((request, mut found), expected) in
        readings.iter().zip(server.client().pipeline(readings)).zip(expected)
    {
        let mut expected = expected.clone();
        same_doubles(request, &mut expected, &mut found);
        without_consumer_times(request, &mut expected, &mut found);
        if request.is("xinfo|stream") {
            // Lag is worked out from fields that are compared, and each version does that its own way.
            [&mut expected, &mut found]
                .into_iter()
                .for_each(|reply| remove_fields(reply, "radix-tree-keys lag"));
        }
        unspecified::reconcile(request, [&mut expected, &mut found], &Frame::Null, 0);
        if found != expected {
            return Err(format!("{request}from {source}\n  before: {expected:?}\n  after:  {found:?}"));
        }
    }
    Ok(())
}

/// Kills our server, and starts others from its RDB and from its AOF.
pub fn check_restarts(
    mut ours: Server,
    peer: Peer,
    settings: &[String],
    readings: &[Request],
) -> Result<(), String> {
    let mut client = ours.client();
    let expected = client.pipeline(readings);
    client.wait_for_info("aof_rewrite_in_progress:0 aof_rewrite_scheduled:0");
    client.check("save => +OK");
    ours.kill();

    let mut from_rdb = configured(crate::PROGRAM, settings);
    std::fs::rename(ours.file("dump.rdb"), from_rdb.file("dump.rdb")).unwrap();
    from_rdb.start();
    compare("our RDB", &from_rdb, readings, &expected)?;

    ours.start();
    compare("our AOF", &ours, readings, &expected)?;
    ours.kill();

    let mut replaying = configured(peer.program(), &ours.args);
    std::fs::rename(ours.file("appendonlydir"), replaying.file("appendonlydir")).unwrap();
    replaying.start();
    compare("the peer's replay of our AOF", &replaying, readings, &expected)
}
