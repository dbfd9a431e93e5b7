use std::fs;

use pcache_formats::rdb::{WriteOptions, Writer};
use pcache_storage::OsDisk;
use serde_json::{Value, json};

use crate::pcache;

const DEL: &str = "*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n";
const FLUSH: &str = "*1\r\n$8\r\nFLUSHALL\r\n";

/// A data directory whose AOF has a base made at second 100, and the increments `1` and `2`.
struct Fixture(tempfile::TempDir);

impl Fixture {
    fn new(first: &str, second: &str) -> Self {
        let fixture = Self(tempfile::tempdir().unwrap());
        fs::create_dir(fixture.0.path().join("aof")).unwrap();
        let mut base = Writer::file(Vec::new(), WriteOptions::default()).unwrap();
        base.aux(b"ctime", b"100").unwrap();
        base.string(b"k", b"v").unwrap();
        fixture.write("base.rdb", &base.finish().unwrap());
        fixture.write("1", first.as_bytes());
        fixture.write("2", second.as_bytes());
        fixture
            .write("a.manifest", b"file base.rdb seq 1 type b\nfile 1 seq 1 type i\nfile 2 seq 2 type i\n");
        fixture
    }

    fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.0.path().join("aof").join(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join("aof").join(name)).unwrap()
    }

    fn kept(&self, report: &Value, change: usize) -> String {
        self.read(report["changes"][change]["kept_in"].as_str().unwrap())
    }

    fn run(&self, args: &[&str]) -> (bool, String) {
        let output = pcache().current_dir(&self.0).arg("check-aof").args(args).output().unwrap();
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    fn report(&self, flags: &[&str]) -> Value {
        let (succeeded, text) = self.run(&[&["--json", "aof/a.manifest"], flags].concat());
        let report: Value = serde_json::from_str(&text).unwrap();
        assert_eq!(succeeded, report["status"] == "ok" || report["status"] == "repaired", "{text}");
        report
    }

    fn refusal(&self, flags: &[&str]) -> String {
        self.report(flags)["cause"].as_str().expect("a refusal").to_owned()
    }
}

#[test]
fn summarises_a_manifest_its_directory_or_one_file() {
    let fixture = Fixture::new(&format!("#TS:101\r\n{DEL}{FLUSH}"), DEL);
    let report = fixture.report(&[]);
    assert_eq!((&report["status"], &report["parts"][0]["rdb"]["keys"]), (&json!("ok"), &json!(1)));
    assert_eq!(report["parts"][1]["commands"], 2);
    for path in ["aof/a.manifest", "aof", "aof/1"] {
        let (succeeded, text) = fixture.run(&[path]);
        assert!(succeeded && text.contains("FLUSHALL at offset 29, timestamp 101"), "{text}");
    }
}

#[test]
fn fix_cuts_at_the_first_damage_and_keeps_all_that_follows() {
    let fixture = Fixture::new(&format!("{DEL}junk{DEL}"), FLUSH);
    let (succeeded, text) = fixture.run(&["aof"]);
    assert!(!succeeded && text.contains("1 is damaged at offset 20") && text.contains("--fix aof"), "{text}");
    assert_eq!(fixture.report(&[])["parts"][1]["damage"]["torn_tail"], false);

    let report = fixture.report(&["--fix"]);
    assert_eq!([fixture.read("1"), fixture.read("2")], [DEL, ""]);
    assert_eq!([fixture.kept(&report, 0), fixture.kept(&report, 1)], [&format!("junk{DEL}"), FLUSH]);
    assert_eq!(fixture.report(&["--fix"])["status"], "ok");
}

#[test]
fn truncating_keeps_the_whole_of_the_given_second() {
    let kept = format!("#TS:101\r\n{DEL}#TS:102\r\n{DEL}");
    let fixture = Fixture::new(&format!("{kept}#TS:103\r\n{FLUSH}"), DEL);
    assert!(fixture.refusal(&["--truncate-to-timestamp", "99"]).contains("rewritten at 100"));
    assert_eq!(fixture.report(&["--truncate-to-timestamp", "103"])["status"], "ok");
    assert_eq!(fixture.report(&["--truncate-to-timestamp", "102"])["status"], "repaired");
    assert_eq!([fixture.read("1"), fixture.read("2")], [&kept, ""]);
    assert!(Fixture::new(DEL, DEL).refusal(&["--truncate-to-timestamp", "102"]).contains("no timestamps"));
}

#[test]
fn undoing_a_flush_removes_only_the_last_one_and_keeps_the_original() {
    let original = format!("{FLUSH}{DEL}{FLUSH}{DEL}");
    let fixture = Fixture::new(&original, DEL);
    let report = fixture.report(&["--undo-flush"]);
    assert_eq!([fixture.read("1"), fixture.kept(&report, 0)], [format!("{FLUSH}{DEL}{DEL}"), original]);
    assert!(Fixture::new(DEL, DEL).refusal(&["--undo-flush"]).contains("no FLUSHALL"));
}

#[test]
fn what_cannot_be_mended_safely_is_left_alone() {
    let fixture = Fixture::new(DEL, "*2\r\n");
    let server = OsDisk::claim(fixture.0.path()).unwrap();
    assert!(fixture.refusal(&["--fix"]).contains("in use by another server"));
    drop(server);
    fixture.write("base.rdb", b"REDIS0010\xfe");
    assert!(fixture.refusal(&["--fix"]).contains("restore a backup"));
    fixture.write("a.manifest", b"file gone seq 1 type i\n");
    assert!(fixture.refusal(&[]).contains("aof/gone"));
    fixture.write("1", b"port 6379\n");
    assert!(fixture.run(&["--fix", "aof/1"]).1.contains("does not begin like an AOF"));
    assert_eq!(fixture.read("2"), "*2\r\n");
}
