use pcache_formats::rdb::{WriteOptions, Writer};
use serde_json::{Value, json};

use crate::pcache;

fn snapshot() -> Vec<u8> {
    let mut writer = Writer::file(Vec::new(), WriteOptions::default()).unwrap();
    writer.aux(b"redis-ver", b"7.2.0").unwrap();
    writer.expiry(1).unwrap();
    writer.string(b"name", b"value").unwrap();
    writer.select(2).unwrap();
    writer.begin_list(b"queue\xff", 3).unwrap();
    [b"first", b"again", b"third"].iter().for_each(|item| writer.element(*item).unwrap());
    writer.finish().unwrap()
}

/// The exit code, the text and the JSON.
fn check(bytes: &[u8]) -> (i32, String, Value) {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("dump.rdb"), bytes).unwrap();
    let run =
        |flags: &[&str]| pcache().current_dir(&dir).args(["check-rdb", "dump.rdb"]).args(flags).output();
    let (text, json) = (run(&[]).unwrap(), run(&["--json"]).unwrap());
    assert_eq!((text.status, &text.stderr[..]), (json.status, &b""[..]));
    let report = serde_json::from_slice(&json.stdout).unwrap();
    (text.status.code().unwrap(), String::from_utf8(text.stdout).unwrap(), report)
}

#[test]
fn summarises_a_sound_file() {
    let (code, text, report) = check(&snapshot());
    assert_eq!(code, 0);
    let expected = r#"Result:       dump.rdb is sound
Version:      RDB 10
Size:         85 bytes
Checksum:     verified
Aux fields:   redis-ver 7.2.0
Keys:         2
By type:      string 1
              list 1
By database:  db0 1 (1 with an expiry)
              db2 1 (0 with an expiry)
Biggest keys: "queue\xff" in db2, list of length 3, 27 bytes
              "name" in db0, string of length 5, 12 bytes
"#;
    assert_eq!(text, expected);
    assert_eq!((&report["status"], &report["version"]), (&json!("ok"), &json!(10)));
    assert_eq!(report["keys_by_type"], json!({"list": 1, "string": 1}));
    let biggest = json!({"key": r"queue\xff", "database": 2, "type": "list", "length": 3, "size_bytes": 27});
    assert_eq!(report["biggest_keys"][0], biggest);
}

#[test]
fn gives_the_offset_key_and_cause_of_damage() {
    let (code, text, report) = check(&snapshot()[..44]);
    assert_eq!(code, 1);
    assert!(
        text.contains(r#"dump.rdb is damaged at offset 44, key "name": the data ends too early"#),
        "{text}"
    );
    let cause = "the data ends too early";
    assert_eq!(
        report,
        json!({"file": "dump.rdb", "status": "damaged", "offset": 44, "key": "name", "cause": cause})
    );

    let mut flipped = snapshot();
    flipped[44] ^= 1;
    let (code, text, _) = check(&flipped);
    assert!(code == 1 && text.contains("wrong checksum"), "{text}");
}

#[test]
fn a_newer_version_fails_without_being_called_damaged() {
    let (code, _, report) = check(b"REDIS0099\xff");
    assert_eq!((code, &report["status"]), (1, &json!("unreadable")));
}

#[test]
fn says_when_bytes_follow_the_snapshot() {
    let (code, text, report) = check(&[snapshot(), vec![b'*'; 5000]].concat());
    assert_eq!((code, &report["trailing_bytes"]), (0, &json!(5000)));
    assert!(text.contains("check-aof"), "{text}");
}

#[test]
fn a_missing_file_is_an_error() {
    let dir = tempfile::tempdir().unwrap();
    let output = pcache().current_dir(&dir).args(["check-rdb", "absent.rdb"]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stderr).starts_with("error: cannot read absent.rdb: No such file")
    );
}
