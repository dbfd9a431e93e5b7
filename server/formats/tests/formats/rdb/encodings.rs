//! Encodings that no server at hand writes, spelled out byte by byte.

use pcache_formats::rdb;

use super::transcript::Transcript;

fn file(header: &str, body: &[&[u8]]) -> Vec<u8> {
    [header.as_bytes(), &body.concat(), b"\xff\0\0\0\0\0\0\0\0"].concat()
}

fn lines(header: &str, body: &[&[u8]]) -> Vec<String> {
    Transcript::of(&file(header, body)[..]).unwrap().lines
}

#[test]
fn expiry_in_seconds_and_scores_as_text() {
    let body: &[u8] = b"\xfd\x02\0\0\0\x03\x01z\x03\x01a\x041e-2\x01b\xfe\x01c\xff";
    assert_eq!(lines("REDIS0001", &[body]), ["zset z in 0 expires 2000", "a=0.01", "b=inf", "c=-inf"]);
}

#[test]
fn a_zipmap_with_padding_and_a_long_length() {
    let body: &[u8] = b"\x09\x01h\x14\x02\x01a\x01\x02xPP\x01b\xfe\x03\0\0\0\x00yyy\xff";
    assert_eq!(lines("REDIS0002", &[body]), ["hash h in 0", "a=x", "b=yyy"]);
}

#[test]
fn a_ziplist_with_every_integer_width() {
    let items: &[u8] = b"\x00\xf1\x02\xfd\x02\xfe\x80\x03\xc0\x00\x80\x04\xf0\x00\x00\x80\
                         \x05\xd0\x00\x00\x00\x80\x06\xe0\xfe\xff\xff\xff\xff\xff\xff\xff\xff";
    let found = lines("REDIS0006", &[b"\x0a\x01l\x2b\x2b\0\0\0\x20\0\0\0\x07\0", items]);
    assert_eq!(found[1..], ["0", "12", "-128", "-32768", "-8388608", "-2147483648", "-2"]);
}

#[test]
fn the_magic_decides_what_type_22_means() {
    let expected = ["hash h in 0", "a=x expires 9", "b=y"];
    assert_eq!(lines("REDIS0012", &[b"\x16\x01h\x02\x09\x01a\x01x\x00\x01b\x01y"]), expected);
    let valkey: &[&[u8]] = &[b"\x16\x01h\x02\x01a\x01x", &9i64.to_le_bytes(), b"\x01b\x01y", &[0xff; 8]];
    assert_eq!(lines("VALKEY080", valkey), expected);
    assert!(rdb::check(&file("VALKEY080", &[b"\x18\x01h"])[..]).unwrap_err().to_string().contains("type"));
}

#[test]
fn a_stream_with_a_released_entry_and_a_producer() {
    let id = (5u128 << 64 | 1).to_be_bytes();
    let body: &[&[u8]] = &[
        b"\x1b\x01s\x00\x00\x05\x01\x00\x00\x05\x01\x01",
        b"\x01\x01g\x05\x01\x01\x01",
        &id,
        b"\0\0\0\0\0\0\0\0\x02",
        b"\x00\x01",
        &id,
        b"\x0a\x0a\x01\x01p\x01\x01i\x05\x01\x01\x00",
    ];
    assert_eq!(lines("REDIS0014", body)[4..], ["released 5-1", "1 producers"]);
}

#[test]
fn arrays_and_key_metadata_are_stepped_over_and_reported() {
    let after: &[u8] = b"\x00\x05after\x01v";
    let array: &[&[u8]] = &[b"\x1c\x01a\x02\x01\x07\x00\x00\x02hi\x09\x01", &[0; 8], after];
    let summary = rdb::check(&file("REDIS0014", array)[..]).unwrap();
    assert_eq!((summary.keys(), summary.unsupported.as_deref()), (2, Some(r#"an array in key "a""#)));

    let metadata: &[&[u8]] = &[b"\xf3\x01name\x02\x05\x05\x02xy\x00", b"\x00\x01k\x01v", after];
    let summary = rdb::check(&file("REDIS0013", metadata)[..]).unwrap();
    assert_eq!(summary.unsupported.as_deref(), Some(r#"module data (key metadata) in key "k""#));
}
