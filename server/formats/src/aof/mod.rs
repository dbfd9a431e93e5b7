//! The append-only file: commands as RESP arrays, with `#` annotations between them, optionally after
//! an RDB preamble.
//!
//! The format has no checksums, so a file is judged by its syntax. A *torn tail* is what a crash leaves:
//! an intact prefix, part of one more command or transaction, and perhaps zeros up to the end.
//! Everything else is damage.

mod check;
mod reader;
mod syntax;
#[cfg(test)]
mod tests;

use std::io;

pub use check::{Flush, Problem, Summary, check, check_with};
pub use reader::{Batch, Command, Reader, Record};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Damage(#[from] Damage),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("at offset {offset}: {cause}")]
pub struct Damage {
    /// Cutting the file to this size leaves only whole commands and whole transactions.
    pub intact_bytes: u64,
    pub offset: u64,
    pub cause: Cause,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    #[error("the file ends inside a command")]
    CutShort,
    #[error("the file ends inside a transaction")]
    OpenTransaction,
    #[error("the rest of the file is zeros")]
    ZeroFilled,
    #[error("an argument's length runs past the end of the file, over whole commands")]
    WrongLength,
    #[error("expected {expected}, found '{}'", found.escape_ascii())]
    Unexpected { expected: &'static str, found: u8 },
}

impl Damage {
    /// Whether a crash explains it, so that nothing complete lies beyond `intact_bytes`.
    pub fn is_torn_tail(&self) -> bool {
        matches!(self.cause, Cause::CutShort | Cause::OpenTransaction | Cause::ZeroFilled)
    }
}

/// Whether a file that begins with these bytes is an RDB, or has one as its preamble. Commands begin
/// with `*` and annotations with `#`, so the first letter of a magic word is enough.
pub fn starts_with_rdb(first_bytes: &[u8]) -> bool {
    matches!(first_bytes, [b'R' | b'V', ..])
}

/// Appends the annotation that dates the commands after it.
pub fn push_timestamp(out: &mut Vec<u8>, unix_seconds: i64) {
    out.extend_from_slice(format!("#TS:{unix_seconds}\r\n").as_bytes());
}

/// Appends the annotation that says where in a replication stream the commands before it end. `text` is one line.
pub fn push_position(out: &mut Vec<u8>, text: impl std::fmt::Display) {
    io::Write::write_fmt(out, format_args!("{}{text}\r\n", syntax::POSITION_PREFIX))
        .expect("a Vec takes everything");
}
