//! Full syncs that fail half way, that race with writers, and that run under a memory limit.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use pcache_testkit::overwrite::{Overwriter, Shape};
use pcache_testkit::{Cgroup, Fault, Signal, wait_until};

use super::*;
use crate::{PROGRAM, start};

const MIB: u64 = 1 << 20;

#[test]
fn the_old_copy_outlives_a_sync_that_does_not_finish() {
    for args in [AOF_ON, SAVE_POINT] {
        let (primary, mut replica) = (start(&["--rdb-key-save-delay", "1000000000"]), start(args));
        primary.client().check("SET new 1 => +OK");
        let mut client = replica.client();
        client
            .check(&format!("SET old 1 => +OK\n SAVE => +OK\n REPLICAOF 127.0.0.1 {} => +OK", primary.port));
        client.wait_for_info("master_sync_in_progress:1");
        client.check("EXISTS old => :1");
        replica.kill();
        replica.start();
        replica.client().check("EXISTS old => :1");

        primary.client().check("CONFIG SET rdb-key-save-delay 0 => +OK");
        follow(&replica, primary.port);
        replica.kill();
        replica.start();
        replica.client().check(r#"KEYS * => ["new"]"#);
    }
}

#[test]
fn an_archiver_can_tell_that_the_aof_was_replaced() {
    let (primary, replica) = (start(&[]), start(AOF_ON));
    let epoch = || {
        let listing = replica.client().run("PCACHE.FILES OPEN AOF");
        listing.split_once(r#""epoch", :"#).unwrap().1.split([',', ']']).next().unwrap().to_owned()
    };
    let before = epoch();
    follow(&replica, primary.port);
    assert_ne!(epoch(), before);
}

/// A primary that agrees to everything, and then sends `snapshot` to the one replica that it accepts.
fn serve_snapshot(snapshot: Vec<u8>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let header = format!("+OK\r\n+OK\r\n+FULLRESYNC {} 0\r\n\n${}\r\n", "a".repeat(40), snapshot.len());
        stream.write_all(&[header.as_bytes(), &snapshot].concat()).unwrap();
        BufReader::new(stream).lines().map_while(Result::ok).for_each(drop);
    });
    port
}

#[test]
fn a_snapshot_that_is_damaged_or_does_not_load_leaves_the_old_data() {
    let source = Server::redis(&["--rdbchecksum", "no", "--rdbcompression", "no"]);
    write_all_types(&mut source.client(), 1);
    source.client().check("SAVE => +OK");
    let sound = std::fs::read(source.file("dump.rdb")).unwrap();
    let mut unloadable = sound.clone();
    let code = sound.windows(6).position(|window| window == b"return").unwrap();
    unloadable[code] = b'(';

    for (snapshot, cause) in
        [(sound[..sound.len() - 20].to_vec(), "is damaged"), (unloadable, "function library")]
    {
        let mut replica = start(AOF_ON);
        let mut client = replica.client();
        client.check(&format!("SET old 1 => +OK\n REPLICAOF 127.0.0.1 {} => +OK", serve_snapshot(snapshot)));
        wait_until(cause, || replica.log().contains(cause));
        client.check(
            r#"KEYS * => ["old"]
            REPLICAOF NO ONE => +OK
            INCR old => :2"#,
        );
        replica.kill();
        replica.start();
        replica.client().check(r#"GET old => "2""#);
    }
}

#[test]
fn replicas_that_wait_together_share_a_child() {
    let primary = start(&["--rdb-key-save-delay", "1000000000"]);
    let mut client = primary.client();
    client.check("SET a 1 => +OK\n BGSAVE => +Background saving started");
    let replicas = [start(&[]), Server::redis(&[])];
    for replica in &replicas {
        replica.client().check(&format!("REPLICAOF 127.0.0.1 {} => +OK", primary.port));
    }
    client.wait_for_info("connected_slaves:2");
    client.check("CONFIG SET rdb-key-save-delay 0 => +OK\n FLUSHALL => +OK\n SET b 1 => +OK");
    replicas.iter().for_each(|replica| assert_converge(&primary, replica));
    assert_eq!(client.info_number("total_forks"), 2);
}

#[test]
fn writers_are_slowed_for_a_sync_and_not_for_a_stuck_replica() {
    let primary = start(&["--client-output-buffer-limit", "replica 4mb 0 0", "--rdb-key-save-delay", "2000"]);
    let mut client = primary.client();
    client.check("DEBUG POPULATE 1000 => +OK");
    let (replica, relay, value) = (start(&[]), relay_to(&primary), "x".repeat(20_000));
    replica.client().check(&format!("REPLICAOF 127.0.0.1 {} => +OK", relay.address.port()));
    let mut write_until = |what: &str, wanted: &str| {
        let mut was_slowed = false;
        wait_until(what, || {
            client.pipeline([["SET", "large", &value]; 20]);
            let info = client.info();
            assert!(info["mem_total_replication_buffers"].parse::<u64>().unwrap() < 5 * MIB);
            was_slowed |= info["repl_writers_slowed"] == "1";
            client.text("INFO").contains(wanted)
        });
        was_slowed
    };
    assert!(write_until("the sync is over", "state=online"));
    assert_converge(&primary, &replica);
    assert_eq!(syncs(&primary), [1, 0]);

    relay.set(Fault::Stall);
    write_until("the replica is dropped", "connected_slaves:0");
    primary.client().check("CONFIG SET rdb-key-save-delay 0 => +OK");
    relay.set(Fault::None);
    assert_converge(&primary, &replica);

    // Paused, it still acknowledges but applies nothing, as with a failed disk.
    replica.client().check("CLIENT PAUSE 600000 WRITE => +OK");
    write_until("the replica is dropped again", "client_output_buffer_limit_disconnections:2");
}

#[test]
fn both_sides_notice_a_silent_link() {
    let primary = start(&["--repl-timeout", "2", "--repl-ping-replica-period", "1"]);
    let replica = replica_of(primary.port, &["--repl-timeout", "2"]);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    for (frozen, other, sign) in
        [(&replica, &mut writer, "connected_slaves:0"), (&primary, &mut reader, "master_link_status:down")]
    {
        frozen.signal(Signal::STOP);
        other.wait_for_info(sign);
        frozen.signal(Signal::CONT);
        primary.client().check("INCR a => …");
        assert_converge(&primary, &replica);
    }
}

#[test]
fn a_sync_under_full_load_stays_within_the_memory_limit_on_both_sides() {
    const LIMIT: u64 = 256 * MIB;
    const MAXMEMORY: u64 = LIMIT / 100 * 70;
    let (shape, maxmemory) = (Shape::LargeStrings, MAXMEMORY.to_string());
    let args =
        ["--maxmemory", &maxmemory, "--maxmemory-policy", shape.eviction_policy(), "--rdbcompression", "no"];
    let cgroups = [(); 2].map(|()| Cgroup::with_memory_limit(LIMIT));
    // Both begin full, so the replica has no room for a second copy.
    let [(primary, writer), (replica, _)] = cgroups.each_ref().map(|cgroup| {
        let mut server = Server::new(PROGRAM, &args);
        cgroup.confine(&mut server);
        server.start();
        let writer = Overwriter::fill(shape, MAXMEMORY, &mut server.client()).unwrap();
        (server, writer)
    });
    replica.client().check("CONFIG SET appendonly yes => +OK");
    let load = writer.start(primary.client());
    follow(&replica, primary.port);
    let at_link = load.written_bytes();
    wait_until("the stream has flowed", || load.written_bytes() > at_link + 100 * MIB || load.has_failed());
    load.stop().unwrap();
    primary.client().check("SET last 1 => +OK\n WAIT 1 0 => :1");
    assert_eq!(replica.client().run("DBSIZE"), primary.client().run("DBSIZE"));
    assert_eq!((cgroups.each_ref().map(Cgroup::oom_kills), syncs(&primary)), ([0, 0], [1, 0]));
}
