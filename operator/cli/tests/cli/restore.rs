use std::fs;
use std::process::{Command, Stdio};

use pcache_testkit::{Server, wait_until};

use crate::support::*;

/// A store with one backup of a server that has since been given one more key.
fn backed_up_and_changed() -> (Store, Server, serde_json::Value, Contents) {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 200));
    let backup = store.back_up(server.port, &["--name=nightly"]).unwrap();
    let backed_up = contents(&server);
    server.client().check("SET later yes => +OK");
    (store, server, backup, backed_up)
}

#[test]
fn the_old_aof_is_kept_aside_and_does_not_shadow_the_restore() {
    let (store, mut server, _, backed_up) = backed_up_and_changed();
    let newer = contents(&server);
    store.back_up(server.port, &[]).unwrap();
    assert_fails(store.restore(&server, &["--latest"]), "DirectoryInUse", "stop it first");
    server.stop();

    store.restore(&server, &["--backup=nightly", "--name=first"]).unwrap();

    server.start();
    assert_eq!(contents(&server), backed_up);
    server.kill();
    server.start();
    assert_eq!(contents(&server), backed_up);
    assert_eq!(store.restored(&["--latest"]), newer);
    assert_eq!(Store::at(&server.dir()).restored(&["--files=restore-first/previous/appendonlydir"]), newer);
}

#[test]
fn staging_leaves_a_running_server_alone_and_a_name_is_applied_once() {
    let (store, mut server, _, backed_up) = backed_up_and_changed();
    fs::create_dir_all(server.file("restore-killed/scratch")).unwrap();
    store.restore(&server, &["--latest", "--name=once", "--stage-only"]).unwrap();
    assert!(!server.file("restore-killed/scratch").exists());
    assert_fails(store.restore(&server, &["--finish", "--name=once"]), "DirectoryInUse", "");
    server.kill();
    server.start();
    server.client().check(r#"GET later => "yes""#);
    server.stop();

    assert_fails(store.restore(&server, &["--finish", "--name=other"]), "NotFound", "nothing is staged");
    store.restore(&server, &["--finish", "--name=once"]).unwrap();
    server.start();
    assert_eq!(contents(&server), backed_up);

    server.client().check("SET since yes => +OK");
    server.stop();
    store.restore(&server, &["--finish", "--name=once"]).unwrap();
    assert_fails(store.restore(&server, &["--latest", "--name=once"]), "AlreadyRestored", "another name");
    assert_eq!(store.restore(&server, &["--latest", "--if-empty"]).unwrap()["skipped"], true);
    server.start();
    server.client().check(r#"GET since => "yes""#);
}

#[test]
fn a_swap_that_was_interrupted_after_any_rename_is_finished() {
    let renames = [
        ("dump.rdb", "restore-r/previous/dump.rdb"),
        ("appendonlydir", "restore-r/previous/appendonlydir"),
        ("restore-r/staged.rdb", "dump.rdb"),
    ];
    for done in 0..=renames.len() {
        let (store, mut server, _, backed_up) = backed_up_and_changed();
        server.stop();
        let old_snapshot = fs::read(server.file("dump.rdb")).unwrap();
        store.restore(&server, &["--latest", "--name=r", "--stage-only"]).unwrap();
        fs::create_dir(server.file("restore-r/previous")).unwrap();
        renames[..done].iter().for_each(|(from, to)| fs::rename(server.file(from), server.file(to)).unwrap());

        store.restore(&server, &["--latest", "--name=r"]).unwrap();

        assert_eq!(fs::read(server.file("restore-r/previous/dump.rdb")).unwrap(), old_snapshot);
        assert_eq!(entries(server.file("restore-r/previous")).len(), 2);
        server.start();
        assert_eq!(contents(&server), backed_up);
    }
}

#[test]
fn a_replicas_directory_can_be_emptied_without_losing_its_files() {
    let mut server = filled_server(WITH_AOF, 10);
    let before = contents(&server);
    let dir = server.dir();
    let empty = || run(crate::pcache().args(["restore", "--nothing", "--name=r", "--dir"]).arg(&dir));
    assert_fails(empty(), "DirectoryInUse", "");
    server.kill();

    empty().unwrap();

    assert_fails(Store::folder().restore(&server, &["--latest", "--name=r"]), "AlreadyRestored", "");
    server.start();
    assert!(contents(&server).0.is_empty());
    assert_eq!(Store::at(&dir).restored(&["--files=restore-r/previous/appendonlydir"]), before);
}

#[test]
fn a_bad_source_fails_with_its_cause_and_changes_nothing() {
    let (store, mut server, backup, backed_up) = backed_up_and_changed();
    let current = contents(&server);
    server.stop();
    let before = entries(server.dir());
    let refuses = |flags: &[&str], reason, cause| {
        assert_fails(store.restore(&server, flags), reason, cause);
        assert_eq!(entries(server.dir()), before);
    };
    let aof = store.folder_of(&backup).join("appendonlydir");

    refuses(&["--backup=weekly"], "NotFound", "no complete backup named weekly");
    refuses(&["--latest", "--max-memory=1000"], "DoesNotFit", "MiB of memory");
    refuses(&["--latest", "--databases=2"], "LoadFailed", "cannot load");
    refuses(&["--latest", "--name=../up"], "InvalidSettings", "../up");
    refuses(&["--time=2020-01-01T00:00:00Z"], "OutsideWindow", "covers nothing");
    refuses(&["--before-last-flush"], "NotFound", "no FLUSHALL");
    // This still parses, so only the checksum can tell.
    let increment = entries(&aof).into_iter().find(|path| path.to_string_lossy().contains("incr")).unwrap();
    fs::write(&increment, fs::read_to_string(&increment).unwrap().replace("value-77", "value-78")).unwrap();
    refuses(&["--latest"], "ChecksumDiffers", "incr.aof");
    fs::remove_file(aof.join("appendonly.aof.manifest")).unwrap();
    refuses(&["--latest"], "NotFound", "appendonly.aof.manifest is missing");
    assert_eq!(store.restored(&["--latest", "--rdb-only"]), backed_up);
    flip_a_byte(&store.folder_of(&backup).join("dump.rdb"));
    refuses(&["--latest", "--rdb-only"], "ChecksumDiffers", "dump.rdb");

    server.start();
    assert_eq!(contents(&server), current);
}

#[test]
fn an_unreadable_newest_backup_does_not_let_an_older_one_pass_for_the_latest() {
    let (store, server, ..) = backed_up_and_changed();
    fs::create_dir(store.path("backups/29990101T000000Z-000000")).unwrap();
    fs::write(store.path("backups/29990101T000000Z-000000/backup.json"), r#"{"format": 2}"#).unwrap();
    drop(server);

    assert_fails(store.restore(&new_server(&[]), &["--latest"]), "Damaged", "newer release");
    store.restore(&new_server(&[]), &["--backup=nightly"]).unwrap();
}

#[test]
fn the_files_of_redis_and_valkey_restore() {
    // Under everysec they may reply before the write is in the file.
    let settings = ["--appendonly", "yes", "--appendfsync", "always"];
    for source in [Server::redis(&settings), Server::valkey(&settings)] {
        let mut client = source.client();
        fill(&mut client, 300);
        rewrite(&mut client);
        client.check("SET after-the-rewrite yes => +OK\n SAVE => +OK");
        let store = Store::folder();
        copy_folder(&source.dir(), &store.path(""));

        for path in ["./dump.rdb", "appendonlydir", "appendonlydir/appendonly.aof.manifest"] {
            assert_eq!(store.restored(&["--files", path]), contents(&source), "{path}");
        }
        assert_eq!(Store::at(&store.path("appendonlydir")).restored(&["--files=."]), contents(&source));
        fs::remove_file(store.path("appendonlydir/appendonly.aof.manifest")).unwrap();
        assert_fails(
            store.restore(&new_server(&[]), &["--files=appendonlydir"]),
            "NotFound",
            "has no manifest",
        );
    }
}

#[test]
fn a_torn_end_is_left_out_with_a_warning_and_anything_worse_is_refused() {
    let (store, set) = (Store::folder(), "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n");
    let restore = |text: String| {
        fs::write(store.path("old.aof"), text).unwrap();
        store.restore(&new_server(&[]), &["--files=old.aof"])
    };

    let report = restore(format!("{set}*3\r\n$3\r\nSE")).unwrap();
    assert_eq!(report["keys"], 1);
    assert!(report["warnings"][0].as_str().unwrap().contains("torn end"), "{report}");
    assert_fails(restore(format!("{set}garbage{set}")), "Damaged", "offset 27");
    assert_fails(restore(format!("{set}*1\r\n$8\r\nJSON.SET\r\n")), "LoadFailed", "JSON.SET");
    assert_fails(restore(String::new()), "NotFound", "missing or empty");
    assert_fails(restore("\0".repeat(4096)), "Damaged", "nothing in old.aof can be read");

    fs::write(store.path("base.rdb"), "").unwrap();
    fs::write(store.path("old.aof"), set).unwrap();
    fs::write(store.path("a.manifest"), "file base.rdb seq 1 type b\nfile old.aof seq 1 type i\n").unwrap();
    assert_fails(store.restore(&new_server(&[]), &["--files=a.manifest"]), "Damaged", "base.rdb is empty");
}

#[test]
fn a_restore_that_is_killed_takes_its_scratch_server_with_it() {
    let (store, server, ..) = backed_up_and_changed();
    // A server that never finishes loading.
    let (program, pid_file) = (store.path("slow-server"), store.path("pid"));
    let script =
        format!("printf '#!/bin/sh\\necho $$ >{}\\nexec sleep 300' >$0; chmod +x $0", pid_file.display());
    assert!(Command::new("sh").args(["-c", &script]).arg(&program).status().unwrap().success());
    let mut command = store.command("restore", "--from");
    command.args(["--latest", "--stage-only", "--name=r", "--dir"]).arg(server.dir());
    let mut restore = command.arg("--server-program").arg(program).stderr(Stdio::null()).spawn().unwrap();
    let pid = || fs::read_to_string(&pid_file).unwrap_or_default();
    wait_until("the scratch server runs", || pid().ends_with('\n'));

    restore.kill().unwrap();
    restore.wait().unwrap();

    wait_until("it has ended", || {
        fs::read(format!("/proc/{}/cmdline", pid().trim())).unwrap_or_default().is_empty()
    });
}

#[test]
fn a_flush_is_undone_from_the_servers_own_aof_without_any_store() {
    let mut server = filled_server(WITH_AOF, 200);
    let before = contents(&server);
    server.client().check("FLUSHALL => +OK\n FLUSHALL => +OK\n SET afterwards yes => +OK");
    server.stop();

    run(crate::pcache().args(["restore", "--before-last-flush", "--dir"]).arg(server.dir())).unwrap();

    server.start();
    assert_eq!(contents(&server), before);
}
