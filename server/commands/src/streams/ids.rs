//! The ways in which an argument names an ID.

use std::ops::RangeInclusive;

use pcache_keyspace::stream::StreamId;
use pcache_protocol::number::parse_u64;

use crate::{Error, Result};

const INVALID: Error = Error::new("ERR Invalid stream ID specified as stream command argument");

fn number(text: &[u8]) -> Result<u64> {
    parse_u64(text.trim_ascii_start()).ok_or(INVALID)
}

/// `ms-seq` or `ms`.
fn spelled(arg: &[u8], missing_seq: u64) -> Result<StreamId> {
    match arg.iter().position(|&byte| byte == b'-') {
        _ if arg.len() > 127 => Err(INVALID),
        Some(dash) => Ok(StreamId { ms: number(&arg[..dash])?, seq: number(&arg[dash + 1..])? }),
        None => Ok(StreamId { ms: number(arg)?, seq: missing_seq }),
    }
}

pub fn exact(arg: &[u8]) -> Result<StreamId> {
    spelled(arg, 0)
}

/// Also takes `-` and `+`, the lowest and the highest.
pub fn bound(arg: &[u8], missing_seq: u64) -> Result<StreamId> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => spelled(arg, missing_seq),
    }
}

/// The first ID of a range. A leading `(` leaves out the one that is named.
pub fn start(arg: &[u8]) -> Result<StreamId> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return bound(arg, 0) };
    exact(excluded)?.successor().ok_or(Error::new("ERR invalid start ID for the interval"))
}

pub fn range(first: &[u8], last: &[u8]) -> Result<RangeInclusive<StreamId>> {
    let first = start(first)?;
    let Some(excluded) = last.strip_prefix(b"(") else { return Ok(first..=bound(last, u64::MAX)?) };
    let last = spelled(excluded, u64::MAX)?.predecessor();
    Ok(first..=last.ok_or(Error::new("ERR invalid end ID for the interval"))?)
}

/// The ID that XADD is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Next,
    NextIn { ms: u64 },
    Exactly(StreamId),
}

impl Wanted {
    #[inline]
    pub fn parse(arg: &[u8]) -> Result<Self> {
        match arg {
            b"*" => Ok(Self::Next),
            [ms @ .., b'-', b'*'] => Ok(Self::NextIn { ms: number(ms)? }),
            _ => exact(arg).map(Self::Exactly),
        }
    }

    #[inline]
    pub fn after(self, last: StreamId, now_ms: i64) -> Result<StreamId> {
        const EXHAUSTED: Error =
            Error::new("ERR The stream has exhausted the last possible ID, unable to add more items");
        const TOO_SMALL: Error =
            Error::new("ERR The ID specified in XADD is equal or smaller than the target stream top item");
        let next = last.successor().ok_or(EXHAUSTED)?;
        let id = match self {
            Self::Next => next.max(StreamId { ms: now_ms.max(0) as u64, seq: 0 }),
            Self::NextIn { ms } if ms == next.ms => next,
            Self::NextIn { ms } => StreamId { ms, seq: 0 },
            Self::Exactly(id) => id,
        };
        if id > last { Ok(id) } else { Err(TOO_SMALL) }
    }
}
