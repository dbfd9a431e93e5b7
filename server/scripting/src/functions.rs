//! Function libraries. Each has an interpreter of its own, so removing one frees all that it held.
//!
//! A function's name is unique among all libraries, whatever its letter case. A change that is refused
//! changes nothing.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Instant;

use crate::flags::Shebang;
use crate::libraries::refuse;
use crate::lua::{self, Anchor, Slot, Stack, Value};
use crate::sandbox::Sandbox;
use crate::script::{self, Convention, Logger, Offline};
use crate::{Flags, Memory, Refusal, Script};

const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

#[derive(Clone)]
pub struct Function {
    pub script: Rc<Script>,
    pub description: Option<Vec<u8>>,
}

#[derive(Clone)]
pub struct Library {
    pub name: String,
    /// The whole source, with its `#!` line.
    pub code: Vec<u8>,
    pub functions: Vec<Function>,
}

/// What to do about libraries that are already there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    Refuse,
    /// Replace those of the same name.
    Replace,
    /// Remove them all.
    Flush,
}

#[derive(Default)]
pub struct Libraries {
    by_name: BTreeMap<String, Library>,
    /// By lower-case name.
    functions: HashMap<Vec<u8>, Rc<Script>>,
}

impl Libraries {
    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.by_name.values()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn function(&self, name: &[u8]) -> Option<Rc<Script>> {
        self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase())).cloned()
    }

    /// Adds all of `new` or none.
    pub fn install(&mut self, new: Vec<Library>, conflict: Conflict) -> Result<(), Refusal> {
        let mut added = Self::default();
        for library in new {
            added.check_room_for(&library, |_| false)?;
            added.insert(library);
        }
        if conflict == Conflict::Flush {
            *self = added;
            return Ok(());
        }
        let is_replaced = |name: &str| conflict == Conflict::Replace && added.by_name.contains_key(name);
        added.iter().try_for_each(|library| self.check_room_for(library, is_replaced))?;
        for name in added.by_name.keys() {
            self.remove(name.as_bytes());
        }
        added.by_name.into_values().for_each(|library| self.insert(library));
        Ok(())
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = str::from_utf8(name).ok().and_then(|name| self.by_name.remove(name)) else {
            return false;
        };
        for function in &library.functions {
            self.functions.remove(&function.key());
        }
        true
    }

    fn check_room_for(&self, library: &Library, is_replaced: impl Fn(&str) -> bool) -> Result<(), Refusal> {
        if self.by_name.contains_key(&library.name) && !is_replaced(&library.name) {
            return Err(Refusal(format!("Library '{}' already exists", library.name)));
        }
        for function in &library.functions {
            let Some(other) = self.functions.get(&function.key()) else { continue };
            let owns_other =
                |owner: &&Library| owner.functions.iter().any(|own| Rc::ptr_eq(&own.script, other));
            if !self.iter().find(owns_other).is_some_and(|owner| is_replaced(&owner.name)) {
                return Err(Refusal(format!("Function {} already exists", function.script.name)));
            }
        }
        Ok(())
    }

    fn insert(&mut self, library: Library) {
        self.functions
            .extend(library.functions.iter().map(|function| (function.key(), function.script.clone())));
        self.by_name.insert(library.name.clone(), library);
    }
}

impl Function {
    fn key(&self) -> Vec<u8> {
        self.script.name.to_ascii_lowercase().into()
    }
}

impl Library {
    /// Runs a library's top-level code, until `deadline` if there is one, to learn its functions. `log`
    /// is as [`crate::Host::log`].
    pub fn compile(
        source: &[u8],
        memory: &Memory,
        deadline: Option<Instant>,
        log: Logger,
    ) -> Result<Self, Refusal> {
        Self::run_top_level(source, memory, Offline { deadline, log: Some(log) }, false)
    }

    /// Redis and Valkey give top-level code only `redis`, and do not start from a file whose library needs more.
    pub fn check_portable(source: &[u8], memory: &Memory, deadline: Instant) -> Result<(), Refusal> {
        Self::run_top_level(source, memory, Offline { deadline: Some(deadline), log: None }, true).map(drop)
    }

    fn run_top_level(
        source: &[u8],
        memory: &Memory,
        mut host: Offline,
        is_bare: bool,
    ) -> Result<Self, Refusal> {
        let (name, code) = split_library(source)?;
        let mut registered = None;
        let sandbox = Sandbox::new(memory, |vm, stack, redis| {
            let table = stack.push_table(0)?;
            registered = Some(Anchor::new(vm, stack, table)?);
            stack.capture_in_native(register_function)?;
            stack.set_field(redis, "register_function")
        })?;
        let registered = registered.expect("a sandbox that was made has been extended");
        let functions = sandbox.vm.enter(&mut host, |stack| {
            if is_bare {
                sandbox.hide_all_but_redis(stack).map_err(|_| Refusal::from(script::OUT_OF_MEMORY))?;
            }
            let chunk = script::compile(stack, code, c"@user_function", "Error compiling function")?;
            stack.state().loading.set(true);
            let ran = stack.call(chunk, None);
            stack.state().loading.set(false);
            ran.and_then(|()| collect_functions(stack, &sandbox, &registered)).map_err(|error| {
                let text = match stack.was_stopped() {
                    true => b"ERR FUNCTION LOAD timeout".to_vec(),
                    false => script::error_text(stack, error),
                };
                Refusal(format!("Error registering functions: {}", String::from_utf8_lossy(&text)))
            })
        })?;
        if functions.is_empty() {
            return Err("No functions registered".into());
        }
        Ok(Self { name, code: source.to_vec(), functions })
    }
}

fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
}

/// A library's name, and its code after the `#!` line.
fn split_library(source: &[u8]) -> Result<(String, &[u8]), Refusal> {
    if !source.starts_with(b"#!") {
        return Err("Missing library metadata".into());
    }
    let Shebang { engine, options, code } = Shebang::parse(source).ok_or("Invalid library metadata")?;
    let mut name = None;
    for option in options {
        let Some((_, value)) = option.split_once('=').filter(|(key, _)| key.eq_ignore_ascii_case("name"))
        else {
            return Err(Refusal(format!("Invalid metadata value given: {option}")));
        };
        if name.replace(value.to_owned()).is_some() {
            return Err("Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = name.ok_or("Library name was not given")?;
    if !is_valid_name(name.as_bytes()) {
        return Err(BAD_NAME.into());
    }
    if !engine.eq_ignore_ascii_case("lua") {
        return Err(Refusal(format!("Engine '{engine}' not found")));
    }
    Ok((name, code))
}

/// A registered function is kept as a Lua list with its parts at these places.
const NAME: i32 = 1;
const CALLBACK: i32 = 2;
const DESCRIPTION: i32 = 3;
const FLAGS: i32 = 4;

/// Captures the table of registered functions, which is keyed by lower-case name.
fn register_function(stack: &mut Stack) -> lua::Result<i32> {
    if !stack.state().loading.get() {
        return refuse(stack, "redis.register_function can only be called on FUNCTION LOAD command");
    }
    let registered = stack.push_captured()?;
    let parts = stack.push_table(0)?;
    match (stack.arg_count(), stack.arg(1)) {
        (1, Value::Table) => {
            stack.for_each(1, |stack, key, value| read_named_part(stack, key, value, parts))?
        }
        (1, _) => refuse(
            stack,
            "calling redis.register_function with a single argument is only applicable to Lua table \
             (representing named arguments).",
        )?,
        (2, _) if stack.text_arg(1).is_none() => {
            refuse(stack, "first argument to redis.register_function must be a string")?
        }
        (2, _) if stack.arg(2) != Value::Function => {
            refuse(stack, "second argument to redis.register_function must be a function")?
        }
        (2, _) => [NAME, CALLBACK].into_iter().try_for_each(|part| {
            stack.push_copy(part)?;
            stack.set_element(parts, part)
        })?,
        _ => refuse(stack, "wrong number of arguments to redis.register_function")?,
    }
    let (name, callback) = (stack.push_element(parts, NAME)?, stack.push_element(parts, CALLBACK)?);
    let key = match (stack.get(name), stack.get(callback)) {
        (Value::String(name), Value::Function) if is_valid_name(name) => name.escape_ascii().to_string(),
        (Value::String(_), Value::Function) => refuse(stack, BAD_NAME)?,
        (Value::String(_), _) => refuse(stack, "redis.register_function must get a callback argument")?,
        _ => refuse(stack, "redis.register_function must get a function name argument")?,
    };
    let key = key.to_ascii_lowercase();
    let earlier = stack.push_field(registered, &key)?;
    if stack.get(earlier) != Value::Nil {
        return refuse(stack, "Function already exists in the library");
    }
    stack.push_copy(parts)?;
    stack.set_field(registered, &key).and(Ok(0))
}

fn read_named_part(stack: &mut Stack, key: Slot, value: Slot, parts: Slot) -> lua::Result {
    let key = if let Value::String(key) = stack.get(key) { key.to_ascii_lowercase() } else { Vec::new() };
    let part = match (&key[..], stack.get(value)) {
        (b"function_name", Value::String(_)) => NAME,
        (b"description", Value::String(_)) => DESCRIPTION,
        (b"callback", Value::Function) => CALLBACK,
        (b"flags", Value::Table) => {
            let flags = read_flags(stack, value)?;
            stack.push_number(flags.bits().into())?;
            return stack.set_element(parts, FLAGS);
        }
        (b"function_name" | b"description" | b"callback", _) => {
            let (key, kind) = (key.escape_ascii(), if key == b"callback" { "function" } else { "string" });
            refuse(stack, &format!("{key} argument given to redis.register_function must be a {kind}"))?
        }
        (b"flags", _) => refuse(
            stack,
            "flags argument to redis.register_function must be a table representing function flags",
        )?,
        _ => refuse(stack, "unknown argument given to redis.register_function")?,
    };
    stack.push_copy(value)?;
    stack.set_element(parts, part)
}

fn read_flags(stack: &mut Stack, list: Slot) -> lua::Result<Flags> {
    let mut flags = Flags::empty();
    stack.for_each(list, |stack, _, word| {
        let flag = if let Value::String(word) = stack.get(word) { Flags::from_word(word) } else { None };
        flags |= flag.map_or_else(|| refuse(stack, "unknown flag given"), Ok)?;
        Ok(())
    })?;
    Ok(flags)
}

fn collect_functions(
    stack: &mut Stack,
    sandbox: &Rc<Sandbox>,
    registered: &Anchor,
) -> lua::Result<Vec<Function>> {
    let mut functions = Vec::new();
    let registered = registered.push(stack)?;
    stack.for_each(registered, |stack, _, parts| {
        let mut text = |part| {
            let slot = stack.push_element(parts, part)?;
            lua::Result::Ok(if let Value::String(text) = stack.get(slot) {
                Some(text.to_vec())
            } else {
                None
            })
        };
        let (name, description) = (text(NAME)?.unwrap_or_default(), text(DESCRIPTION)?);
        let (callback, flags) = (stack.push_element(parts, CALLBACK)?, stack.push_element(parts, FLAGS)?);
        let flags = if let Value::Number(bits) = stack.get(flags) { bits as u8 } else { 0 };
        let script = Script {
            name: name.escape_ascii().to_string(),
            flags: Some(Flags::from_bits_truncate(flags)),
            convention: Convention::Parameters,
            code: Anchor::new(&sandbox.vm, stack, callback)?,
            sandbox: Rc::clone(sandbox),
        };
        functions.push(Function { script: Rc::new(script), description });
        Ok(())
    })?;
    functions.sort_by_cached_key(Function::key);
    Ok(functions)
}
