//! Where a command's keys are among its arguments, in the terms of COMMAND INFO.

use pcache_protocol::number::parse_i64;

use crate::Args;

bitflags::bitflags! {
    /// What a command does to a key. ACL asks for read permission on `ACCESS`, and for write permission on
    /// `UPDATE`, `INSERT` and `DELETE`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        /// Only reads.
        const RO = 1 << 0;
        /// Reads and modifies.
        const RW = 1 << 1;
        /// Overwrites.
        const OW = 1 << 2;
        /// Removes.
        const RM = 1 << 3;
        /// Returns or copies the data.
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// The usual combinations.
impl KeyFlags {
    /// GET.
    pub const READ: Self = Self::RO.union(Self::ACCESS);
    /// INCR.
    pub const READ_UPDATE: Self = Self::RW.union(Self::ACCESS).union(Self::UPDATE);
    /// HSET.
    pub const MODIFY: Self = Self::RW.union(Self::UPDATE);
    /// LPUSH.
    pub const ADD: Self = Self::RW.union(Self::INSERT);
    /// SREM.
    pub const TRIM: Self = Self::RW.union(Self::DELETE);
    /// LPOP.
    pub const POP: Self = Self::RW.union(Self::ACCESS).union(Self::DELETE);
    /// MSET.
    pub const OVERWRITE: Self = Self::OW.union(Self::UPDATE);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Begin {
    Index(usize),
    /// After this word, looked for from `from` on.
    Keyword {
        word: &'static str,
        from: usize,
    },
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Find {
    /// `last` counts from the first key, or from the end if negative. A `limit` of 2 takes half of what is left.
    Range {
        last: isize,
        step: usize,
        limit: usize,
    },
    /// A count, then that many keys.
    Counted,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySpec {
    pub begin: Begin,
    pub find: Find,
    pub flags: KeyFlags,
}

impl KeySpec {
    pub fn at(index: usize, flags: KeyFlags) -> Self {
        Self::range(index, 0, 1, flags)
    }

    /// Every argument from `index` on.
    pub fn rest(index: usize, flags: KeyFlags) -> Self {
        Self::range(index, -1, 1, flags)
    }

    pub fn range(index: usize, last: isize, step: usize, flags: KeyFlags) -> Self {
        Self { begin: Begin::Index(index), find: Find::Range { last, step, limit: 0 }, flags }
    }

    /// The count is at `index`.
    pub fn counted(index: usize, flags: KeyFlags) -> Self {
        Self { begin: Begin::Index(index), find: Find::Counted, flags }
    }

    /// The positions in a request. A malformed one, which its handler will refuse, has none.
    pub fn positions(&self, args: Args) -> impl Iterator<Item = usize> + use<> {
        let (range, step) = self.span(args).filter(|(range, _)| range.end <= args.len()).unwrap_or((0..0, 1));
        range.step_by(step)
    }

    fn span(&self, args: Args) -> Option<(std::ops::Range<usize>, usize)> {
        let first = match self.begin {
            Begin::Index(index) => index,
            Begin::Keyword { word, from } => {
                from + args.get(from..)?.iter().position(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))? + 1
            }
            Begin::Unknown => return None,
        };
        match self.find {
            Find::Range { last: last @ 0.., step, .. } => Some((first..first + last as usize + 1, step)),
            Find::Range { last, step, limit } => {
                let available = args.len().checked_sub(first)? / limit.max(1);
                Some((first..(first + available).checked_add_signed(last + 1)?, step))
            }
            Find::Counted => {
                let count = usize::try_from(parse_i64(args.get(first)?)?).ok()?;
                Some((first + 1..first + 1 + count, 1))
            }
            Find::Unknown => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn positions(spec: KeySpec, request: &str) -> Vec<usize> {
        spec.positions(&request.split(' ').map(str::as_bytes).collect::<Vec<_>>()).collect()
    }

    #[test]
    fn each_form_finds_its_keys() {
        let flags = KeyFlags::READ;
        assert_eq!(positions(KeySpec::range(1, -1, 2, flags), "mset a 1 b 2"), [1, 3]);
        assert_eq!(positions(KeySpec::range(1, -2, 1, flags), "blpop a b 0"), [1, 2]);
        assert_eq!(positions(KeySpec::counted(2, flags), "eval s 2 a b c"), [3, 4]);
        assert_eq!(positions(KeySpec::counted(2, flags), "eval s 9 a"), []);
        let begin = Begin::Keyword { word: "STREAMS", from: 1 };
        let streams = KeySpec { begin, find: Find::Range { last: -1, step: 1, limit: 2 }, flags };
        assert_eq!(positions(streams, "xread count 1 streams a b 0 0"), [4, 5]);
    }
}
