//! The large form of sets, hashes and sorted sets.
//!
//! It holds records with distinct names. The index finds one by name. Those that have a number (a score, or the time
//! at which a field expires) are also in a tree, which finds one by number or by rank.

mod order;
mod records;

use std::cmp::Ordering;
use std::ops::Range;

pub use records::Piece;
pub(super) use records::Record;

use crate::index::{Elements, Handle, Index};
use crate::value::{Kind, Large};
use order::{Entry, Order};
use records::Records;

#[derive(Clone)]
pub(super) struct Table {
    kind: Kind,
    index: Index,
    records: Records,
    order: Order,
}

/// Where a name is or would go. It is valid until the table changes.
#[derive(Clone, Copy)]
pub(super) struct Place {
    hash: u64,
    handle: Option<Handle>,
}

/// Holds for the entries up to and including the one with this number and name.
#[inline]
fn up_to(records: &Records, number: i64, name: &[u8]) -> impl Fn(&Entry) -> bool {
    move |entry| match entry.number().cmp(&number) {
        Ordering::Equal => records.name(entry.handle()) <= name,
        unequal => unequal.is_lt(),
    }
}

impl Table {
    pub fn new(kind: Kind, expected_len: usize) -> Box<Self> {
        let mut index = Index::default();
        index.reserve(expected_len);
        Box::new(Self { kind, index, records: Records::default(), order: Order::default() })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.index.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    #[inline]
    pub fn place(&self, name: &[u8]) -> Place {
        let hash = self.index.hash(name);
        Place { hash, handle: self.index.find(hash, |handle| self.records.name(handle) == name) }
    }

    #[inline]
    pub fn at(&self, place: Place) -> Option<Record<'_>> {
        place.handle.map(|handle| self.records.get(handle))
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Record<'_>> {
        self.at(self.place(name))
    }

    /// In the order in which they are stored.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        self.records.iter()
    }

    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Record<'a>)) -> u64 {
        self.index.scan(cursor, &self.records, |handle| visit(self.records.get(handle)))
    }

    pub fn random(&self, random: &mut fastrand::Rng) -> Option<Record<'_>> {
        self.index.random(random).map(|handle| self.records.get(handle))
    }

    /// How many of the numbered records have a number and name that `precedes` holds for. The name is read on demand.
    #[inline]
    pub fn rank<'a>(&'a self, precedes: impl Fn(i64, &dyn Fn() -> &'a [u8]) -> bool) -> usize {
        self.order.rank(|entry| precedes(entry.number(), &|| self.records.name(entry.handle())))
    }

    pub fn rank_of(&self, number: i64, name: &[u8]) -> usize {
        self.order.rank(up_to(&self.records, number, name)) - 1
    }

    /// The numbers and names of the records with these ranks.
    #[inline]
    pub fn ranked(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (i64, &[u8])> {
        self.order
            .runs(ranks)
            .inspect(|run| run.iter().for_each(|entry| self.records.prefetch(entry.handle())))
            .flatten()
            .map(|entry| (entry.number(), self.records.name(entry.handle())))
    }

    /// True if the name is new.
    #[inline]
    pub fn insert(&mut self, record: Record) -> bool {
        let place = self.place(record.name);
        self.put(place, record);
        place.handle.is_none()
    }

    /// `place` is that of the record's name.
    #[inline]
    pub fn put(&mut self, Place { hash, handle }: Place, record: Record) {
        let Some(old) = handle else {
            let handle = self.records.add(record);
            self.index.insert(hash, handle, &self.records);
            return self.add_to_order(handle, record);
        };
        if !self.records.can_overwrite(old, record) {
            self.remove_from_order(old);
            let new = self.records.add(record);
            self.index.replace(hash, old, new);
            self.add_to_order(new, record);
            self.free(old);
        } else if self.records.get(old).number == record.number {
            self.records.overwrite(old, record);
        } else {
            self.remove_from_order(old);
            self.records.overwrite(old, record);
            self.add_to_order(old, record);
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Place { hash, handle } = self.place(name);
        handle.map(|handle| self.remove_at(hash, handle)).is_some()
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        for _ in ranks.clone() {
            let run = self.order.runs(ranks.start..ranks.start + 1).next().expect("the rank is in the table");
            let handle = run[0].handle();
            self.remove_at(self.index.hash(self.records.name(handle)), handle);
        }
    }

    fn remove_at(&mut self, hash: u64, handle: Handle) {
        self.remove_from_order(handle);
        self.index.remove(hash, handle, &self.records);
        self.free(handle);
    }

    #[inline]
    fn add_to_order(&mut self, handle: Handle, record: Record) {
        if let Some(number) = record.number {
            self.order.insert(Entry::new(number, handle), up_to(&self.records, number, record.name));
        }
    }

    #[inline]
    fn remove_from_order(&mut self, handle: Handle) {
        if let Record { name, number: Some(number), .. } = self.records.get(handle) {
            self.order.replace(None, up_to(&self.records, number, name));
        }
    }

    /// Nothing may name the record any more. Others may move.
    #[inline]
    fn free(&mut self, handle: Handle) {
        self.records.remove(handle);
        if self.records.has_too_many_holes(self.len()) {
            self.compact();
        }
    }

    #[cold]
    fn compact(&mut self) {
        let Some(evacuation) = self.records.start_evacuation() else { return };
        evacuation.records().for_each(|(_, record)| self.index.prefetch_bucket(self.index.hash(record.name)));
        for (old, record) in evacuation.records() {
            let new = self.records.add(record);
            self.index.replace(self.index.hash(record.name), old, new);
            if let Some(number) = record.number {
                self.order.replace(Some(Entry::new(number, new)), up_to(&self.records, number, record.name));
            }
            self.records.remove(old);
        }
    }
}

impl Large for Table {
    fn duplicate(&self) -> Box<dyn Large> {
        Box::new(self.clone())
    }

    fn size_bytes(&self) -> usize {
        size_of::<Self>() + self.index.size_bytes() + self.records.size_bytes() + self.order.size_bytes()
    }

    fn encoding(&self) -> &'static str {
        if self.kind == Kind::SortedSet { "skiplist" } else { "hashtable" }
    }

    fn next_deadline(&self) -> Option<i64> {
        if self.kind == Kind::Hash { self.order.first().map(|entry| entry.number()) } else { None }
    }
}
