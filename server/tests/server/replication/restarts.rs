//! The position is stored with the data, so a restart resumes exactly where the files end.

use std::fs;

use pcache_testkit::{Signal, wait_until};

use super::*;
use crate::start;

#[test]
fn either_side_resumes_after_a_clean_restart() {
    for args in [AOF_ON, SAVE_POINT, &["--appendonly", "yes", "--aof-use-rdb-preamble", "no"]] {
        let mut primary = start(args);
        let mut replica = replica_of(primary.port, args);
        let mut writer = primary.client();
        write_all_types(&mut writer, 1);
        writer.check("INCR counter => :3\n WAIT 1 0 => :1");
        if args != SAVE_POINT {
            let mut client = replica.client();
            client.check("BGREWRITEAOF => +Background…");
            client.wait_for_info("aof_rewrite_in_progress:0 aof_rewrite_scheduled:0");
        }
        replica.stop();
        writer.check("INCR counter => :4");
        replica.start();
        assert_converge(&primary, &replica);
        assert_eq!(syncs(&primary), [1, 1], "{args:?}");

        // The key expires while the primary is down, and the replica must be told.
        writer.check("SET brief 1 PX 20 => +OK");
        primary.stop();
        primary.start();
        write_all_types(&mut primary.client(), 2);
        // First, or it could expire between the two digests.
        wait_until("the key has gone", || field(&primary, "db5").starts_with("keys=2,"));
        assert_converge(&primary, &replica);
        assert_eq!(syncs(&primary), [0, 1], "{args:?}");
        assert!(field(&replica, "db5").starts_with("keys=2,"));
    }
}

#[test]
fn a_stopping_primary_waits_for_its_replica() {
    let mut primary = start(&["--shutdown-timeout", "60"]);
    let replica = replica_of(primary.port, &[]);
    let mut writer = primary.client();
    writer.check("WAIT 1 0 => :1");
    replica.signal(Signal::STOP);
    writer.call(&["SET", "large", &"x".repeat(20_000_000)]);
    primary.signal(Signal::TERM);
    wait_until("it waits", || primary.log().contains("Waiting for replicas"));
    replica.signal(Signal::CONT);
    assert!(primary.wait().success());
    replica.client().check("STRLEN large => :20000000");
}

#[test]
fn a_replica_killed_under_load_applies_nothing_twice() {
    let primary = start(&["--repl-backlog-size", "100mb"]);
    let mut replica =
        replica_of(primary.port, &["--appendonly", "yes", "--auto-aof-rewrite-min-size", "20kb"]);
    let mut writer = primary.client();
    let batch: [&[&str]; 5] =
        [&["MULTI"], &["INCR", "a"], &["RPUSH", "list", "x"], &["EXEC"], &["INCR", "b"]];
    for _ in 0..10 {
        writer.pipeline(batch.iter().cycle().take(1500));
        replica.kill();
        replica.start();
        replica.client().wait_for_info("master_link_status:up");
    }
    assert_converge(&primary, &replica);
    assert!(syncs(&primary)[1] >= 5, "only a torn write calls for a full sync: {:?}", syncs(&primary));
}

#[test]
fn commands_after_the_last_position_rule_out_resuming() {
    let primary = start(&[]);
    let mut replica = replica_of(primary.port, AOF_ON);
    primary.client().check("INCR a => :1\n WAITAOF 0 1 0 => [:0, :1]");
    replica.kill();
    let path = replica.file("appendonlydir/appendonly.aof.1.incr.aof");
    let log = fs::read_to_string(&path).unwrap();
    fs::write(&path, &log[..log.rfind("#REPL:").unwrap() + 3]).unwrap();
    replica.start();
    assert_converge(&primary, &replica);
    assert_eq!(syncs(&primary), [2, 0]);
}

#[test]
fn an_undone_flush_reaches_the_replica() {
    let mut primary = start(AOF_ON);
    let replica = replica_of(primary.port, &[]);
    primary.client().check("SET a 1 => +OK\n FLUSHALL => +OK\n SET b 1 => +OK\n WAIT 1 0 => :1");
    primary.stop();
    let aof = pcache_storage::repair::Aof::open(&primary.file("appendonlydir"), true).unwrap();
    aof.undo_flush(&aof.examine(None, |_| {}).unwrap(), 0).unwrap();
    drop(aof);
    primary.start();
    assert_converge(&primary, &replica);
    replica.client().check("DBSIZE => :2");
}

#[test]
fn redis_loads_files_that_hold_positions() {
    let primary = start(&[]);
    write_all_types(&mut primary.client(), 1);
    let mut replica = replica_of(primary.port, AOF_ON);
    write_all_types(&mut primary.client(), 2);
    assert_converge(&primary, &replica);
    replica.stop();
    let redis = Server::redis(&["--appendonly", "yes", "--dir", replica.dir().to_str().unwrap()]);
    assert_eq!(redis.client().text("DEBUG DIGEST"), primary.client().text("DEBUG DIGEST"));
}
