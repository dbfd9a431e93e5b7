//! `redis.register_function`: how a library's top-level code declares its functions.

use std::rc::Rc;

use crate::libraries::refuse;
use crate::lua::{self, Anchor, Slot, Stack, Value};
use crate::sandbox::Sandbox;
use crate::script::Convention;
use crate::{Flags, Function, Script};

pub(crate) const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

/// The same rule holds for libraries and functions.
pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
}

/// A registered function is kept as a Lua list with its parts at these places.
const NAME: i32 = 1;
const CALLBACK: i32 = 2;
const DESCRIPTION: i32 = 3;
const FLAGS: i32 = 4;

/// Captures the table of registered functions, which is keyed by lower-case name.
pub(crate) fn register_function(stack: &mut Stack) -> lua::Result<i32> {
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

pub(crate) fn collect_functions(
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
