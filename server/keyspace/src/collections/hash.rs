//! Hashes. A pack alternates names and values. A hash with a field that expires is always a table.

use either::Either;

use super::item::{Element, Item};
use super::pack::Items;
use super::table::{Record, Table};
use super::{Form, FormRef, Limits};
use crate::value::{Kind, Type, Value, ValueRef};

#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub name: Element<'a>,
    pub value: Element<'a>,
    /// Unix time in milliseconds. The field is still there during that millisecond.
    pub expires_at: Option<i64>,
}

impl<'a> From<Record<'a>> for Field<'a> {
    #[inline]
    fn from(record: Record<'a>) -> Self {
        Self { name: record.name.into(), value: record.value.into(), expires_at: record.number }
    }
}

impl<'a> From<(Item<'a>, Item<'a>)> for Field<'a> {
    #[inline]
    fn from((name, value): (Item<'a>, Item<'a>)) -> Self {
        Self { name: name.into(), value: value.into(), expires_at: None }
    }
}

/// Shows expired fields too, until it is told the time with [`Self::at`].
#[derive(Clone, Copy, Default)]
pub struct HashView<'a> {
    form: FormRef<'a, Table>,
    now_ms: Option<i64>,
}

impl<'a> HashView<'a> {
    /// Hides the fields that expired before this time.
    #[inline]
    pub fn at(self, now_ms: i64) -> Self {
        Self { now_ms: Some(now_ms), ..self }
    }

    #[inline]
    fn shows(self, record: &Record) -> bool {
        record.number.is_none() || record.number >= self.now_ms
    }

    #[inline]
    pub fn len(self) -> usize {
        match self.form {
            FormRef::Packed(items) => items.len() / 2,
            FormRef::Large(table) => table.len() - self.hidden_len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    fn hidden_len(self) -> usize {
        match self.form {
            FormRef::Packed(_) => 0,
            FormRef::Large(table) => table.rank(|expires_at, _| Some(expires_at) < self.now_ms),
        }
    }

    /// The names of up to `limit` hidden fields, from the one that expired first.
    pub fn expired(self, limit: usize) -> impl Iterator<Item = &'a [u8]> {
        let table = match self.form {
            FormRef::Packed(_) => None,
            FormRef::Large(table) => Some(table),
        };
        let ranks = 0..self.hidden_len().min(limit);
        table.map(|table| table.ranked(ranks)).into_iter().flatten().map(|(_, name)| name)
    }

    #[inline]
    pub fn get(self, name: &[u8]) -> Option<Field<'a>> {
        match self.form {
            FormRef::Packed(items) => {
                items.after(items.locate::<2>(Item::new(name))?).pairs().next().map(Field::from)
            }
            FormRef::Large(table) => table.get(name).filter(|record| self.shows(record)).map(Field::from),
        }
    }

    /// In storage order, which for a packed hash is the order of insertion.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Field<'a>> {
        match self.form {
            FormRef::Packed(items) => Either::Left(items.pairs().map(Field::from)),
            FormRef::Large(table) => {
                Either::Right(table.iter().filter(move |record| self.shows(record)).map(Field::from))
            }
        }
    }

    /// One step of HSCAN, with the guarantee of SCAN. A packed hash takes one step.
    pub fn scan(self, cursor: u64, mut visit: impl FnMut(Field<'a>)) -> u64 {
        let FormRef::Large(table) = self.form else {
            self.iter().for_each(visit);
            return 0;
        };
        table.scan(cursor, |record| {
            if self.shows(&record) {
                visit(record.into());
            }
        })
    }

    pub fn random(self, random: &mut fastrand::Rng) -> Option<Field<'a>> {
        let index = random.choice(0..self.len())?;
        match self.form {
            FormRef::Packed(items) => items.after(items.seek(2 * index)).pairs().next().map(Field::from),
            FormRef::Large(table) => {
                std::iter::from_fn(|| table.random(random)).find(|record| self.shows(record)).map(Field::from)
            }
        }
    }
}

#[derive(Default)]
pub struct Hash(Form<Table>);

pub(super) fn table_from(items: Items, expected_len: usize) -> Box<Table> {
    let mut table = Table::new(Kind::Hash, expected_len);
    for field in items.pairs().map(Field::from) {
        table.insert(Record { name: &field.name, value: &field.value, number: None });
    }
    table
}

impl Hash {
    #[inline]
    pub fn as_view(&self) -> HashView<'_> {
        HashView { form: self.0.as_ref(), now_ms: None }
    }

    /// Sets a field's value and expiry. True if the field is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8], value: &[u8], expires_at: Option<i64>, limits: &Limits) -> bool {
        let record = Record { name, value, number: expires_at };
        let pack = match &mut self.0 {
            Form::Large(table) => return table.insert(record),
            Form::Packed(pack) => pack,
        };
        let (items, pair) = (pack.items(), [Item::new(name), Item::new(value)]);
        let found = items.locate::<2>(pair[0]);
        let len = items.len() / 2 + usize::from(found.is_none());
        if expires_at.is_none() && limits.hash.allows(len, name.len().max(value.len())) {
            pack.splice(found.unwrap_or(items.end()), if found.is_some() { 2 } else { 0 }, &pair);
        } else {
            let mut table = table_from(items, len);
            table.insert(record);
            self.0 = Form::Large(table);
        }
        found.is_none()
    }

    /// Does nothing if the field is missing.
    pub fn set_expiry(&mut self, name: &[u8], expires_at: Option<i64>, limits: &Limits) {
        if let Some(value) = self.as_view().get(name).map(|field| field.value.to_vec()) {
            self.insert(name, &value, expires_at, limits);
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(pack) => pack.remove_entry::<2>(name),
            Form::Large(table) => table.remove(name),
        }
    }
}

impl Type for Hash {
    const KIND: Kind = Kind::Hash;
    type View<'a> = HashView<'a>;

    #[inline]
    fn view(value: ValueRef<'_>) -> HashView<'_> {
        HashView { form: FormRef::new(value), now_ms: None }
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
