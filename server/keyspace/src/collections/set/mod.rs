//! Sets. A small one is a sorted array while it has only held integers, and otherwise a pack in the order of insertion.

mod integers;

use either::Either;

use super::item::{Element, Item};
use super::pack::{Items, Pack};
use super::table::{Record, Table};
use super::{Form, Limits};
use crate::value::{Kind, Type, Value, ValueRef};
use integers::Integers;

#[inline]
pub(super) fn record(member: &[u8]) -> Record<'_> {
    Record { name: member, value: &[], number: None }
}

#[derive(Clone, Copy)]
enum Members<'a> {
    Integers(Integers<'a>),
    Packed(Items<'a>),
    Large(&'a Table),
}

#[derive(Clone, Copy)]
pub struct SetView<'a>(Members<'a>);

impl Default for SetView<'_> {
    fn default() -> Self {
        Self::packed(&[])
    }
}

impl<'a> SetView<'a> {
    #[inline]
    fn packed(bytes: &'a [u8]) -> Self {
        Self(Integers::new(bytes).map_or_else(|| Members::Packed(Items::new(bytes)), Members::Integers))
    }

    /// Whether it has the form that Redis calls an intset.
    pub fn is_integer_array(self) -> bool {
        matches!(self.0, Members::Integers(_))
    }

    #[inline]
    pub fn len(self) -> usize {
        match self.0 {
            Members::Integers(integers) => integers.len(),
            Members::Packed(items) => items.len(),
            Members::Large(table) => table.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(self, member: &[u8]) -> bool {
        match self.0 {
            Members::Integers(integers) => {
                matches!(Item::new(member), Item::Integer(member) if integers.search(member).is_ok())
            }
            Members::Packed(items) => items.locate::<1>(Item::new(member)).is_some(),
            Members::Large(table) => table.get(member).is_some(),
        }
    }

    /// In storage order.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Element<'a>> {
        match self.0 {
            Members::Packed(items) => Either::Left(items.map(Element::from)),
            Members::Integers(integers) => {
                Either::Right(Either::Left(integers.iter().map(|member| Item::Integer(member).into())))
            }
            Members::Large(table) => {
                Either::Right(Either::Right(table.iter().map(|record| record.name.into())))
            }
        }
    }

    /// One step of SSCAN, with the guarantee of SCAN. A packed set takes one step.
    pub fn scan(self, cursor: u64, mut visit: impl FnMut(Element<'a>)) -> u64 {
        let Members::Large(table) = self.0 else {
            self.iter().for_each(visit);
            return 0;
        };
        table.scan(cursor, |record| visit(record.name.into()))
    }

    pub fn random(self, random: &mut fastrand::Rng) -> Option<Element<'a>> {
        let index = random.choice(0..self.len())?;
        match self.0 {
            Members::Integers(integers) => Some(Item::Integer(integers.get(index)).into()),
            Members::Packed(items) => items.after(items.seek(index)).next().map(Element::from),
            Members::Large(table) => table.random(random).map(|record| record.name.into()),
        }
    }
}

#[derive(Default)]
pub struct Set(pub(super) Form<Table>);

pub(super) fn table_from<'a>(members: impl Iterator<Item = Element<'a>>, expected_len: usize) -> Box<Table> {
    let mut table = Table::new(Kind::Set, expected_len);
    members.for_each(|member| _ = table.insert(record(&member)));
    table
}

impl Set {
    #[inline]
    pub fn as_view(&self) -> SetView<'_> {
        match &self.0 {
            Form::Packed(pack) => SetView::packed(&pack.0),
            Form::Large(table) => SetView(Members::Large(table)),
        }
    }

    /// True if the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        let pack = match &mut self.0 {
            Form::Large(table) => return table.insert(record(member)),
            Form::Packed(pack) => pack,
        };
        let (item, view) = (Item::new(member), SetView::packed(&pack.0));
        let len = view.len() + 1;
        let fits_a_pack = limits.set.allows(len, member.len());
        match (view.0, item) {
            (Members::Integers(integers), Item::Integer(member)) if len <= limits.integer_set => {
                let Err(index) = integers.search(member) else { return false };
                integers::insert(&mut pack.0, index, member);
            }
            _ if view.contains(member) => return false,
            _ if fits_a_pack && len == 1 => pack.splice(Default::default(), 0, &[item]),
            (Members::Packed(items), _) if fits_a_pack => pack.splice(items.end(), 0, &[item]),
            (Members::Integers(integers), Item::Text(_)) if fits_a_pack => {
                *pack = Pack::from_iter(integers.iter().map(Item::Integer).chain([item]));
            }
            _ => self.0 = Form::Large(table_from(view.iter().chain([member.into()]), len)),
        }
        true
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let pack = match &mut self.0 {
            Form::Large(table) => return table.remove(member),
            Form::Packed(pack) => pack,
        };
        match (Integers::new(&pack.0), Item::new(member)) {
            (None, _) => pack.remove_entry::<1>(member),
            (Some(integers), Item::Integer(member)) => {
                integers.search(member).map(|index| integers::remove(&mut pack.0, index)).is_ok()
            }
            (Some(_), Item::Text(_)) => false,
        }
    }
}

impl Type for Set {
    const KIND: Kind = Kind::Set;
    type View<'a> = SetView<'a>;

    #[inline]
    fn view(value: ValueRef<'_>) -> SetView<'_> {
        match value {
            ValueRef::Packed(bytes) => SetView::packed(bytes),
            ValueRef::Large(large) => SetView(Members::Large(large.as_type())),
        }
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
