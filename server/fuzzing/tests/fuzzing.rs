//! Runs each parser on its fuzzing seeds, with false lengths at every offset and with seeded damage.

use std::path::Path;
use std::{fs, panic};

use fastrand::Rng;
use pcache_formats::rdb::{WriteOptions, Writer};

/// From 64 MiB up, in each way that RDB, its packed values and text spell a length.
const BINARY_CLAIMS: &[&[u8]] = &[
    b"\x80\x04\0\0\0",
    b"\x81\0\0\x01\0\0\0\0\0",
    b"\x81\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\xf0\0\0\0\x04",
];
const TEXT_CLAIMS: &[&[u8]] = &[b"67108864", b"2147483647", b"9223372036854775807", b"99999999999999999999"];

const DAMAGED_COPIES: u64 = 500;

fn exercise(name: &str, parse: fn(&[u8]) -> bool, claims: &[&[u8]]) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name);
    let paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    let survive = |input: Vec<u8>| {
        panic::catch_unwind(|| parse(&input)).unwrap_or_else(|_| panic!("input: {}", input.escape_ascii()))
    };
    for path in paths {
        let sound = fs::read(&path).unwrap();
        assert!(parse(&sound), "{} is refused", path.display());
        for at in 0..sound.len() {
            claims.iter().for_each(|claim| _ = survive([&sound[..at], claim, &sound[at + 1..]].concat()));
        }
        (0..DAMAGED_COPIES).for_each(|seed| _ = survive(damaged(&sound, &mut Rng::with_seed(seed))));
    }
}

fn damaged(sound: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..bytes.len());
        let run = at..bytes.len().min(at + rng.usize(1..20));
        match rng.u8(..5) {
            0 => bytes[at] = rng.u8(..),
            1 => bytes[at] ^= 1 << rng.u8(..8),
            2 => bytes[run].fill(rng.choice([0, 0xff]).unwrap()),
            3 => _ = bytes.splice(at..at, bytes[run].to_vec()),
            _ => bytes.truncate(at + 1),
        }
    }
    bytes
}

#[test]
fn resp() {
    exercise("resp", pcache_fuzzing::resp, TEXT_CLAIMS);
}

#[test]
fn rdb() {
    exercise("rdb", pcache_fuzzing::rdb, BINARY_CLAIMS);
}

#[test]
fn aof() {
    exercise("aof", pcache_fuzzing::aof, TEXT_CLAIMS);
}

#[test]
fn manifest() {
    exercise("manifest", pcache_fuzzing::manifest, TEXT_CLAIMS);
}

#[test]
fn config() {
    exercise("config", pcache_fuzzing::config, TEXT_CLAIMS);
}

#[test]
#[should_panic(expected = "made the parser allocate")]
fn a_parser_that_believes_a_length_is_caught() {
    pcache_fuzzing::within_budget(&[0; 1000], |_| {
        std::hint::black_box(Vec::<u8>::with_capacity(64 << 20)).is_empty()
    });
}

/// The target checks, loads and saves twice each, so one allocation a key in any of them would show.
#[test]
fn small_keys_cost_no_allocation_each() -> std::io::Result<()> {
    const KEYS_PER_TYPE: usize = 1000;
    let mut writer = Writer::file(Vec::new(), WriteOptions::default())?;
    writer.database_size(5 * KEYS_PER_TYPE as u64, 0)?;
    for number in 0..KEYS_PER_TYPE {
        let key = |kind| format!("{kind}:{number}").into_bytes();
        writer.string(&key("string"), &[b'x'; 100])?;
        writer.begin_list(&key("list"), 1).and(writer.element(b"item"))?;
        writer.begin_set(&key("set"), 1).and(writer.element(b"member"))?;
        writer.begin_hash(&key("hash"), 1).and(writer.hash_field(b"name", b"value", None))?;
        writer.begin_sorted_set(&key("zset"), 1).and(writer.scored_member(b"member", 1.5))?;
    }
    let file = writer.finish()?;
    let count = pcache_fuzzing::allocations(|| assert!(pcache_fuzzing::rdb(&file)));
    assert!(count < KEYS_PER_TYPE, "{count} allocations");
    Ok(())
}
