//! Streams records out of an AOF, in batches that borrow the read buffer.
//!
//! A transaction is handed out only once its EXEC has been read, so whatever a caller has been given
//! belongs to the intact prefix. The buffer grows only as real bytes fill it, up to twice the largest
//! command or transaction.

use std::io::{self, Read};
use std::ops::Range;

use super::syntax::{self, Stop, Syntax};
use super::{Cause, Damage, Error};

/// Small enough to stay in the processor's cache while its commands run.
const BUFFER_BYTES: usize = 128 * 1024;

pub struct Reader<R> {
    source: R,
    buffer: Vec<u8>,
    /// Bytes at the front of `buffer` that the last batch covered.
    consumed: usize,
    /// Where `buffer` begins in the file.
    buffer_offset: u64,
    source_ended: bool,
    /// Why the last batch ended. Acted on in the next call, when the batch is no longer borrowed.
    stop: Option<(Stop, Within)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Within {
    Transaction,
    Nothing,
}

/// MULTI, EXEC and annotations other than timestamps are not reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    Command(Command<'a>),
    /// What follows was written in this Unix second or later. The file can be cut at `offset`.
    Timestamp {
        offset: u64,
        seconds: i64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command<'a> {
    /// The name, then the arguments. Never empty.
    pub args: &'a [&'a [u8]],
    pub offset: u64,
    pub size_bytes: u64,
}

/// Consecutive records. May be empty.
pub struct Batch<'a> {
    args: Vec<&'a [u8]>,
    entries: Vec<Entry>,
    offset: u64,
}

enum Entry {
    Command {
        args: Range<usize>,
        bytes: Range<usize>,
    },
    Timestamp {
        at: usize,
        seconds: i64,
    },
    /// Its text is among the arguments.
    Position {
        arg: usize,
    },
}

impl Batch<'_> {
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        self.entries.iter().filter_map(|entry| {
            Some(match entry {
                Entry::Command { args, bytes } => Record::Command(Command {
                    args: &self.args[args.clone()],
                    offset: self.offset + bytes.start as u64,
                    size_bytes: bytes.len() as u64,
                }),
                &Entry::Timestamp { at, seconds } => {
                    Record::Timestamp { offset: self.offset + at as u64, seconds }
                }
                Entry::Position { .. } => return None,
            })
        })
    }

    /// In order: the text of each annotation made by [`super::push_position`], and `None` for each command.
    pub fn positions(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.entries.iter().filter_map(|entry| match entry {
            Entry::Command { .. } => Some(None),
            Entry::Timestamp { .. } => None,
            Entry::Position { arg } => Some(Some(self.args[*arg])),
        })
    }

    pub fn commands(&self) -> impl Iterator<Item = Command<'_>> + Clone {
        self.records().filter_map(|record| match record {
            Record::Command(command) => Some(command),
            Record::Timestamp { .. } => None,
        })
    }
}

impl<R: Read> Reader<R> {
    /// `source` must be on a record boundary, which lies `offset` bytes into its file. It needs no
    /// buffering.
    pub fn new(source: R, offset: u64) -> Self {
        let buffer = Vec::new();
        Self { source, buffer, consumed: 0, buffer_offset: offset, source_ended: false, stop: None }
    }

    /// The end of the last batch: every record before it is intact.
    pub fn offset(&self) -> u64 {
        self.buffer_offset + self.consumed as u64
    }

    /// The next records, or `None` at a clean end of the file. An error comes only after every intact
    /// record has been returned.
    pub fn next_batch(&mut self) -> Result<Option<Batch<'_>>, Error> {
        match self.stop {
            Some((Stop::Unexpected { at, expected }, _)) => {
                return Err(self.judge_byte(at, expected)?.into());
            }
            Some((Stop::Incomplete { inside }, within)) if self.source_ended => {
                return self.judge_end(inside, within).map_or(Ok(None), |damage| Err(damage.into()));
            }
            _ => self.refill()?,
        }
        let mut batch = Batch {
            args: Vec::with_capacity(BUFFER_BYTES / 16),
            entries: Vec::with_capacity(BUFFER_BYTES / 48),
            offset: self.buffer_offset,
        };
        let (consumed, stop, within) = parse_batch(&self.buffer, &mut batch);
        (self.consumed, self.stop) = (consumed, Some((stop, within)));
        Ok(Some(batch))
    }

    fn refill(&mut self) -> io::Result<()> {
        self.buffer.drain(..self.consumed);
        self.buffer_offset += self.consumed as u64;
        self.consumed = 0;
        // Doubling what is left over keeps the repeated parsing of a huge record linear.
        let wanted = BUFFER_BYTES.max(self.buffer.len());
        self.buffer.reserve_exact(wanted);
        let read = (&mut self.source).take(wanted as u64).read_to_end(&mut self.buffer)?;
        self.source_ended = read < wanted;
        Ok(())
    }

    fn damage(&self, at: usize, cause: Cause) -> Damage {
        Damage { intact_bytes: self.offset(), offset: self.buffer_offset + at as u64, cause }
    }

    fn judge_end(&self, inside: usize, within: Within) -> Option<Damage> {
        if self.consumed == self.buffer.len() {
            return None;
        }
        Some(match within {
            _ if syntax::ends_with_commands(&self.buffer[inside..]) => {
                self.damage(inside, Cause::WrongLength)
            }
            Within::Transaction => self.damage(self.consumed, Cause::OpenTransaction),
            Within::Nothing => self.damage(self.consumed, Cause::CutShort),
        })
    }

    fn judge_byte(&mut self, at: usize, expected: &'static str) -> io::Result<Damage> {
        let is_zeros = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
        let mut only_zeros = is_zeros(&self.buffer[at..]);
        let mut chunk = Vec::new();
        while only_zeros && (&mut self.source).take(BUFFER_BYTES as u64).read_to_end(&mut chunk)? > 0 {
            only_zeros = is_zeros(&chunk);
            chunk.clear();
        }
        let found = self.buffer[at];
        Ok(self
            .damage(at, if only_zeros { Cause::ZeroFilled } else { Cause::Unexpected { expected, found } }))
    }
}

/// Fills `batch` from the front of `input`, and returns how many bytes it covers and why it ends.
fn parse_batch<'a>(input: &'a [u8], batch: &mut Batch<'a>) -> (usize, Stop, Within) {
    let (mut at, mut within) = (0, Within::Nothing);
    let (mut intact_bytes, mut intact_entries) = (0, 0);
    let stop = loop {
        let first = batch.args.len();
        let (record, end) = match syntax::parse(input, at, |arg| batch.args.push(arg)) {
            Ok(parsed) => parsed,
            Err(stop) => break stop,
        };
        match (record, &batch.args[first..], within) {
            (Syntax::OtherAnnotation, ..) => {}
            (Syntax::Position, ..) => {
                batch.entries.push(Entry::Position { arg: first });
                batch.args.push(input[at + syntax::POSITION_PREFIX.len()..end].trim_ascii_end());
            }
            (Syntax::Timestamp(seconds), ..) => {
                batch.entries.push(Entry::Timestamp { at: intact_bytes, seconds })
            }
            (_, [name], _) if name.eq_ignore_ascii_case(b"multi") => match within {
                Within::Nothing => within = Within::Transaction,
                Within::Transaction => break Stop::Unexpected { at, expected: "EXEC before another MULTI" },
            },
            (_, [name], _) if name.eq_ignore_ascii_case(b"exec") => match within {
                Within::Transaction => within = Within::Nothing,
                Within::Nothing => break Stop::Unexpected { at, expected: "MULTI before EXEC" },
            },
            _ => batch.entries.push(Entry::Command { args: first..batch.args.len(), bytes: at..end }),
        }
        at = end;
        if within == Within::Nothing {
            (intact_bytes, intact_entries) = (at, batch.entries.len());
        }
    };
    batch.entries.truncate(intact_entries);
    (intact_bytes, stop, within)
}
