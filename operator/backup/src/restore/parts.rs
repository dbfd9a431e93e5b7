//! The data being restored, as a local AOF: a base and increments, each parsed as it arrives, which can be
//! cut at any place. A snapshot is simply a base. Files get our own names, never ones read from a store.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use jiff::Timestamp;
use pcache_formats::aof::{Damage, Record};
use pcache_formats::manifest::{Manifest, Part};

use crate::catalog::AOF_DIR;
use crate::progress::Reported;
use crate::{Error, Progress, Reason, Result, scan};

/// Left free for the server that may be running on the same volume.
const RESERVE_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    part: usize,
    offset: u64,
}

pub(super) struct Parts<'a> {
    pub dir: PathBuf,
    pub progress: &'a dyn Progress,
    pub warnings: Vec<String>,
    pub marks: Marks,
    count: usize,
    /// The last part's source and its torn tail, if it has one.
    torn: Option<(String, Damage)>,
}

/// The places in the commands so far at which a restore may want to stop.
#[derive(Debug, Default)]
pub(super) struct Marks {
    /// Set by the caller to have `past_deadline` found.
    pub deadline: Option<Timestamp>,
    /// The first write after the deadline.
    pub past_deadline: Option<Place>,
    /// The last flush that could have removed anything, and its time if the AOF has timestamps.
    pub last_flush: Option<(Place, Option<Timestamp>)>,
    second: Option<i64>,
    emptied: Emptied,
}

/// What the commands just before have left empty. Flushing that again is not the flush to undo.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Emptied {
    #[default]
    Nothing,
    Database,
    Everything,
}

impl Marks {
    fn see(&mut self, part: usize, record: Record<'_>) {
        match record {
            Record::Timestamp { offset, seconds } => {
                self.second = Some(seconds);
                if self.deadline.is_some_and(|deadline| seconds > deadline.as_second()) {
                    self.past_deadline.get_or_insert(Place { part, offset });
                }
            }
            Record::Command(command) => {
                let is = |name: &str| command.args[0].eq_ignore_ascii_case(name.as_bytes());
                if is("flushall") || is("flushdb") {
                    let emptied = if is("flushall") { Emptied::Everything } else { Emptied::Database };
                    if emptied > self.emptied {
                        let time = self.second.and_then(|second| Timestamp::from_second(second).ok());
                        self.last_flush = Some((Place { part, offset: command.offset }, time));
                        self.emptied = emptied;
                    }
                } else if !(is("select") && self.emptied == Emptied::Everything) {
                    self.emptied = Emptied::Nothing;
                }
            }
        }
    }
}

impl<'a> Parts<'a> {
    pub fn create(dir: PathBuf, progress: &'a dyn Progress) -> Result<Self> {
        fs::create_dir_all(dir.join(AOF_DIR)).map_err(|error| Error::from(error).at(dir.display()))?;
        Ok(Self { dir, progress, warnings: Vec::new(), marks: Marks::default(), count: 0, torn: None })
    }

    /// Appends the part that `write` produces, which messages call `source`.
    pub fn add(
        &mut self,
        source: &str,
        size_bytes: u64,
        write: impl FnOnce(&mut dyn Write, &dyn Progress) -> Result<()>,
    ) -> Result<()> {
        if let Some((source, damage)) = &self.torn {
            return Err(Reason::Damaged.because(format!("{source} is not the last part, yet {damage}")));
        }
        if size_bytes == 0 && source.ends_with(".rdb") {
            return Err(Reason::Damaged.because(format!("{source} is empty")));
        }
        self.need_room(size_bytes)?;
        let (part, path) = (self.count, self.path(self.count));
        self.progress.begin(&format!("fetching {source}"), Some(size_bytes));
        let mut out = BufWriter::with_capacity(1 << 20, File::create(&path)?);
        write(&mut out, self.progress)?;
        out.flush()?;
        self.count += 1;

        self.progress.begin(&format!("checking {source}"), Some(size_bytes));
        let torn =
            scan::part(Reported(File::open(&path)?, self.progress), |record| self.marks.see(part, record));
        self.torn = torn.map_err(|error| error.at(source))?.map(|damage| (source.to_owned(), damage));
        Ok(())
    }

    /// Drops everything from `place` on, and the start of a transaction that it lies in.
    pub fn cut(&mut self, place: Place) -> Result<()> {
        self.keep(place.part + 1)?;
        self.truncate_last(place.offset)?;
        self.torn = None;
        let open_transaction = scan::part(File::open(self.path(place.part))?, |_| {})?;
        open_transaction.map_or(Ok(()), |damage| self.truncate_last(damage.intact_bytes))
    }

    pub fn clear(&mut self) -> Result<()> {
        (self.marks, self.torn) = (Marks::default(), None);
        self.keep(0)
    }

    /// Writes the manifest. A torn tail is dropped, as a server would at its start.
    pub fn finish(&mut self) -> Result<()> {
        if let Some((source, damage)) = self.torn.take() {
            // Such as a snapshot that a crash has left as zeros.
            if self.count == 1 && damage.intact_bytes == 0 {
                return Err(Reason::Damaged.because(format!("nothing in {source} can be read: {damage}")));
            }
            self.truncate_last(damage.intact_bytes)?;
            self.warnings.push(format!("the torn end of {source} was left out: {damage}"));
        }
        let mut parts = (0..self.count).map(|part| Part { name: name(part), seq: part.max(1) as u64 });
        let manifest = Manifest { base: parts.next(), history: Vec::new(), increments: parts.collect() };
        Ok(fs::write(self.dir.join(AOF_DIR).join("appendonly.aof.manifest"), manifest.to_string())?)
    }

    pub fn size_bytes(&self) -> Result<u64> {
        (0..self.count).map(|part| Ok(fs::metadata(self.path(part))?.len())).sum()
    }

    pub fn need_room(&self, size_bytes: u64) -> Result<()> {
        let volume = rustix::fs::statvfs(&self.dir).map_err(std::io::Error::from)?;
        let (free, needed) = (volume.f_bavail * volume.f_frsize, size_bytes.saturating_add(RESERVE_BYTES));
        if free < needed {
            return Err(Reason::DoesNotFit.because(format!(
                "the restore needs another {} MiB on the data volume, which has {} MiB free",
                needed >> 20,
                free >> 20
            )));
        }
        Ok(())
    }

    fn keep(&mut self, count: usize) -> Result<()> {
        (count..self.count).try_for_each(|part| fs::remove_file(self.path(part)))?;
        self.count = count;
        Ok(())
    }

    fn truncate_last(&self, size_bytes: u64) -> Result<()> {
        Ok(File::options().write(true).open(self.path(self.count - 1))?.set_len(size_bytes)?)
    }

    fn path(&self, part: usize) -> PathBuf {
        self.dir.join(AOF_DIR).join(name(part))
    }
}

fn name(part: usize) -> String {
    match part {
        0 => "appendonly.aof.1.base.aof".to_owned(),
        _ => format!("appendonly.aof.{part}.incr.aof"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lines are commands, or timestamps such as `#TS:5`.
    fn aof(lines: &[&str]) -> Vec<u8> {
        let mut out = Vec::new();
        for line in lines {
            match line.starts_with('#') {
                true => out.extend(format!("{line}\r\n").bytes()),
                false => pcache_protocol::encode_request(&mut out, &line.split(' ').collect::<Vec<_>>()),
            }
        }
        out
    }

    fn cut(files: &[&[&str]], deadline: i64, choose: fn(&Marks) -> Option<Place>) -> Vec<Vec<u8>> {
        let dir = tempfile::tempdir().unwrap();
        let mut parts = Parts::create(dir.path().to_owned(), &()).unwrap();
        parts.marks.deadline = Timestamp::from_second(deadline).ok();
        for lines in files {
            parts.add("test", 0, |out, _| Ok(out.write_all(&aof(lines))?)).unwrap();
        }
        parts.cut(choose(&parts.marks).unwrap()).unwrap();
        (0..parts.count).map(|part| fs::read(parts.path(part)).unwrap()).collect()
    }

    fn before_flush(lines: &[&str]) -> Vec<u8> {
        cut(&[lines], 0, |marks| Some(marks.last_flush?.0)).concat()
    }

    #[test]
    fn a_deadline_keeps_its_own_second_and_drops_later_parts() {
        let files: [&[&str]; 3] =
            [&["#TS:4", "SET a 1"], &["#TS:5", "SET b 1", "#TS:7", "SET c 1"], &["#TS:8", "SET d 1"]];
        let expected = [aof(files[0]), aof(&files[1][..2])];
        assert_eq!(cut(&files, 5, |marks| marks.past_deadline), expected);
        assert_eq!(cut(&files, 6, |marks| marks.past_deadline), expected);
    }

    #[test]
    fn a_flush_inside_a_transaction_takes_the_transaction_with_it() {
        assert_eq!(before_flush(&["SET a 1", "MULTI", "SET b 1", "flushall", "EXEC"]), aof(&["SET a 1"]));
    }

    #[test]
    fn a_repeated_flush_counts_once() {
        assert_eq!(
            before_flush(&["SET a 1", "FLUSHALL", "SELECT 1", "FLUSHDB", "FLUSHALL"]),
            aof(&["SET a 1"])
        );
        assert_eq!(before_flush(&["FLUSHDB", "SELECT 1", "FLUSHDB"]), aof(&["FLUSHDB", "SELECT 1"]));
        assert_eq!(before_flush(&["FLUSHALL", "SET a 1", "FLUSHALL"]), aof(&["FLUSHALL", "SET a 1"]));
    }

    #[test]
    fn only_the_last_part_may_be_torn() {
        let dir = tempfile::tempdir().unwrap();
        let mut parts = Parts::create(dir.path().to_owned(), &()).unwrap();
        parts.add("first", 0, |out, _| Ok(out.write_all(b"*2\r\n$3\r\nDEL")?)).unwrap();
        assert_eq!(parts.add("second", 0, |_, _| Ok(())).unwrap_err().reason, Reason::Damaged);
    }
}
