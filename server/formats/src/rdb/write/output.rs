//! Bytes, lengths and strings into a destination, with a running checksum.
//!
//! Memory use is bounded whatever the size of a string: a long one bypasses the buffer.

use std::io::{self, Write};

use crate::rdb::codes::prefix;
use crate::rdb::{canonical_integer, crc64, lzf};

const BUFFER_BYTES: usize = 256 << 10;
/// Strings up to this long are never worth compressing.
const SHORT_STRING_BYTES: usize = 20;
/// What compressing must save to pay for its longer header.
const MIN_SAVING_BYTES: usize = 4;
/// The compressed size comes first in the file. Output larger than this is not kept while that size is
/// found, and is produced a second time.
const MAX_KEPT_BYTES: usize = 1 << 20;

pub(super) struct Output<W> {
    sink: Sink<W>,
    compress: bool,
    compressor: Option<lzf::Compressor>,
    compressed: Vec<u8>,
}

struct Sink<W> {
    destination: W,
    buffer: Vec<u8>,
    checksum: Option<crc_fast::Digest>,
}

impl<W: Write> Sink<W> {
    fn flush(&mut self) -> io::Result<()> {
        let buffer = std::mem::take(&mut self.buffer);
        let outcome = self.send(&buffer);
        self.buffer = buffer;
        self.buffer.clear();
        outcome
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        if let Some(checksum) = &mut self.checksum {
            checksum.update(bytes);
        }
        self.destination.write_all(bytes)
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() > BUFFER_BYTES {
            return self.overflow(bytes);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    #[cold]
    fn overflow(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.flush()?;
        if bytes.len() > BUFFER_BYTES / 4 {
            return bytes.chunks(BUFFER_BYTES).try_for_each(|part| self.send(part));
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    fn length(&mut self, length: u64) -> io::Result<()> {
        match length {
            ..0x40 => self.bytes(&[length as u8]),
            0x40..0x4000 => self.bytes(&(0x4000 | length as u16).to_be_bytes()),
            0x4000..=0xffff_ffff => self.prefixed(prefix::LENGTH_32, &(length as u32).to_be_bytes()),
            _ => self.prefixed(prefix::LENGTH_64, &length.to_be_bytes()),
        }
    }

    #[inline]
    fn prefixed(&mut self, prefix: u8, bytes: &[u8]) -> io::Result<()> {
        self.bytes(&[prefix])?;
        self.bytes(bytes)
    }
}

impl<W: Write> Output<W> {
    pub(super) fn new(destination: W, compress: bool, keep_checksum: bool) -> Self {
        let sink = Sink { destination, buffer: Vec::new(), checksum: keep_checksum.then(crc64) };
        Self { sink, compress, compressor: None, compressed: Vec::new() }
    }

    #[inline]
    pub(super) fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.sink.bytes(bytes)
    }

    #[inline]
    pub(super) fn length(&mut self, length: u64) -> io::Result<()> {
        self.sink.length(length)
    }

    #[inline(always)]
    pub(super) fn string(&mut self, string: &[u8]) -> io::Result<()> {
        let buffer = &mut self.sink.buffer;
        let is_short_text = string.len() <= SHORT_STRING_BYTES && string.first() > Some(&b'9');
        if is_short_text && buffer.len() + SHORT_STRING_BYTES < BUFFER_BYTES {
            buffer.push(string.len() as u8);
            buffer.extend_from_slice(string);
            return Ok(());
        }
        self.any_string(string)
    }

    fn any_string(&mut self, string: &[u8]) -> io::Result<()> {
        if string.len() > SHORT_STRING_BYTES {
            if self.compress && self.try_compressed(string)? {
                return Ok(());
            }
        } else if let Some(number) = canonical_integer(string).and_then(|wide| i32::try_from(wide).ok()) {
            let bytes = number.to_le_bytes();
            return match number {
                -0x80..0x80 => self.sink.prefixed(prefix::INT_8, &bytes[..1]),
                -0x8000..0x8000 => self.sink.prefixed(prefix::INT_16, &bytes[..2]),
                _ => self.sink.prefixed(prefix::INT_32, &bytes),
            };
        }
        self.length(string.len() as u64)?;
        self.bytes(string)
    }

    /// Writes `string` compressed and returns true, unless that would not make it smaller.
    fn try_compressed(&mut self, string: &[u8]) -> io::Result<bool> {
        let Self { sink, compressed, .. } = self;
        let compressor = self.compressor.get_or_insert_with(lzf::Compressor::new);
        if string.len() > MAX_KEPT_BYTES {
            // Both passes must produce the same bytes.
            compressor.reset();
        }
        compressed.clear();
        let mut discarded = 0;
        for block in string.chunks(lzf::BLOCK) {
            if compressed.len() > MAX_KEPT_BYTES && string.len() > MAX_KEPT_BYTES {
                discarded += compressed.len();
                compressed.clear();
            }
            compressor.compress(block, compressed);
        }
        let stored = discarded + compressed.len();
        if stored + MIN_SAVING_BYTES > string.len() {
            return Ok(false);
        }
        sink.bytes(&[prefix::LZF])?;
        sink.length(stored as u64)?;
        sink.length(string.len() as u64)?;
        if discarded == 0 {
            return sink.bytes(compressed).map(|()| true);
        }
        compressor.reset();
        for block in string.chunks(lzf::BLOCK) {
            compressed.clear();
            compressor.compress(block, compressed);
            sink.bytes(compressed)?;
        }
        Ok(true)
    }

    /// Appends the checksum, or zero if none was kept.
    pub(super) fn finish(mut self) -> io::Result<W> {
        self.sink.flush()?;
        let Sink { mut destination, checksum, .. } = self.sink;
        destination.write_all(&checksum.map_or(0, |checksum| checksum.finalize()).to_le_bytes())?;
        Ok(destination)
    }
}
