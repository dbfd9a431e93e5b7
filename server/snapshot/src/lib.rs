//! Turns a keyspace into RDB or AOF bytes, and RDB bytes into a keyspace.
//!
//! Nothing here opens a file, reads a clock or takes a lock, so all of it can run in a forked child.

mod digest;
mod load;
mod save;

pub use digest::{Digest, digest, digest_value};
pub use load::{LoadOptions, Loaded, load, restore};
pub use save::{Format, Progress, SaveOptions, dump, save, save_and_discard};

/// What a snapshot carries besides keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extras {
    /// Names and values, such as `redis-ver` and `repl-id`. A base of plain commands has no place for them.
    pub aux: Vec<(Vec<u8>, Vec<u8>)>,
    /// The source of each function library.
    pub function_libraries: Vec<Vec<u8>>,
}
