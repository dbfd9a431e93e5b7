//! Keeps the files of data that a full sync is about to replace, so that a person can still get at its writes.
//!
//! They are hard links, which cost nothing until the originals go. There is one set at a time.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use pcache_config::Config;

const DIR_NAME: &str = "diverged";
/// A rewrite needs room for a second copy of the data, and the log needs room to grow.
const FREE_COPIES: u64 = 2;

/// A failure is only logged: a replica that cannot rejoin puts more at risk than these files hold.
pub fn keep(config: &Config) {
    let target = config.dir.join(DIR_NAME);
    match link_files(config, &target) {
        Ok(0) => warning!("Dropping data that may have writes which the primary lacks; it has no files"),
        Ok(_) => warning!(
            "The old data may have writes which the primary lacks, and is kept in {}",
            target.display()
        ),
        Err(error) => warning!("Dropping data that may have writes which the primary lacks: {error}"),
    }
}

/// Returns how many files were kept.
fn link_files(config: &Config, target: &Path) -> io::Result<usize> {
    let parts = fs::read_dir(config.dir.join(&config.appenddirname)).into_iter().flatten().flatten();
    let parts = parts.map(|entry| Path::new(&config.appenddirname).join(entry.file_name()));
    let sized = |name: PathBuf| {
        let metadata = fs::metadata(config.dir.join(&name)).ok().filter(fs::Metadata::is_file)?;
        Some((name, metadata.len()))
    };
    let files: Vec<_> = parts.chain([PathBuf::from(&config.dbfilename)]).filter_map(sized).collect();
    if files.is_empty() {
        return Ok(0);
    }
    match fs::remove_dir_all(target) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let size_bytes: u64 = files.iter().map(|(_, size_bytes)| size_bytes).sum();
    let volume = rustix::fs::statvfs(&config.dir)?;
    if volume.f_bavail * volume.f_frsize < FREE_COPIES * size_bytes {
        return Err(io::Error::other(format!(
            "the volume has too little room to keep its {size_bytes} bytes"
        )));
    }
    let aof_dir = target.join(&config.appenddirname);
    fs::create_dir_all(&aof_dir)?;
    for (name, _) in &files {
        fs::hard_link(config.dir.join(name), target.join(name))?;
    }
    [&aof_dir, target, &config.dir].into_iter().try_for_each(|dir| fs::File::open(dir)?.sync_all())?;
    Ok(files.len())
}
