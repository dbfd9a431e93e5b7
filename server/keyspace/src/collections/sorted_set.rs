//! Sorted sets, in the order of scores and then of members' bytes. A score is never NaN, and -0 is stored as 0.
//!
//! A pack alternates members and scores, in order. A whole score is an integer item, and any other is the leading
//! bytes of its bits, without the zeros that end them.

use std::ops::Range;

use either::Either;

use super::item::{Element, Item};
use super::pack::Items;
use super::table::{Record, Table};
use super::{Form, FormRef, Limits};
use crate::value::{Kind, Type, Value, ValueRef};

/// Turns the bits of a double into an integer that sorts the same way, and back.
#[inline]
fn flip(bits: i64) -> i64 {
    bits ^ (bits >> 63 & i64::MAX)
}

#[inline]
fn number_of(score: f64) -> i64 {
    debug_assert!(!score.is_nan());
    flip((score + 0.0).to_bits() as i64)
}

#[inline]
fn score_of(number: i64) -> f64 {
    f64::from_bits(flip(number) as u64)
}

#[inline]
pub(super) fn record(member: &[u8], score: f64) -> Record<'_> {
    Record { name: member, value: &[], number: Some(number_of(score)) }
}

#[inline]
fn record_score(record: Record) -> f64 {
    score_of(record.number.expect("every member has a score"))
}

#[inline]
pub(super) fn score_item(score: f64, buffer: &mut [u8; 8]) -> Item<'_> {
    if (score as i64) as f64 == score {
        return Item::Integer(score as i64);
    }
    *buffer = score.to_be_bytes();
    Item::Text(&buffer[..8 - score.to_bits().trailing_zeros() as usize / 8])
}

#[inline]
fn item_score(item: Item) -> f64 {
    match item {
        Item::Integer(score) => score as f64,
        Item::Text(leading) => {
            let bits = leading.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
            f64::from_bits(bits << (64 - 8 * leading.len()))
        }
    }
}

#[inline]
pub(super) fn scored<'a>((member, score): (Item<'a>, Item<'a>)) -> (Element<'a>, f64) {
    (member.into(), item_score(score))
}

#[derive(Clone, Copy, Default)]
pub struct SortedSetView<'a>(FormRef<'a, Table>);

impl<'a> SortedSetView<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self.0 {
            FormRef::Packed(items) => items.len() / 2,
            FormRef::Large(table) => table.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self.0 {
            FormRef::Packed(items) => items.value_of(Item::new(member)).map(|(_, score)| item_score(score)),
            FormRef::Large(table) => table.get(member).map(record_score),
        }
    }

    /// How many members come before this one, and its score.
    pub fn rank(self, member: &[u8]) -> Option<(usize, f64)> {
        match self.0 {
            FormRef::Packed(items) => {
                items.value_of(Item::new(member)).map(|(at, score)| (at.index / 2, item_score(score)))
            }
            FormRef::Large(table) => {
                let number = table.get(member)?.number?;
                Some((table.rank_of(number, member), score_of(number)))
            }
        }
    }

    /// How many members have a score that `is_below` holds for. It must hold up to some score and not after.
    pub fn rank_by_score(self, is_below: impl Fn(f64) -> bool) -> usize {
        match self.0 {
            FormRef::Packed(items) => {
                items.pairs().take_while(|&(_, score)| is_below(item_score(score))).count()
            }
            FormRef::Large(table) => table.rank(|number, _| is_below(score_of(number))),
        }
    }

    /// The same for a test of the member, which has a meaning only if all scores are equal.
    pub fn rank_by_member(self, is_below: impl Fn(&[u8]) -> bool) -> usize {
        match self.0 {
            FormRef::Packed(_) => self.iter().take_while(|(member, _)| is_below(member)).count(),
            FormRef::Large(table) => table.rank(|_, member| is_below(member())),
        }
    }

    /// The members with these ranks, which must exist, and their scores.
    #[inline]
    pub fn range(self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (Element<'a>, f64)> {
        match self.0 {
            FormRef::Packed(items) => {
                Either::Left(items.slice(ranks.start * 2..ranks.end * 2).pairs().map(scored))
            }
            FormRef::Large(table) => {
                Either::Right(table.ranked(ranks).map(|(number, member)| (member.into(), score_of(number))))
            }
        }
    }

    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = (Element<'a>, f64)> {
        self.range(0..self.len())
    }

    /// One step of ZSCAN, with the guarantee of SCAN. A packed set takes one step.
    pub fn scan(self, cursor: u64, mut visit: impl FnMut((Element<'a>, f64))) -> u64 {
        let FormRef::Large(table) = self.0 else {
            self.iter().for_each(visit);
            return 0;
        };
        table.scan(cursor, |record| visit((record.name.into(), record_score(record))))
    }

    pub fn random(self, random: &mut fastrand::Rng) -> Option<(Element<'a>, f64)> {
        let rank = random.choice(0..self.len())?;
        self.range(rank..rank + 1).next()
    }
}

#[derive(Default)]
pub struct SortedSet(Form<Table>);

pub(super) fn table_from(items: Items, expected_len: usize) -> Box<Table> {
    let mut table = Table::new(Kind::SortedSet, expected_len);
    items.pairs().map(scored).for_each(|(member, score)| _ = table.insert(record(&member, score)));
    table
}

impl SortedSet {
    #[inline]
    pub fn as_view(&self) -> SortedSetView<'_> {
        SortedSetView(self.0.as_ref())
    }

    /// Returns the score that the member had.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> Option<f64> {
        self.update(member, limits, |_| Some(score))
    }

    /// Shows `choose` the member's score, and gives it the one that `choose` returns, if any. Returns the old one.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        limits: &Limits,
        choose: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let pack = match &mut self.0 {
            Form::Packed(pack) => pack,
            Form::Large(table) => {
                let place = table.place(member);
                let old = table.at(place).map(record_score);
                if let Some(score) = choose(old).filter(|&score| Some(score) != old) {
                    table.put(place, record(member, score));
                }
                return old;
            }
        };
        let item = Item::new(member);
        let found = pack.items().value_of(item).map(|(at, score)| (at, item_score(score)));
        let old = found.map(|(_, score)| score);
        let Some(score) = choose(old).filter(|&score| Some(score) != old) else { return old };
        let len = pack.items().len() / 2 + 1;
        if let Some((at, _)) = found {
            pack.splice(at, 2, &[]);
        } else if !limits.sorted_set.allows(len, member.len()) {
            let mut table = table_from(pack.items(), len);
            table.insert(record(member, score));
            self.0 = Form::Large(table);
            return None;
        }
        // From the end, since scores such as times mostly rise.
        let follows = |&(other, other_score): &(Item, Item)| {
            let other_score = item_score(other_score);
            other_score > score || (other_score == score && *Element::from(other) > *member)
        };
        let items = pack.items();
        let at = items.seek(items.len() - 2 * items.pairs().rev().take_while(follows).count());
        pack.splice(at, 0, &[item, score_item(score, &mut [0; 8])]);
        old
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(pack) => pack.remove_entry::<2>(member),
            Form::Large(table) => table.remove(member),
        }
    }

    /// The ranks must exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Packed(pack) => pack.remove(ranks.start * 2..ranks.end * 2),
            Form::Large(table) if ranks.len() == table.len() => *self = Self::default(),
            Form::Large(table) => table.remove_ranks(ranks),
        }
    }
}

impl Type for SortedSet {
    const KIND: Kind = Kind::SortedSet;
    type View<'a> = SortedSetView<'a>;

    #[inline]
    fn view(value: ValueRef<'_>) -> SortedSetView<'_> {
        SortedSetView(FormRef::new(value))
    }

    #[inline]
    fn from_value(value: Value) -> Self {
        Self(Form::new(value))
    }

    #[inline]
    fn into_value(self) -> Option<Value> {
        self.0.into_value(Table::is_empty)
    }
}
