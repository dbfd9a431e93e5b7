//! The recent part of the stream, which all replicas share, and how its offsets relate to the log's.

use std::collections::VecDeque;

const BLOCK_BYTES: usize = 64 * 1024;
const MAX_MILESTONES: usize = 2048;

/// An offset counts the bytes before it. Every block but the last is full.
#[derive(Default)]
pub struct Backlog {
    blocks: VecDeque<Vec<u8>>,
    start: u64,
    end: u64,
}

impl Backlog {
    pub fn starting_at(offset: u64) -> Self {
        Self { blocks: VecDeque::new(), start: offset, end: offset }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn memory_bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES
    }

    pub fn push(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        while !bytes.is_empty() {
            if self.blocks.back().is_none_or(|block| block.len() == BLOCK_BYTES) {
                self.blocks.push_back(Vec::with_capacity(BLOCK_BYTES));
            }
            let block = self.blocks.back_mut().expect("there is a block with room");
            let (fitting, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - block.len()));
            block.extend_from_slice(fitting);
            bytes = rest;
        }
    }

    /// Some of the bytes from `offset` on, which must not have been trimmed. Empty only at the end.
    pub fn read(&self, offset: u64) -> &[u8] {
        let at = (offset - self.start) as usize;
        self.blocks.get(at / BLOCK_BYTES).map_or(&[], |block| &block[at % BLOCK_BYTES..])
    }

    /// Frees the blocks that lie wholly before `offset`.
    pub fn trim(&mut self, offset: u64) {
        while self.start + BLOCK_BYTES as u64 <= offset.min(self.end) {
            self.blocks.pop_front();
            self.start += BLOCK_BYTES as u64;
        }
    }
}

/// Moments at which the stream and the log held the same writes. Older ones are thinned out, which only makes
/// an answer more cautious.
#[derive(Default)]
pub struct Milestones(Vec<Milestone>);

#[derive(Clone, Copy, PartialEq, Eq)]
struct Milestone {
    stream: u64,
    log: u64,
}

impl Milestones {
    pub fn add(&mut self, stream: u64, log: u64) {
        let milestone = Milestone { stream, log };
        if self.0.last() == Some(&milestone) {
            return;
        }
        if self.0.len() == MAX_MILESTONES {
            let mut is_kept = false;
            self.0.retain(|_| {
                is_kept = !is_kept;
                is_kept
            });
        }
        self.0.push(milestone);
    }

    /// How much of the log a replica has when it has the stream up to `stream`.
    pub fn log_at(&self, stream: u64) -> u64 {
        self.0[..self.0.partition_point(|milestone| milestone.stream <= stream)].last().map_or(0, |at| at.log)
    }

    /// How much of the stream is in the log up to `log`.
    pub fn stream_at(&self, log: u64) -> Option<u64> {
        self.0[..self.0.partition_point(|milestone| milestone.log <= log)].last().map(|at| at.stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_pushed_can_be_read_from_any_offset_that_is_kept() {
        let (mut random, mut backlog, mut all) =
            (fastrand::Rng::with_seed(1), Backlog::starting_at(7), vec![0; 7]);
        for _ in 0..100 {
            let bytes = vec![random.u8(..); random.usize(..2 * BLOCK_BYTES)];
            backlog.push(&bytes);
            all.extend(bytes);
            let mut at = random.u64(backlog.start()..=backlog.end());
            backlog.trim(at);
            assert!((backlog.start()..backlog.start() + BLOCK_BYTES as u64).contains(&at));
            while let bytes @ [_, ..] = backlog.read(at) {
                assert!(all[at as usize..].starts_with(bytes));
                at += bytes.len() as u64;
            }
            assert_eq!(at, all.len() as u64);
        }
    }

    #[test]
    fn thinned_milestones_never_overstate_and_know_the_latest() {
        let mut milestones = Milestones::default();
        (1..=10_000).for_each(|step| milestones.add(10 * step, 3 * step));
        assert!(milestones.0.len() <= MAX_MILESTONES);
        assert!((0..10_000).all(|step| milestones.log_at(10 * step + 9) <= 3 * step));
        assert_eq!((milestones.log_at(100_000), milestones.stream_at(30_000)), (30_000, Some(100_000)));
        assert_eq!(milestones.stream_at(2), None);
    }
}
