//! Lists, sets, hashes and sorted sets.
//!
//! A small one is a [`Pack`]: one run of bytes that can sit beside its key. Past the [`Limits`], a list becomes a
//! queue of packs and the others become a [`table::Table`]. No element has an allocation of its own unless it
//! is several kilobytes long.

mod builder;
mod capacity;
mod hash;
mod item;
mod list;
mod pack;
mod set;
mod sorted_set;
mod table;
#[cfg(test)]
mod tests;

pub use builder::{Builder, Built};
pub use hash::{Field, Hash, HashView};
pub use item::Element;
pub use list::{End, List, ListView};
pub use set::{Set, SetView};
pub use sorted_set::{SortedSet, SortedSetView};
pub use table::Piece;

use crate::value::{Large, Value, ValueRef};
use pack::{Items, Pack};

/// The most that a value may hold and stay packed. The defaults are Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub hash: Limit,
    /// A number of elements, or -1 to -5 for 4 to 64 KiB.
    pub list: i64,
    pub set: Limit,
    /// The members of a set that holds only integers.
    pub integer_set: usize,
    pub sorted_set: Limit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub entries: usize,
    pub element_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        let limit = |entries| Limit { entries, element_bytes: 64 };
        Self { hash: limit(512), list: -2, set: limit(128), integer_set: 512, sorted_set: limit(128) }
    }
}

impl Limit {
    #[inline]
    fn allows(self, entries: usize, element_bytes: usize) -> bool {
        entries <= self.entries && element_bytes <= self.element_bytes
    }
}

/// A [`Value`] whose large form is known to be `L`.
enum Form<L> {
    Packed(Pack),
    Large(Box<L>),
}

enum FormRef<'a, L> {
    Packed(Items<'a>),
    Large(&'a L),
}

impl<L> Default for Form<L> {
    fn default() -> Self {
        Self::Packed(Pack::default())
    }
}

impl<L> Copy for FormRef<'_, L> {}

impl<L> Clone for FormRef<'_, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<L> Default for FormRef<'_, L> {
    fn default() -> Self {
        Self::Packed(Items::default())
    }
}

impl<L: Large> Form<L> {
    #[inline]
    fn new(value: Value) -> Self {
        match value {
            Value::Packed(bytes) => Self::Packed(Pack(bytes)),
            Value::Large(large) => Self::Large(large.into_type()),
        }
    }

    #[inline]
    fn as_ref(&self) -> FormRef<'_, L> {
        match self {
            Self::Packed(pack) => FormRef::Packed(pack.items()),
            Self::Large(large) => FormRef::Large(large),
        }
    }

    #[inline]
    fn into_value(self, is_empty: impl FnOnce(&L) -> bool) -> Option<Value> {
        match self {
            Self::Packed(pack) => pack.into_value(),
            Self::Large(large) => (!is_empty(&large)).then_some(Value::Large(large)),
        }
    }
}

impl<'a, L: Large> FormRef<'a, L> {
    #[inline]
    fn new(value: ValueRef<'a>) -> Self {
        match value {
            ValueRef::Packed(bytes) => Self::Packed(Items::new(bytes)),
            ValueRef::Large(large) => Self::Large(large.as_type()),
        }
    }
}
