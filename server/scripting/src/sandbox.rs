//! Builds the world that a script sees, and keeps it from changing that world or crashing the server.
//!
//! Stock Lua has no read-only tables. So scripts see the globals and each library through an empty proxy
//! whose metatable forwards reads, and the standard functions that go around metatables are guarded.

use std::ffi::CString;
use std::rc::Rc;

use crate::arguments::bad_argument;
use crate::lua::{Anchor, Error, Memory, Native, Result, Slot, Stack, Value, Vm};
use crate::script::Offline;
use crate::state::KILLED;
use crate::{Refusal, libraries, script};

const READ_ONLY: &str = "Attempt to modify a readonly table";
/// Lua's matcher recurses, with no check of its own, once for each repetition or capture in a pattern.
const MAX_PATTERN_DEPTH: usize = 2000;

/// An interpreter that is ready for scripts.
pub(crate) struct Sandbox {
    pub vm: Rc<Vm>,
    /// The table behind the scripts' view of the globals.
    pub globals: Anchor,
    pub error_handler: Anchor,
}

impl Sandbox {
    /// `extend` may add to the `redis` table before it becomes read-only.
    pub fn new(
        memory: &Memory,
        extend: impl FnOnce(&Rc<Vm>, &mut Stack, Slot) -> Result,
    ) -> std::result::Result<Rc<Self>, Refusal> {
        let vm = Vm::new(memory);
        let built = vm.enter(&mut Offline::default(), |stack| {
            let globals = stack.push_globals()?;
            libraries::install(stack, globals)?;
            let redis = stack.push_field(globals, "redis")?;
            extend(&vm, stack, redis)?;
            restrict(stack, globals)?;
            freeze_all(stack, globals)?;
            let handler = stack.push_native(script::note_failure)?;
            Result::Ok((Anchor::new(&vm, stack, globals)?, Anchor::new(&vm, stack, handler)?))
        });
        let (globals, error_handler) = built.map_err(|_| Refusal::from(script::OUT_OF_MEMORY))?;
        Ok(Rc::new(Self { vm, globals, error_handler }))
    }

    /// For code that is compiled from now on.
    pub fn hide_all_but_redis(&self, stack: &mut Stack) -> Result {
        let (globals, bare) = (self.globals.push(stack)?, stack.push_table(0)?);
        stack.push_field(globals, "redis")?;
        stack.set_field(bare, "redis")?;
        let on_miss = stack.push_table(0)?;
        stack.set_natives(
            on_miss,
            &[("__index", missing_global), ("__newindex", |_| Err(READ_ONLY.into()))],
        )?;
        stack.set_metatable(bare);
        stack.set_globals(bare)
    }
}

fn restrict(stack: &mut Stack, globals: Slot) -> Result {
    for name in ["dofile", "loadfile", "print", "getfenv", "setfenv"] {
        stack.push_nil()?;
        stack.set_field(globals, name)?;
    }
    stack.set_natives(globals, &[("load", load), ("loadstring", loadstring)])?;
    let proxy_guards: [(&str, &[&str], Native); 3] = [
        ("_G", &["rawset", "setmetatable"], refuse_frozen),
        ("table", &["insert"], refuse_frozen),
        ("_G", &["pairs", "next", "rawget"], see_through_frozen),
    ];
    for (library, names, guard) in proxy_guards {
        let library = stack.push_field(globals, library)?;
        names.iter().try_for_each(|name| stack.guard_metatables(library, name, guard))?;
    }
    let guards: [(&str, &[&str], Native); 4] = [
        ("_G", &["unpack"], check_range),
        ("_G", &["xpcall"], wrap_handler),
        ("string", &["match", "gmatch", "gfind", "gsub"], check_pattern),
        ("coroutine", &["create", "wrap"], poll_host),
    ];
    for (library, names, guard) in guards {
        let library = stack.push_field(globals, library)?;
        names.iter().try_for_each(|name| stack.guard(library, name, guard))?;
    }
    let string = stack.push_field(globals, "string")?;
    stack.guard(string, "find", |stack| match stack.arg(4) {
        Value::Nil | Value::Boolean(false) => check_pattern(stack),
        _plain => Ok(0),
    })
}

fn freeze_all(stack: &mut Stack, globals: Slot) -> Result {
    let mut frozen = Vec::new();
    // What `getmetatable` shows of a frozen table.
    let nothing = stack.push_table(0)?;
    let hidden = stack.push_table(0)?;
    push_proxy_metatable(stack, nothing, hidden)?;
    stack.set_metatable(hidden);
    frozen.push(stack.identity(hidden));
    let mut freeze = |stack: &mut Stack, table: Slot| {
        let proxy = stack.push_table(0)?;
        push_proxy_metatable(stack, table, hidden)?;
        stack.set_metatable(proxy);
        frozen.push(stack.identity(proxy));
        Result::Ok(proxy)
    };

    let real_string = stack.push_field(globals, "string")?;
    for name in ["string", "table", "math", "coroutine", "redis", "cjson", "cmsgpack", "struct", "bit"] {
        let library = stack.push_field(globals, name)?;
        freeze(stack, library)?;
        stack.set_field(globals, name)?;
    }
    // Valkey's name for it, which the libraries in its snapshots may use.
    stack.push_field(globals, "redis")?;
    stack.set_field(globals, "server")?;
    let shown = stack.push_table(0)?;
    stack.push_field(globals, "string")?;
    stack.set_field(shown, "__index")?;
    let shown = freeze(stack, shown)?;
    let any_string = stack.push_string("")?;
    push_proxy_metatable(stack, real_string, shown)?;
    stack.set_metatable(any_string);

    let on_miss = stack.push_table(0)?;
    stack.set_natives(on_miss, &[("__index", missing_global)])?;
    stack.set_metatable(globals);
    let view = freeze(stack, globals)?;
    stack.set_globals(view)?;
    stack.set_field(globals, "_G")?;
    stack.state().frozen.get_or_init(|| frozen);
    Ok(())
}

/// Forwards reads to `table` and refuses writes. `shown` is what `getmetatable` gives in its place.
fn push_proxy_metatable(stack: &mut Stack, table: Slot, shown: Slot) -> Result<Slot> {
    let metatable = stack.push_table(0)?;
    for (name, value) in [("__index", table), ("__metatable", shown)] {
        stack.push_copy(value)?;
        stack.set_field(metatable, name)?;
    }
    stack.set_natives(metatable, &[("__newindex", |_| Err(READ_ONLY.into()))]).and(Ok(metatable))
}

pub(crate) fn no_such_global(name: &[u8]) -> Error {
    let name = String::from_utf8_lossy(name);
    Error::Message(format!("Script attempted to access nonexistent global variable '{name}'"))
}

fn missing_global(stack: &mut Stack) -> Result<i32> {
    Err(no_such_global(stack.require_text(2)?))
}

fn first_is_frozen(stack: &Stack) -> bool {
    stack.state().frozen.get().is_some_and(|frozen| frozen.contains(&stack.identity(1)))
}

fn refuse_frozen(stack: &mut Stack) -> Result<i32> {
    if first_is_frozen(stack) {
        stack.push_string(READ_ONLY)?;
        return Err(Error::OnStack);
    }
    Ok(0)
}

/// Swaps a proxy for a copy of the table behind it, which the script is free to spoil.
fn see_through_frozen(stack: &mut Stack) -> Result<i32> {
    if first_is_frozen(stack) {
        let metatable = stack.push_metatable(1)?;
        let behind = stack.push_field(metatable, "__index")?;
        stack.push_shallow_copy(behind)?;
        stack.replace_arg(1);
    }
    Ok(0)
}

/// `unpack` counts in a C `int`, and a range that overflows it would get past its own check.
fn check_range(stack: &mut Stack) -> Result<i32> {
    let is_huge = |slot| stack.number_arg(slot).is_some_and(|index| index.is_nan() || index.abs() >= 1e9);
    if is_huge(2) || is_huge(3) { Err("too many results to unpack".into()) } else { Ok(0) }
}

fn check_pattern(stack: &mut Stack) -> Result<i32> {
    match stack.arg(2) {
        Value::String(pattern)
            if pattern.len() > MAX_PATTERN_DEPTH
                && pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count() > MAX_PATTERN_DEPTH =>
        {
            Err("pattern too complex".into())
        }
        _ => Ok(0),
    }
}

/// Each coroutine counts its own instructions, so many short ones would never reach the hook.
pub(crate) fn poll_host(stack: &mut Stack) -> Result<i32> {
    if stack.should_stop() {
        stack.push_string(KILLED)?;
        return Err(Error::OnStack);
    }
    Ok(0)
}

/// The error that kills a script is raised inside the hook, where a handler could not be interrupted.
fn wrap_handler(stack: &mut Stack) -> Result<i32> {
    if stack.arg(2) == Value::Function {
        stack.push_copy(2)?;
        stack.capture_in_native(|stack| {
            if stack.was_stopped() {
                return Ok(1);
            }
            let handler = stack.push_captured()?;
            stack.push_copy(1)?;
            stack.call(handler, None).and(Ok(1))
        })?;
        stack.replace_arg(2);
    }
    Ok(0)
}

fn loadstring(stack: &mut Stack) -> Result<i32> {
    let source = stack.require_text(1)?;
    compile(stack, source, source)
}

fn load(stack: &mut Stack) -> Result<i32> {
    if stack.arg(1) != Value::Function {
        return Err(stack.wrong_type(1, "function"));
    }
    let mut source = Vec::new();
    loop {
        poll_host(stack)?;
        let piece = stack.push_copy(1)?;
        match stack.call(piece, None).map(|()| stack.get(piece)) {
            Ok(Value::Nil | Value::String(b"")) => return compile(stack, &source, b"=(load)"),
            Ok(Value::String(text)) => source.extend_from_slice(text),
            Ok(_) => return Err(bad_argument(1, "reader function must return a string")),
            Err(error) => return return_failure(stack, error),
        }
        stack.pop();
        stack.afford(source.len())?;
    }
}

fn compile(stack: &mut Stack, source: &[u8], default_name: &[u8]) -> Result<i32> {
    let name = stack.text_arg(2).unwrap_or(default_name);
    let name: Vec<u8> = name.iter().copied().take_while(|byte| *byte != 0).take(256).collect();
    let name = CString::new(name).expect("it stops before a zero");
    stack.push_compiled(source, &name).map_or_else(|error| return_failure(stack, error), |_| Ok(1))
}

/// Returns nil and the error, as the loading functions do.
fn return_failure(stack: &mut Stack, error: Error) -> Result<i32> {
    let Error::OnStack = error else { return Err(error) };
    let message = stack.top();
    stack.push_nil()?;
    stack.push_copy(message).and(Ok(2))
}
