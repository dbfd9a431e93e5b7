//! One interpreter: making it, entering it from Rust, and interrupting it.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::{self, NonNull};
use std::rc::Rc;

use mlua::ffi;

use super::{Memory, Result, Slot, Stack, memory};
use crate::Host;
use crate::state::State;

const INSTRUCTIONS_BETWEEN_POLLS: c_int = 100_000;

/// What an interpreter's callbacks can reach. It is the user data of its allocator.
pub(super) struct Shared {
    pub memory: Memory,
    pub state: State,
    /// True while the innermost code is Lua's own, where an error may be raised.
    pub in_lua: Cell<bool>,
    /// Set for the length of [`Vm::enter`], which holds the real borrow.
    pub host: Cell<Option<NonNull<dyn Host>>>,
    /// The host asked to stop. It stays true until the script has ended, so `pcall` cannot ignore it.
    pub stopped: Cell<bool>,
    main: Cell<*mut ffi::lua_State>,
    entered: Cell<bool>,
}

impl Shared {
    /// # Safety
    /// `lua` is a thread of a [`Vm`] that outlives `'a`.
    pub unsafe fn of<'a>(lua: *mut ffi::lua_State) -> &'a Self {
        let mut shared = ptr::null_mut();
        // SAFETY: `Vm::new` made this the allocator's user data.
        unsafe {
            ffi::lua_getallocf(lua, &mut shared);
            &*shared.cast()
        }
    }

    /// Makes the hook run before the main thread's next instruction.
    pub fn interrupt_soon(&self) {
        if !self.main.get().is_null() {
            // SAFETY: `main` is live or null, and Lua allows setting a hook at any moment.
            unsafe { set_hook(self.main.get(), 1) };
        }
    }
}

pub(crate) struct Vm {
    lua: *mut ffi::lua_State,
    shared: Rc<Shared>,
}

impl Vm {
    /// An interpreter with the base, coroutine, table, string and math libraries, as yet unguarded.
    pub fn new(memory: &Memory) -> Rc<Self> {
        let shared = Rc::new(Shared {
            memory: memory.clone(),
            state: State::default(),
            in_lua: Cell::new(false),
            host: Cell::new(None),
            stopped: Cell::new(false),
            main: Cell::new(ptr::null_mut()),
            entered: Cell::new(false),
        });
        // SAFETY: `shared` outlives the state. These libraries can fail only to allocate, which they cannot
        // while `in_lua` is false.
        let lua = unsafe {
            let lua = ffi::lua_newstate(memory::allocate, Rc::as_ptr(&shared).cast_mut().cast());
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
                ffi::lua_pushcfunction(lua, open);
                ffi::lua_call(lua, 0, 0);
            }
            ffi::lua_pushnil(lua);
            ffi::lua_setglobal(lua, c"newproxy".as_ptr());
            ffi::lua_pushcfunction(lua, super::native::pcall);
            ffi::lua_setglobal(lua, c"pcall".as_ptr());
            set_hook(lua, INSTRUCTIONS_BETWEEN_POLLS);
            lua
        };
        shared.main.set(lua);
        Rc::new(Self { lua, shared })
    }

    /// Gives `work` an empty stack. Until it returns, native functions can reach `host`.
    pub fn enter<T>(&self, host: &mut dyn Host, work: impl FnOnce(&mut Stack) -> T) -> T {
        let shared = &*self.shared;
        assert!(!shared.entered.replace(true), "an interpreter runs one script at a time");
        // SAFETY: only the lifetime changes, and the pointer is gone again before the borrow ends.
        let host = unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(host.into()) };
        shared.host.set(Some(host));
        shared.stopped.set(false);
        // SAFETY: `entered` makes this the only user of the main thread, whose stack is empty between uses.
        let result = work(&mut unsafe { Stack::new(self.lua, shared) });
        // SAFETY: `work` is over, and so is all that it borrowed from the stack.
        unsafe { ffi::lua_settop(self.lua, 0) };
        shared.host.set(None);
        shared.entered.set(false);
        result
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        self.shared.main.set(ptr::null_mut());
        // SAFETY: nothing borrows the interpreter any more, and closing it runs no script code.
        unsafe { ffi::lua_close(self.lua) };
    }
}

/// Keeps a Lua value, and its interpreter, alive.
pub(crate) struct Anchor {
    vm: Rc<Vm>,
    key: c_int,
}

impl Anchor {
    pub fn new(vm: &Rc<Vm>, stack: &mut Stack, slot: Slot) -> Result<Self> {
        assert!(ptr::eq(stack.shared, &*vm.shared), "the value is in another interpreter");
        stack.push_copy(slot)?;
        stack.reserve(2)?;
        // SAFETY: this takes the copy, and has room for its own work.
        let key = unsafe { ffi::luaL_ref(stack.lua, ffi::LUA_REGISTRYINDEX) };
        Ok(Self { vm: Rc::clone(vm), key })
    }

    pub fn vm(&self) -> &Vm {
        &self.vm
    }

    pub fn push(&self, stack: &mut Stack) -> Result<Slot> {
        assert!(ptr::eq(stack.shared, &*self.vm.shared), "the value is in another interpreter");
        stack.reserve(1)?;
        // SAFETY: the registry is a table, and there is room for one value.
        unsafe { ffi::lua_rawgeti_(stack.lua, ffi::LUA_REGISTRYINDEX, self.key) };
        Ok(stack.top())
    }
}

impl Drop for Anchor {
    fn drop(&mut self) {
        // SAFETY: `vm` is alive, and the one slot that this uses for a moment is checked first.
        unsafe {
            if ffi::lua_checkstack(self.vm.lua, 1) != 0 {
                ffi::luaL_unref(self.vm.lua, ffi::LUA_REGISTRYINDEX, self.key);
            }
        }
    }
}

/// # Safety
/// `lua` is a live thread.
unsafe fn set_hook(lua: *mut ffi::lua_State, instructions: c_int) {
    // SAFETY: the caller's promise.
    unsafe { ffi::lua_sethook(lua, Some(hook), ffi::LUA_MASKCOUNT, instructions) };
}

/// Coroutines inherit the hook.
unsafe extern "C-unwind" fn hook(lua: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls a hook as it calls a C function, and this frame owns nothing when it raises.
    unsafe {
        if poll(lua) {
            ffi::lua_error(lua);
        }
    }
}

/// Returns true, with the error pushed, if the script must stop. As an `extern "C"` function it turns a
/// panic into an abort rather than unwinding through Lua.
unsafe extern "C" fn poll(lua: *mut ffi::lua_State) -> bool {
    // SAFETY: Lua is paused in the hook of this thread, which has spare stack slots for it.
    unsafe {
        let shared = Shared::of(lua);
        shared.in_lua.set(false);
        let mut stack = Stack::new(lua, shared);
        if shared.memory.wants_collection() {
            stack.collect_garbage();
        }
        let stop = stack.should_stop();
        set_hook(lua, if stop { 1 } else { INSTRUCTIONS_BETWEEN_POLLS });
        if stop {
            let message = crate::state::KILLED;
            ffi::lua_pushlstring_(lua, message.as_ptr().cast(), message.len());
        }
        shared.in_lua.set(true);
        stop
    }
}
