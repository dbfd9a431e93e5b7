use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use pcache_testkit::{Fault, Relay, Server, free_port};
use serde_json::{Value, json};

use crate::support::*;

/// Debian's Redis, started from a copy of a backup's folder.
fn stock_redis(store: &Store, backup: &Value, appendonly: &str) -> Server {
    let mut redis = Server::new("redis-server", &["--appendonly", appendonly]);
    copy_folder(&store.folder_of(backup), &redis.dir());
    redis.start();
    redis
}

#[test]
fn stock_redis_starts_from_the_snapshot_and_from_the_aof() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 500));
    rewrite(&mut server.client());
    server.client().check("SET after-the-rewrite yes => +OK");

    let backup = store.back_up(server.port, &[]).unwrap();

    assert_eq!(
        (&backup["keys"], &backup["aof"], &backup["warnings"]),
        (&json!(505), &json!(true), &json!([]))
    );
    for appendonly in ["no", "yes"] {
        assert_eq!(contents(&stock_redis(&store, &backup, appendonly)), contents(&server));
    }
    let folder = store.folder_of(&backup);
    let record: Value = serde_json::from_slice(&fs::read(folder.join("backup.json")).unwrap()).unwrap();
    let sum = Command::new("sha256sum").arg(folder.join("dump.rdb")).output().unwrap().stdout;
    assert_eq!(record["rdb"]["sha256"], str::from_utf8(&sum[..64]).unwrap());
}

#[test]
fn backups_during_writes_and_rewrites_hold_every_earlier_write_and_whole_transactions() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 2000));
    let is_done = AtomicBool::new(false);
    let counter =
        |server: &Server, key: &str| server.client().text(&format!("GET {key}")).parse::<u64>().unwrap();
    server.client().check("MSET a 0 b 0 => +OK");
    let mut writer = server.client();
    let backups = std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                writer.pipeline([&["MULTI"][..], &["INCR", "a"], &["INCR", "b"], &["EXEC"]]);
                if round % 40 == 0 {
                    writer.call(&["BGREWRITEAOF"]);
                }
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        });
        let backups = [(); 4].map(|()| (counter(&server, "a"), store.back_up(server.port, &[])));
        is_done.store(true, Ordering::Relaxed);
        backups
    });
    for (acknowledged, backup) in backups {
        let backup = backup.unwrap();
        assert_eq!((&backup["aof"], &backup["warnings"]), (&json!(true), &json!([])));
        for appendonly in ["no", "yes"] {
            let redis = stock_redis(&store, &backup, appendonly);
            assert!(counter(&redis, "a") >= acknowledged);
            assert_eq!(counter(&redis, "a"), counter(&redis, "b"));
        }
    }
}

#[test]
fn an_old_snapshot_does_not_pass_for_a_save_that_was_cancelled() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 100));
    let (port, mut client) = (server.port, server.client());
    client.check("SAVE => +OK\n CONFIG SET rdb-key-save-delay 10000000 => +OK");

    let backup = std::thread::scope(|scope| {
        let backup = scope.spawn(|| store.back_up(port, &["--rdb-only"]));
        client.wait_for_info("rdb_bgsave_in_progress:1");
        // Without save points, a flush cancels the save and writes no snapshot of its own.
        client.check("CONFIG SET rdb-key-save-delay 0 => +OK\n FLUSHALL => +OK");
        backup.join().unwrap().unwrap()
    });

    assert_eq!((&backup["keys"], &backup["warnings"]), (&json!(0), &json!([])));
}

#[test]
fn a_server_whose_disk_has_failed_is_backed_up_with_a_warning() {
    let (store, server) = (Store::folder(), filled_server(RDB_ONLY, 100));
    fs::remove_dir_all(server.dir()).unwrap();

    let backup = store.back_up(server.port, &[]).unwrap();

    assert!(backup["warnings"].to_string().contains("streamed from memory"), "{backup}");
    assert_eq!(store.restored(&["--latest"]), contents(&server));
}

#[test]
fn a_server_whose_disk_stalls_is_backed_up_without_a_save() {
    let (store, server) = (Store::folder(), filled_server(RDB_ONLY, 100));
    // Opening this never returns.
    assert!(Command::new("mkfifo").arg(server.file("dump.rdb")).status().unwrap().success());

    let backup = store.back_up(server.port, &[]).unwrap();

    assert!(backup["warnings"].to_string().contains("its disk stalls"), "{backup}");
    assert_eq!(store.restored(&["--latest"]), contents(&server));
}

#[test]
fn an_aof_that_the_server_cannot_write_is_left_out() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 10));
    let relay = Relay::start(Ipv4Addr::LOCALHOST, server.port);
    relay.set(Fault::Alter("aof_last_write_status:ok\r", "aof_last_write_status:err"));

    let backup = store.back_up(relay.address.port(), &[]).unwrap();

    assert!(backup["aof"] == false && backup["warnings"].to_string().contains("lacks writes"), "{backup}");
}

#[test]
fn an_aof_that_is_damaged_on_the_servers_disk_is_left_out_with_a_warning() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 100));
    rewrite(&mut server.client());
    // The base before it may not have been removed yet.
    let base =
        entries(server.file("appendonlydir")).into_iter().rfind(|path| path.extension().unwrap() == "rdb");
    flip_a_byte(&base.unwrap());

    let backup = store.back_up(server.port, &[]).unwrap();

    assert!(backup["warnings"].to_string().contains("the AOF was left out"), "{backup}");
    assert!(!store.folder_of(&backup).join("appendonlydir").exists());
    assert_eq!(store.restored(&["--latest"]), contents(&server));
}

#[test]
fn a_plain_cache_is_left_without_a_snapshot_that_a_restart_would_load() {
    let (store, server) = (Store::folder(), filled_server(&[], 100));
    assert_eq!(store.back_up(server.port, &[]).unwrap()["keys"], 104);
    assert!(!server.file("dump.rdb").exists());
}

#[test]
fn redis_and_valkey_can_be_backed_up_and_restored_into_our_server() {
    let streams = ["--repl-diskless-sync-delay", "0"];
    for source in
        [Server::redis(&streams), Server::valkey(&streams), Server::redis(&["--repl-diskless-sync", "no"])]
    {
        let store = Store::folder();
        fill(&mut source.client(), 3000);
        store.back_up(source.port, &[]).unwrap();
        assert_eq!(store.restored(&["--latest"]), contents(&source));
    }
}

#[test]
fn a_replica_is_copied_only_while_it_is_up_to_date() {
    let (store, primary) = (Store::folder(), filled_server(WITH_AOF, 100));
    let mut replica =
        new_server(&[WITH_AOF, &["--replicaof", "127.0.0.1", &primary.port.to_string()]].concat());
    replica.start();
    // `--replica` looks for it at another address, on the primary's port.
    let _relay = Relay::listen(([127, 0, 0, 2], primary.port).into(), replica.port);
    replica.client().wait_for_info("master_link_status:up aof_rewrite_in_progress:0 aof_rewrite_scheduled:0");
    let saves_for_a_backup = |key: &str| {
        primary.client().check(&format!("SET {key} yes => +OK"));
        let saves = || [&primary, &replica].map(|server| server.client().info_number("rdb_saves"));
        let before = saves();
        assert_eq!(store.back_up(primary.port, &["--replica=127.0.0.2"]).unwrap()["aof"], true);
        assert_eq!(store.restored(&["--latest"]), contents(&primary));
        [0, 1].map(|server| saves()[server] - before[server])
    };

    assert_eq!(saves_for_a_backup("replicated"), [0, 1]);
    replica.client().check(&format!("REPLICAOF 127.0.0.1 {} => +OK", free_port()));
    assert_eq!(saves_for_a_backup("missed"), [1, 0]);
}

#[test]
fn a_replica_without_a_primary_does_not_pass_for_the_cache() {
    let (store, server) = (Store::folder(), filled_server(WITH_AOF, 10));
    server.client().check(&format!("REPLICAOF 127.0.0.1 {} => +OK", free_port()));

    assert_fails(store.back_up(server.port, &[]), "ServerFailed", "not following a primary");
    assert!(store.ids().is_empty());
}

#[test]
fn a_primary_without_quorum_is_backed_up_with_a_warning() {
    let (store, server) = (Store::folder(), primary_without_quorum());
    let backup = store.back_up(server.port, &["--rdb-only"]).unwrap();
    assert!(backup["warnings"].to_string().contains("no quorum"), "{backup}");
}

#[test]
fn a_copy_with_other_keys_than_the_server_counted_is_refused() {
    let (store, server) = (Store::folder(), filled_server(RDB_ONLY, 100));
    let relay = Relay::start(Ipv4Addr::LOCALHOST, server.port);
    relay.set(Fault::Alter("keys\r\n:104", "keys\r\n:105"));

    assert_fails(
        store.back_up(relay.address.port(), &[]),
        "KeyCountDiffers",
        "104 keys, but the server counted 105",
    );
    assert!(entries(store.path("backups")).is_empty());
}

#[test]
fn retention_spares_other_owners_and_follows_only_a_success() {
    let (store, server) = (Store::folder(), filled_server(RDB_ONLY, 1));
    let back_up = |flags: &[&str]| store.back_up(server.port, flags).unwrap()["id"].clone();
    let [theirs, first, second] =
        [back_up(&["--owner=them"]), back_up(&["--owner=us"]), back_up(&["--owner=us"])];

    assert_fails(
        store.back_up(free_port(), &["--owner=us", "--keep-last=1"]),
        "ServerFailed",
        "cannot connect",
    );
    assert_eq!(store.ids(), [second.clone(), first.clone(), theirs.clone()]);

    let third = store.back_up(server.port, &["--owner=us", "--keep-last=2"]).unwrap();
    assert_eq!(third["pruned"], json!([first]));
    assert_eq!(store.ids(), [third["id"].clone(), second, theirs]);
    assert_eq!(entries(store.path("backups")).len(), 3);
}

#[test]
fn backups_of_an_emptied_cache_never_push_out_the_last_of_its_data() {
    let (store, server) = (Store::folder(), filled_server(RDB_ONLY, 10));
    let before = contents(&server);
    let back_up = |flags: &[&str]| store.back_up(server.port, flags).unwrap()["id"].clone();
    let [_, second, last_with_keys] = [(); 3].map(|()| back_up(&[]));
    server.client().check("FLUSHALL => +OK");

    let empty = back_up(&["--keep-last=1", "--prune-at-most=1"]);
    assert_eq!(store.ids(), [empty, last_with_keys.clone(), second]);
    let empty = back_up(&["--keep-last=1"]);
    assert_eq!(store.ids(), [empty, last_with_keys.clone()]);
    assert_eq!(store.restored(&["--backup", last_with_keys.as_str().unwrap()]), before);
}

#[test]
fn servers_on_loopback_of_different_machines_have_different_owners() {
    let (store, server) = (Store::folder(), filled_server(RDB_ONLY, 1));
    let machine = fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    assert_eq!(
        store.back_up(server.port, &[]).unwrap()["owner"],
        format!("{}:{}", machine.trim(), server.port)
    );
}

#[test]
fn what_a_killed_backup_left_is_never_listed_and_is_removed_once_old() {
    let (store, server) = (Store::folder(), filled_server(RDB_ONLY, 1));
    let long_ago = "2020-01-01T00:00:00Z".to_owned();
    let leftovers = [
        ("old", "us", &long_ago),
        ("theirs", "them", &long_ago),
        ("running", "us", &jiff::Timestamp::now().to_string()),
    ];
    for (id, owner, started_at) in leftovers {
        let folder = store.path("backups").join(id);
        fs::create_dir_all(&folder).unwrap();
        let claim = json!({"format": 1, "owner": owner, "startedAt": started_at});
        fs::write(folder.join("started.json"), claim.to_string()).unwrap();
        fs::write(folder.join("dump.rdb#1"), "REDIS").unwrap();
    }

    let backup = store.back_up(server.port, &["--owner=us"]).unwrap();

    assert_eq!(store.ids(), [backup["id"].clone()]);
    assert_eq!(leftovers.map(|(id, ..)| store.path("backups").join(id).exists()), [false, true, true]);
}

#[test]
fn the_password_comes_from_a_file() {
    let (store, server) =
        (Store::folder(), Server::redis(&["--requirepass", "a b", "--repl-diskless-sync", "no"]));
    let file = store.path("password");
    let flag = format!("--password-file={}", file.display());
    let ping = || crate::pcache().args(["ping", "--port", &server.port.to_string(), &flag]).output().unwrap();

    assert_fails(store.back_up(server.port, &[]), "ServerFailed", "NOAUTH");
    fs::write(&file, "wrong").unwrap();
    assert_fails(store.back_up(server.port, &[&flag]), "ServerFailed", "refused the password");
    assert!(!ping().status.success());
    fs::write(&file, "\u{feff}a b\r\n").unwrap();
    store.back_up(server.port, &[&flag]).unwrap();
    assert_eq!(ping().stdout, b"PONG\n");
}

#[test]
fn an_encrypted_backup_opens_only_with_its_key_and_also_with_the_age_tool() {
    let (mut store, server) = (Store::folder(), filled_server(WITH_AOF, 100));
    let [key, other_key] = ["key", "other"].map(|name| {
        assert!(
            Command::new("age-keygen").arg("-o").arg(store.path(name)).output().unwrap().status.success()
        );
        store.path(name).display().to_string()
    });
    let backup = store.back_up(server.port, &["--key-file", &key]).unwrap();

    let readable = Command::new("grep").args(["-rl", "value-", &store.url]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&readable.stdout), "");
    let mut redis = Server::new("redis-server", &[]);
    let mut age = Command::new("age");
    age.args(["-d", "-i", &key, "-o"])
        .arg(redis.file("dump.rdb"))
        .arg(store.folder_of(&backup).join("dump.rdb.age"));
    assert!(age.status().unwrap().success());
    redis.start();
    assert_eq!(contents(&redis), contents(&server));

    let target = new_server(&[]);
    assert_fails(store.restore(&target, &["--latest"]), "WrongKey", "no key was given");
    assert_fails(store.restore(&target, &["--latest", "--key-file", &other_key]), "WrongKey", "no key in");
    store.flags = vec![format!("--key-file={key}")];
    assert_eq!(store.restored(&["--latest"]), contents(&server));
    flip_a_byte(&store.folder_of(&backup).join("dump.rdb.age"));
    assert_fails(store.restore(&target, &["--latest", "--rdb-only"]), "ChecksumDiffers", "dump.rdb.age");
}
