//! A safe interface to Lua 5.1's C API, as mlua builds and declares it. All the crate's `unsafe` is here.
//!
//! mlua's own wrappers do not fit: they hand scripts opaque error objects where Redis hands them strings
//! and tables, and they protect every allocation with a `pcall`.
//!
//! Lua raises errors with `longjmp`, which must not skip a Rust destructor. So no error is raised while
//! Rust code is running:
//! - an allocation can be refused only while Lua's own code runs, and [`Stack`] checks the limit itself;
//! - [`Stack`] checks every index, type and key first, and uses no metamethods;
//! - scripts cannot make userdata, so collecting garbage runs no code;
//! - a native function returns its error, which `native.rs` raises from a frame that owns nothing.
//!
//! Nothing here unwinds, so `panic = "abort"` changes nothing.
#![allow(unsafe_code)]

mod memory;
mod native;
mod stack;
mod vm;

pub use memory::Memory;
pub(crate) use stack::{Slot, Stack, Value};
pub(crate) use vm::{Anchor, Vm};

/// A function for scripts. It leaves its results on top of the stack and returns how many there are.
pub(crate) type Native = fn(&mut Stack) -> Result<i32>;

pub(crate) type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Debug)]
pub(crate) enum Error {
    /// Raised as a string that starts with the caller's line.
    Message(String),
    /// Raised in Lua's "bad argument" form.
    Argument(Slot, String),
    /// The error is the value on top of the stack.
    OnStack,
    OutOfMemory,
}

impl Error {
    pub const OUT_OF_MEMORY: &str = "not enough memory";
}

impl From<&str> for Error {
    fn from(message: &str) -> Self {
        Self::Message(message.to_owned())
    }
}
