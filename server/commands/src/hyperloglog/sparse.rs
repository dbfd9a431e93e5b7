//! The sparse encoding: runs of equal registers.
//!
//! `00nnnnnn` is n + 1 zeros, `01nnnnnn nnnnnnnn` likewise, and `1vvvvvnn` is n + 1 registers of value v + 1.
//! Edits are local, and join runs exactly where Redis does, so that the bytes stay the same as its own.

use std::ops::Range;

const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
pub const MAX_SHORT_ZERO_RUN: usize = 64;
/// How many runs around an edit are tried for joining.
const JOIN_STEPS: usize = 5;

pub struct Run {
    pub value: u8,
    pub len: usize,
    pub bytes: Range<usize>,
}

/// A long run of zeros that lacks its second byte reads as if that were zero.
fn run_at(body: &[u8], at: usize) -> Option<Run> {
    let code = *body.get(at)?;
    let low = usize::from(code & 0x3f);
    let (value, len, size) = match code >> 6 {
        0 => (0, low + 1, 1),
        1 => (0, (low << 8 | usize::from(body.get(at + 1).copied().unwrap_or(0))) + 1, 2),
        _ => ((code >> 2 & 0x1f) + 1, low % 4 + 1, 1),
    };
    Some(Run { value, len, bytes: at..body.len().min(at + size) })
}

pub fn runs(body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::successors(run_at(body, 0), |run| run_at(body, run.bytes.end))
}

/// No bytes for an empty run.
pub fn encode(value: u8, len: usize) -> impl Iterator<Item = u8> {
    let more = len.saturating_sub(1);
    let (bytes, size) = match value {
        0 if len > MAX_SHORT_ZERO_RUN => ([0x40 | (more >> 8) as u8, more as u8], 2),
        0 => ([more as u8, 0], 1),
        _ => ([0x80 | (value - 1) << 2 | more as u8, 0], 1),
    };
    bytes.into_iter().take(if len == 0 { 0 } else { size })
}

pub enum Raised {
    Yes,
    AlreadyThere,
    NeedsDense,
    /// The runs end before the register.
    Corrupt,
}

/// Raises a register in the runs that start at `bytes[start]`. `bytes` does not grow beyond `max_bytes`.
pub fn raise(bytes: &mut Vec<u8>, start: usize, (index, value): (usize, u8), max_bytes: usize) -> Raised {
    if value > MAX_VALUE {
        return Raised::NeedsDense;
    }
    let (mut before, mut previous_at, mut at) = (index, start, start);
    let run = loop {
        match run_at(bytes, at) {
            None => return Raised::Corrupt,
            Some(run) if before < run.len => break run,
            Some(run) => (before, previous_at, at) = (before - run.len, at, run.bytes.end),
        }
    };
    if run.value >= value {
        return Raised::AlreadyThere;
    }
    let split: Vec<u8> = encode(run.value, before)
        .chain(encode(value, 1))
        .chain(encode(run.value, run.len - before - 1))
        .collect();
    if split.len() > run.bytes.len() && bytes.len() + split.len() - run.bytes.len() > max_bytes {
        return Raised::NeedsDense;
    }
    bytes.splice(run.bytes, split);
    join(bytes, previous_at);
    Raised::Yes
}

fn join(bytes: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = run_at(bytes, at) else { return };
        match run_at(bytes, run.bytes.end) {
            Some(next) if run.value > 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN => {
                bytes.splice(at..next.bytes.end, encode(run.value, run.len + next.len));
            }
            _ => at = run.bytes.end,
        }
    }
}
