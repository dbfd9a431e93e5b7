//! Damaged files are refused, with the place and the cause.

use pcache_formats::rdb::{self, Cause};

use super::generate;

fn complaint(file: &[u8]) -> String {
    rdb::check(file).unwrap_err().to_string()
}

#[test]
fn every_truncation_is_reported_at_the_end_of_the_data() {
    for seed in 0..4 {
        let file = generate::file(seed, 6, 4).bytes;
        for length in 9..file.len() {
            let error = rdb::check(&file[..length]).unwrap_err();
            assert!(matches!(error.cause, Cause::Truncated), "seed {seed}, length {length}: {error}");
            assert_eq!(error.offset, length as u64);
        }
    }
}

#[test]
fn every_changed_byte_is_noticed() {
    for seed in 0..4 {
        let mut file = generate::file(seed, 6, 4).bytes;
        let mut rng = fastrand::Rng::with_seed(seed);
        for at in 9..file.len() {
            let change = rng.u8(1..);
            file[at] ^= change;
            // An end opcode in front of eight zeros is a sound, shorter file.
            let whole = rdb::check(&file[..]).is_ok_and(|summary| summary.size_bytes == file.len() as u64);
            assert!(!whole, "seed {seed}, offset {at}");
            file[at] ^= change;
        }
    }
}

#[test]
fn the_message_names_the_offset_the_key_and_the_cause() {
    assert_eq!(complaint(b"*1\r\n$4\r\nPING\r\n"), "at offset 0: not an RDB file");
    assert_eq!(
        complaint(b"REDIS0010\x00\x03k\ny\x05ab"),
        r#"at offset 17, key "k\ny": the data ends too early"#
    );
    assert_eq!(complaint(b"REDIS0010\x08\x01k"), r#"at offset 12, key "k": unknown value type or opcode 8"#);
    assert!(complaint(b"REDIS0015\xff").contains("RDB 15 is not supported"));
    assert!(complaint(b"REDIS0000\xff").contains("RDB 0 is not supported"));
    assert!(complaint(b"VALKEY081\xff").contains("Valkey RDB 81 is not supported"));
    assert!(complaint(b"VCS\x01\x01\x00\x01\x04\x22").contains("whole-file compression"));
    assert!(complaint(b"REDIS0003\x03\x01k\x01\x01m\xfd\xff").contains("a score is not a number"));
}

#[test]
fn lengths_of_exabytes_are_only_a_truncation() {
    const HUGE: &[u8] = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    let bodies: [&[&[u8]]; 5] = [
        &[b"\x00", HUGE],
        &[b"\x00\x01k", HUGE, b"abc"],
        &[b"\x01\x01k", HUGE, b"\x01a"],
        &[b"\x00\x01k\xc3", HUGE, HUGE, b"\x00a"],
        &[b"\x02\x01k\x01\xc3", HUGE, HUGE, b"\x00a"],
    ];
    for body in bodies {
        assert!(complaint(&[b"REDIS0010", &body.concat()[..]].concat()).ends_with("ends too early"));
    }
    let short = [b"REDIS0010\x02\x01k\x01\xc3\x02", HUGE, b"\x00a\xff"].concat();
    assert!(complaint(&short).ends_with("shorter than it says"));
}
