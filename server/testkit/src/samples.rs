//! Public RDB and AOF files from many versions of Redis and Valkey, a folder for each source.

use std::fs;
use std::path::{Path, PathBuf};

/// The files with this extension. They are not part of the repository, so there may be none.
pub fn samples(extension: &str) -> Vec<PathBuf> {
    let beside_checkout = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/samples");
    let folder = std::env::var_os("PCACHE_SAMPLES").map_or_else(beside_checkout, PathBuf::from);
    if !folder.is_dir() {
        eprintln!("skipped: set PCACHE_SAMPLES to a folder of sample files");
        return Vec::new();
    }
    let children = |folder| fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = children(folder).flat_map(children).collect();
    files.retain(|path| path.extension().is_some_and(|found| found == extension));
    assert!(!files.is_empty());
    files
}
