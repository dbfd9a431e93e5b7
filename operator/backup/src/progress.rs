//! Tells the caller how far a long operation has come.

use std::io::{self, Read};

pub trait Progress {
    /// A new step has begun, which ends the one before it.
    fn begin(&self, step: &str, size_bytes: Option<u64>);
    fn advance(&self, bytes: u64);
}

/// Reports nothing.
impl Progress for () {
    fn begin(&self, _: &str, _: Option<u64>) {}
    fn advance(&self, _: u64) {}
}

pub(crate) struct Reported<'a, R>(pub R, pub &'a dyn Progress);

impl<R: Read> Read for Reported<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.advance(count as u64);
        Ok(count)
    }
}
