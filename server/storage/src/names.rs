//! What the files of a data directory are called. The names are Redis's, apart from the notes.

use pcache_formats::manifest::Part;

use crate::disk::join;
use crate::rewrite::BaseFormat;

/// Plain file names, never paths.
#[derive(Clone, Debug)]
pub struct Names {
    /// The setting `dbfilename`.
    pub snapshot: String,
    /// The setting `appenddirname`.
    pub aof_dir: String,
    /// The setting `appendfilename`: the start of every part's name, and the name of a single-file AOF.
    pub aof: String,
}

impl Names {
    /// Where process `pid` writes a snapshot.
    pub fn temporary_snapshot(pid: u32) -> String {
        format!("temp-{pid}.rdb")
    }

    /// Where process `pid` writes an AOF base.
    pub fn temporary_base(pid: u32) -> String {
        format!("temp-rewriteaof-{pid}.aof")
    }

    pub(crate) fn in_aof_dir(&self, name: &str) -> String {
        join(&self.aof_dir, name)
    }

    pub(crate) fn manifest_name(&self) -> String {
        format!("{}.manifest", self.aof)
    }

    pub(crate) fn manifest(&self) -> String {
        self.in_aof_dir(&self.manifest_name())
    }

    pub(crate) fn notes(&self) -> String {
        self.in_aof_dir(&format!("{}.notes", self.aof))
    }

    /// Takes the writes made while the first base is written, when no manifest may list it yet.
    pub(crate) fn temporary_increment(&self) -> String {
        self.in_aof_dir(&format!("temp-{}.incr", self.aof))
    }

    pub(crate) fn base(&self, seq: u64, format: BaseFormat) -> Part {
        let extension = match format {
            BaseFormat::Rdb => "rdb",
            BaseFormat::Commands => "aof",
        };
        Part { name: format!("{}.{seq}.base.{extension}", self.aof), seq }
    }

    pub(crate) fn increment(&self, seq: u64) -> Part {
        Part { name: format!("{}.{seq}.incr.aof", self.aof), seq }
    }

    /// Whether `name`, in the AOF directory, looks like a base or an increment.
    pub(crate) fn is_part(&self, name: &str) -> bool {
        let start = format!("{}.", self.aof);
        [".base.rdb", ".base.aof", ".incr.aof"].iter().any(|end| has_number_between(name, &start, end))
    }

    /// Whether `path` is something that a killed server, ours or Redis, left half written.
    pub(crate) fn is_temporary(&self, path: &str) -> bool {
        let numbered = [("temp-", ".rdb"), ("temp-rewriteaof-", ".aof"), ("temp-rewriteaof-bg-", ".aof")];
        let in_aof_dir = |kind| path == self.in_aof_dir(&format!("temp-{}.{kind}", self.aof));
        path != self.snapshot
            && path != self.aof
            && (numbered.iter().any(|(start, end)| has_number_between(path, start, end))
                || ["incr", "manifest", "notes"].into_iter().any(in_aof_dir))
    }
}

fn has_number_between(name: &str, start: &str, end: &str) -> bool {
    let middle = name.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    middle.is_some_and(|digits| digits.parse::<u64>().is_ok())
}
