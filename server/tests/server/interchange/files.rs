//! Snapshots and multi-part AOFs, in both directions.

use std::fs;

use pcache_testkit::Server;

use super::contents::Contents;
use super::dataset::{add_field_ttls, add_orphaned_pending, fill, run_all};
use crate::{PROGRAM, start};

const PEERS: [&str; 2] = ["redis-server", "valkey-server"];

fn from_snapshot(program: &str, source: &Server) -> Server {
    let mut server = Server::new(program, &[]);
    fs::copy(source.file("dump.rdb"), server.file("dump.rdb")).unwrap();
    server.start();
    server
}

/// Redis and Valkey skip a command that fails in a replay, unless they are told to stop.
fn from_aof(program: &str, source: &Server) -> Server {
    let strict: &[&str] = if program == PROGRAM { &[] } else { &["--propagation-error-behavior", "panic"] };
    let mut server = Server::new(program, &[&["--appendonly", "yes"], strict].concat());
    let folder = server.file("appendonlydir");
    fs::create_dir(&folder).unwrap();
    for file in fs::read_dir(source.file("appendonlydir")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), folder.join(file.file_name())).unwrap();
    }
    server.start();
    server
}

fn save_in_background(server: &Server) {
    let mut client = server.client();
    client.check("BGSAVE => +Background saving started");
    client.wait_for_info("rdb_bgsave_in_progress:0 rdb_last_bgsave_status:ok rdb_changes_since_last_save:0");
}

/// Leaves a base with the data so far, and an increment after it.
fn write_aof(server: &Server, preamble: &str) {
    let mut client = server.client();
    run_all(
        &mut client,
        &format!("CONFIG SET aof-use-rdb-preamble {preamble} appendfsync always appendonly yes"),
    );
    client.wait_for_info("aof_rewrite_in_progress:0 aof_rewrite_scheduled:0 aof_last_bgrewrite_status:ok");
    run_all(
        &mut client,
        "SET later value EX 100000
         SPOP set:many 5
         LMOVE list:65 list:64 LEFT RIGHT
         HINCRBYFLOAT hash:one number 1.5
         XADD stream:groups * a 3
         DEL zset:one",
    );
}

#[test]
fn they_load_our_snapshots() {
    let ours = start(&[]);
    fill(&mut ours.client());
    add_orphaned_pending(&mut ours.client());
    let expected = Contents::of(&ours);
    assert!(expected.len() > 80);

    save_in_background(&ours);
    assert!(fs::read(ours.file("dump.rdb")).unwrap().starts_with(b"REDIS0010"));
    for program in [PEERS[0], PEERS[1], PROGRAM] {
        expected.assert_in(&from_snapshot(program, &ours), "compressed");
    }
    run_all(&mut ours.client(), "CONFIG SET rdbcompression no maxmemory-policy allkeys-lfu \n SAVE");
    expected.assert_in(&from_snapshot(PEERS[0], &ours), "not compressed");
}

#[test]
fn we_load_their_snapshots() {
    for peer in PEERS {
        let theirs = Server::started(peer, &["--maxmemory-policy", "allkeys-lru"]);
        fill(&mut theirs.client());
        add_orphaned_pending(&mut theirs.client());
        if peer == "valkey-server" {
            add_field_ttls(&mut theirs.client());
        }
        run_all(&mut theirs.client(), "SAVE");
        let ours = from_snapshot(PROGRAM, &theirs);
        Contents::of(&theirs).assert_in(&ours, peer);
        ours.client().check("FCALL answer 0 => :42");
    }
}

#[test]
fn they_load_our_aof_with_either_base() {
    for preamble in ["yes", "no"] {
        let ours = start(&[]);
        fill(&mut ours.client());
        add_orphaned_pending(&mut ours.client());
        write_aof(&ours, preamble);
        let expected = Contents::of(&ours);
        for program in [PEERS[0], PEERS[1], PROGRAM] {
            expected.assert_in(&from_aof(program, &ours), &format!("preamble {preamble}"));
        }
    }
}

#[test]
fn we_load_their_aof_with_either_base() {
    for (peer, preamble) in PEERS.into_iter().flat_map(|peer| [(peer, "yes"), (peer, "no")]) {
        let theirs = Server::started(peer, &[]);
        fill(&mut theirs.client());
        if peer == "valkey-server" {
            add_field_ttls(&mut theirs.client());
        }
        write_aof(&theirs, preamble);
        Contents::of(&theirs).assert_in(&from_aof(PROGRAM, &theirs), &format!("{peer}, preamble {preamble}"));
    }
}

#[test]
fn field_ttls_make_version_12_and_reach_valkey_as_commands() {
    let ours = start(&[]);
    fill(&mut ours.client());
    add_field_ttls(&mut ours.client());
    write_aof(&ours, "no");
    save_in_background(&ours);
    let expected = Contents::of(&ours);

    assert!(fs::read(ours.file("dump.rdb")).unwrap().starts_with(b"REDIS0012"));
    expected.assert_in(&from_snapshot(PROGRAM, &ours), "snapshot");
    expected.assert_in(&from_aof("valkey-server", &ours), "commands");

    run_all(&mut ours.client(), "DEL hash:65 'hash:many integers' \n SAVE");
    assert!(fs::read(ours.file("dump.rdb")).unwrap().starts_with(b"REDIS0010"));
}

#[test]
fn equal_data_has_the_same_digest_as_in_valkey() {
    let (ours, theirs) = (start(&[]), Server::valkey(&[]));
    let (mut ours, mut theirs) = (ours.client(), theirs.client());
    let mut digests = Vec::new();
    for change in [|_: &mut _| (), fill, |client: &mut _| run_all(client, "LSET list:many 700 changed")] {
        change(&mut ours);
        change(&mut theirs);
        let values = "DEBUG DIGEST-VALUE 0 list:many set:edges hash:one scores stream:groups missing";
        assert_eq!(ours.run(values), theirs.run(values));
        digests.push(ours.text("DEBUG DIGEST"));
        assert_eq!(digests.last(), Some(&theirs.text("DEBUG DIGEST")));
    }
    assert!(digests[0] == "0".repeat(40) && digests[0] != digests[1] && digests[1] != digests[2]);
}
