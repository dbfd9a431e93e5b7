//! The C functions through which Lua calls Rust. Only here, and in the hook, does Rust raise a Lua error.
//!
//! A native closure has three upvalues: a value for its own use, its [`Native`], and, for a guard, the C
//! function that it protects.

use std::ffi::{c_int, c_void};

use mlua::ffi;

use super::vm::Shared;
use super::{Error, Native, Result, Slot, Stack};

const CAPTURED: c_int = ffi::lua_upvalueindex(1);
const NATIVE: c_int = ffi::lua_upvalueindex(2);
const GUARDED: c_int = ffi::lua_upvalueindex(3);

impl Stack<'_> {
    pub fn push_native(&mut self, native: Native) -> Result<Slot> {
        self.push_nil()?;
        self.capture_in_native(native)
    }

    /// Replaces the top value with a function that can get it back from [`Self::push_captured`].
    pub fn capture_in_native(&mut self, native: Native) -> Result<Slot> {
        self.assert_removable(1);
        self.reserve(2)?;
        // SAFETY: there is room, and the closure takes the top value and the two pushed here.
        unsafe {
            ffi::lua_pushlightuserdata(self.lua, native as *mut c_void);
            ffi::lua_pushnil(self.lua);
            ffi::lua_pushcclosure(self.lua, enter, 3);
        }
        Ok(self.top())
    }

    /// Only for a native function.
    pub fn push_captured(&mut self) -> Result<Slot> {
        self.reserve(1)?;
        // SAFETY: there is room, and a native function is a closure with this upvalue.
        unsafe { ffi::lua_pushvalue(self.lua, CAPTURED) };
        Ok(self.top())
    }

    /// Makes the standard function `table[name]` run `guard` first, which may refuse or change the arguments.
    pub fn guard(&mut self, table: Slot, name: &str, guard: Native) -> Result {
        self.install_guard(table, name, guard, enter)
    }

    /// The same, but cheaper: `guard` runs only if the first argument has a metatable.
    pub fn guard_metatables(&mut self, table: Slot, name: &str, guard: Native) -> Result {
        self.install_guard(table, name, guard, enter_for_metatable)
    }

    fn install_guard(&mut self, table: Slot, name: &str, guard: Native, entry: ffi::lua_CFunction) -> Result {
        let original = self.push_field(table, name)?;
        self.reserve(3)?;
        // SAFETY: there is room. The original runs in the new closure's frame, so it is given its upvalue in
        // the same place; no standard function has two.
        unsafe {
            assert!(ffi::lua_iscfunction(self.lua, original) != 0, "{name} is a standard function");
            if ffi::lua_getupvalue(self.lua, original, 1).is_null() {
                ffi::lua_pushnil(self.lua);
            }
            ffi::lua_pushlightuserdata(self.lua, guard as *mut c_void);
            ffi::lua_pushvalue(self.lua, original);
            ffi::lua_pushcclosure(self.lua, entry, 3);
        }
        self.set_field(table, name)?;
        self.truncate(original - 1);
        Ok(())
    }
}

/// What is left to do once all Rust values are dropped.
#[derive(Clone, Copy)]
enum Next {
    Return(c_int),
    Continue(ffi::lua_CFunction),
    Raise,
    RaiseAboutArgument(c_int),
}

unsafe extern "C-unwind" fn enter(lua: *mut ffi::lua_State) -> c_int {
    // SAFETY: this is only ever a closure made above, and its frame owns nothing when Lua jumps over it.
    unsafe {
        match run_native(lua) {
            Next::Return(count) => count,
            Next::Continue(original) => original(lua),
            Next::Raise => ffi::lua_error(lua),
            Next::RaiseAboutArgument(index) => ffi::luaL_argerror(lua, index, ffi::lua_tostring(lua, -1)),
        }
    }
}

unsafe extern "C-unwind" fn enter_for_metatable(lua: *mut ffi::lua_State) -> c_int {
    // SAFETY: as for `enter`. A C function always has a first slot to ask about, and room for one more.
    unsafe {
        if ffi::lua_getmetatable(lua, 1) != 0 {
            ffi::lua_pop(lua, 1);
            return enter(lua);
        }
        ffi::lua_tocfunction(lua, GUARDED).map_or(0, |original| original(lua))
    }
}

/// As an `extern "C"` function it turns a panic into an abort rather than unwinding through Lua.
#[expect(improper_ctypes_definitions, reason = "only Rust calls it")]
unsafe extern "C" fn run_native(lua: *mut ffi::lua_State) -> Next {
    // SAFETY: the upvalues are as the closures above set them, and scripts have no way to change them. The
    // stack is cleared only once the native has returned, which leaves room for the message.
    unsafe {
        let shared = Shared::of(lua);
        let native = std::mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(lua, NATIVE));
        shared.in_lua.set(false);
        let mut stack = Stack::new(lua, shared);
        let push_alone = |message: &str| {
            ffi::lua_settop(lua, 0);
            ffi::lua_pushlstring_(lua, message.as_ptr().cast(), message.len());
        };
        let next = match (native(&mut stack), ffi::lua_tocfunction(lua, GUARDED)) {
            (Ok(_), Some(original)) => {
                stack.truncate(stack.arg_count());
                Next::Continue(original)
            }
            (Ok(count), None) => {
                assert!((0..=stack.top()).contains(&count), "results are on the stack");
                Next::Return(count)
            }
            (Err(Error::OnStack), _) => {
                stack.assert_removable(1);
                Next::Raise
            }
            (Err(Error::OutOfMemory), _) => {
                push_alone(Error::OUT_OF_MEMORY);
                Next::Raise
            }
            (Err(Error::Argument(index, message)), _) => {
                push_alone(&message);
                Next::RaiseAboutArgument(index)
            }
            (Err(Error::Message(message)), _) => {
                push_alone(&message);
                ffi::luaL_where(lua, 1);
                ffi::lua_insert(lua, 1);
                ffi::lua_concat(lua, 2);
                Next::Raise
            }
        };
        shared.in_lua.set(true);
        next
    }
}

/// `pcall` as Redis has it: an error table is caught as its `err` text.
pub(super) unsafe extern "C-unwind" fn pcall(lua: *mut ffi::lua_State) -> c_int {
    // SAFETY: this frame owns nothing, so Lua may raise anywhere in it, and each push has room.
    unsafe {
        ffi::luaL_checkany(lua, 1);
        ffi::lua_pushboolean(lua, 1);
        ffi::lua_insert(lua, 1);
        if ffi::lua_pcall(lua, ffi::lua_gettop(lua) - 2, ffi::LUA_MULTRET, 0) == ffi::LUA_OK {
            return ffi::lua_gettop(lua);
        }
        ffi::lua_pushboolean(lua, 0);
        let has_text = ffi::lua_type(lua, 2) == ffi::LUA_TTABLE
            && ffi::lua_getfield(lua, 2, c"err".as_ptr()) == ffi::LUA_TSTRING;
        if !has_text {
            ffi::lua_settop(lua, 3);
            ffi::lua_pushvalue(lua, 2);
        }
        2
    }
}
