use pcache_testkit::{Frame, Signal, wait_until};

use super::*;
use crate::{PROGRAM, start};

/// A stopped server whose AOF has an empty base and this increment.
fn with_increment(bytes: &[u8]) -> Server {
    let mut server = start(AOF_ON);
    server.kill();
    fs::write(server.file(INCREMENT), bytes).unwrap();
    server
}

/// The start must fail, change nothing, and say all of these things.
#[track_caller]
fn assert_refused(server: &mut Server, phrases: &[&str]) {
    let before = files(&server.dir());
    assert!(!server.try_start().expect_err("the server started").success());
    assert!(phrases.iter().all(|phrase| server.log().contains(phrase)), "{phrases:?}");
    assert_eq!(files(&server.dir()), before);
}

#[test]
fn appendonly_yes_builds_the_aof_from_a_snapshot_also_after_a_kill_in_the_first_rewrite() {
    let mut server = start(&[]);
    let mut client = server.client();
    client.check(HOLD_CHILDREN);
    client.check("INCR n => :1\n SAVE => +OK\n CONFIG SET appendonly yes => +OK\n INCR n => :2");
    child_named(&server, "pcache-aof-rewrite");
    restart(&mut server, AOF_ON).check("INCR n => :2");
    wait_for_log(&server, "Loading the snapshot dump.rdb: there is no AOF yet");
    assert_eq!(files_named(&server, "temp").len(), 0);
    restart(&mut server, AOF_ON).check("INCR n => :3");
    wait_for_log(&server, "Loading the AOF");
}

#[test]
fn an_aof_turned_on_live_outlasts_a_config_that_says_no() {
    let mut server = start(SAVE_POINT);
    let mut client = server.client();
    turn_aof_on(&mut client);
    client.check("INCR n => :1");
    bgsave(&mut client);
    client.check("INCR n => :2");
    restart(&mut server, &[]).check("INCR n => :3");
    restart(&mut server, &[])
        .check("INCR n => :4\n CONFIG SET appendonly no => +OK\n INCR n => :5\n SAVE => +OK");
    let mut client = restart(&mut server, &[]);
    client.check("INCR n => :6");
    assert_eq!(client.info_number("aof_enabled"), 0);
}

#[test]
fn a_stale_aof_never_comes_back() {
    let mut server = start(&[AOF_ON, SAVE_POINT].concat());
    let mut client = server.client();
    client.check("SET stale 1 => +OK\n CONFIG SET appendonly no => +OK");
    client.wait_for_info("rdb_saves:1 rdb_bgsave_in_progress:0");
    client.check(HOLD_CHILDREN);
    client.check("DEL stale => :1\n INCR n => :1\n SAVE => +OK\n CONFIG SET appendonly yes => +OK");
    child_named(&server, "pcache-aof-rewrite");
    let mut client = restart(&mut server, AOF_ON);
    client.check("EXISTS stale => :0\n CONFIG SET appendonly no => +OK\n INCR n => :2");
    turn_aof_on(&mut client);
    restart(&mut server, AOF_ON).check("INCR n => :3");
}

#[test]
fn a_snapshot_put_in_place_wins_with_appendonly_no_and_the_aof_is_kept() {
    let mut server = start(&[]);
    let mut client = server.client();
    turn_aof_on(&mut client);
    client.check("INCR n => :1\n SAVE => +OK");
    let backup = fs::read(server.file("dump.rdb")).unwrap();
    client.check("INCR n => :2\n SHUTDOWN SAVE =>");
    server.wait();
    let log = fs::read(server.file(INCREMENT)).unwrap();
    fs::write(server.file("dump.rdb"), backup).unwrap();

    let mut client = restart(&mut server, &[]);
    wait_for_log(&server, "The AOF was not loaded, and is kept as appendonlydir.aside-");
    turn_aof_on(&mut client);
    restart(&mut server, AOF_ON).check("INCR n => :2");
    assert!(files_named(&server, ".aside-").contains(&log));
}

#[test]
fn a_torn_tail_is_set_aside_and_later_writes_survive() {
    let intact = log_of(&["INCR n"]);
    let transaction = log_of(&["MULTI", "INCR n", "INCR n"]);
    let zeros_in_argument = [&b"*2\r\n$4\r\nINCR\r\n$4\r\nna"[..], &[0; 4]].concat();
    for tail in [&b"*2\r\n$4\r\nIN"[..], &[0; 4096], &zeros_in_argument, &transaction, &transaction[..40]] {
        let mut server = with_increment(&[&intact, tail].concat());
        server.args.extend(["--aof-load-truncated".into(), "no".into()]);
        assert_refused(&mut server, &["aof-load-truncated is no", "check-aof --fix"]);
        restart(&mut server, AOF_ON).check("INCR n => :2\n DBSIZE => :1");
        assert_eq!(files_named(&server, ".cut-"), [tail]);
        restart(&mut server, AOF_ON).check("INCR n => :3");
    }
}

#[test]
fn damage_in_the_middle_is_refused_with_its_offset_and_the_repair() {
    let command = log_of(&["INCR n"]);
    let mut server = with_increment(&[&command[..], &[0; 100], &command].concat());
    let repair =
        format!("pcache check-aof --fix {}", server.file("appendonlydir/appendonly.aof.manifest").display());
    assert_refused(&mut server, &[INCREMENT, "at offset 21", &repair]);
}

#[test]
fn a_command_that_cannot_be_run_stops_the_start_but_one_that_meets_other_data_does_not() {
    for command in ["JSON.SET a b", "SET a 1 NOVEL", "SELECT 16", "CONFIG SET port 1"] {
        let mut server = with_increment(&log_of(&["INCR n", command]));
        assert_refused(&mut server, &[command.split(' ').next().unwrap(), "at offset 21"]);
    }
    let mut server = with_increment(&log_of(&["SET a text", "INCR a", "INCR n"]));
    restart(&mut server, AOF_ON).check("DBSIZE => :2");
    wait_for_log(&server, "'INCR' at offset 30 failed");
}

#[test]
fn a_single_file_aof_is_upgraded_and_keeps_its_preamble_when_torn() {
    let source = start(&[]);
    source.client().check("INCR n => :1\n SAVE => +OK");
    let (preamble, command) = (fs::read(source.file("dump.rdb")).unwrap(), log_of(&["INCR n"]));
    for parts in [[&preamble[..], &command[..9]], [&command, &[]], [&preamble, &[]]] {
        let mut server = Server::new(PROGRAM, &[]);
        fs::write(server.file("appendonly.aof"), parts.concat()).unwrap();
        restart(&mut server, AOF_ON).check("INCR n => :2");
        assert_eq!(fs::read(server.file("appendonlydir/appendonly.aof")).unwrap(), parts[0]);
        restart(&mut server, AOF_ON).check("INCR n => :3");
    }
}

#[test]
fn a_directory_in_use_is_an_error() {
    let first = start(AOF_ON);
    let mut second = Server::new(PROGRAM, &["--dir", first.dir().to_str().unwrap()]);
    assert_refused(&mut second, &["in use by another server"]);
}

#[test]
fn a_start_outwaits_the_child_of_a_killed_server() {
    let mut server = Server::new(PROGRAM, &[]);
    let port = std::net::TcpListener::bind(("127.0.0.1", server.port)).unwrap();
    server.spawn();
    wait_for_log(&server, "Waiting for the port");
    drop(port);
    wait_for_log(&server, "Ready to accept");
}

#[test]
fn a_long_load_answers_loading_and_changes_no_file_if_it_is_ended() {
    let mut server = with_increment(&[log_of(&["INCR n"]).repeat(3_000_000), b"*2\r\n".to_vec()].concat());
    fs::write(server.file("temp-7.rdb"), "left over").unwrap();
    server.args.extend(SAVE_POINT.iter().map(|&arg| arg.into()));
    let before = files(&server.dir());
    for way in [Signal::KILL, Signal::TERM] {
        server.spawn();
        wait_until("it listens", || Client::connect(server.port).is_ok());
        let replies = server.client().pipeline([&["GET", "n"][..], &["INFO", "persistence"]]);
        assert!(matches!(&replies[0], Frame::Error(text) if text.starts_with(b"LOADING")), "{replies:?}");
        assert!(format!("{:?}", replies[1]).contains("loading_total_bytes:63000"), "{replies:?}");
        server.signal(way);
        assert_eq!(server.wait().success(), way == Signal::TERM);
        assert!(files(&server.dir()) == before);
    }
}

#[test]
fn limits_passwords_and_renames_do_not_apply_to_a_load() {
    let mut server = start(AOF_ON);
    let mut client = server.client();
    client.check("SETRANGE base 4000000 x => :4000001");
    rewrite(&mut client);
    client.check("SETRANGE increment 4000000 x => :4000001");
    server.kill();
    server.args.extend(
        ["--maxmemory", "1mb", "--requirepass", "p", "--rename-command", "SETRANGE", ""].map(String::from),
    );
    server.start();
    let mut client = server.client();
    client.check("AUTH p => +OK");
    client.wait_for_info("loading:0");
    client.check("DBSIZE => :2\n SET a 1 => -OOM…");
}

#[test]
fn overcommit_is_warned_about_and_huge_pages_are_refused() {
    let server = start(&[]);
    wait_for_log(&server, "Ready to accept");
    let overcommit = fs::read_to_string("/proc/sys/vm/overcommit_memory").unwrap();
    assert_eq!(server.log().contains("vm.overcommit_memory"), overcommit.trim() != "1");
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    assert!(status.contains("THP_enabled:\t0"), "{status}");
}

#[test]
fn a_log_loads_under_a_lower_proto_max_bulk_len() {
    let mut server = start(AOF_ON);
    server.client().check("SETBIT bits 20000000 1 => :0\n SETRANGE text 2000000 v => :2000001");
    restart(&mut server, &["--appendonly", "yes", "--proto-max-bulk-len", "1mb"])
        .check("BITCOUNT bits => :1\n STRLEN text => :2000001");
}

#[test]
fn a_snapshot_under_another_name_does_not_make_the_usual_one_look_put_in_place() {
    let mut server = start(&["--enable-protected-configs", "yes"]);
    let mut client = server.client();
    client.check("SET a old => +OK\n SAVE => +OK");
    turn_aof_on(&mut client);
    client.check("CONFIG SET dbfilename copy.rdb => +OK\n SET a new => +OK\n SAVE => +OK");
    restart(&mut server, &[]).check("GET a => \"new\"");
}
