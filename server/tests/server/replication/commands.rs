//! What clients see of replication: replies, waiting, refusals, and what a replica leaves to its primary.

use pcache_testkit::{Fault, Server, Signal, wait_until};

use super::*;
use crate::{on_both, start};

#[test]
fn mistakes_get_the_replies_of_redis() {
    on_both(&[], |server| {
        server.client().check(
            r#"
            ROLE => ["master", :0, []]
            WAIT 0 0 => :0
            WAIT 1 1 => :0
            WAIT 1 -1 => -ERR timeout is negative
            REPLICAOF localhost 65536 => -ERR Invalid master port
            REPLICAOF no one => +OK
            REPLCONF nonsense 1 => -ERR Unrecognized REPLCONF option: nonsense
            PSYNC a b => -ERR value is not an integer or out of range
            FAILOVER => -ERR FAILOVER requires connected replicas.
            FAILOVER ABORT => -ERR No failover in progress.
            FAILOVER TIMEOUT 0 => -ERR FAILOVER timeout must be greater than 0
            CONFIG SET min-replicas-to-write 1 => +OK
            SET a 1 => -NOREPLICAS Not enough good replicas to write.
            EVAL "return redis.call('SET', 'a', 1)" 0 => -NOREPLICAS …
            GET a => nil"#,
        );
        let (mut client, mut blocked, port) = (server.client(), server.client(), pcache_testkit::free_port());
        blocked.check("CONFIG SET min-replicas-to-write 0 => +OK\n BLPOP list 0 =>");
        client.wait_for_info("blocked_clients:1");
        client.check(&format!(
            r#"
            REPLICAOF 127.0.0.1 {port} => +OK
            REPLICAOF 127.0.0.1 {port} => +OK Already connected to specified master
            CONFIG GET replicaof => ["replicaof", "127.0.0.1 {port}"]
            WAIT 1 0 => -ERR WAIT cannot be used with replica instances.…
            PSYNC ? -1 => -NOMASTERLINK Can't SYNC while not connected with my master
            EVAL "return redis.call('SET', 'a', 1)" 0 => -READONLY …
            EVAL "return redis.call('GET', 'a')" 0 => nil
            CONFIG SET replica-serve-stale-data no => +OK
            GET a => -MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.
            CONFIG SET replica-serve-stale-data yes replica-read-only no => +OK
            SET a 1 => +OK
            MULTI => +OK
            REPLICAOF NO ONE => +QUEUED
            EXEC => [+OK]"#
        ));
        client.wait_for_info("role:master");
        blocked.check("=> -UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");
    });
}

#[test]
fn config_rewrite_keeps_the_role() {
    let (primary, mut replica) = (start(&[]), Server::new(crate::PROGRAM, &[]));
    let path = replica.file("redis.conf");
    std::fs::write(&path, "slaveof no one\n").unwrap();
    replica.command.push(path.to_str().unwrap().to_owned());
    replica.start();
    for (target, role) in [(format!("127.0.0.1 {}", primary.port), "slave"), ("NO ONE".to_owned(), "master")]
    {
        replica.client().check(&format!("REPLICAOF {target} => +OK\n CONFIG REWRITE => +OK"));
        replica.kill();
        replica.start();
        assert_eq!(field(&replica, "role"), role);
        if role == "slave" {
            // REPLICAOF is refused while a full sync loads.
            replica.client().wait_for_info("master_link_status:up");
        }
    }
}

#[test]
fn a_server_without_replicas_keeps_no_stream() {
    let primary = start(&["--appendonly", "yes", "--repl-backlog-ttl", "1"]);
    let mut client = primary.client();
    client.check("SET a 1 => +OK");
    client.wait_for_info("repl_backlog_active:0 master_repl_offset:0");
    let log = std::fs::read_to_string(primary.file("appendonlydir/appendonly.aof.1.incr.aof")).unwrap();
    assert!(!log.contains('#'), "{log}");
    let mut replica = replica_of(primary.port, &[]);
    replica.kill();
    client.wait_for_info("connected_slaves:0 repl_backlog_active:0 mem_total_replication_buffers:0");
}

#[test]
fn waits_and_minimums_count_only_replicas_that_have_the_write() {
    let primary = start(AOF_ON);
    let (logging, plain) = (
        replica_of(primary.port, &["--appendonly", "yes", "--appendfsync", "no"]),
        replica_of(primary.port, &[]),
    );
    let mut client = primary.client();
    client.check("SET a 1 => +OK\n WAIT 2 0 => :2\n WAITAOF 1 1 0 => [:1, :1]\n WAITAOF 0 2 100 => [:1, :1]");
    assert_eq!(client.text("CLIENT LIST TYPE replica").matches("flags=S ").count(), 2);
    assert!(plain.client().text("CLIENT LIST TYPE master").contains("flags=M "));
    assert!(client.run("ROLE").contains(&format!(r#"["127.0.0.1", "{}", ""#, plain.port)));
    plain.client().check(&format!(r#"ROLE => ["slave", "127.0.0.1", :{}, "connected", …"#, primary.port));

    logging.signal(Signal::STOP);
    client
        .check("WAIT 2 0 => :2\n SET a 2 => +OK\n WAIT 1 0 => :1\n WAIT 2 100 => :1\n WAITAOF 0 1 100 => […");
    client.check(
        "WAITAOF 1 0 0 => [:1, :0]\n CONFIG SET min-replicas-to-write 2 min-replicas-max-lag 1 => +OK",
    );
    wait_until("writes are refused", || client.run("SET a 3").starts_with("-NOREPLICAS"));
    logging.signal(Signal::CONT);
    wait_until("writes are accepted", || client.run("SET a 4") == "+OK");
}

#[test]
fn a_replica_hides_expired_keys_and_neither_deletes_nor_evicts() {
    let primary = start(&[]);
    let replica = replica_of(primary.port, &["--maxmemory", "1", "--maxmemory-policy", "allkeys-lru"]);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    writer.check(
        "DEBUG SET-ACTIVE-EXPIRE 0 => +OK\n SET brief 1 PX 50 => +OK\n SET lasting 1 => +OK\n WAIT 1 0 => :1",
    );
    wait_until("the key is hidden", || reader.run("GET brief") == "nil");
    reader.check("MULTI => +OK\n DBSIZE => +QUEUED\n EXEC => [:2]");
    writer.check("GET brief => nil\n INCR lasting => :2\n WAIT 1 0 => :1");
    reader.check(
        r#"DBSIZE => :1
        GET lasting => "2""#,
    );
}

#[test]
fn a_late_command_still_finds_the_key_that_was_alive_on_the_primary() {
    let primary = start(&[]);
    let relay = relay_to(&primary);
    let replica = replica_of(relay.address.port(), &[]);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    // PERSIST must reach the primary in time. A machine too slow for that sets the scene again, with more time.
    let is_persisted_unseen = [1_000, 8_000, 40_000].into_iter().any(|lifetime_ms| {
        relay.set(Fault::None);
        writer.check(&format!("SET key 1 PX {lifetime_ms} => +OK\n WAIT 1 0 => :1"));
        relay.set(Fault::Stall);
        writer.run("PERSIST key") == ":1"
    });
    assert!(is_persisted_unseen);
    wait_until("the key is hidden", || reader.run("GET key") == "nil");
    relay.set(Fault::None);
    assert_converge(&primary, &replica);
    reader.check(r#"GET key => "1""#);
}

#[test]
fn failover_holds_writes_and_gives_up_when_no_replica_catches_up() {
    let primary = start(&[]);
    let replica = replica_of(primary.port, &[]);
    let (mut admin, mut writer) = (primary.client(), primary.client());
    admin.check("WAIT 1 0 => :1");
    replica.signal(Signal::STOP);
    admin.check(
        "SET a 1 => +OK\n FAILOVER TO 127.0.0.1 1 => -ERR FAILOVER target HOST and PORT is not a replica.",
    );
    admin.check("FAILOVER TIMEOUT 50 => +OK");
    admin.wait_for_info("role:master master_failover_state:no-failover");
    admin.check(&format!("FAILOVER TO 127.0.0.1 {} => +OK", replica.port));
    writer.send("SET a 2");
    admin.wait_for_info("master_failover_state:waiting-for-sync blocked_clients:1");
    replica.signal(Signal::CONT);
    writer.check("=> -READONLY …");
    replica.client().check(
        r#"GET a => "1"
        SET a 3 => +OK"#,
    );
    assert_converge(&replica, &primary);
}

#[test]
fn a_command_that_a_replica_cannot_run_brings_a_full_sync_instead_of_wrong_data() {
    let primary = Server::valkey(&["--repl-diskless-sync-delay", "0"]);
    let replica = replica_of(primary.port, &[]);
    let mut writer = primary.client();
    writer.check("SET a 1 => +OK\n WAIT 1 0 => :1\n DEBUG REPLICATE NOVELTY a => +OK\n SET b 2 => +OK");
    writer.wait_for_info("sync_full:2");
    assert_converge(&primary, &replica);
    wait_until("it says why", || replica.log().contains("'NOVELTY', which this server cannot run"));
}
