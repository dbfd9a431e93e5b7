//! SHA-256, in the form that `sha256sum` prints.

use std::io::{self, Read, Write};

use aws_lc_rs::digest;

pub(crate) fn sha256(bytes: &[u8]) -> String {
    hex(digest::digest(&digest::SHA256, bytes).as_ref())
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Counts and hashes what passes through it.
pub(crate) struct Hashed<T> {
    inner: T,
    size_bytes: u64,
    digest: digest::Context,
}

impl<T> Hashed<T> {
    pub fn new(inner: T) -> Self {
        Self { inner, size_bytes: 0, digest: digest::Context::new(&digest::SHA256) }
    }

    fn add(&mut self, bytes: &[u8]) -> usize {
        self.size_bytes += bytes.len() as u64;
        self.digest.update(bytes);
        bytes.len()
    }

    /// Returns the stream, the number of bytes and their checksum.
    pub fn finish(self) -> (T, u64, String) {
        (self.inner, self.size_bytes, hex(self.digest.finish().as_ref()))
    }
}

impl<R: Read> Read for Hashed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        Ok(self.add(&buffer[..count]))
    }
}

impl<W: Write> Write for Hashed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.inner.write(bytes)?;
        Ok(self.add(&bytes[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
