//! Function libraries. Each has an interpreter of its own, so removing one frees all that it held.
//!
//! A function's name is unique among all libraries, whatever its letter case. A change that is refused
//! changes nothing.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Instant;

use crate::flags::Shebang;
use crate::lua::Anchor;
use crate::register::{BAD_NAME, collect_functions, is_valid_name, register_function};
use crate::sandbox::Sandbox;
use crate::script::{self, Logger, Offline};
use crate::{Memory, Refusal, Script};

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
    pub(crate) fn key(&self) -> Vec<u8> {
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
