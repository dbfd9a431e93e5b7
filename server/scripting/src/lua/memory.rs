//! The allocator of all interpreters, and the limit that they share.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;
use std::rc::Rc;

use super::vm::Shared;

/// Enough for a double or a pointer, which is all that Lua stores.
const ALIGNMENT: usize = 8;

/// The memory that scripts and function libraries use together. Clones share one account.
#[derive(Clone)]
pub struct Memory(Rc<Account>);

struct Account {
    used: Cell<usize>,
    limit: Cell<usize>,
    /// Lua's collector is paced by the number of allocations and can fall far behind a few large ones.
    /// Past this much, a full collection runs before garbage can reach the limit.
    collect_at: Cell<usize>,
}

impl Memory {
    /// The highest limit. It also keeps Lua's 32-bit counts from overflowing.
    pub const MAX_LIMIT_BYTES: usize = 1 << 30;

    /// Changes the limit, to at most [`Self::MAX_LIMIT_BYTES`].
    pub fn set_limit(&self, limit_bytes: usize) {
        let limit_bytes = limit_bytes.min(Self::MAX_LIMIT_BYTES);
        if self.0.limit.replace(limit_bytes) != limit_bytes {
            self.plan_collection();
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.0.used.get()
    }

    pub(crate) fn limit_bytes(&self) -> usize {
        self.0.limit.get()
    }

    pub(super) fn has_room_for(&self, bytes: usize) -> bool {
        self.used_bytes().saturating_add(bytes) <= self.limit_bytes()
    }

    pub(super) fn wants_collection(&self) -> bool {
        self.used_bytes() > self.0.collect_at.get()
    }

    pub(super) fn plan_collection(&self) {
        self.0.collect_at.set(self.used_bytes().midpoint(self.limit_bytes()));
    }
}

impl Default for Memory {
    fn default() -> Self {
        let limit = Self::MAX_LIMIT_BYTES;
        Self(Rc::new(Account {
            used: Cell::new(0),
            limit: Cell::new(limit),
            collect_at: Cell::new(limit / 2),
        }))
    }
}

/// # Safety
/// `shared` is the interpreter's [`Shared`], and `block` is null or came from here with `old_size`.
pub(super) unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    new_size: usize,
) -> *mut c_void {
    // SAFETY: the caller's promise; a `Vm` frees its `Shared` only after closing Lua.
    let shared = unsafe { &*shared.cast::<Shared>() };
    let memory = &shared.memory;
    if new_size > old_size {
        if !memory.has_room_for(new_size - old_size) && shared.in_lua.get() {
            return ptr::null_mut();
        }
        if memory.wants_collection() {
            shared.interrupt_soon();
        }
    }
    memory.0.used.set(memory.used_bytes() + new_size - old_size);
    let layout = |size| Layout::from_size_align(size, ALIGNMENT).expect("the limit bounds sizes");
    // SAFETY: `block` has the layout of `old_size`, and no allocation has a size of zero.
    let moved = unsafe {
        match (block.is_null(), new_size) {
            (true, 0) => return ptr::null_mut(),
            (false, 0) => {
                alloc::dealloc(block.cast(), layout(old_size));
                return ptr::null_mut();
            }
            (true, _) => alloc::alloc(layout(new_size)),
            (false, _) => alloc::realloc(block.cast(), layout(old_size), new_size),
        }
    };
    if moved.is_null() {
        alloc::handle_alloc_error(layout(new_size));
    }
    moved.cast()
}
