//! The identifier of a stream entry.

/// Ordered by time, then by sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    /// No entry has this ID, so it also stands for "none".
    pub const MIN: Self = Self { ms: 0, seq: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, seq: u64::MAX };

    pub fn successor(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::from_number)
    }

    pub fn predecessor(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::from_number)
    }

    /// As commands spell it: `ms-seq`.
    #[inline]
    pub fn text(self) -> IdText {
        let mut text = IdText { bytes: [b'-'; 41], len: 0 };
        for number in [self.ms, self.seq] {
            let digits = pcache_protocol::number::format_int(number);
            text.bytes[text.len..][..digits.len()].copy_from_slice(&digits);
            text.len += digits.len() + 1;
        }
        text.len -= 1;
        text
    }

    fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.seq)
    }

    fn from_number(number: u128) -> Self {
        Self { ms: (number >> 64) as u64, seq: number as u64 }
    }
}

/// An ID's text, on the stack.
#[derive(Clone, Copy)]
pub struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl std::ops::Deref for IdText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
