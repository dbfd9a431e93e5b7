//! Intersections and differences, of sets and sorted sets alike. A member of a plain set has the score 1.

use either::Either;
use foldhash::HashSet;
use pcache_keyspace::{Element, Kind, Set, SetView, Slot, SortedSet, SortedSetView};

use crate::args::at_least;
use crate::{Args, Context, Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    Intersection,
    Union,
    Difference,
}

#[derive(Clone, Copy)]
pub(crate) enum Operand<'a> {
    Set(SetView<'a>),
    Sorted(SortedSetView<'a>),
}

impl<'a> Operand<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Set(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = (Element<'a>, f64)> {
        match self {
            Self::Set(set) => Either::Left(set.iter().map(|member| (member, 1.0))),
            Self::Sorted(set) => Either::Right(set.iter()),
        }
    }

    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Set(set) => set.contains(member).then_some(1.0),
            Self::Sorted(set) => set.score(member),
        }
    }
}

/// Reads keys that must each be of one of `kinds`. A missing one is empty.
pub(crate) fn operands<'c>(cx: &'c mut Context, keys: Args, kinds: &[Kind]) -> Result<Vec<Operand<'c>>> {
    let slots: Vec<_> = keys.iter().map(|key| cx.find_among(key, kinds)).collect::<Result<_>>()?;
    let operand = |slot: Option<Slot>| match slot {
        Some(slot) if cx.entry(slot).kind() == Kind::SortedSet => Operand::Sorted(cx.view::<SortedSet>(slot)),
        slot => Operand::Set(slot.map(|slot| cx.view::<Set>(slot)).unwrap_or_default()),
    };
    Ok(slots.into_iter().map(operand).collect())
}

/// In the order of the smallest operand. There must be one.
pub(crate) fn intersection(mut operands: Vec<Operand<'_>>) -> impl Iterator<Item = Element<'_>> {
    operands.sort_by_key(|operand| operand.len());
    let members = operands[0].iter().map(|(member, _)| member);
    members.filter(move |member| operands[1..].iter().all(|other| other.score(member).is_some()))
}

/// What only the first operand has, in its order.
pub(crate) fn difference(mut operands: Vec<Operand<'_>>) -> impl Iterator<Item = (Element<'_>, f64)> {
    let first = operands.remove(0);
    // Asking each of many small operands about every member would take far longer than reading them once.
    let is_small = |other: &mut Operand| other.len() < first.len() / 8;
    let excluded: HashSet<_> =
        operands.extract_if(.., is_small).flat_map(Operand::iter).map(|(member, _)| member).collect();
    first.iter().filter(move |(member, _)| {
        !excluded.contains(member) && operands.iter().all(|other| other.score(member).is_none())
    })
}

/// The options of SINTERCARD and ZINTERCARD: where to stop counting.
pub(crate) fn parse_count_limit(options: Args) -> Result<usize> {
    let limit = options.chunks(2).try_fold(0, |_, option| match option {
        [word, limit] if word.eq_ignore_ascii_case(b"LIMIT") => {
            at_least(limit, 0, Error::new("ERR LIMIT can't be negative"))
        }
        _ => Err(Error::SYNTAX),
    })?;
    Ok(if limit == 0 { usize::MAX } else { limit })
}
