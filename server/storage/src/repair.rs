//! Examines and mends the AOF of a stopped server. Every change first keeps what it removes, in a file
//! beside the one it changes.

use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use pcache_formats::aof::{self, Problem, Record, Summary};
use pcache_formats::manifest::{self, Manifest};

use crate::disk::{
    Cursor, Disk, DiskFile, is_full, read_range, replace_file, split, unused_name, write_file,
};
use crate::os_disk::OsDisk;

const COPY_BYTES: usize = 1 << 20;

/// A single file, or the parts that a manifest lists.
pub struct Aof {
    disk: OsDisk,
    files: Vec<(String, u64)>,
    has_base: bool,
}

pub struct Examined {
    pub name: String,
    pub size_bytes: u64,
    pub summary: Summary,
    /// Where the first annotation after the time that was asked about lies.
    later_from: Option<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Change {
    pub file: String,
    pub offset: u64,
    pub removed_bytes: u64,
    /// Holds the removed tail, or for an undone flush the whole original.
    pub kept_in: String,
}

impl Aof {
    /// `path` is a manifest, a directory with one manifest in it, or a single file. With `for_repair`,
    /// servers are locked out, and one that is running is an error.
    pub fn open(path: &Path, for_repair: bool) -> io::Result<Self> {
        let (dir, name) = locate(path)?;
        let disk = match manifests_in(&dir)?[..] {
            _ if !for_repair => OsDisk::unlocked(&dir),
            [] => OsDisk::locking(&dir, &dir)?,
            _ => OsDisk::locking(&dir, &dir.join(".."))?,
        };
        let start = read_range(&disk.open(&name)?, 0, manifest::MAX_BYTES + 1)?;
        let (names, has_base) = match Manifest::parse(&start) {
            Ok(manifest) => {
                (manifest.parts().map(|part| part.name.clone()).collect(), manifest.base.is_some())
            }
            Err(error) if name.ends_with(".manifest") => {
                return Err(refusal(format!("{name} is damaged: {error}")));
            }
            Err(_) => (vec![name], false),
        };
        let sized = |name: String| Ok((name.clone(), disk.open(&name)?.stat()?.size_bytes));
        let files = names.into_iter().map(sized).collect::<io::Result<_>>()?;
        Ok(Self { disk, files, has_base })
    }

    pub fn size_bytes(&self) -> u64 {
        self.files.iter().map(|(_, size_bytes)| size_bytes).sum()
    }

    /// Reads every file, telling `progress` of each piece. `until` prepares for [`Self::truncate_to`].
    pub fn examine(&self, until: Option<i64>, mut progress: impl FnMut(u64)) -> io::Result<Vec<Examined>> {
        let mut examined = Vec::new();
        for (name, size_bytes) in self.files.iter().cloned() {
            if size_bytes == 0 && name.ends_with(".rdb") {
                return Err(refusal(format!("{name} is damaged: it is empty")));
            }
            let file = self.disk.open(&name)?;
            let source = Watched(Cursor { file: &file, offset: 0 }.take(size_bytes), &mut progress);
            let mut later_from = None;
            let summary = aof::check_with(source, |record| {
                if let Record::Timestamp { offset, seconds } = record
                    && until.is_some_and(|until| seconds > until)
                {
                    later_from.get_or_insert(offset);
                }
            })?;
            examined.push(Examined { name, size_bytes, summary, later_from });
        }
        Ok(examined)
    }

    /// Cuts the log at its first problem.
    pub fn fix(&self, examined: &[Examined], unix_seconds: i64) -> io::Result<Vec<Change>> {
        let Some(index) = examined.iter().position(|file| file.summary.problem.is_some()) else {
            return Ok(Vec::new());
        };
        let Examined { name, summary, .. } = &examined[index];
        let is_rdb = summary.preamble.is_none() && name.ends_with(".rdb");
        if is_rdb || matches!(summary.problem, Some(Problem::Preamble(_))) {
            return Err(refusal(format!(
                "the RDB in {name} is damaged, and cannot be cut: restore a backup"
            )));
        }
        if let ([_], Some(Problem::Commands(damage))) = (examined, &summary.problem)
            && damage.offset == 0
            && !damage.is_torn_tail()
        {
            return Err(refusal(format!("{name} does not begin like an AOF or a manifest")));
        }
        self.cut_from(index, summary.intact_bytes, unix_seconds)
    }

    /// Cuts off what was written after the second `until`, which `examine` must have been given.
    pub fn truncate_to(
        &self,
        examined: &[Examined],
        until: i64,
        unix_seconds: i64,
    ) -> io::Result<Vec<Change>> {
        if let Some(began) = self.base_time(examined).filter(|&began| began > until) {
            return Err(refusal(format!("the AOF was rewritten at {began} and holds nothing earlier")));
        }
        for (index, file) in examined.iter().enumerate() {
            if let Some(offset) = file.later_from {
                return self.cut_from(index, offset, unix_seconds);
            }
            file.require_sound()?;
        }
        if examined.iter().all(|file| file.summary.timestamps.is_none()) {
            return Err(refusal("the AOF has no timestamps; they need aof-timestamp-enabled yes".to_owned()));
        }
        Ok(Vec::new())
    }

    /// Removes the last FLUSHALL or FLUSHDB, and nothing else.
    pub fn undo_flush(&self, examined: &[Examined], unix_seconds: i64) -> io::Result<Change> {
        examined.iter().try_for_each(Examined::require_sound)?;
        let last = examined.iter().rev().find_map(|file| Some((&file.name, file.summary.last_flush?)));
        let Some((name, flush)) = last else {
            return Err(refusal("the AOF has no FLUSHALL or FLUSHDB since its last rewrite".to_owned()));
        };
        let original = self.disk.open(name)?;
        let from = |offset| Cursor { file: &original, offset };
        let kept_in = keep(&self.disk, name, "original", unix_seconds, from(0))?;
        // The data will differ from its replicas' at the same position, so nobody may resume from it.
        let mut note = Vec::new();
        if examined.iter().any(|file| file.summary.has_positions) {
            aof::push_position(&mut note, "edited");
        }
        let without =
            from(0).take(flush.offset).chain(&note[..]).chain(from(flush.offset + flush.size_bytes));
        replace_file(&self.disk, name, |out| copy(without, out))?;
        self.disk.sync_dir("")?;
        Ok(Change { file: name.clone(), offset: flush.offset, removed_bytes: flush.size_bytes, kept_in })
    }

    /// The moment that the base shows, if it says.
    fn base_time(&self, examined: &[Examined]) -> Option<i64> {
        let summary = &examined.first()?.summary;
        match &summary.preamble {
            Some(rdb) => rdb.aux.iter().find(|(name, _)| name == "ctime")?.1.parse().ok(),
            None => summary.timestamps.filter(|_| self.has_base).map(|(first, _)| first),
        }
    }

    /// Later parts are emptied, last first, so that an interrupted repair leaves no hole in the log.
    fn cut_from(&self, first: usize, first_offset: u64, unix_seconds: i64) -> io::Result<Vec<Change>> {
        let mut changes = Vec::new();
        for (index, (name, size_bytes)) in self.files.iter().enumerate().skip(first).rev() {
            let offset = if index == first { first_offset } else { 0 };
            if offset < *size_bytes {
                let kept_in = cut(&self.disk, name, offset, unix_seconds)?;
                changes.insert(
                    0,
                    Change { file: name.clone(), offset, removed_bytes: size_bytes - offset, kept_in },
                );
            }
        }
        Ok(changes)
    }
}

impl Examined {
    fn require_sound(&self) -> io::Result<()> {
        let Some(problem) = &self.summary.problem else { return Ok(()) };
        Err(refusal(format!("{} is damaged {problem}; use --fix first", self.name)))
    }
}

/// Shortens a file to `size_bytes`, and returns the path of the file that keeps the rest.
fn cut(disk: &impl Disk, path: &str, size_bytes: u64, unix_seconds: i64) -> io::Result<String> {
    let file = disk.open_for_writing(path)?;
    let kept = keep(disk, path, "cut", unix_seconds, Cursor { file: &file, offset: size_bytes })?;
    shorten(&file, size_bytes).map(|()| kept)
}

fn shorten(file: &impl DiskFile, size_bytes: u64) -> io::Result<()> {
    file.truncate(size_bytes).and_then(|()| file.sync())
}

/// [`cut`] for a tail that holds no whole command, and says what became of it. A full disk must not stop a start.
pub(crate) fn cut_torn_tail(
    disk: &impl Disk,
    path: &str,
    size_bytes: u64,
    unix_seconds: i64,
) -> io::Result<String> {
    match cut(disk, path, size_bytes, unix_seconds) {
        Err(error) if is_full(&error) => {
            let file = disk.open_for_writing(path)?;
            let dropped_bytes = file.stat()?.size_bytes - size_bytes;
            shorten(&file, size_bytes)?;
            Ok(format!("({dropped_bytes} bytes) is dropped, since there is no room to keep it"))
        }
        kept => Ok(format!("is kept in {}", kept?)),
    }
}

fn keep(
    disk: &impl Disk,
    path: &str,
    label: &str,
    unix_seconds: i64,
    bytes: impl Read,
) -> io::Result<String> {
    let kept = unused_name(disk, path, label, unix_seconds)?;
    write_file(disk, &kept, |out| copy(bytes, out))?;
    disk.sync_dir(split(path).0)?;
    Ok(kept)
}

fn copy(from: impl Read, to: &mut impl io::Write) -> io::Result<()> {
    io::copy(&mut io::BufReader::with_capacity(COPY_BYTES, from), to).map(drop)
}

fn locate(path: &Path) -> io::Result<(PathBuf, String)> {
    if path.is_dir() {
        return match <[String; 1]>::try_from(manifests_in(path)?) {
            Ok([name]) => Ok((path.to_owned(), name)),
            Err(found) => {
                Err(refusal(format!("{} holds {} manifests; name a file", path.display(), found.len())))
            }
        };
    }
    let name = path.file_name().and_then(|name| name.to_str());
    let name = name.ok_or_else(|| refusal(format!("{} is not a UTF-8 file name", path.display())))?;
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    Ok((dir.to_owned(), name.to_owned()))
}

fn manifests_in(dir: &Path) -> io::Result<Vec<String>> {
    let mut names = OsDisk::unlocked(dir).list("")?;
    names.retain(|name| name.ends_with(".manifest") && !name.starts_with("temp-"));
    Ok(names)
}

fn refusal(message: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, message)
}

struct Watched<R, F>(R, F);

impl<R: Read, F: FnMut(u64)> Read for Watched<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1(read as u64))
    }
}
