//! The values that one Rust function is working on.
//!
//! A Lua string does not move, and lives while it is on the stack. A string argument is never removed, so
//! it can be borrowed for the whole call; any other only until the stack next changes.

use std::ffi::{CStr, c_int, c_void};
use std::{mem, ptr, slice};

use mlua::ffi;

use super::vm::Shared;
use super::{Error, Result};
use crate::Host;
use crate::state::State;

/// A place on the stack, counted from 1.
pub(crate) type Slot = c_int;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Value<'a> {
    /// Also what is beyond the top.
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    /// `cjson.null`, the only userdata that a script can hold.
    Null,
    Coroutine,
}

pub(crate) struct Stack<'a> {
    pub(super) lua: *mut ffi::lua_State,
    pub(super) shared: &'a Shared,
    arg_count: Slot,
    /// Values up to here may not be removed.
    floor: Slot,
}

impl<'a> Stack<'a> {
    /// # Safety
    /// `lua` is the running thread of the interpreter that owns `shared`, `in_lua` is false, and nothing
    /// else removes the values now on its stack during `'a`.
    pub(super) unsafe fn new(lua: *mut ffi::lua_State, shared: &'a Shared) -> Self {
        // SAFETY: the caller's promise.
        let arg_count = unsafe { ffi::lua_gettop(lua) };
        Self { lua, shared, arg_count, floor: arg_count }
    }

    pub fn state(&self) -> &'a State {
        &self.shared.state
    }

    pub fn host(&mut self) -> &mut dyn Host {
        // SAFETY: `Vm::enter` holds the borrow, and any outer `Stack` is itself borrowed by its `call`.
        unsafe { self.shared.host.get().expect("a stack exists only inside `enter`").as_mut() }
    }

    /// Gives the host a turn, unless it has already said to stop.
    pub fn should_stop(&mut self) -> bool {
        if !self.was_stopped() && self.host().should_stop() {
            self.shared.stopped.set(true);
            self.shared.interrupt_soon();
        }
        self.was_stopped()
    }

    pub fn was_stopped(&self) -> bool {
        self.shared.stopped.get()
    }

    pub fn arg_count(&self) -> Slot {
        self.arg_count
    }

    pub fn top(&self) -> Slot {
        // SAFETY: `lua` is live.
        unsafe { ffi::lua_gettop(self.lua) }
    }

    pub fn get(&self, slot: Slot) -> Value<'_> {
        self.read(slot)
    }

    pub fn arg(&self, slot: Slot) -> Value<'a> {
        if slot <= self.arg_count { self.read(slot) } else { Value::Nil }
    }

    /// The callers above give the string its true lifetime.
    fn read(&self, slot: Slot) -> Value<'a> {
        if !(1..=self.top()).contains(&slot) {
            return Value::Nil;
        }
        // SAFETY: the slot is valid, and each value is read as its own type.
        unsafe {
            match ffi::lua_type(self.lua, slot) {
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(self.lua, slot) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(self.lua, slot)),
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let start = ffi::lua_tolstring(self.lua, slot, &mut len);
                    Value::String(slice::from_raw_parts(start.cast(), len))
                }
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TLIGHTUSERDATA => Value::Null,
                ffi::LUA_TTHREAD => Value::Coroutine,
                _ => Value::Nil,
            }
        }
    }

    /// A string argument. A number is first turned into one, in place, as Lua does.
    pub fn text_arg(&mut self, slot: Slot) -> Option<&'a [u8]> {
        if let Value::Number(_) = self.arg(slot) {
            // SAFETY: the slot is valid, and nothing borrows from a number.
            unsafe { ffi::lua_tostring(self.lua, slot) };
        }
        if let Value::String(text) = self.arg(slot) { Some(text) } else { None }
    }

    /// A number, or a string that Lua reads as one.
    pub fn number_arg(&self, slot: Slot) -> Option<f64> {
        // SAFETY: the slot is checked first.
        unsafe {
            let is_number = (1..=self.arg_count).contains(&slot) && ffi::lua_isnumber(self.lua, slot) != 0;
            is_number.then(|| ffi::lua_tonumber(self.lua, slot))
        }
    }

    /// Moves the top value into the place of an argument that is not a string.
    pub fn replace_arg(&mut self, slot: Slot) {
        assert!(!matches!(self.arg(slot), Value::Nil | Value::String(_)) && self.floor == self.arg_count);
        self.assert_removable(1);
        // SAFETY: both slots are valid, and nothing borrows from the one replaced.
        unsafe { ffi::lua_replace(self.lua, slot) };
    }

    /// Tells one table from another.
    pub fn identity(&self, slot: Slot) -> *const c_void {
        if self.get(slot) != Value::Table {
            return ptr::null();
        }
        // SAFETY: the slot holds a table.
        unsafe { ffi::lua_topointer(self.lua, slot) }
    }

    pub(super) fn assert_removable(&self, count: Slot) {
        assert!(self.top() - count >= self.floor, "only pushed values may be removed");
    }

    fn assert_table(&self, slot: Slot) {
        assert!(self.get(slot) == Value::Table, "the caller checks the type");
    }

    pub fn truncate(&mut self, top: Slot) {
        assert!((self.floor..=self.top()).contains(&top), "only pushed values may be removed");
        // SAFETY: this only shrinks the stack.
        unsafe { ffi::lua_settop(self.lua, top) };
    }

    pub fn pop(&mut self) {
        self.assert_removable(1);
        // SAFETY: this only shrinks the stack.
        unsafe { ffi::lua_pop(self.lua, 1) };
    }

    pub fn reserve(&mut self, slots: Slot) -> Result {
        // SAFETY: this reports failure rather than raising it.
        if unsafe { ffi::lua_checkstack(self.lua, slots) } != 0 {
            Ok(())
        } else {
            Err("stack overflow".into())
        }
    }

    /// Fails unless the memory limit leaves room for `bytes` more. Buffers on the Rust side are held to
    /// the limit this way too.
    pub fn afford(&mut self, bytes: usize) -> Result {
        if !self.shared.memory.has_room_for(bytes) {
            self.collect_garbage();
        }
        if self.shared.memory.has_room_for(bytes) { Ok(()) } else { Err(Error::OutOfMemory) }
    }

    pub fn collect_garbage(&mut self) {
        // SAFETY: there are no finalizers, and what is on the stack stays.
        unsafe { ffi::lua_gc(self.lua, ffi::LUA_GCCOLLECT, 0) };
        self.shared.memory.plan_collection();
    }

    /// What this interpreter alone holds.
    pub fn used_kib(&self) -> usize {
        // SAFETY: this only reads a counter.
        unsafe { ffi::lua_gc(self.lua, ffi::LUA_GCCOUNT, 0) as usize }
    }

    /// `push` must push exactly one value.
    fn push_with(&mut self, push: impl FnOnce(*mut ffi::lua_State)) -> Result<Slot> {
        self.reserve(1)?;
        push(self.lua);
        Ok(self.top())
    }

    pub fn push_nil(&mut self) -> Result<Slot> {
        // SAFETY: `push_with` makes room, here and below.
        self.push_with(|lua| unsafe { ffi::lua_pushnil(lua) })
    }

    pub fn push_null(&mut self) -> Result<Slot> {
        // SAFETY: there is room.
        self.push_with(|lua| unsafe { ffi::lua_pushlightuserdata(lua, ptr::null_mut()) })
    }

    pub fn push_boolean(&mut self, value: bool) -> Result<Slot> {
        // SAFETY: there is room.
        self.push_with(|lua| unsafe { ffi::lua_pushboolean(lua, value.into()) })
    }

    pub fn push_number(&mut self, value: f64) -> Result<Slot> {
        // SAFETY: there is room.
        self.push_with(|lua| unsafe { ffi::lua_pushnumber(lua, value) })
    }

    pub fn push_string(&mut self, text: impl AsRef<[u8]>) -> Result<Slot> {
        let text = text.as_ref();
        self.afford(text.len())?;
        self.push_name(text)
    }

    /// Field names are outside the limit, so that tables can still be read and emptied once it is reached.
    fn push_name(&mut self, text: &[u8]) -> Result<Slot> {
        // SAFETY: there is room, and Lua copies the bytes.
        self.push_with(|lua| unsafe { ffi::lua_pushlstring_(lua, text.as_ptr().cast(), text.len()) })
    }

    /// A new table with room for `len` elements.
    pub fn push_table(&mut self, len: usize) -> Result<Slot> {
        const ELEMENT_BYTES: usize = 16;
        self.afford(len.saturating_mul(ELEMENT_BYTES))?;
        // SAFETY: there is room, and the limit keeps `len` far inside a `c_int`.
        self.push_with(|lua| unsafe { ffi::lua_createtable(lua, len as c_int, 0) })
    }

    pub fn push_copy(&mut self, slot: Slot) -> Result<Slot> {
        assert!((1..=self.top()).contains(&slot), "the slot is on the stack");
        // SAFETY: there is room, and the slot is valid.
        self.push_with(|lua| unsafe { ffi::lua_pushvalue(lua, slot) })
    }

    /// The table that newly compiled code has as its globals.
    pub fn push_globals(&mut self) -> Result<Slot> {
        // SAFETY: there is room.
        self.push_with(|lua| unsafe { ffi::lua_pushvalue(lua, ffi::LUA_GLOBALSINDEX) })
    }

    pub fn set_globals(&mut self, table: Slot) -> Result {
        self.assert_table(table);
        self.push_copy(table)?;
        // SAFETY: this takes the copy, which is a table.
        unsafe { ffi::lua_replace(self.lua, ffi::LUA_GLOBALSINDEX) };
        Ok(())
    }

    pub fn push_element(&mut self, table: Slot, index: i32) -> Result<Slot> {
        self.assert_table(table);
        // SAFETY: there is room, and the slot holds a table.
        self.push_with(|lua| unsafe { ffi::lua_rawgeti_(lua, table, index) })
    }

    pub fn push_field(&mut self, table: Slot, name: &str) -> Result<Slot> {
        self.assert_table(table);
        let slot = self.push_name(name.as_bytes())?;
        // SAFETY: the slot holds a table, and the value replaces the key.
        unsafe { ffi::lua_rawget_(self.lua, table) };
        Ok(slot)
    }

    /// The real metatable, whatever `__metatable` shows, or nil.
    pub fn push_metatable(&mut self, table: Slot) -> Result<Slot> {
        self.assert_table(table);
        // SAFETY: there is room, and the slot holds a table.
        self.push_with(|lua| unsafe {
            if ffi::lua_getmetatable(lua, table) == 0 {
                ffi::lua_pushnil(lua);
            }
        })
    }

    /// Moves the top value into the table.
    pub fn set_element(&mut self, table: Slot, index: i32) -> Result {
        self.assert_table(table);
        self.assert_removable(1);
        // SAFETY: the slot holds a table, and the memory limit is reached long before its largest size.
        unsafe { ffi::lua_rawseti_(self.lua, table, index) };
        self.afford(0)
    }

    /// Moves the top value into the table, under the key that is below it.
    pub fn set_entry(&mut self, table: Slot) -> Result {
        self.assert_table(table);
        self.assert_removable(2);
        match self.get(self.top() - 1) {
            Value::Nil => return Err("table index is nil".into()),
            Value::Number(key) if key.is_nan() => return Err("table index is NaN".into()),
            // SAFETY: as for `set_element`, and the key is one that Lua accepts.
            _ => unsafe { ffi::lua_rawset(self.lua, table) },
        }
        self.afford(0)
    }

    /// Moves the top value into the table.
    pub fn set_field(&mut self, table: Slot, name: &str) -> Result {
        self.assert_removable(1);
        self.push_name(name.as_bytes())?;
        // SAFETY: this swaps two pushed values.
        unsafe { ffi::lua_insert(self.lua, -2) };
        self.set_entry(table)
    }

    /// Makes the top value, a table, the metatable of the table or of all strings.
    pub fn set_metatable(&mut self, slot: Slot) {
        assert!(matches!(self.get(slot), Value::Table | Value::String(_)));
        self.assert_table(self.top());
        self.assert_removable(1);
        // SAFETY: both slots were just checked.
        unsafe { ffi::lua_setmetatable(self.lua, slot) };
    }

    /// Calls `visit` with the slots of each key and value. It must not change the table.
    pub fn for_each(
        &mut self,
        table: Slot,
        mut visit: impl FnMut(&mut Self, Slot, Slot) -> Result,
    ) -> Result {
        self.assert_table(table);
        self.reserve(2)?;
        let key = self.push_nil()?;
        let floor = mem::replace(&mut self.floor, key);
        let mut result = Ok(());
        // SAFETY: there is room, and the floor keeps the key on top as Lua left it, still in the table.
        while result.is_ok() && unsafe { ffi::lua_next(self.lua, table) } != 0 {
            result = visit(self, key, key + 1);
            if result.is_ok() {
                self.truncate(key);
            }
        }
        self.floor = floor;
        result
    }

    /// Compiles source text and pushes the function. Bytecode, which can corrupt memory, is refused.
    pub fn push_compiled(&mut self, source: &[u8], name: &CStr) -> Result<Slot> {
        if source.starts_with(b"\x1b") {
            self.push_string("bytecode can't be loaded")?;
            return Err(Error::OnStack);
        }
        self.afford(source.len())?;
        self.reserve(2)?;
        // Lua 5.1's parser does not keep the name from being collected.
        let name_slot = self.push_string(name.to_bytes())?;
        self.protected(|lua| {
            // SAFETY: this catches its own errors, and pushes one value, which then replaces the name.
            unsafe {
                let status = ffi::luaL_loadbuffer(lua, source.as_ptr().cast(), source.len(), name.as_ptr());
                ffi::lua_replace(lua, name_slot);
                status
            }
        })?;
        Ok(name_slot)
    }

    /// Calls the value at `function` with those above it, and leaves its first result or its error there.
    /// A `handler` sees the error while the failed code is still on the call stack.
    pub fn call(&mut self, function: Slot, handler: Option<Slot>) -> Result {
        let args = self.top() - function;
        assert!(args >= 0 && handler.is_none_or(|slot| (1..function).contains(&slot)));
        self.assert_removable(args + 1);
        // SAFETY: the slots were just checked, and this catches every error.
        self.protected(|lua| unsafe { ffi::lua_pcall(lua, args, 1, handler.unwrap_or(0)) })
    }

    fn protected(&mut self, run: impl FnOnce(*mut ffi::lua_State) -> c_int) -> Result {
        self.shared.in_lua.set(true);
        let status = run(self.lua);
        self.shared.in_lua.set(false);
        match status {
            ffi::LUA_OK => Ok(()),
            ffi::LUA_ERRMEM => Err(Error::OutOfMemory),
            _ => Err(Error::OnStack),
        }
    }

    /// The chunk and line of the nearest Lua code that led to this native function.
    pub fn caller(&self) -> Option<(String, i32)> {
        // SAFETY: a zeroed record is valid, and Lua fills in `what` and `source` with C strings.
        unsafe {
            let mut frame = mem::zeroed::<ffi::lua_Debug>();
            for level in 1..=2 {
                if ffi::lua_getstack(self.lua, level, &mut frame) != 0
                    && ffi::lua_getinfo(self.lua, c"Sl".as_ptr(), &mut frame) != 0
                    && CStr::from_ptr(frame.what) != c"C"
                {
                    let source = CStr::from_ptr(frame.source).to_string_lossy().into_owned();
                    return Some((source, frame.currentline));
                }
            }
        }
        None
    }
}
