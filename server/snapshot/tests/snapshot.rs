//! Saving and loading a keyspace. The server's tests compare the same bytes with Redis and Valkey.

use std::io;

use pcache_formats::aof;
use pcache_formats::rdb::{self, Cause, WriteOptions, Writer};
use pcache_keyspace::{AccessClock, Keyspace, Kind, Limits, List, Meta, Tracking, Type};
use pcache_snapshot::{
    Extras, Format, LoadOptions, Loaded, SaveOptions, digest, load, restore, save, save_and_discard,
};

const NOW_MS: i64 = 1_000_000_000;
const RDB: Format = Format::Rdb { compress: true, checksum: true, access: None };

fn set(keyspace: &mut Keyspace, db: usize, key: &str, value: &[u8], meta: Meta) {
    let db = &mut keyspace.dbs[db];
    db.insert_packed(db.hash(key.as_bytes()), key.as_bytes(), Kind::String, value, meta);
}

fn saved(keyspace: &Keyspace, format: Format, extras: &Extras) -> Vec<u8> {
    let mut bytes = Vec::new();
    save(keyspace, &mut bytes, &SaveOptions { format, now_ms: NOW_MS, extras }).unwrap();
    bytes
}

fn options(file: &[u8]) -> LoadOptions {
    LoadOptions {
        now_ms: NOW_MS,
        keep_expired: false,
        verify_checksum: true,
        tracking: Tracking::Recency,
        limits: Limits::default(),
        source_bytes: file.len() as u64,
    }
}

fn load_with(file: &[u8], options: LoadOptions) -> Result<(Keyspace, Loaded), rdb::Error> {
    let mut keyspace = Keyspace::new(4);
    load(file, &mut keyspace, &options, |_| Ok(())).map(|loaded| (keyspace, loaded))
}

fn file(write: impl FnOnce(&mut Writer<Vec<u8>>) -> io::Result<()>) -> Vec<u8> {
    let mut writer = Writer::file(Vec::new(), WriteOptions::default()).unwrap();
    write(&mut writer).unwrap();
    writer.finish().unwrap()
}

fn loaded(file: &[u8]) -> Result<(Keyspace, Loaded), rdb::Error> {
    load_with(file, options(file))
}

/// Many slabs of small keys in one database, and several megabytes of long values in another.
fn large_keyspace() -> Keyspace {
    let mut keyspace = Keyspace::new(4);
    (0..12_000).for_each(|n| set(&mut keyspace, 0, &format!("{n:090}"), b"value", Meta::default()));
    (0..40).for_each(|n| set(&mut keyspace, 2, &format!("long{n:02}"), &[n + 1; 100_000], Meta::default()));
    keyspace
}

#[test]
fn a_child_writes_the_same_bytes_while_it_gives_pages_back() {
    let (mut keyspace, extras) = (large_keyspace(), Extras::default());
    let (expected, before) = (saved(&keyspace, RDB, &extras), digest(&keyspace));
    let slabs = keyspace.dbs[0].slab_count();
    let (mut bytes, mut reports) = (Vec::new(), Vec::new());
    let options = SaveOptions { format: RDB, now_ms: NOW_MS, extras: &extras };
    save_and_discard(&mut keyspace, &mut bytes, &options, |progress| {
        reports.push((progress.database, progress.discarded_slabs, progress.keys));
        Ok(())
    })
    .unwrap();

    assert!(bytes == expected);
    assert_eq!(digest(&loaded(&bytes).unwrap().0), before);
    assert!(reports.is_sorted());
    assert!(reports.iter().any(|&(db, discarded, keys)| db == 0 && discarded > 0 && keys < 12_000));
    assert!(reports.contains(&(0, slabs, 12_000)));
    assert!(reports.contains(&(2, 0, 12_011)), "long values are reported by the megabyte");
    assert_eq!(reports.last(), Some(&(2, 1, 12_040)));
    assert!(keyspace.dbs[0].entries().all(|entry| entry.key().is_empty()), "the slabs read as zeros");
}

#[test]
fn a_child_gives_back_a_long_value_once_it_is_written() {
    let (mut keyspace, extras) = (large_keyspace(), Extras::default());
    let options = SaveOptions { format: RDB, now_ms: NOW_MS, extras: &extras };
    let stop = |progress: pcache_snapshot::Progress| match progress.database {
        2 => Err(io::Error::other("stop")),
        _ => Ok(()),
    };
    assert_eq!(save_and_discard(&mut keyspace, io::sink(), &options, stop).unwrap_err().to_string(), "stop");
    let lengths = keyspace.dbs[2].entries().map(|entry| <Vec<u8>>::view(entry.value()).len());
    assert_eq!(Vec::from_iter(lengths), [vec![0; 11], vec![100_000; 29]].concat());
}

#[test]
fn a_child_writes_a_huge_hash_or_set_in_pieces() -> io::Result<()> {
    const ELEMENTS: usize = 3000;
    let element = |number: usize| format!("{number:0500}").into_bytes();
    let plain = WriteOptions { compress: false, checksum: true, field_ttls: true };
    let mut writer = Writer::file(Vec::new(), plain)?;
    writer.expiry(NOW_MS + 5).and(writer.begin_set(b"set", ELEMENTS))?;
    (0..ELEMENTS).try_for_each(|n| writer.element(&element(n)))?;
    writer.string(b"between", b"v")?;
    writer.begin_hash_with_ttls(b"hash", ELEMENTS, NOW_MS)?;
    (0..ELEMENTS)
        .try_for_each(|n| writer.hash_field(&element(n), b"v", (n % 3 == 1).then_some(NOW_MS + n as i64)))?;
    let (mut keyspace, extras) = (loaded(&writer.finish()?).unwrap().0, Extras::default());

    let expected = saved(&keyspace, RDB, &extras);
    let (mut bytes, mut reports) = (Vec::new(), 0);
    save_and_discard(
        &mut keyspace,
        &mut bytes,
        &SaveOptions { format: RDB, now_ms: NOW_MS, extras: &extras },
        |_| {
            reports += 1;
            Ok(())
        },
    )?;
    assert!(bytes == expected);
    assert!(reports > 20, "{reports} reports");
    Ok(())
}

#[test]
fn a_load_reports_its_progress_and_can_be_stopped() {
    let file = saved(
        &large_keyspace(),
        Format::Rdb { compress: false, checksum: true, access: None },
        &Extras::default(),
    );
    let mut offsets = vec![0];
    let outcome = load(&file[..], &mut Keyspace::new(4), &options(&file), |offset| {
        offsets.push(offset);
        if offset < 3 << 20 { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
    });
    assert!(matches!(outcome.unwrap_err().cause, Cause::Io(_)));
    assert!(offsets.windows(2).all(|pair| pair[1] - pair[0] <= 128 << 10));
}

#[test]
fn expired_keys_are_saved_in_an_rdb_and_loaded_only_on_request() {
    let mut keyspace = Keyspace::new(4);
    for (key, at_ms) in [("past", NOW_MS - 1), ("now", NOW_MS)] {
        set(&mut keyspace, 0, key, b"v", Meta { expires_at: Some(at_ms), ..Meta::default() });
    }
    let file = saved(&keyspace, RDB, &Extras::default());
    let (fresh, report) = loaded(&file).unwrap();
    assert_eq!((report.keys, report.expired_keys), (1, 1));
    assert_eq!(fresh.dbs[0].get(b"now").unwrap().expires_at(), Some(NOW_MS));
    let (all, _) = load_with(&file, LoadOptions { keep_expired: true, ..options(&file) }).unwrap();
    assert_eq!(digest(&all), digest(&keyspace));
}

#[test]
fn commands_hold_at_most_64_elements_and_no_expired_key() {
    let source = file(|writer| {
        writer.expiry(NOW_MS - 1)?;
        writer.string(b"past", b"v")?;
        writer.select(3)?;
        writer.expiry(NOW_MS + 1)?;
        writer.begin_list(b"list", 130)?;
        (0..130).try_for_each(|_| writer.element(b"item"))
    });
    let (keyspace, _) = load_with(&source, LoadOptions { keep_expired: true, ..options(&source) }).unwrap();
    let extras = Extras { function_libraries: vec![b"code".into()], ..Extras::default() };
    let mut shapes = Vec::new();
    let summary = aof::check_with(&saved(&keyspace, Format::Commands, &extras)[..], |record| {
        if let aof::Record::Command(command) = record {
            shapes.push(format!("{} {}", command.args[0].escape_ascii(), command.args.len() - 2));
        }
    });
    assert!(summary.unwrap().problem.is_none());
    assert_eq!(
        shapes,
        ["FUNCTION 1", "SELECT 0", "SELECT 0", "RPUSH 64", "RPUSH 64", "RPUSH 2", "PEXPIREAT 1"]
    );
}

#[test]
fn aux_fields_and_libraries_travel_both_ways() {
    let extras =
        Extras { aux: vec![(b"repl-offset".into(), b"77".into())], function_libraries: vec![b"code".into()] };
    assert_eq!(loaded(&saved(&Keyspace::new(1), RDB, &extras)).unwrap().1.extras, extras);
}

#[test]
fn idle_time_and_frequency_survive() {
    for tracking in [Tracking::Recency, Tracking::Frequency { log_factor: 10, decay_minutes: 1 }] {
        let mut keyspace = Keyspace::new(1);
        let access = AccessClock::new(tracking, NOW_MS).restored(Some(600), Some(42));
        set(&mut keyspace, 0, "key", b"v", Meta { access, expires_at: None });
        let format = Format::Rdb { compress: true, checksum: true, access: Some(tracking) };
        let file = saved(&keyspace, format, &Extras::default());
        let (keyspace, _) = load_with(&file, LoadOptions { tracking, ..options(&file) }).unwrap();
        assert_eq!(keyspace.dbs[0].get(b"key").unwrap().access(), access);
    }
}

#[test]
fn a_size_hint_is_believed_only_as_far_as_the_source_could_hold() {
    let hinted = file(|writer| writer.database_size(100_000, 0));
    let index_bytes = |source_bytes| {
        load_with(&hinted, LoadOptions { source_bytes, ..options(&hinted) }).unwrap().0.dbs[0].index_bytes()
    };
    assert!(index_bytes(hinted.len() as u64) < 1000);
    assert!((600_000..2_000_000).contains(&index_bytes(1 << 30)));
}

#[test]
fn a_repeated_key_or_member_is_refused_by_name() {
    for (first, second) in [(1, 1), (1, 9000), (9000, 1), (9000, 9000)] {
        let source = file(|writer| {
            writer.string(b"twice", &vec![0; first])?;
            writer.string(b"twice", &vec![0; second])?;
            (0..100).try_for_each(|n| writer.string(&[n], b"v"))
        });
        let error = loaded(&source).err().unwrap().to_string();
        assert!(error.ends_with(r#"key "twice": the key appears twice"#), "{error}");
    }
    let source =
        file(|writer| writer.begin_set(b"set", 2).and(writer.element(b"a")).and(writer.element(b"a")));
    assert!(
        loaded(&source).err().unwrap().to_string().ends_with(r#"key "set": a member or field appears twice"#)
    );
}

#[test]
fn an_empty_collection_is_left_out_of_a_load_and_refused_in_a_payload() {
    let source = file(|writer| {
        writer.begin_list(b"empty", 0).and(writer.begin_list(b"one", 1)).and(writer.element(b"a"))
    });
    let (keyspace, _) = loaded(&source).unwrap();
    assert_eq!(
        (keyspace.key_count(), keyspace.dbs[0].get(b"one").unwrap().view::<List>().unwrap().len()),
        (1, 1)
    );

    let mut writer = Writer::payload(Vec::new(), WriteOptions::default());
    writer.begin_hash(b"", 0).unwrap();
    assert!(restore(&writer.finish().unwrap(), Limits::default()).is_err());
}

#[test]
fn newer_streams_keep_released_entries_and_warn_about_producers() {
    let (keyspace, report) = loaded(include_bytes!("../../fuzzing/seeds/rdb/new-encodings.rdb")).unwrap();
    let stream = keyspace.dbs[0].get(b"s").unwrap().view::<Box<pcache_keyspace::stream::Stream>>().unwrap();
    let pending = stream.groups[&b"g"[..]].pending().values().map(|entry| (entry.owner(), entry.deliveries));
    assert_eq!(Vec::from_iter(pending), [(&b""[..], 2)]);
    assert!(report.warnings[0].contains("1 idempotent stream producers"));
}
