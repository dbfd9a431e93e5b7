//! Lua 5.1 scripts and function libraries, as Redis runs them.
//!
//! [`Scripts`] and [`Libraries`] hold compiled code and hand out [`Script`]s. A script reaches the server
//! only through a [`Host`]. It cannot read files, load bytecode, leave anything behind for the next
//! script, or use more than the [`Memory`] limit. The limits on nesting assume a main thread's stack, 8 MiB.

mod arguments;
mod cache;
mod convert;
mod flags;
mod functions;
mod libraries;
mod lua;
mod register;
mod sandbox;
mod script;
mod state;

pub use cache::Scripts;
pub use flags::Flags;
pub use functions::{Conflict, Function, Libraries, Library};
pub use lua::Memory;
use pcache_protocol::Reply;
pub use script::Script;

/// What a running script can ask of the server. No method may run another script.
pub trait Host {
    /// Runs a command and writes its one reply. `logged` is false after `redis.set_repl` has left out the AOF.
    fn call(&mut self, args: &[&[u8]], logged: bool, reply: &mut Reply);

    /// Whether the script's user may run the command, or the error reply if it is not a valid one.
    fn may_call(&mut self, args: &[&[u8]]) -> Result<bool, &'static str>;

    /// `level` goes from 0 for debug to 3 for a warning.
    fn log(&mut self, level: u8, message: &[u8]);

    /// Called about every millisecond while a script runs, which is the server's chance to answer other
    /// clients. True kills the script.
    fn should_stop(&mut self) -> bool;
}

/// Why code was not accepted. It displays as the whole error reply.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("ERR {0}")]
pub struct Refusal(String);

impl From<&str> for Refusal {
    fn from(reason: &str) -> Self {
        Self(reason.to_owned())
    }
}
