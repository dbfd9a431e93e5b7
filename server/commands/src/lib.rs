//! The command table, and the commands that work on data.
//!
//! A handler takes a [`Context`] and byte strings, and appends to a reply. It records what it did in the
//! [`Store`]'s effects, and the server turns those into the AOF, notifications and wake-ups.

pub mod args;
mod bitmaps;
mod collections;
mod context;
mod effects;
mod error;
mod geo;
pub mod growth;
mod hashes;
mod hyperloglog;
mod keys;
mod lists;
mod log;
mod long_double;
mod scan;
mod sets;
mod sorted_sets;
mod streams;
mod strings;
pub mod table;
#[cfg(test)]
mod testing;

pub use context::{Context, Expired, Store, Wait, access_clock, pack_limits};
pub use effects::{Change, Effects, Event, Stats};
pub use error::{Error, Result};
pub use keys::object::encoding_name;
pub use log::Log;

use pcache_protocol::Reply;
use table::Command;

/// A request, starting with the command's name. Its length has been checked against the arity.
pub type Args<'a> = &'a [&'a [u8]];

/// An error replaces whatever was written to the reply. A handler that fails must have changed nothing.
pub type Handler = fn(&mut Context, Args, &mut Reply) -> Result;

/// Every command that needs only the data.
pub fn data_commands() -> Vec<Command<Handler>> {
    let mut commands = Vec::new();
    commands.extend(bitmaps::commands());
    commands.extend(geo::commands());
    commands.extend(hyperloglog::commands());
    commands.extend(streams::commands());
    commands.extend(keys::commands());
    commands.extend(strings::commands());
    commands.extend(lists::commands());
    commands.extend(sets::commands());
    commands.extend(hashes::commands());
    commands.extend(sorted_sets::commands());
    commands
}
