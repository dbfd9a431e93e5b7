//! The protocol, with Redis and Valkey on the other end.

use pcache_testkit::{Server, wait_until};

use super::*;
use crate::start;

const NO_DELAY: &[&str] = &["--repl-diskless-sync-delay", "0"];

/// A full sync, the stream, a resumed link, and then the roles swapped without a full sync.
fn replicates(primary: &Server, replica: &Server) {
    let (mut writer, mut reader) = (primary.client(), replica.client());
    reader.check("SET stale 1 => +OK");
    write_all_types(&mut writer, 1);
    follow(replica, primary.port);
    assert_converge(primary, replica);
    reader
        .check("FCALL_RO round 0 => :1\n SET a 1 => -READONLY You can't write against a read only replica.");

    let mut subscriber = replica.client();
    subscriber.check(r#"SUBSCRIBE news => ["subscribe", "news", :1]"#);
    write_all_types(&mut writer, 2);
    writer.check("PUBLISH news hello => :0\n WAIT 1 0 => :1");
    subscriber.check(r#"=> ["message", "news", "hello"]"#);
    reader.check("FCALL_RO round 0 => :2");

    // The stream has selected database 5, and does not say so again.
    writer.check("INCR counter => :5\n WAIT 1 0 => :1\n CLIENT KILL TYPE replica => :1\n INCR counter => :6");
    assert_converge(primary, replica);
    assert_eq!(syncs(primary), [1, 1]);

    writer.check("FAILOVER => +OK");
    writer.wait_for_info("role:slave master_failover_state:no-failover master_link_status:up");
    write_all_types(&mut reader, 3);
    assert_converge(replica, primary);
    assert_eq!(syncs(replica), [0, 1]);
}

#[test]
fn among_ourselves() {
    replicates(&start(AOF_ON), &start(&[]));
}

#[test]
fn from_redis() {
    replicates(&Server::redis(NO_DELAY), &start(AOF_ON));
}

#[test]
fn from_redis_by_way_of_its_disk() {
    replicates(&Server::redis(&["--repl-diskless-sync", "no"]), &start(SAVE_POINT));
}

#[test]
fn to_redis() {
    replicates(&start(&[]), &Server::redis(NO_DELAY));
}

#[test]
fn from_valkey() {
    replicates(&Server::valkey(NO_DELAY), &start(&[]));
}

#[test]
fn hash_fields_keep_their_expiry_from_valkey_and_the_files_are_rewritten_for_redis() {
    let valkey = Server::valkey(NO_DELAY);
    let mut writer = valkey.client();
    writer.check("HSET hash a 1 b 2 c 3 => :3\n HEXPIREAT hash 4000000000 FIELDS 1 a => [:1]");
    let replica = replica_of(valkey.port, AOF_ON);
    writer.check("HSETEX hash EXAT 4000000001 FIELDS 1 d 4 => :1\n HPEXPIRE hash 1 FIELDS 1 b => [:1]");
    writer.check("SET text a => +OK\n SET text b IFEQ a => +OK\n DELIFEQ text b => :1\n WAIT 1 0 => :1");
    let mut reader = replica.client();
    wait_until("the field has expired", || reader.run("HEXISTS hash b") == ":0");
    reader.check("HEXPIRETIME hash FIELDS 3 a c d => [:4000000000, :-1, :4000000001]\n EXISTS text => :0");
    reader.wait_for_info("aof_rewrite_in_progress:0 aof_rewrite_scheduled:0");
    let base = std::fs::read(replica.file("appendonlydir/appendonly.aof.3.base.rdb")).unwrap();
    assert!(base.starts_with(b"REDIS"));
    assert_eq!(syncs(&valkey), [1, 0]);
}

#[test]
fn a_chain_passes_the_stream_on_and_survives_the_loss_of_its_head() {
    let mut head = Server::redis(NO_DELAY);
    let mut writer = head.client();
    let middle = replica_of(head.port, &[]);
    write_all_types(&mut writer, 1);
    writer.check("INCR counter => :3");
    assert_converge(&head, &middle);
    // They join a stream that has selected database 5.
    let (ours, theirs) = (replica_of(middle.port, &[]), Server::redis(&[]));
    follow(&theirs, middle.port);
    writer.check("INCR counter => :4");
    [&middle, &ours, &theirs].into_iter().for_each(|replica| assert_converge(&head, replica));

    head.kill();
    middle.client().check("REPLICAOF NO ONE => +OK");
    write_all_types(&mut middle.client(), 2);
    [&ours, &theirs].into_iter().for_each(|replica| assert_converge(&middle, replica));
    assert_eq!(syncs(&middle), [2, 2]);
}

#[test]
fn a_replica_signs_in_and_reads_its_password_file_for_each_connection() {
    let primary = start(&[]);
    let mut admin = primary.client();
    admin.check("ACL SETUSER copier on >new +psync +replconf => +OK\n CONFIG SET requirepass other => +OK");
    let mut replica =
        Server::new(crate::PROGRAM, &["--masteruser", "copier", "--masterauth-file", "password"]);
    std::fs::write(replica.file("password"), "old\n").unwrap();
    replica.start();
    let mut client = replica.client();
    client.check(&format!("REPLICAOF 127.0.0.1 {} => +OK", primary.port));
    wait_until("it is refused", || client.text("INFO replication").contains("WRONGPASS"));
    std::fs::write(replica.file("password"), "new\n").unwrap();
    client.wait_for_info("master_link_status:up");
    admin.check("SET a 1 => +OK\n WAIT 1 0 => :1");
}
