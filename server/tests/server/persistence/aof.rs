use pcache_testkit::wait_until;

use super::*;
use crate::{PROGRAM, start};

#[test]
fn writes_are_in_the_log_before_their_replies() {
    for policy in ["always", "everysec", "no"] {
        let mut server = start(&["--appendonly", "yes", "--appendfsync", policy]);
        let mut client = server.client();
        client.check("SELECT 2 => +OK\n SET a 1 => +OK\n MULTI => +OK\n INCR a => +QUEUED\n INCR a => +QUEUED\n EXEC => [:2, :3]");
        let expected = log_of(&["SELECT 2", "SET a 1", "MULTI", "INCR a", "INCR a", "EXEC"]);
        assert_eq!(fs::read(server.file(INCREMENT)).unwrap(), expected);
        let base_bytes = client.info_number("aof_base_size");
        assert_eq!(client.info_number("aof_current_size"), base_bytes + expected.len() as u64);
        restart(&mut server, AOF_ON).check("SET b 1 => +OK");
        restart(&mut server, AOF_ON).check("EXISTS b => :1\n SELECT 2 => +OK\n INCR a => :4");
    }
}

#[test]
fn the_fsync_policy_decides_when_the_log_is_durable() {
    // With `numlocal` 0, WAITAOF only reports.
    const IS_SYNCED: &str = "WAITAOF 0 0 0";
    let server = start(&["--appendonly", "yes", "--appendfsync", "no"]);
    let mut client = server.client();
    client.check("SET a 1 => +OK");
    wait_until("everysec would have synced", || client.info_number("uptime_in_seconds") >= 2);
    client
        .check(&format!("{IS_SYNCED} => [:0, :0]\n WAITAOF 1 0 0 => [:1, :0]\n WAITAOF 1 1 20 => [:1, :0]"));
    client.check("CONFIG SET appendfsync everysec => +OK\n SET a 2 => +OK");
    wait_until("it is synced", || client.run(IS_SYNCED) == "[:1, :0]");
    client.check(&format!("CONFIG SET appendfsync always => +OK\n SET a 3 => +OK\n {IS_SYNCED} => [:1, :0]"));

    client.check(HOLD_CHILDREN);
    client.check("BGSAVE => +Background saving started");
    client.check(&format!("SET a 4 => +OK\n {IS_SYNCED} => [:1, :0]"));
    client.check(&format!(
        "CONFIG SET no-appendfsync-on-rewrite yes => +OK\n SET a 5 => +OK\n {IS_SYNCED} => [:0, :0]"
    ));
    kill_child(child_named(&server, "pcache-rdb-bgsave"));
    wait_until("it is synced", || client.run(IS_SYNCED) == "[:1, :0]");
    client.check(
        "CONFIG SET appendonly no => +OK\n WAITAOF 1 0 0 => -ERR WAITAOF cannot be used when numlocal…",
    );
}

#[test]
fn a_rewrite_keeps_the_writes_made_during_it_and_deletes_the_old_parts() {
    let args = ["--appendonly", "yes", "--appenddirname", "logs", "--appendfilename", "my log"];
    let mut server = start(&args);
    let mut client = server.client();
    client.check(
        "SELECT 1 => +OK\n INCR n => :1\n CONFIG SET rdb-key-save-delay 200000 => +OK
                  BGREWRITEAOF => +Background append only file rewriting started\n INCR n => :2",
    );
    client.wait_for_info(AOF_IS_COMPLETE);
    let names =
        ["logs/my log.2.base.rdb", "logs/my log.2.incr.aof", "logs/my log.manifest", "logs/my log.notes"];
    assert_eq!(Vec::from_iter(files(&server.dir()).into_keys()), names);

    client.check(HOLD_CHILDREN);
    client.check("BGREWRITEAOF => +Background append only file rewriting started\n INCR n => :3");
    restart(&mut server, &args).check("SELECT 1 => +OK\n INCR n => :4");
    assert_eq!(files_named(&server, "temp").len(), 0);
}

#[test]
fn the_log_is_rewritten_when_it_has_grown_enough() {
    let server = start(&["--appendonly", "yes", "--auto-aof-rewrite-min-size", "1mb"]);
    let mut client = server.client();
    client.pipeline(vec![["SET", "a", "1"]; 1000]);
    client.check("CONFIG SET auto-aof-rewrite-percentage 0 auto-aof-rewrite-min-size 1kb => +OK");
    assert_eq!(client.info_number("aof_rewrites"), 0);
    client.check("CONFIG SET auto-aof-rewrite-percentage 100 => +OK");
    client.wait_for_info(&format!("aof_rewrites:1 {AOF_IS_COMPLETE}"));
    assert!(client.info_number("aof_current_size") < 1000);
    client.check("CONFIG RESETSTAT => +OK");
    assert_eq!(client.info_number("aof_rewrites"), 0);
}

#[test]
fn without_a_preamble_the_base_is_commands_and_leaves_out_expired_keys() {
    let mut server = start(&["--appendonly", "yes", "--aof-use-rdb-preamble", "no"]);
    let mut client = server.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0 => +OK\n SET gone 1 PX 1 => +OK\n SET kept 1 => +OK\n DEBUG SLEEP 0.01 => +OK");
    rewrite(&mut client);
    assert_eq!(files_named(&server, ".base.aof"), [log_of(&["SELECT 0", "SET kept 1"])]);
    restart(&mut server, AOF_ON).check("DBSIZE => :1");
}

#[test]
fn timestamps_date_each_second_with_a_write() {
    let mut server = start(&["--appendonly", "yes", "--aof-timestamp-enabled", "yes"]);
    let mut client = server.client();
    let mut second = 0;
    for value in ["first", "second"] {
        wait_until("a new second", || client.info_number("server_time_usec") / 1_000_000 > second);
        let before = client.info_number("server_time_usec") / 1_000_000;
        client.call(&["SET", "a", value]);
        second = client.info_number("server_time_usec") / 1_000_000;
        let log = text_of(&server, INCREMENT);
        let (stamp, rest) = log.rsplit_once("#TS:").unwrap().1.split_once("\r\n").unwrap();
        assert!((before..=second).contains(&stamp.parse().unwrap()) && rest.contains(value), "{log}");
    }
    restart(&mut server, AOF_ON).check(r#"GET a => "second""#);
}

#[test]
fn nothing_expires_during_a_replay() {
    let mut server = start(AOF_ON);
    server.kill();
    fs::write(
        server.file(INCREMENT),
        log_of(&["SET a 1 PXAT 1000", "INCR a", "PERSIST a", "SET b 1 PXAT 1000"]),
    )
    .unwrap();
    restart(&mut server, AOF_ON).check("INCR a => :3\n EXISTS b => :0");
}

#[test]
fn debug_loadaof_replaces_the_data_with_the_log() {
    let mut server = start(AOF_ON);
    let mut client = server.client();
    client
        .check("INCR n => :1\n DEBUG POPULATE 5 => +OK\n DEBUG LOADAOF => +OK\n DBSIZE => :1\n INCR n => :2");
    restart(&mut server, AOF_ON).check("INCR n => :3");
}

#[test]
fn turning_it_on_waits_for_a_snapshot_and_is_retried_after_a_failure() {
    let mut server = start(&[]);
    let mut client = server.client();
    client.check(HOLD_CHILDREN);
    client.check("INCR n => :1\n BGSAVE => +Background saving started\n CONFIG SET appendonly yes => +OK\n INCR n => :2");
    client.wait_for_info("aof_enabled:1 aof_rewrite_scheduled:1 aof_rewrite_in_progress:0");
    kill_child(child_named(&server, "pcache-rdb-bgsave"));
    let child = child_named(&server, "pcache-aof-rewrite");
    client.check("INCR n => :3\n WAITAOF 1 0 50 => [:0, :0]\n CONFIG SET rdb-key-save-delay 0 => +OK");
    kill_child(child);
    client.wait_for_info("aof_rewrites_consecutive_failures:1 aof_rewrite_scheduled:1");
    client.check("INCR n => :4");
    client.wait_for_info(AOF_IS_COMPLETE);
    client.check("INCR n => :5");
    restart(&mut server, AOF_ON).check("INCR n => :6");
}

#[test]
fn stopping_during_the_first_rewrite_finishes_the_aof() {
    let mut server = start(&[]);
    let mut client = server.client();
    client.check(HOLD_CHILDREN);
    client.check("INCR n => :1\n CONFIG SET appendonly yes => +OK\n INCR n => :2");
    server.stop();
    restart(&mut server, AOF_ON).check("INCR n => :3");
}

#[test]
fn a_rewrite_with_the_aof_off_leaves_it_off() {
    let mut server = start(&[]);
    let mut client = server.client();
    client.check("INCR n => :1\n BGREWRITEAOF => +Background append only file rewriting started");
    client.wait_for_info("aof_enabled:0 aof_rewrite_in_progress:0 aof_last_bgrewrite_status:ok");
    client.check("INCR n => :2");
    restart(&mut server, AOF_ON).check("INCR n => :2");
}

#[test]
fn redis_and_valkey_load_our_directory_and_we_load_it_back() {
    for peer in ["redis-server", "valkey-server"] {
        let ours = start(&["--appendonly", "yes", "--aof-timestamp-enabled", "yes"]);
        let mut client = ours.client();
        client.check("INCR n => :1\n SAVE => +OK");
        rewrite(&mut client);
        client.check("INCR n => :2");

        let mut theirs = Server::new(peer, &[]);
        copy_files(&ours, &theirs);
        restart(&mut theirs, &[]).check(r#"GET n => "1""#);
        let mut client = restart(&mut theirs, AOF_ON);
        client.check("INCR n => :3");
        rewrite(&mut client);
        client.check("INCR n => :4");
        theirs.stop();

        let mut back = Server::new(PROGRAM, &[]);
        copy_files(&theirs, &back);
        restart(&mut back, AOF_ON).check("INCR n => :5");
    }
}

#[test]
fn a_rewrite_heals_an_aof_whose_directory_was_removed() {
    let mut server = start(AOF_ON);
    let mut client = server.client();
    fs::remove_dir_all(server.file("appendonlydir")).unwrap();
    client.check("SAVE => +OK");
    rewrite(&mut client);
    client.check("INCR n => :1");
    restart(&mut server, AOF_ON).check("INCR n => :2");
}

#[test]
fn the_repair_tool_undoes_a_flush_whose_empty_snapshot_was_saved() {
    let mut server = start(&[AOF_ON, SAVE_POINT].concat());
    server.client().check("SET before 1 => +OK\n FLUSHALL => +OK\n SET after 1 => +OK");
    server.stop();
    let aof = pcache_storage::repair::Aof::open(&server.file("appendonlydir"), true).unwrap();
    aof.undo_flush(&aof.examine(None, drop).unwrap(), 0).unwrap();
    drop(aof);
    restart(&mut server, AOF_ON).check("EXISTS before after => :2");
}

#[test]
fn the_subcommands_of_a_renamed_command_are_logged_under_its_true_name() {
    let mut server = start(&[AOF_ON, &["--rename-command", "XGROUP", "GROUPS"]].concat());
    server.client().check("GROUPS CREATE s g 0 MKSTREAM => +OK\n GROUPS HELP => [+XGROUP <subcommand>…");
    restart(&mut server, AOF_ON).check("XGROUP DESTROY s g => :1");
}
