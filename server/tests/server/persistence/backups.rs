use std::process::Command;

use pcache_testkit::{Frame, wait_until};

use super::*;
use crate::{PROGRAM, start};

/// The names and sizes of the files, and the number of keys.
fn pin(client: &mut Client, kind: &str) -> (Vec<(String, i64)>, i64) {
    let Frame::Array(fields) = client.call(&["PCACHE.FILES", "OPEN", kind]) else { panic!("not a map") };
    let [_, Frame::Array(files), _, Frame::Integer(keys), ..] = &fields[..] else { panic!("{fields:?}") };
    let pair = |file: &Frame| match file {
        Frame::Array(pair) if let [Frame::Bulk(name), Frame::Integer(size)] = &pair[..] => {
            (String::from_utf8(name.clone()).unwrap(), *size)
        }
        other => panic!("{other:?}"),
    };
    (files.iter().map(pair).collect(), *keys)
}

fn download(client: &mut Client, files: &[(String, i64)], dir: &Path) {
    fs::create_dir_all(dir).unwrap();
    for (name, size) in files {
        let Frame::Bulk(bytes) = client.call(&["PCACHE.FILES", "READ", name, "0", &size.to_string()]) else {
            panic!("cannot read {name}");
        };
        fs::write(dir.join(name), bytes).unwrap();
    }
}

fn deleted_files_held(server: &Server) -> usize {
    let targets =
        fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().flat_map(|fd| fs::read_link(fd?.path()));
    targets.filter(|target| target.to_string_lossy().ends_with("(deleted)")).count()
}

#[test]
fn a_pinned_aof_stays_whole_across_a_rewrite_until_the_client_goes() {
    let server = start(AOF_ON);
    let mut client = server.client();
    client.check("INCR n => :1");
    let (pinned, keys) = pin(&mut client, "AOF");
    client.check("INCR n => :2");
    rewrite(&mut client);

    let mut redis = Server::new("redis-server", &[]);
    download(&mut client, &pinned, &redis.file("appendonlydir"));
    restart(&mut redis, AOF_ON).check(r#"GET n => "1""#);
    let (increment, size) = &pinned[1];
    let rest = client.call(&["PCACHE.FILES", "READ", increment, &size.to_string(), "1000"]);
    assert_eq!((rest, keys), (Frame::Bulk(log_of(&["INCR n"])), -1));

    assert_eq!(deleted_files_held(&server), 2);
    drop(client);
    wait_until("the files are let go", || deleted_files_held(&server) == 0);
}

#[test]
fn a_pinned_snapshot_knows_its_keys_and_nothing_else_can_be_read() {
    let mut server = start(&[]);
    let mut client = server.client();
    client.check(
        "PCACHE.FILES OPEN RDB => -ERR cannot open…\n PCACHE.FILES OPEN AOF => -ERR the AOF is off…
                  PCACHE.FILES READ dump.rdb 0 1 => -ERR no files are pinned…\n MSET a 1 b 2 => +OK",
    );
    bgsave(&mut client);
    let saved = fs::read(server.file("dump.rdb")).unwrap();
    assert_eq!(pin(&mut client, "rdb"), (vec![("dump.rdb".into(), saved.len() as i64)], 2));
    client.check("SET c 3 => +OK\n SAVE => +OK");
    assert_eq!(client.call(&["PCACHE.FILES", "READ", "dump.rdb", "0", "1048576"]), Frame::Bulk(saved));
    client.check(
        r#"PCACHE.FILES READ dump.rdb 99999 1 => ""
                    PCACHE.FILES READ dump.rdb 0 1048577 => -ERR value is out of range…
                    PCACHE.FILES READ ../log 0 1 => -ERR no such pinned file
                    PCACHE.FILES CLOSE => +OK
                    PCACHE.FILES READ dump.rdb 0 1 => -ERR no files are pinned…"#,
    );
    assert_eq!(pin(&mut restart(&mut server, &[]), "RDB").1, -1);
}

#[test]
fn redis_cli_gets_a_snapshot_from_a_server_that_cannot_save() {
    let server = start(&["--rdbcompression", "no"]);
    server.client().check("DEBUG POPULATE 5000 key 1000 => +OK");
    fs::remove_dir(server.dir()).unwrap();
    let mut copy = Server::new(PROGRAM, &[]);
    let mut cli = Command::new("redis-cli");
    let output =
        cli.args(["-p", &server.port.to_string(), "--rdb"]).arg(copy.file("dump.rdb")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    restart(&mut copy, &[]).check("DBSIZE => :5000");
}

#[test]
fn a_sync_client_that_does_not_read_costs_little_and_frees_the_child_when_it_goes() {
    let server = start(&["--rdbcompression", "no"]);
    let (mut client, mut slow) = (server.client(), server.client());
    client.check("DEBUG POPULATE 500 key 100000 => +OK");
    slow.check("SYNC => -ERR SYNC needs REPLCONF capa eof first\n REPLCONF capa eof => +OK\n SYNC =>");
    child_named(&server, "pcache-rdb-sync");
    wait_until("the socket is full", || client.info_number("client_recent_max_output_buffer") >= 1 << 20);
    assert!(client.info_number("client_recent_max_output_buffer") < 2 << 20);
    drop(slow);
    client.wait_for_info("rdb_bgsave_in_progress:0 rdb_last_bgsave_status:ok");
}
