//! The stream of writes, in the form that the AOF keeps.

use pcache_protocol::encode_request;
use pcache_protocol::number::format_int;

/// Collects commands until the server hands them on. All that one request causes is a unit, and a unit of several
/// commands is wrapped in MULTI and EXEC, so that a replay applies it whole or not at all.
#[derive(Default)]
pub struct Log {
    /// While false, nothing is recorded.
    pub enabled: bool,
    bytes: Vec<u8>,
    taken_bytes: u64,
    selected_db: Option<usize>,
    unit_start: usize,
    unit_commands: usize,
}

impl Log {
    /// Adds a command to the open unit. `db` is `None` for one that needs no database.
    #[inline]
    pub fn append(&mut self, db: Option<usize>, args: &[impl AsRef<[u8]>]) {
        if !self.enabled {
            return;
        }
        if let Some(number) = db
            && self.selected_db != db
        {
            encode_request(&mut self.bytes, &[b"SELECT", &*format_int(number)]);
            self.selected_db = db;
        }
        if self.unit_commands == 0 {
            self.unit_start = self.bytes.len();
        }
        self.unit_commands += 1;
        encode_request(&mut self.bytes, args);
    }

    #[inline]
    pub fn end_unit(&mut self) {
        if std::mem::take(&mut self.unit_commands) > 1 {
            self.bytes.splice(self.unit_start..self.unit_start, *b"*1\r\n$5\r\nMULTI\r\n");
            encode_request(&mut self.bytes, &["EXEC"]);
        }
    }

    /// How many bytes have ever been recorded.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.taken_bytes + self.bytes.len() as u64
    }

    /// How many bytes wait to be taken.
    #[inline]
    pub fn pending_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// What waits to be taken.
    pub fn pending(&self) -> &[u8] {
        &self.bytes
    }

    pub fn selected_db(&self) -> Option<usize> {
        self.selected_db
    }

    /// Adds something that is not a command. No unit may be open.
    pub fn annotate(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.bytes);
    }

    /// Hands over what was recorded, and records into `spare` from now on. No unit may be open.
    pub fn take(&mut self, mut spare: Vec<u8>) -> Vec<u8> {
        assert_eq!(self.unit_commands, 0, "the log is taken between requests");
        spare.clear();
        self.taken_bytes = self.offset();
        std::mem::replace(&mut self.bytes, spare)
    }

    /// Makes the next command say its database, as the first in a new file must.
    pub fn forget_selected_db(&mut self) {
        self.selected_db = None;
    }
}
