//! A new file that is pushed to the disk as it is written. Dirty pages count against a memory limit and
//! cannot be reclaimed, and a pile of them would make the AOF's fsync wait.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;

const STEP_BYTES: u64 = 2 << 20;
/// How far writing may run ahead of the disk.
const MAX_DIRTY_BYTES: u64 = 4 * STEP_BYTES;

/// Creates the file, lets `fill` write it, and syncs it. After an error the caller removes it.
pub fn write(path: &Path, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let written = File::create(path).and_then(|file| {
        let mut paced = PacedFile { file, size_bytes: 0, pushed_bytes: 0 };
        fill(&mut paced)?;
        paced.file.sync_all()
    });
    written.map_err(|error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display())))
}

struct PacedFile {
    file: File,
    size_bytes: u64,
    pushed_bytes: u64,
}

impl Write for PacedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(&bytes[..bytes.len().min(STEP_BYTES as usize)])?;
        self.size_bytes += written as u64;
        if self.size_bytes >= self.pushed_bytes + STEP_BYTES {
            let step = self.pushed_bytes..self.pushed_bytes + STEP_BYTES;
            self.pushed_bytes = step.end;
            self.sync_range(step.clone(), libc::SYNC_FILE_RANGE_WRITE)?;
            if let Some(start) = step.start.checked_sub(MAX_DIRTY_BYTES) {
                self.sync_range(start..start + STEP_BYTES, libc::SYNC_FILE_RANGE_WAIT_BEFORE)?;
            }
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl PacedFile {
    /// A write error that this reports is not reported again by the final fsync, so it must not be lost.
    #[allow(unsafe_code, reason = "rustix has no sync_file_range")]
    fn sync_range(&self, range: Range<u64>, flags: libc::c_uint) -> io::Result<()> {
        let (offset, length) = (range.start as i64, (range.end - range.start) as i64);
        // SAFETY: the call takes no pointer, and the descriptor is open.
        if unsafe { libc::sync_file_range(self.file.as_raw_fd(), offset, length, flags) } == 0 {
            return Ok(());
        }
        let error = io::Error::last_os_error();
        match error.raw_os_error() {
            Some(libc::ENOSYS | libc::EOPNOTSUPP | libc::EINVAL | libc::ESPIPE | libc::EPERM) => Ok(()),
            _ => Err(error),
        }
    }
}
