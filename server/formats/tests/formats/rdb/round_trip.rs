//! What is written is what is read.

use std::io::{self, Read};

use pcache_formats::rdb::{self, Checksum, Kind, ReadOptions, Version, WriteOptions, Writer};

use super::generate;
use super::transcript::{Transcript, show};

/// Gives a few bytes at a time, with interruptions, as a socket may.
struct Trickle<'a>(&'a [u8], fastrand::Rng);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.1.usize(..40).min(buffer.len()) {
            0 => Err(io::ErrorKind::Interrupted.into()),
            count => self.0.read(&mut buffer[..count]),
        }
    }
}

fn one_string(options: WriteOptions, value: &[u8]) -> Vec<u8> {
    let mut writer = Writer::file(Vec::new(), options).unwrap();
    writer.string(b"key", value).unwrap();
    writer.finish().unwrap()
}

#[test]
fn random_files_come_back_however_the_source_is_cut_up() {
    for seed in 0..40 {
        let file = generate::file(seed, 12, if seed % 4 == 0 { 300 } else { 10 });
        assert_eq!(Transcript::of(&file.bytes[..]).unwrap().lines, file.lines, "seed {seed}");
        let trickle = Trickle(&file.bytes, fastrand::Rng::with_seed(seed));
        assert_eq!(Transcript::of(trickle).unwrap().lines, file.lines, "seed {seed}");
    }
}

#[test]
fn a_huge_string_is_read_in_small_parts() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut noise = vec![0; 3 << 20];
    rng.fill(&mut noise);
    // Its compressed form is over a megabyte, which makes the writer take two passes.
    let doubled: Vec<u8> = noise[..3 << 19].chunks(24).flat_map(|chunk| chunk.repeat(2)).collect();
    for (value, shrinks) in [(noise, false), (doubled, true), (vec![7; 3 << 20], true)] {
        let file = one_string(WriteOptions::default(), &value);
        assert_eq!(file.len() < value.len(), shrinks);
        let transcript = Transcript::of(&file[..]).unwrap();
        assert_eq!(transcript.lines[1], show(&value));
        assert!(transcript.largest_part < 512 << 10);
    }
}

#[test]
fn an_element_larger_than_the_buffers_comes_back() {
    let elements = [vec![b'a'; 1_200_000], b"small".to_vec(), vec![b'b'; 300_000]];
    for compress in [false, true] {
        let mut writer = Writer::file(Vec::new(), WriteOptions { compress, ..Default::default() }).unwrap();
        writer.begin_list(b"key", elements.len()).unwrap();
        elements.iter().for_each(|element| writer.element(element).unwrap());
        let lines = Transcript::of(&writer.finish().unwrap()[..]).unwrap().lines;
        assert_eq!(lines[1..], elements.each_ref().map(|element| show(element)));
    }
}

#[test]
fn the_end_is_found_inside_a_longer_stream() {
    let file = generate::file(3, 20, 10).bytes;
    let commands = b"*1\r\n$4\r\nPING\r\n".repeat(30_000);
    let mut source = &[&file[..], &commands].concat()[..];
    let end = rdb::read(&mut source, ReadOptions::default(), &mut Transcript::default()).unwrap();
    assert_eq!(end.size_bytes, file.len() as u64);
    assert!([&end.read_ahead, source].concat() == commands);
}

#[test]
fn the_version_is_10_unless_field_ttls_are_allowed() {
    let version = |field_ttls| {
        let file = one_string(WriteOptions { field_ttls, ..Default::default() }, b"value");
        rdb::check(&file[..]).unwrap().version
    };
    assert_eq!((version(false), version(true)), (Version::Redis(10), Version::Redis(12)));
    let mut writer = Writer::file(Vec::new(), WriteOptions::default()).unwrap();
    assert!(writer.begin_hash_with_ttls(b"key", 1, 5).is_err());
}

#[test]
fn a_checksum_can_be_left_out_or_left_unverified() {
    let unsummed = one_string(WriteOptions { checksum: false, ..Default::default() }, b"value");
    assert!(unsummed.ends_with(&[0; 8]));
    assert_eq!(rdb::check(&unsummed[..]).unwrap().checksum, Checksum::Absent);

    let mut wrong = unsummed;
    *wrong.last_mut().unwrap() = 1;
    assert!(rdb::check(&wrong[..]).is_err());
    let end = rdb::read(&wrong[..], ReadOptions { verify_checksum: false }, &mut Transcript::default());
    assert_eq!(end.unwrap().checksum, Checksum::Skipped);
}

#[test]
fn a_payload_is_a_value_a_version_and_a_checksum() {
    let mut writer = Writer::payload(Vec::new(), WriteOptions::default());
    writer.string(b"ignored", b"10").unwrap();
    let mut payload = writer.finish().unwrap();
    assert_eq!(payload[..5], *b"\x00\xc0\x0a\x0a\x00");

    let mut transcript = Transcript::default();
    rdb::read_payload(&payload, &mut transcript).unwrap();
    assert_eq!(transcript.lines, ["string  in 0", "10"]);

    payload[2] ^= 1;
    let error = rdb::read_payload(&payload, &mut transcript).unwrap_err();
    assert!(matches!(error.cause, rdb::Cause::Checksum { .. }));
}

#[test]
fn a_check_counts_keys_and_ranks_the_biggest() {
    let mut writer =
        Writer::file(Vec::new(), WriteOptions { compress: false, ..Default::default() }).unwrap();
    for size in (0..30).map(|n| n * 7 % 30) {
        writer.string(format!("s{size:02}").as_bytes(), &vec![b'x'; size]).unwrap();
    }
    writer.select(3).unwrap();
    writer.expiry(1).unwrap();
    writer.begin_list(b"list", 50).unwrap();
    (0..50).for_each(|_| writer.element(b"item").unwrap());
    let summary = rdb::check(&writer.finish().unwrap()[..]).unwrap();

    assert_eq!(summary.keys(), 31);
    assert_eq!((summary.databases[&0].expiring, summary.databases[&3].expiring), (0, 1));
    assert_eq!(Vec::from_iter(summary.keys_by_kind), [(Kind::String, 30), (Kind::List, 1)]);
    let lengths: Vec<_> = summary.biggest_keys.iter().map(|key| key.length).collect();
    assert_eq!(lengths, [50, 29, 28, 27, 26, 25, 24, 23, 22, 21]);
    assert_eq!(summary.biggest_keys[0].size_bytes, 1 + 5 + 1 + 50 * 5);
}
