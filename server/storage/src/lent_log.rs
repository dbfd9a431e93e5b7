//! Putting a snapshot or a new base in place takes several fsyncs and frees large files, but does not change which
//! file takes new writes. So that file can be lent to another thread meanwhile, and writers need not wait.

use crate::disk::{Disk, DiskFile};
use crate::increment::Increment;
use crate::rewrite::Rewrite;
use crate::store::{LogStatus, Store};

pub struct LentLog<F> {
    tail: Increment<F>,
    when_lent: LogStatus,
    tail_bytes_when_lent: u64,
}

impl<D: Disk> Store<D> {
    /// Until [`Self::take_back_log`], call only `commit_snapshot` and `commit_rewrite`. `None` if one of those might
    /// touch the log, or if it has a fault.
    pub fn lend_log(&self) -> Option<LentLog<D::File>> {
        let tail = self.tail.as_ref()?;
        let is_settled = matches!(self.rewrite, None | Some(Rewrite::Rotated)) && self.backlog.is_empty();
        (is_settled && tail.fault().is_none()).then(|| LentLog {
            tail: tail.twin(),
            when_lent: self.status(),
            tail_bytes_when_lent: tail.size_bytes,
        })
    }

    pub fn take_back_log(&mut self, LentLog { tail, .. }: LentLog<D::File>) {
        self.accepted = tail.written;
        self.tail = Some(tail);
    }
}

impl<F: DiskFile> LentLog<F> {
    /// False if nothing was written. Then the bytes are for [`Store::append`], once it has the log back.
    pub fn append(&mut self, bytes: &[u8], end: u64) -> bool {
        self.tail.fault().is_none() && self.tail.append(bytes, end)
    }

    /// A failure shows in the status.
    pub fn sync(&self) {
        let _ = self.tail.sync();
    }

    pub fn status(&self) -> LogStatus {
        LogStatus {
            written: self.tail.written,
            synced: self.tail.synced(),
            fault: self.tail.fault(),
            size_bytes: self.when_lent.size_bytes + self.tail.size_bytes - self.tail_bytes_when_lent,
            ..self.when_lent
        }
    }
}
