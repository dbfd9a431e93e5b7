//! Bytes, lengths and strings from a source, with a running checksum.
//!
//! Strings are lent straight from the read buffer. The buffer outgrows its usual size only when it is
//! full of bytes that one string needs, so a length alone never causes an allocation.

use std::io::{ErrorKind, Read};

use crate::rdb::codes::prefix;
use crate::rdb::error::{Cause, Result, ensure};
use crate::rdb::{crc64, lzf};

/// Small, so that a short DUMP payload is cheap to read.
const FIRST_BUFFER_BYTES: usize = 512;
/// Large enough to make system calls rare, small enough to stay in the processor's cache.
const BUFFER_BYTES: usize = 128 << 10;
/// Compressed bytes expanded at a time when a string is streamed. They can grow 88 times.
const COMPRESSED_PIECE_BYTES: usize = 4 << 10;

const SHORT_EXPANSION: &str = "a compressed string is shorter than it says";

enum StringHeader {
    Plain { length: u64 },
    Integer(i32),
    Compressed { stored: u64, length: u64 },
}

pub(super) struct Input<'s> {
    source: &'s mut dyn Read,
    buffer: Vec<u8>,
    /// `buffer[next..filled]` is unread.
    next: usize,
    filled: usize,
    /// Bytes that have left the buffer, all of which `checksum` covers.
    retired: u64,
    checksum: Option<crc_fast::Digest>,
    expanded: Vec<u8>,
    digits: itoa::Buffer,
}

impl<'s> Input<'s> {
    pub(super) fn new(source: &'s mut dyn Read, keep_checksum: bool) -> Self {
        Self {
            source,
            buffer: vec![0; FIRST_BUFFER_BYTES],
            next: 0,
            filled: 0,
            retired: 0,
            checksum: keep_checksum.then(crc64),
            expanded: Vec::new(),
            digits: itoa::Buffer::new(),
        }
    }

    #[inline]
    pub(super) fn offset(&self) -> u64 {
        self.retired + self.next as u64
    }

    pub(super) fn read_ahead(&self) -> &[u8] {
        &self.buffer[self.next..self.filled]
    }

    /// The checksum of everything before the offset, if one is being kept.
    pub(super) fn checksum(&mut self) -> Option<u64> {
        self.retire();
        self.checksum.as_ref().map(crc_fast::Digest::finalize)
    }

    fn retire(&mut self) {
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&self.buffer[..self.next]);
        }
        self.buffer.copy_within(self.next..self.filled, 0);
        self.retired += self.next as u64;
        self.filled -= self.next;
        self.next = 0;
    }

    #[cold]
    fn refill(&mut self, wanted: usize) -> Result<()> {
        let was_full = self.filled == self.buffer.len();
        self.retire();
        if was_full && self.buffer.len() < BUFFER_BYTES {
            self.buffer.resize((self.buffer.len() * 4).min(BUFFER_BYTES), 0);
        } else if self.buffer.len() > 8 * BUFFER_BYTES && wanted <= BUFFER_BYTES {
            self.buffer.truncate(BUFFER_BYTES);
            self.buffer.shrink_to_fit();
        }
        while self.filled < wanted {
            if self.filled == self.buffer.len() {
                let size = wanted.min(self.filled * 2);
                self.buffer.reserve_exact(size - self.filled);
                self.buffer.resize(size, 0);
            }
            match self.source.read(&mut self.buffer[self.filled..]) {
                Ok(0) => return Err(Cause::Truncated),
                Ok(count) => self.filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Makes `count` unread bytes available.
    #[inline]
    fn require(&mut self, count: usize) -> Result<()> {
        if self.filled - self.next < count { self.refill(count) } else { Ok(()) }
    }

    #[inline]
    pub(super) fn take(&mut self, count: u64) -> Result<&[u8]> {
        let count = saturate(count);
        self.require(count)?;
        self.next += count;
        Ok(&self.buffer[self.next - count..self.next])
    }

    #[inline]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N as u64)?.try_into().expect("take returns as many bytes as asked"))
    }

    #[inline]
    pub(super) fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub(super) fn time_ms(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub(super) fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            ..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Cause::Malformed("a length has an unknown encoding")),
        }
    }

    #[inline(always)]
    fn string_header(&mut self) -> Result<StringHeader> {
        Ok(match self.byte()? {
            short @ ..0x40 => StringHeader::Plain { length: short.into() },
            prefix::INT_8 => StringHeader::Integer(i8::from_le_bytes(self.array()?).into()),
            prefix::INT_16 => StringHeader::Integer(i16::from_le_bytes(self.array()?).into()),
            prefix::INT_32 => StringHeader::Integer(i32::from_le_bytes(self.array()?)),
            prefix::LZF => StringHeader::Compressed { stored: self.length()?, length: self.length()? },
            first => StringHeader::Plain { length: self.length_from(first)? },
        })
    }

    /// The next string, whole.
    #[inline(always)]
    pub(super) fn string(&mut self) -> Result<&[u8]> {
        let header = self.string_header()?;
        self.string_body(header)
    }

    #[inline]
    pub(super) fn string_into(&mut self, out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        out.extend_from_slice(self.string()?);
        Ok(())
    }

    #[inline(always)]
    fn string_body(&mut self, header: StringHeader) -> Result<&[u8]> {
        match header {
            StringHeader::Plain { length } => self.take(length),
            StringHeader::Integer(number) => Ok(self.digits.format(number).as_bytes()),
            StringHeader::Compressed { stored, length } => self.expand(saturate(stored), saturate(length)),
        }
    }

    fn expand(&mut self, stored: usize, length: usize) -> Result<&[u8]> {
        self.require(stored)?;
        self.expanded.clear();
        self.expanded.shrink_to(length.max(8 * BUFFER_BYTES));
        let used = lzf::expand(&self.buffer[self.next..][..stored], &mut self.expanded, length)?;
        ensure(used == stored && self.expanded.len() == length, SHORT_EXPANSION)?;
        self.next += stored;
        Ok(&self.expanded)
    }

    /// Gives the next string to `visit` with its claimed length: a short one whole, a long one in parts.
    #[inline]
    pub(super) fn string_parts(&mut self, mut visit: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        const WHOLE: u64 = BUFFER_BYTES as u64;
        match self.string_header()? {
            StringHeader::Plain { length } if length > WHOLE => self.plain_parts(length, &mut visit),
            StringHeader::Compressed { stored, length } if length.max(stored) > WHOLE => {
                self.compressed_parts(stored, length, &mut visit)
            }
            header => {
                let string = self.string_body(header)?;
                visit(string, string.len() as u64)
            }
        }
    }

    pub(super) fn skip_string(&mut self) -> Result<()> {
        self.string_parts(|_, _| Ok(()))
    }

    fn plain_parts(&mut self, length: u64, visit: PartVisitor<'_>) -> Result<()> {
        let mut left = length;
        while left > 0 {
            self.require(1)?;
            let count = left.min(self.read_ahead().len() as u64);
            visit(self.take(count)?, length)?;
            left -= count;
        }
        Ok(())
    }

    fn compressed_parts(&mut self, mut stored: u64, length: u64, visit: PartVisitor<'_>) -> Result<()> {
        let mut left = length;
        self.expanded.clear();
        while stored > 0 {
            self.require(saturate(stored).min(lzf::MAX_TOKEN))?;
            let piece = saturate(stored).min(self.read_ahead().len()).min(COMPRESSED_PIECE_BYTES);
            let history = self.expanded.len();
            let limit = saturate(left).saturating_add(history);
            let used = lzf::expand(&self.buffer[self.next..][..piece], &mut self.expanded, limit)?;
            ensure(used > 0, SHORT_EXPANSION)?;
            self.next += used;
            stored -= used as u64;
            left -= (self.expanded.len() - history) as u64;
            visit(&self.expanded[history..], length)?;
            self.expanded.drain(..self.expanded.len().saturating_sub(lzf::WINDOW));
        }
        ensure(left == 0, SHORT_EXPANSION)
    }
}

type PartVisitor<'a> = &'a mut dyn FnMut(&[u8], u64) -> Result<()>;

#[inline]
fn saturate(length: u64) -> usize {
    usize::try_from(length).unwrap_or(usize::MAX)
}
