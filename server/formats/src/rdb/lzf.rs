//! LZF, the compression of strings in an RDB.
//!
//! A stream is a series of tokens. A first byte below 32 announces that many literal bytes, plus one.
//! Any other first byte copies 3 to 264 bytes from at most [`WINDOW`] bytes back. Streams can be joined
//! end to end, so both directions work a piece at a time.

use super::error::{Result, ensure};

pub(super) const WINDOW: usize = 1 << 13;
/// The most that [`Compressor::compress`] takes at once, so that positions fit in 16 bits.
pub(super) const BLOCK: usize = 1 << 16;
/// The longest token: a count and 32 literal bytes.
pub(super) const MAX_TOKEN: usize = MAX_LITERALS + 1;

const MAX_LITERALS: usize = 32;
const MAX_COPY: usize = 264;
const SHORT_RUN: usize = 16;
const HASH_BITS: u32 = 13;

/// Remembers where each three-byte sequence was last seen.
///
/// The table is not cleared between strings: a stale position is only a bad guess, because every
/// candidate is compared with the input before it is used.
pub(super) struct Compressor {
    last_seen: Box<[u16; 1 << HASH_BITS]>,
}

impl Compressor {
    pub(super) fn new() -> Self {
        Self { last_seen: Box::new([0; 1 << HASH_BITS]) }
    }

    /// Makes what follows independent of what came before.
    pub(super) fn reset(&mut self) {
        self.last_seen.fill(0);
    }

    /// Notes that `triple` is at `at`, and returns where something like it was before.
    #[inline]
    fn remember(&mut self, triple: u32, at: usize) -> usize {
        let slot = (triple.wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS)) as usize;
        std::mem::replace(&mut self.last_seen[slot], at as u16).into()
    }

    pub(super) fn compress(&mut self, block: &[u8], out: &mut Vec<u8>) {
        debug_assert!(block.len() <= BLOCK);
        let start = out.len();
        out.resize(start + block.len() + block.len() / MAX_LITERALS + MAX_TOKEN, 0);
        let mut tokens = Tokens { room: &mut out[start..], len: 0 };
        let (mut at, mut literals_from) = (0, 0);
        while let Some(triple) = triple_at(block, at) {
            let earlier = self.remember(triple, at);
            let distance = at.wrapping_sub(earlier);
            if !(1..=WINDOW).contains(&distance) || triple_at(block, earlier) != Some(triple) {
                // The longer nothing has matched, the less likely anything will: take bigger steps.
                at += 1 + ((at - literals_from) >> 5);
                continue;
            }
            let end = block.len().min(at + MAX_COPY);
            let length = 3 + common_prefix(&block[earlier + 3..], &block[at + 3..end]);
            tokens.put_literals(&block[literals_from..], at - literals_from);
            tokens.put_copy(distance, length);
            at += length;
            literals_from = at;
            if let Some(triple) = triple_at(block, at - 1) {
                self.remember(triple, at - 1);
            }
        }
        tokens.put_literals(&block[literals_from..], block.len() - literals_from);
        let end = start + tokens.len;
        out.truncate(end);
    }
}

/// Output in room that is there already. A write of fixed size needs no call and no branch, so these write too
/// much, and the next token overwrites the excess.
struct Tokens<'a> {
    room: &'a mut [u8],
    len: usize,
}

impl Tokens<'_> {
    /// Puts the first `count` bytes of `source`.
    #[inline(always)]
    fn put_literals(&mut self, source: &[u8], count: usize) {
        if let Some(chunk) = source.first_chunk::<SHORT_RUN>().filter(|_| count <= SHORT_RUN) {
            let token = &mut self.room[self.len..][..=SHORT_RUN];
            token[0] = (count as u8).wrapping_sub(1);
            token[1..].copy_from_slice(chunk);
            self.len += count + usize::from(count > 0);
            return;
        }
        for run in source[..count].chunks(MAX_LITERALS) {
            self.room[self.len] = run.len() as u8 - 1;
            self.room[self.len + 1..][..run.len()].copy_from_slice(run);
            self.len += 1 + run.len();
        }
    }

    #[inline(always)]
    fn put_copy(&mut self, distance: usize, length: usize) {
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        let (code, is_long) = ((length - 2).min(7) as u8, length >= 9);
        let token = [code << 5 | high, if is_long { (length - 9) as u8 } else { low }, low];
        self.room[self.len..][..3].copy_from_slice(&token);
        self.len += 2 + usize::from(is_long);
    }
}

/// The three bytes at `at`, unless they are the block's last: four are loaded, as that is one instruction.
#[inline]
fn triple_at(block: &[u8], at: usize) -> Option<u32> {
    block.get(at..)?.first_chunk().map(|word| u32::from_le_bytes(*word) & 0xff_ffff)
}

#[inline(always)]
fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let mut equal = 0;
    while let (Some(x), Some(y)) = (a[equal..].first_chunk(), b[equal..].first_chunk()) {
        let difference = u64::from_le_bytes(*x) ^ u64::from_le_bytes(*y);
        if difference != 0 {
            return equal + difference.trailing_zeros() as usize / 8;
        }
        equal += 8;
    }
    equal + a[equal..].iter().zip(&b[equal..]).take_while(|(x, y)| x == y).count()
}

/// Appends the first `len` bytes of `source`, at most 32. A copy of fixed size needs no call, so where there is
/// room it copies too much and takes some back.
#[inline(always)]
fn extend_by_prefix(out: &mut Vec<u8>, source: &[u8], len: usize) {
    match source.first_chunk::<MAX_LITERALS>() {
        Some(chunk) if out.capacity() - out.len() >= MAX_LITERALS => {
            out.extend_from_slice(chunk);
            out.truncate(out.len() - MAX_LITERALS + len);
        }
        _ => out.extend_from_slice(&source[..len]),
    }
}

/// Appends what the whole tokens at the start of `input` stand for, and returns their size.
///
/// `out` holds the stream's earlier output, or at least its last [`WINDOW`] bytes, and may grow to
/// `limit` bytes.
pub(super) fn expand(input: &[u8], out: &mut Vec<u8>, limit: usize) -> Result<usize> {
    let mut rest = input;
    loop {
        match *rest {
            [count @ ..32, ref tail @ ..] => {
                let Some(after) = tail.get(usize::from(count) + 1..) else { break };
                extend_by_prefix(out, tail, usize::from(count) + 1);
                rest = after;
            }
            [first @ 32..224, low, ref tail @ ..] => {
                copy_back(out, first, low, usize::from(first >> 5) + 2)?;
                rest = tail;
            }
            [first @ 224..=255, extra, low, ref tail @ ..] => {
                copy_back(out, first, low, usize::from(extra) + 9)?;
                rest = tail;
            }
            _ => break,
        }
        ensure(out.len() <= limit, "a compressed string is longer than it says")?;
    }
    Ok(input.len() - rest.len())
}

#[inline]
fn copy_back(out: &mut Vec<u8>, first: u8, low: u8, length: usize) -> Result<()> {
    let distance = usize::from(u16::from_be_bytes([first & 0x1f, low])) + 1;
    ensure(distance <= out.len(), "a compressed string refers to bytes before its start")?;
    let (from, end) = (out.len() - distance, out.len() + length);
    if length <= SHORT_RUN
        && out.capacity() - out.len() >= SHORT_RUN
        && let Some(&chunk) = out[from..].first_chunk::<SHORT_RUN>()
    {
        out.extend_from_slice(&chunk);
        out.truncate(end);
    } else if distance == 1 {
        out.resize(end, out[from]);
    }
    // A copy may overlap its own output, which repeats a pattern: each round doubles what there is.
    while out.len() < end {
        let available = (out.len() - from).min(end - out.len());
        out.extend_from_within(from..from + available);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Bytes with runs, repeats near and far, and noise.
    fn sample(rng: &mut fastrand::Rng) -> Vec<u8> {
        let size = [30, 300, 20_000, BLOCK][rng.usize(..4)];
        let mut bytes = vec![rng.u8(..)];
        while bytes.len() < size {
            let length = rng.usize(1..size.min(600) / 2);
            let from = rng.usize(..bytes.len());
            match rng.u8(..3) {
                0 => bytes.extend(std::iter::repeat_n(rng.u8(..), length)),
                1 => bytes.extend((0..length).map(|_| rng.u8(..))),
                _ => (from..from + length).for_each(|at| bytes.push(bytes[at])),
            }
        }
        bytes.truncate(size);
        bytes
    }

    #[test]
    fn another_implementation_agrees_in_both_directions() {
        let mut compressor = Compressor::new();
        for seed in 0..200 {
            let plain = sample(&mut fastrand::Rng::with_seed(seed));
            let mut ours = Vec::new();
            compressor.compress(&plain, &mut ours);
            assert_eq!(::lzf::decompress(&ours, plain.len()).unwrap(), plain, "seed {seed}");

            let Ok(theirs) = ::lzf::compress(&plain) else { continue };
            let mut expanded = Vec::new();
            assert_eq!(expand(&theirs, &mut expanded, plain.len()).unwrap(), theirs.len(), "seed {seed}");
            assert_eq!(expanded, plain, "seed {seed}");
        }
    }

    #[test]
    fn blocks_that_grow_the_most_fit() {
        let mut rng = fastrand::Rng::with_seed(1);
        for literals in [1, 16, 17, 32, 33, 65, BLOCK] {
            let byte = |at: usize| b"abc".get(at % (literals + 3)).copied().unwrap_or_else(|| rng.u8(..));
            let (plain, mut ours) = (Vec::from_iter((0..BLOCK).map(byte)), Vec::new());
            Compressor::new().compress(&plain, &mut ours);
            assert!(::lzf::decompress(&ours, BLOCK).unwrap() == plain, "{literals} literals");
        }
    }

    #[test]
    fn text_shrinks_about_as_much_as_with_another_implementation() {
        let text: String = (0..500).map(|n| format!(r#"{{"id":{n},"name":"user {}"}}"#, n * 7919)).collect();
        let mut ours = Vec::new();
        Compressor::new().compress(text.as_bytes(), &mut ours);
        let theirs = ::lzf::compress(text.as_bytes()).unwrap();
        assert!(ours.len() < theirs.len() * 11 / 10, "{} against {}", ours.len(), theirs.len());
    }

    #[test]
    fn expanding_stops_before_an_incomplete_token() {
        let mut out = Vec::new();
        assert_eq!(expand(b"\x01ab\xe0\x00", &mut out, 100).unwrap(), 3);
        assert_eq!(out, b"ab");
    }

    #[test]
    fn copies_from_before_the_start_and_overlong_output_are_refused() {
        assert!(expand(b"\x00a\x20\x01", &mut Vec::new(), 100).is_err());
        assert!(expand(b"\x00a\xe0\xff\x00", &mut Vec::new(), 100).is_err());
    }
}
