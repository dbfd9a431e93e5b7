//! Lists. Every index and range that is passed in must be within the list.

pub(super) mod chunks;

use std::ops::Range;

use either::Either;

use super::item::{Element, Item};
use super::pack::{Items, Pack};
use super::{Form, FormRef, Limits};
use crate::value::{Kind, Type, Value, ValueRef};
use chunks::{CHUNK_BYTES, Chunks};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

/// Whether a list of this size stays packed. See [`Limits::list`].
#[inline]
pub(super) fn fits(limit: i64, len: usize, size_bytes: usize) -> bool {
    match usize::try_from(limit) {
        Ok(most) => len <= most.max(1) && size_bytes <= CHUNK_BYTES,
        Err(_) => size_bytes <= 2048 << limit.unsigned_abs().min(5),
    }
}

fn remove_matches(pack: &mut Pack, item: Item, most: usize, from: End) -> usize {
    let Some(first) = pack.items().locate::<1>(item) else { return 0 };
    if most == 1 && from == End::Front {
        pack.splice(first, 1, &[]);
        return 1;
    }
    let matches = pack.items().after(first).filter(|&other| other == item).count();
    let removed = matches.min(most);
    let doomed = if from == End::Front { 0..removed } else { matches - removed..matches };
    let mut numbers = 0..;
    *pack = pack
        .items()
        .filter(|&other| other != item || !numbers.next().is_some_and(|n| doomed.contains(&n)))
        .collect();
    removed
}

#[derive(Clone, Copy, Default)]
pub struct ListView<'a>(FormRef<'a, Chunks>);

impl<'a> ListView<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self.0 {
            FormRef::Packed(items) => items.len(),
            FormRef::Large(chunks) => chunks.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    fn items(self, range: Range<usize>) -> impl DoubleEndedIterator<Item = Item<'a>> {
        match self.0 {
            FormRef::Packed(items) => Either::Left(items.slice(range)),
            FormRef::Large(chunks) => Either::Right(chunks.range(range).flatten()),
        }
    }

    #[inline]
    pub fn range(self, range: Range<usize>) -> impl DoubleEndedIterator<Item = Element<'a>> {
        self.items(range).map(Element::from)
    }

    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Element<'a>> {
        self.range(0..self.len())
    }

    /// Quicker than [`Self::iter`], since it moves no [`Element`].
    #[inline]
    pub fn try_for_each<E>(self, mut visit: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let mut visit_pack = |items: Items| {
            for item in items {
                match item {
                    Item::Text(text) => visit(text)?,
                    Item::Integer(_) => visit(&Element::from(item))?,
                }
            }
            Ok(())
        };
        match self.0 {
            FormRef::Packed(items) => visit_pack(items),
            FormRef::Large(chunks) => chunks.range(0..chunks.len()).try_for_each(visit_pack),
        }
    }

    /// The indexes at which `element` is, among the first `most` from one end.
    pub fn positions(self, element: &[u8], from: End, most: usize) -> impl Iterator<Item = usize> {
        let (wanted, all) = (Item::new(element), 0..self.len());
        let numbered = match from {
            End::Front => Either::Left(all.clone().zip(self.items(all))),
            End::Back => Either::Right(all.clone().rev().zip(self.items(all).rev())),
        };
        numbered.take(most).filter(move |&(_, item)| item == wanted).map(|(index, _)| index)
    }
}

#[derive(Default)]
pub struct List(Form<Chunks>);

impl List {
    #[inline]
    pub fn as_view(&self) -> ListView<'_> {
        ListView(self.0.as_ref())
    }

    #[inline]
    fn make_room(&mut self, extra_len: usize, item: Item, limits: &Limits) {
        if let Form::Packed(pack) = &mut self.0
            && !fits(limits.list, pack.items().len() + extra_len, pack.0.len() + item.size_bytes())
        {
            let mut chunks = Chunks::new(limits.list);
            chunks.push_pack(std::mem::take(pack));
            self.0 = Form::Large(chunks);
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], limits: &Limits) {
        self.insert(if end == End::Front { 0 } else { self.as_view().len() }, element, limits);
    }

    /// `index` may be the length.
    #[inline]
    pub fn insert(&mut self, index: usize, element: &[u8], limits: &Limits) {
        let item = Item::new(element);
        self.make_room(1, item, limits);
        match &mut self.0 {
            Form::Packed(pack) => pack.splice(pack.items().seek(index), 0, &[item]),
            Form::Large(chunks) => chunks.insert(index, item),
        }
    }

    pub fn replace(&mut self, index: usize, element: &[u8], limits: &Limits) {
        let item = Item::new(element);
        self.make_room(0, item, limits);
        match &mut self.0 {
            Form::Packed(pack) => pack.splice(pack.items().seek(index), 1, &[item]),
            Form::Large(chunks) => chunks.replace(index, item),
        }
    }

    pub fn remove(&mut self, range: Range<usize>) {
        match &mut self.0 {
            _ if range.is_empty() => {}
            Form::Packed(pack) => pack.remove(range),
            Form::Large(chunks) => chunks.remove(range),
        }
    }

    /// Removes the `most` copies of `element` that are nearest to one end, and says how many there were.
    pub fn remove_matches(&mut self, element: &[u8], most: usize, from: End) -> usize {
        match &mut self.0 {
            Form::Packed(pack) => remove_matches(pack, Item::new(element), most, from),
            Form::Large(chunks) => chunks.remove_matches(Item::new(element), most, from),
        }
    }
}

impl Type for List {
    const KIND: Kind = Kind::List;
    type View<'a> = ListView<'a>;

    #[inline]
    fn view(value: ValueRef<'_>) -> ListView<'_> {
        ListView(FormRef::new(value))
    }

    #[inline]
    fn from_value(value: Value) -> Self {
        Self(Form::new(value))
    }

    /// A list that has shrunk to half the limit is packed again.
    #[inline]
    fn into_value(mut self) -> Option<Value> {
        if let Form::Large(chunks) = &mut self.0
            && let (limit, len) = (chunks.limit, chunks.len())
            && let Some(pack) = chunks.only_pack()
            && fits(limit, 2 * len, 2 * pack.0.len())
        {
            return std::mem::take(pack).into_value();
        }
        self.0.into_value(|chunks| chunks.len() == 0)
    }
}
