use pcache_testkit::{Signal, wait_until};

use super::*;
use crate::start;

#[test]
fn a_snapshot_holds_the_data_of_its_moment_and_resets_the_counters() {
    let mut server = start(&["--rdb-key-save-delay", "100000"]);
    let mut client = server.client();
    client.check("MSET a 1 b 2 => +OK\n SELECT 3 => +OK\n SET c 3 PXAT 99999999999999 => +OK");
    let began = client.info_number("rdb_last_save_time");
    wait_until("a second has passed", || client.info_number("server_time_usec") / 1_000_000 > began);
    assert_eq!(client.info_number("rdb_changes_since_last_save"), 3);
    client.check("BGSAVE => +Background saving started\n SET c later => +OK");
    client.wait_for_info(
        "rdb_bgsave_in_progress:0 rdb_last_bgsave_status:ok rdb_changes_since_last_save:1 rdb_saves:1",
    );
    assert!(client.run("LASTSAVE")[1..].parse::<u64>().unwrap() > began);
    assert!(client.info_number("latest_fork_usec") > 0 && client.info_number("rdb_last_cow_size") > 0);

    let mut client = restart(&mut server, &[]);
    client.check(
        r#"MGET a b => ["1", "2"]
                    SELECT 3 => +OK
                    GET c => "3"
                    PEXPIRETIME c => :99999999999999"#,
    );
    client.wait_for_info("rdb_last_load_keys_loaded:3 rdb_changes_since_last_save:0");
}

#[test]
fn any_one_save_point_triggers_a_snapshot() {
    let server = start(&["--save", "3600 1 1 3"]);
    let mut client = server.client();
    client.check("MSET a 1 b 2 => +OK");
    wait_until("its time has passed", || client.info_number("uptime_in_seconds") >= 3);
    assert!(!server.file("dump.rdb").exists());
    client.check("SET c 3 => +OK");
    client.wait_for_info("rdb_saves:1 rdb_changes_since_last_save:0");
    assert!(server.file("dump.rdb").exists());
}

#[test]
fn a_failed_snapshot_refuses_writes_until_the_retry_succeeds() {
    let server = start(SAVE_POINT);
    let mut client = server.client();
    fs::create_dir(server.file("dump.rdb")).unwrap();
    client.check("SET a 1 => +OK\n SAVE => -ERR cannot rename…\n SET a 2 => +OK");
    let began = std::time::Instant::now();
    bgsave(&mut client);
    client.check(
        r#"SET a 3 => -MISCONF…
                    GET a => "2"
                    CONFIG SET stop-writes-on-bgsave-error no => +OK
                    SET a 4 => +OK
                    CONFIG SET stop-writes-on-bgsave-error yes => +OK
                    MULTI => +OK
                    SET a 5 => -MISCONF…
                    EXEC => -EXECABORT…"#,
    );
    assert_eq!(files_named(&server, "temp").len(), 0);
    fs::remove_dir(server.file("dump.rdb")).unwrap();
    client.wait_for_info("rdb_last_bgsave_status:ok");
    assert!(began.elapsed().as_secs() >= 5);
    client.check("SET a 6 => +OK");
}

#[test]
fn compression_checksum_and_name_follow_their_settings() {
    let mut server = start(&["--rdbchecksum", "no", "--enable-protected-configs", "yes"]);
    let (mut client, value) = (server.client(), "abc".repeat(100));
    client.check(&format!("SET k {value} => +OK\n SAVE => +OK"));
    client.check("CONFIG SET rdbcompression no dbfilename plain.rdb => +OK\n SAVE => +OK");
    assert!(!text_of(&server, "dump.rdb").contains(&value) && text_of(&server, "plain.rdb").contains(&value));
    assert!(text_of(&server, "plain.rdb").ends_with(&"\0".repeat(8)));

    restart(&mut server, &["--dbfilename", "plain.rdb", "--rdbcompression", "no"]).check("SAVE => +OK");
    server.kill();
    let mut bytes = fs::read(server.file("plain.rdb")).unwrap();
    let inside_value = bytes.len() - 20;
    bytes[inside_value] = b'!';
    fs::write(server.file("plain.rdb"), bytes).unwrap();
    assert!(server.try_start().is_err() && server.log().contains("wrong checksum"));
    restart(&mut server, &["--dbfilename", "plain.rdb", "--rdbchecksum", "no"]).check("STRLEN k => :300");
}

#[test]
fn dir_can_move_to_a_free_directory_while_the_aof_is_off() {
    let (server, other) = (start(&["--enable-protected-configs", "yes"]), &mut start(&[]));
    let (mut client, set_dir) = (server.client(), format!("CONFIG SET dir {}", other.dir().display()));
    assert!(client.run(&set_dir).contains("in use by another server"));
    other.kill();
    client.check(&format!("{set_dir} => +OK\n SET a 1 => +OK\n SAVE => +OK"));
    assert!(other.file("dump.rdb").exists() && !server.file("dump.rdb").exists());
    turn_aof_on(&mut client);
    assert!(
        client.run(&format!("CONFIG SET dir {}", server.dir().display())).contains("turn appendonly off")
    );
}

#[test]
fn there_is_one_child_at_a_time_and_it_dies_with_its_parent() {
    let mut server = start(&[]);
    let mut client = server.client();
    client.check(HOLD_CHILDREN);
    client.check(
        "SET a 1 => +OK
                  BGSAVE => +Background saving started
                  BGSAVE SCHEDULE => -ERR Background save already in progress
                  SAVE => -ERR Background save already in progress
                  BGREWRITEAOF => +Background append only file rewriting scheduled",
    );
    client.wait_for_info("rdb_bgsave_in_progress:1 aof_rewrite_scheduled:1 current_save_keys_total:1");
    kill_child(child_named(&server, "pcache-rdb-bgsave"));

    client.wait_for_info("rdb_last_bgsave_status:err aof_rewrite_in_progress:1 aof_rewrite_scheduled:0");
    client.check(
        "BGREWRITEAOF => -ERR Background append only file rewriting already in progress
                  BGSAVE => -ERR Another child process is active…
                  BGSAVE SCHEDULE => +Background saving scheduled",
    );
    kill_child(child_named(&server, "pcache-aof-rewrite"));

    client.wait_for_info("aof_last_bgrewrite_status:err rdb_bgsave_in_progress:1");
    let child = child_named(&server, "pcache-rdb-bgsave");
    let own_file = format!("temp-{child}.rdb");
    wait_until("the killed children's files are gone", || {
        files(&server.dir()).into_keys().eq([own_file.clone()])
    });
    restart(&mut server, &[]);
    wait_until("the child is dead", || {
        fs::read(format!("/proc/{child}/cmdline")).unwrap_or_default().is_empty()
    });
    assert_eq!(files(&server.dir()).len(), 0);
}

#[test]
fn a_transaction_is_never_split_by_a_fork() {
    let mut server = start(&[]);
    let mut client = server.client();
    client.check(
        "MULTI => +OK\n INCR n => +QUEUED\n BGSAVE => +QUEUED\n INCR n => +QUEUED
                  EXEC => [:1, +Background saving scheduled, :2]",
    );
    client.wait_for_info("rdb_saves:1 rdb_bgsave_in_progress:0");
    restart(&mut server, &[]).check(r#"GET n => "2""#);
}

#[test]
fn flushall_cancels_the_child_and_saves_an_empty_snapshot() {
    let mut server = start(SAVE_POINT);
    let mut client = server.client();
    client.check(HOLD_CHILDREN);
    client.check("SET a 1 => +OK\n SAVE => +OK\n BGSAVE => +Background saving started\n FLUSHALL => +OK");
    client.wait_for_info("rdb_bgsave_in_progress:0 rdb_last_bgsave_status:ok");
    restart(&mut server, &[]).check("DBSIZE => :0\n SET a 1 => +OK\n SAVE => +OK\n FLUSHALL => +OK");
    restart(&mut server, &[]).check("DBSIZE => :1");
}

#[test]
fn stopping_saves_as_the_options_and_save_points_say() {
    let sigint_saves: &[&str] = &["--shutdown-on-sigint", "save"];
    for (args, way, kept_keys) in [
        (SAVE_POINT, "SHUTDOWN", 1),
        (SAVE_POINT, "SHUTDOWN NOSAVE NOW", 0),
        (SAVE_POINT, "SIGTERM", 1),
        (&[], "SHUTDOWN", 0),
        (&[], "SHUTDOWN SAVE", 1),
        (sigint_saves, "SIGINT", 1),
        (sigint_saves, "SIGTERM", 0),
    ] {
        let mut server = start(args);
        let mut client = server.client();
        client.check(HOLD_CHILDREN);
        client.check("SET a 1 => +OK\n BGSAVE => +Background saving started");
        match way {
            "SIGTERM" => server.signal(Signal::TERM),
            "SIGINT" => server.signal(Signal::INT),
            command => client.send(command),
        }
        assert!(server.wait().success());
        assert_eq!(files_named(&server, "temp").len(), 0);
        assert_eq!(restart(&mut server, &[]).run("DBSIZE"), format!(":{kept_keys}"), "{args:?} {way}");
    }
}

#[test]
fn a_server_that_cannot_save_stops_only_by_force() {
    let mut server = start(SAVE_POINT);
    let mut client = server.client();
    fs::create_dir(server.file("dump.rdb")).unwrap();
    server.signal(Signal::TERM);
    wait_for_log(&server, "Not stopping");
    client.check(
        "SHUTDOWN => -ERR Errors trying to SHUTDOWN. Check logs.
                  SHUTDOWN SAVE NOSAVE => -ERR syntax error
                  SHUTDOWN ABORT => -ERR No shutdown in progress.
                  SET a 1 => +OK
                  SHUTDOWN FORCE =>",
    );
    assert!(client.is_closed() && server.wait().success());
}

#[test]
fn nothing_is_acknowledged_after_the_final_save() {
    let mut server = start(SAVE_POINT);
    let mut client = server.client();
    std::io::Write::write_all(&mut client.stream, &log_of(&["SET a 1", "SHUTDOWN", "SET b 2"])).unwrap();
    assert_eq!(client.read(), "+OK");
    assert!(client.try_read().is_err() && server.wait().success());
    restart(&mut server, &[]).check("DBSIZE => :1");
}

#[test]
fn debug_reload_replaces_the_data_or_keeps_it() {
    let server = start(&[]);
    let mut client = server.client();
    client.check("SET a 1 => +OK\n DEBUG RELOAD => +OK\n SET b 2 => +OK\n DEBUG RELOAD NOSAVE => +OK\n EXISTS a b => :1");
    fs::write(server.file("dump.rdb"), "REDIS0010").unwrap();
    client.check("DEBUG RELOAD NOSAVE => -ERR at offset 9…\n EXISTS a b => :1");
}
