//! Public files written by many versions of Redis and Valkey. They are not part of the repository.

use std::fs;

use pcache_formats::rdb;
use pcache_testkit::samples;

use super::transcript::Transcript;

#[test]
fn every_sample_is_sound_and_only_module_data_is_unsupported() {
    for path in samples("rdb") {
        let name = path.file_name().unwrap().to_str().unwrap();
        let bytes = fs::read(&path).unwrap();
        let summary = rdb::check(&bytes[..]).unwrap_or_else(|error| panic!("{name}: {error}"));
        let trailing = if name == "redis_40_with_module.rdb" { 40 } else { 0 };
        assert_eq!(summary.size_bytes + trailing, bytes.len() as u64, "{name}");
        let needs_module = name.contains("module") || name == "misc_with_stream.rdb";
        assert_eq!(summary.unsupported.is_some(), needs_module, "{name}");
    }
}

#[test]
fn module_names_and_producers_are_decoded() {
    let files = samples("rdb");
    if files.is_empty() {
        return;
    }
    for (name, line) in [
        ("redis-rdb-tools/redis_40_with_module.rdb", "module ReJSON-RL"),
        ("librdb/module_aux_empty.rdb", "module graphdata"),
        ("librdb-pr93/stream_v13_idmp.rdb", "2 producers"),
    ] {
        let path = files.iter().find(|path| path.ends_with(name)).unwrap();
        let lines = Transcript::of(fs::File::open(path).unwrap()).unwrap().lines;
        assert!(lines.iter().any(|found| found == line), "{name}: {lines:?}");
    }
}
