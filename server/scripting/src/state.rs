//! What the native functions of one interpreter share.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::c_void;

use pcache_protocol::{Protocol, Reply};

use crate::libraries::JsonOptions;

pub(crate) const KILLED: &str = "Script killed by user with SCRIPT KILL...";

#[derive(Default)]
pub(crate) struct State {
    pub choices: Cell<Choices>,
    /// A library's top-level code is running: it may register functions, and may not call commands.
    pub loading: Cell<bool>,
    /// The identities of the read-only tables.
    pub frozen: OnceCell<Vec<*const c_void>>,
    /// The chunk and line of the error that ended the script.
    pub failed_at: Cell<Option<(String, i32)>>,
    /// Kept from one `redis.call` to the next, to spare an allocation.
    pub command_reply: RefCell<Reply>,
    pub calls_since_poll: Cell<u8>,
    /// The interpreter's size after it was last tidied.
    pub tidy_kib: Cell<usize>,
}

/// What a script can choose for itself. Every run starts from the defaults.
#[derive(Clone, Copy, Default)]
pub(crate) struct Choices {
    pub protocol: Protocol,
    pub unlogged: bool,
    pub json: JsonOptions,
}

impl State {
    pub fn choose(&self, change: impl FnOnce(&mut Choices)) {
        let mut choices = self.choices.get();
        change(&mut choices);
        self.choices.set(choices);
    }
}
