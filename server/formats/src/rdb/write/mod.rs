//! Writes an RDB file or a DUMP payload.
//!
//! Collections are written in the plain encodings, an element at a time: every server reads them and
//! packs them by its own settings, and nothing has to be assembled in memory first.

mod output;
mod stream;

use std::io::{self, Write};

use output::Output;
pub use stream::StreamSink;

use super::codes::{opcode, value_type};

/// The highest version that Redis 7.0 reads.
pub(super) const PORTABLE_VERSION: u16 = 10;
const FIELD_TTL_VERSION: u16 = 12;

/// Whether a DUMP payload has a version that Redis 7.0 and every later server accept.
pub fn is_portable_payload(payload: &[u8]) -> bool {
    payload
        .last_chunk::<10>()
        .is_some_and(|&[low, high, ..]| u16::from_le_bytes([low, high]) <= PORTABLE_VERSION)
}

#[derive(Clone, Copy, Debug)]
pub struct WriteOptions {
    pub compress: bool,
    /// Without it a file's checksum is zero. A payload always has one.
    pub checksum: bool,
    /// Allows [`Writer::begin_hash_with_ttls`], and makes the version 12 instead of 10.
    pub field_ttls: bool,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self { compress: true, checksum: true, field_ttls: false }
    }
}

impl WriteOptions {
    fn version(self) -> u16 {
        if self.field_ttls { FIELD_TTL_VERSION } else { PORTABLE_VERSION }
    }
}

/// Buffers its output, so the destination need not.
///
/// A key is its optional expiry, idle time and frequency, then [`string`](Self::string) or a `begin_`
/// call followed by exactly the announced number of elements. A payload is one value, whose key is ignored.
pub struct Writer<W> {
    output: Output<W>,
    options: WriteOptions,
    is_payload: bool,
    /// The earliest expiry of the hash being written, if it has field TTLs.
    earliest_field_expiry_ms: Option<i64>,
    node: stream::Node,
}

impl<W: Write> Writer<W> {
    pub fn file(destination: W, options: WriteOptions) -> io::Result<Self> {
        let mut writer = Self::new(destination, options, false);
        writer.output.bytes(format!("REDIS{:04}", options.version()).as_bytes())?;
        Ok(writer)
    }

    pub fn payload(destination: W, options: WriteOptions) -> Self {
        Self::new(destination, options, true)
    }

    fn new(destination: W, options: WriteOptions, is_payload: bool) -> Self {
        let output = Output::new(destination, options.compress, options.checksum || is_payload);
        Self { output, options, is_payload, earliest_field_expiry_ms: None, node: stream::Node::default() }
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) -> io::Result<()> {
        self.output.bytes(&[opcode::AUX])?;
        self.output.string(name)?;
        self.output.string(value)
    }

    pub fn function_library(&mut self, source: &[u8]) -> io::Result<()> {
        self.output.bytes(&[opcode::FUNCTION])?;
        self.output.string(source)
    }

    pub fn select(&mut self, database: u64) -> io::Result<()> {
        self.output.bytes(&[opcode::SELECT])?;
        self.output.length(database)
    }

    /// Lets a loader size the selected database's tables.
    pub fn database_size(&mut self, keys: u64, expiring: u64) -> io::Result<()> {
        self.output.bytes(&[opcode::SIZE_HINT])?;
        self.output.length(keys)?;
        self.output.length(expiring)
    }

    #[inline]
    pub fn expiry(&mut self, at_ms: i64) -> io::Result<()> {
        self.output.bytes(&[opcode::EXPIRY_MS])?;
        self.output.bytes(&at_ms.to_le_bytes())
    }

    #[inline]
    pub fn idle(&mut self, seconds: u64) -> io::Result<()> {
        self.output.bytes(&[opcode::IDLE])?;
        self.output.length(seconds)
    }

    #[inline]
    pub fn frequency(&mut self, counter: u8) -> io::Result<()> {
        self.output.bytes(&[opcode::FREQUENCY, counter])
    }

    #[inline]
    fn key(&mut self, type_code: u8, key: &[u8]) -> io::Result<()> {
        self.output.bytes(&[type_code])?;
        if self.is_payload { Ok(()) } else { self.output.string(key) }
    }

    #[inline]
    fn collection(&mut self, type_code: u8, key: &[u8], count: usize) -> io::Result<()> {
        self.key(type_code, key)?;
        self.output.length(count as u64)
    }

    #[inline]
    pub fn string(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.key(value_type::STRING, key)?;
        self.output.string(value)
    }

    #[inline]
    pub fn begin_list(&mut self, key: &[u8], items: usize) -> io::Result<()> {
        self.collection(value_type::LIST, key, items)
    }

    #[inline]
    pub fn begin_set(&mut self, key: &[u8], members: usize) -> io::Result<()> {
        self.collection(value_type::SET, key, members)
    }

    /// An item of a list or a member of a set.
    #[inline]
    pub fn element(&mut self, element: &[u8]) -> io::Result<()> {
        self.output.string(element)
    }

    #[inline]
    pub fn begin_sorted_set(&mut self, key: &[u8], members: usize) -> io::Result<()> {
        self.collection(value_type::ZSET, key, members)
    }

    #[inline]
    pub fn scored_member(&mut self, member: &[u8], score: f64) -> io::Result<()> {
        self.output.string(member)?;
        self.output.bytes(&score.to_le_bytes())
    }

    #[inline]
    pub fn begin_hash(&mut self, key: &[u8], fields: usize) -> io::Result<()> {
        self.earliest_field_expiry_ms = None;
        self.collection(value_type::HASH, key, fields)
    }

    /// Begins a hash none of whose fields expires before `earliest_ms`.
    pub fn begin_hash_with_ttls(&mut self, key: &[u8], fields: usize, earliest_ms: i64) -> io::Result<()> {
        if !self.options.field_ttls {
            return Err(io::Error::other("hash field TTLs do not fit in the RDB version being written"));
        }
        self.earliest_field_expiry_ms = Some(earliest_ms);
        self.key(value_type::HASH_TTLS, key)?;
        self.output.bytes(&earliest_ms.to_le_bytes())?;
        self.output.length(fields as u64)
    }

    #[inline]
    pub fn hash_field(&mut self, name: &[u8], value: &[u8], expires_at_ms: Option<i64>) -> io::Result<()> {
        match (self.earliest_field_expiry_ms, expires_at_ms) {
            (None, None) => {}
            (Some(_), None) => self.output.length(0)?,
            (Some(earliest), Some(at)) if at >= earliest => self.output.length(at.abs_diff(earliest) + 1)?,
            (_, Some(_)) => return Err(io::Error::other("a field expires earlier than its hash announced")),
        }
        self.output.string(name)?;
        self.output.string(value)
    }

    /// Ends the file or payload and returns the destination, which has been given every byte.
    pub fn finish(mut self) -> io::Result<W> {
        if self.is_payload {
            self.output.bytes(&self.options.version().to_le_bytes())?;
        } else {
            self.output.bytes(&[opcode::END])?;
        }
        self.output.finish()
    }
}
