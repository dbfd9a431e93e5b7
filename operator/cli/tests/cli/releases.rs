//! Opens the files that each release has left in `fixtures/`. With WRITE_FIXTURES=1, first writes this release's.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pcache_testkit::Server;

use crate::archive::{Archiver, Moment};
use crate::support::*;

/// As the operator starts a lone instance.
const LONE: &[&str] = &["--fence-cache", "shop/carts", "--fence-alone", "yes"];

/// Run twice, with `@` replaced: for the AOF's base and for its increment.
const WRITES: &str = r#"SET @:text "caf\xc3\xa9\x00\r\n"
    SET @:number -70000 PXAT 4000000000000
    SETRANGE @:compressed 200 end
    RPUSH @:list a 1 -2.5
    SADD @:integers 3 70000 -1
    SADD @:set x y
    HSET @:hash a 1 b two
    HSET @:expiring-hash a 1 b two
    HPEXPIREAT @:expiring-hash 4000000000000 FIELDS 1 b
    ZADD @:sorted 1.5 a -inf b
    PFADD @:estimate a b c
    XADD @:stream 1-1 kind created
    XADD @:stream 2-1 kind paid
    XGROUP CREATE @:stream workers 0
    XREADGROUP GROUP workers first COUNT 1 STREAMS @:stream >
    FUNCTION LOAD "\x23!lua name=@\nredis.register_function('@', function() return 7 end)"
    SELECT 3
    SET @:elsewhere yes
    SELECT 0"#;

const READS: &str = "GET @:text
    GET @:number
    PEXPIRETIME @:number
    GETRANGE @:compressed 199 -1
    LRANGE @:list 0 -1
    SORT @:integers
    SORT @:set ALPHA
    HMGET @:hash a b
    HPEXPIRETIME @:expiring-hash FIELDS 2 a b
    ZRANGE @:sorted 0 -1 WITHSCORES
    PFCOUNT @:estimate
    XRANGE @:stream - +
    XPENDING @:stream workers
    FCALL @ 0
    SELECT 3
    GET @:elsewhere
    SELECT 0
    DBSIZE";

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures")
}

fn write_fixtures(release: &Path) {
    fs::create_dir_all(release).unwrap();
    fs::create_dir(release.join("data")).expect("the fixtures of a release are written once");
    let mut server = new_server(&[WITH_AOF, LONE].concat());
    server.start();
    let (store, mut client) = (Store::at(&release.join("store")), server.client());
    let archiver = Archiver::start(&store, &server, &["--owner=fixtures"]);
    for part in ["base", "increment"] {
        for line in WRITES.replace('@', part).lines() {
            assert!(!client.run(line).starts_with('-'), "{line}");
        }
        if part == "base" {
            rewrite(&mut client);
        }
    }
    let moment = Moment::after_writing(&server, "in-time");
    let reads = ["base", "increment"].map(|part| READS.replace('@', part)).join("\n");
    let replies = reads.lines().map(|line| format!("{} => {}\n", line.trim(), client.run(line)));
    fs::write(release.join("expected.txt"), replies.collect::<String>()).unwrap();
    fs::write(release.join("time.txt"), format!("{}\n", moment.second)).unwrap();

    let key = release.join("test-identity");
    fs::write(&key, Command::new("age-keygen").output().unwrap().stdout).unwrap();
    store.back_up(server.port, &["--owner=fixtures", "--name=plain"]).unwrap();
    let encrypted = ["--owner=fixtures", "--name=encrypted", "--key-file", key.to_str().unwrap()];
    store.back_up(server.port, &encrypted).unwrap();
    copy_folder(&server.dir(), &release.join("data"));
    Moment::after_writing(&server, "too-late").wait_until_archived(&store);
    drop(archiver);
}

fn assert_opens(release: &Path) {
    let read = |name| fs::read_to_string(release.join(name)).unwrap();
    let assert_holds_the_data = |what: &str, prepare: &dyn Fn(&Server)| {
        eprintln!("{}: {what}", release.display());
        let mut server = new_server(&[WITH_AOF, LONE].concat());
        prepare(&server);
        server.start();
        server.client().check(&read("expected.txt"));
    };
    assert_holds_the_data("the snapshot", &|server| {
        fs::copy(release.join("data/dump.rdb"), server.file("dump.rdb")).unwrap();
    });
    assert_holds_the_data("the AOF", &|server| {
        copy_folder(&release.join("data"), &server.dir());
        fs::remove_file(server.file("dump.rdb")).unwrap();
    });
    let store = Store::at(&release.join("store"));
    let key = format!("--key-file={}", release.join("test-identity").display());
    let time = format!("--time={}", read("time.txt").trim());
    for source in
        [&["--backup=plain"][..], &["--backup=plain", "--rdb-only"], &["--backup=encrypted", &key], &[&time]]
    {
        assert_holds_the_data(&source.join(" "), &|server| drop(store.restore(server, source).unwrap()));
    }
}

#[test]
fn the_files_of_every_release_open() {
    let current = fixtures().join(env!("CARGO_PKG_VERSION"));
    if std::env::var_os("WRITE_FIXTURES").is_some() {
        write_fixtures(&current);
    }
    assert!(current.is_dir(), "this release has no fixtures: see docs/development.md");
    entries(fixtures()).iter().filter(|path| path.is_dir()).for_each(|release| assert_opens(release));
}
