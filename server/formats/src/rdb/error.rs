//! Why an RDB could not be read, and where.

use std::{fmt, io};

use super::Version;

/// Reading stopped at `offset`, inside `key` if that is set.
#[derive(Debug)]
pub struct Error {
    /// Bytes from the start of the RDB to the place where the problem showed.
    pub offset: u64,
    pub key: Option<Vec<u8>>,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    #[error("reading failed: {0}")]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("not an RDB file")]
    NotRdb,
    #[error("{0} is not supported (versions 1 to 14 and Valkey's 80 are)")]
    Version(Version),
    #[error("wrong checksum: the data says {stored:016x} but adds up to {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    #[error("unknown value type or opcode {0}")]
    UnknownType(u8),
    #[error("{0}")]
    Malformed(&'static str),
    /// The data may be sound, but whoever is reading cannot hold it.
    #[error("{0}")]
    Refused(Box<str>),
}

impl Cause {
    pub fn refused(reason: impl Into<Box<str>>) -> Self {
        Self::Refused(reason.into())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_KEY_BYTES: usize = 200;
        write!(f, "at offset {}", self.offset)?;
        if let Some(key) = &self.key {
            let shown = &key[..key.len().min(SHOWN_KEY_BYTES)];
            let more = if shown.len() < key.len() { "..." } else { "" };
            write!(f, ", key \"{}\"{more}", shown.escape_ascii())?;
        }
        write!(f, ": {}", self.cause)
    }
}

impl std::error::Error for Error {}

pub(super) type Result<T> = std::result::Result<T, Cause>;

#[inline]
pub(super) fn ensure(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Cause::Malformed(otherwise)) }
}

/// `ok_or` would build a [`Cause`] and call its destructor each time, which shows when it is done for each byte.
#[inline(always)]
pub(super) fn required<T>(value: Option<T>, otherwise: &'static str) -> Result<T> {
    let Some(value) = value else { return Err(Cause::Malformed(otherwise)) };
    Ok(value)
}
