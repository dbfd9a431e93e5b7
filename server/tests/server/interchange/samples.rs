//! The server starts from every public sample file, or says what it cannot hold and leaves the file alone.

use std::fs;
use std::path::PathBuf;

use pcache_formats::rdb;
use pcache_testkit::{Server, samples};

use super::contents::{Contents, bytes};
use crate::PROGRAM;

fn with_file(program: &str, name: &str, bytes: &[u8]) -> Server {
    let server = Server::new(program, &["--appendonly", if name.ends_with(".aof") { "yes" } else { "no" }]);
    fs::write(server.file(name), bytes).unwrap();
    server
}

#[track_caller]
fn assert_refused(file: &[u8], phrases: &[&str]) {
    let mut server = with_file(PROGRAM, "dump.rdb", file);
    server.args.extend(["--save".into(), "1 1".into()]);
    assert_eq!(server.try_start().map_err(|status| status.code()), Err(Some(1)));
    phrases.iter().for_each(|phrase| assert!(server.log().contains(phrase), "the log lacks {phrase}"));
    assert!(fs::read(server.file("dump.rdb")).unwrap() == file);
}

#[test]
fn every_snapshot_loads_as_in_valkey_or_is_refused_by_name() {
    for path in samples("rdb") {
        let (name, file) = (path.display().to_string(), fs::read(&path).unwrap());
        let summary = rdb::check(&file[..]).unwrap();
        if let Some(what) = &summary.unsupported {
            assert_refused(&file, &what.split(" in ").collect::<Vec<_>>());
            continue;
        }
        let mut ours = with_file(PROGRAM, "dump.rdb", &file);
        ours.start();
        let mut client = ours.client();
        let counted = client.info_number("rdb_last_load_keys_loaded")
            + client.info_number("rdb_last_load_keys_expired");
        assert_eq!(counted, summary.keys(), "{name}");
        // Valkey refuses the versions that Redis has added since they parted, and one miscounted stream.
        if !(12..80).contains(&summary.version.number()) && !path.ends_with("stream_listpacks_1.rdb") {
            let mut theirs = with_file("valkey-server", "dump.rdb", &file);
            theirs.start();
            Contents::of(&theirs).assert_in(&ours, &name);
        }
    }
}

#[test]
fn every_single_file_aof_loads_as_in_valkey() {
    for path in samples("aof") {
        let mut servers = [PROGRAM, "valkey-server"]
            .map(|program| with_file(program, "appendonly.aof", &fs::read(&path).unwrap()));
        servers.iter_mut().for_each(Server::start);
        Contents::of(&servers[1]).assert_in(&servers[0], &path.display().to_string());
    }
}

/// No server at hand reads version 12, so these are compared with another tool's conversion to commands.
#[test]
fn field_ttls_of_redis_7_4_load_and_are_written_in_its_layout() {
    let has_ttls = |path: &PathBuf| {
        path.ends_with("hash_with_hfe.rdb") || path.ends_with("hash_as_listpack_with_hfe.rdb")
    };
    for path in samples("rdb").into_iter().filter(has_ttls) {
        let (file, commands) = (fs::read(&path).unwrap(), fs::read(path.with_extension("aof")).unwrap());
        let mut servers =
            [with_file(PROGRAM, "dump.rdb", &file), with_file("valkey-server", "appendonly.aof", &commands)];
        servers.iter_mut().for_each(Server::start);
        Contents::of(&servers[1]).assert_in(&servers[0], &path.display().to_string());
        if path.ends_with("hash_with_hfe.rdb") {
            let payload = servers[0].client().call(&["DUMP", "hash-hfe"]);
            let value = &bytes(&payload)[1..bytes(&payload).len() - 10];
            assert!(file[..file.len() - 9].ends_with(value));
        }
    }
}

#[test]
fn what_cannot_be_held_stops_the_start_and_is_named() {
    let file = |body: &[u8]| [b"REDIS0014\x00\x05first\x01v", body, b"\xff\0\0\0\0\0\0\0\0"].concat();
    assert_refused(&file(b"\x1c\x06sparse\x01\x00\x00\x00\x01x"), &["key \"sparse\"", "arrays"]);
    assert_refused(
        &file(b"\x07\x08document\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00\x00"),
        &["key \"document\"", "ReJSON-RL"],
    );
    assert_refused(&file(b"\xfe\x10\x00\x03far\x01v"), &["key \"far\"", "database 16"]);
    assert_refused(&file(b"\x00\x05first\x01w\x00\x04last\x01v"), &["key \"first\"", "twice"]);
}
