//! Replication among ourselves and with Redis and Valkey, and the fence.

mod cache;
mod commands;
mod fence;
mod full_sync;
mod peers;
mod restarts;
mod sync_mode;

use std::net::Ipv4Addr;

use pcache_testkit::{Client, Relay, Server, wait_until};

const AOF_ON: &[&str] = &["--appendonly", "yes"];
const SAVE_POINT: &[&str] = &["--save", "3600 1"];

#[track_caller]
fn follow(replica: &Server, port: u16) {
    let mut client = replica.client();
    client.check(&format!("REPLICAOF 127.0.0.1 {port} => +OK"));
    client.wait_for_info("master_link_status:up");
}

/// One of ours, which follows `port` also after a restart.
#[track_caller]
fn replica_of(port: u16, args: &[&str]) -> Server {
    let replica = crate::start(&[args, &["--replicaof", "127.0.0.1", &port.to_string()]].concat());
    replica.client().wait_for_info("master_link_status:up");
    replica
}

fn relay_to(server: &Server) -> Relay {
    Relay::start(Ipv4Addr::LOCALHOST, server.port)
}

#[track_caller]
fn field(server: &Server, name: &str) -> String {
    server.client().info().remove(name).unwrap_or_else(|| panic!("INFO has no {name}"))
}

/// Waits until the replica has all that the primary has now, and compares their data.
#[track_caller]
pub fn assert_converge(primary: &Server, replica: &Server) {
    let (mut ahead, mut behind) = (primary.client(), replica.client());
    wait_until("the replica has caught up", || {
        let (wanted, reached) = (ahead.info(), behind.info());
        let offset = |info: &std::collections::BTreeMap<String, String>| {
            info["master_repl_offset"].parse::<u64>().unwrap()
        };
        reached["master_link_status"] == "up"
            && reached["master_replid"] == wanted["master_replid"]
            && offset(&reached) >= offset(&wanted)
    });
    assert_eq!(behind.text("DEBUG DIGEST"), ahead.text("DEBUG DIGEST"));
}

/// How many full and partial syncs it has served.
#[track_caller]
fn syncs(primary: &Server) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|name| primary.client().info_number(name))
}

/// Writes of every type, some with effects that a replica could not work out for itself. Ends in database 5.
#[track_caller]
fn write_all_types(client: &mut Client, round: u32) {
    let script = format!(
        r##"SELECT 0
        SET text{round} hello EX 10000
        INCR counter
        INCRBYFLOAT float 1.5
        RPUSH list a b c
        BLPOP list 0
        SADD set a{round} b{round} c{round} d{round}
        SPOP set
        HSET hash field{round} value
        ZADD sorted {round} member{round}
        XADD stream * round {round}
        XGROUP CREATE stream group{round} 0
        XREADGROUP GROUP group{round} reader STREAMS stream >
        SETBIT bits {round} 1
        MULTI
        INCR counter
        SELECT 5
        INCR counter
        EXEC
        EVAL "redis.call('SET', 'time', redis.call('TIME')[2]) return redis.call('INCR', 'counter')" 0
        FUNCTION LOAD REPLACE "#!lua name=lib\nredis.register_function{{function_name='round', callback=function() return {round} end, flags={{'no-writes'}}}}""##
    );
    for line in script.lines() {
        let reply = client.run(line);
        assert!(!reply.starts_with('-'), "{line}: {reply}");
    }
}
