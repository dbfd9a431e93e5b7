//! Keys, values and their layout in memory.
//!
//! A key is one run of bytes in its database's arena: header, expiry, key and, when it is small, the value.
//! An index maps the key's hash to that run. Nothing here reads a clock or touches a file.

mod access;
mod arena;
mod collections;
mod db;
mod entry;
mod eviction;
mod heap;
mod index;
mod memory;
pub mod stream;
mod value;
mod varint;

pub use access::{Access, AccessClock, Tracking};
pub use collections::{
    Builder, Built, Element, End, Field, Hash, HashView, Limit, Limits, List, ListView, Piece, Set, SetView,
    SortedSet, SortedSetView,
};
pub use db::{Db, Meta, RepeatedKey, Slot, Sweep, Unindexed};
pub use entry::Entry;
pub use eviction::{Evictor, Scope, Victim};
pub use value::{Kind, Large, Type, Value, ValueRef};

/// The numbered databases of one server.
pub struct Keyspace {
    pub dbs: Vec<Db>,
}

impl Keyspace {
    pub fn new(databases: usize) -> Self {
        Self { dbs: (0..databases).map(|_| Db::default()).collect() }
    }

    pub fn key_count(&self) -> usize {
        self.dbs.iter().map(Db::len).sum()
    }
}
