//! Public files written by many versions of Redis and Valkey. They are not part of the repository.

use std::fs;
use std::path::{Path, PathBuf};

use pcache_formats::rdb;

use super::transcript::Transcript;

fn samples() -> Option<PathBuf> {
    let beside_checkout = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/samples");
    let folder = std::env::var_os("PCACHE_SAMPLES").map_or_else(beside_checkout, PathBuf::from);
    if !folder.is_dir() {
        eprintln!("skipped: set PCACHE_SAMPLES to a folder of sample files");
    }
    folder.is_dir().then_some(folder)
}

fn children(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn every_sample_is_sound_and_only_module_data_is_unsupported() {
    let Some(folder) = samples() else { return };
    let files = children(&folder).into_iter().flat_map(|source| children(&source));
    let files: Vec<_> = files.filter(|path| path.extension().is_some_and(|end| end == "rdb")).collect();
    assert!(!files.is_empty());
    for path in files {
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
    let Some(folder) = samples() else { return };
    for (name, line) in [
        ("redis-rdb-tools/redis_40_with_module.rdb", "module ReJSON-RL"),
        ("librdb/module_aux_empty.rdb", "module graphdata"),
        ("librdb-pr93/stream_v13_idmp.rdb", "2 producers"),
    ] {
        let lines = Transcript::of(fs::File::open(folder.join(name)).unwrap()).unwrap().lines;
        assert!(lines.iter().any(|found| found == line), "{name}: {lines:?}");
    }
}
