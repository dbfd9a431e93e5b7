//! Reads an AOF to its end, or to its first problem, and says what it holds. Memory use is bounded by
//! the largest command or transaction.

use std::io::{self, Read};

use super::{Damage, Error, Reader, Record, starts_with_rdb};
use crate::rdb;

/// What one file holds before its `problem`. The file is sound only if there is none.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Summary {
    pub preamble: Option<rdb::Summary>,
    /// Without MULTI and EXEC.
    pub commands: u64,
    pub intact_bytes: u64,
    /// Unix seconds of the first and the last annotation.
    pub timestamps: Option<(i64, i64)>,
    pub last_flush: Option<Flush>,
    /// Annotations give its place in a replication stream.
    pub has_positions: bool,
    pub problem: Option<Problem>,
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error(transparent)]
    Preamble(rdb::Error),
    #[error(transparent)]
    Commands(Damage),
}

/// A FLUSHALL or FLUSHDB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flush {
    pub command: &'static str,
    pub offset: u64,
    pub size_bytes: u64,
    /// The last annotation before it in the same file.
    pub unix_seconds: Option<i64>,
}

/// Checks one file: an RDB, commands, or an RDB followed by commands. Fails only if reading does.
pub fn check(source: impl Read) -> io::Result<Summary> {
    check_with(source, |_| {})
}

/// Like [`check`], and shows every intact record to `observe`.
pub fn check_with(mut source: impl Read, mut observe: impl FnMut(Record<'_>)) -> io::Result<Summary> {
    let mut summary = Summary::default();
    let mut read_ahead = Vec::new();
    (&mut source).take(1).read_to_end(&mut read_ahead)?;
    if starts_with_rdb(&read_ahead) {
        match rdb::check(read_ahead.chain(&mut source)) {
            Ok(mut preamble) => {
                read_ahead = std::mem::take(&mut preamble.read_ahead);
                summary.intact_bytes = preamble.size_bytes;
                summary.preamble = Some(preamble);
            }
            Err(rdb::Error { cause: rdb::Cause::Io(error), .. }) => return Err(error),
            Err(error) => return Ok(Summary { problem: Some(Problem::Preamble(error)), ..summary }),
        }
    }
    let mut reader = Reader::new(read_ahead.chain(source), summary.intact_bytes);
    summary.problem = loop {
        match reader.next_batch() {
            Ok(Some(batch)) => {
                summary.has_positions |= batch.positions().any(|position| position.is_some());
                for record in batch.records() {
                    summary.count(record);
                    observe(record);
                }
            }
            Ok(None) => break None,
            Err(Error::Damage(damage)) => break Some(Problem::Commands(damage)),
            Err(Error::Io(error)) => return Err(error),
        }
    };
    summary.intact_bytes = reader.offset();
    Ok(summary)
}

impl Summary {
    fn count(&mut self, record: Record<'_>) {
        match record {
            Record::Timestamp { seconds, .. } => {
                self.timestamps.get_or_insert((seconds, seconds)).1 = seconds
            }
            Record::Command(found) => {
                self.commands += 1;
                let is_named = |name: &&str| found.args[0].eq_ignore_ascii_case(name.as_bytes());
                if let Some(command) = ["FLUSHALL", "FLUSHDB"].into_iter().find(is_named) {
                    let unix_seconds = self.timestamps.map(|(_, last)| last);
                    self.last_flush = Some(Flush {
                        command,
                        offset: found.offset,
                        size_bytes: found.size_bytes,
                        unix_seconds,
                    });
                }
            }
        }
    }
}
