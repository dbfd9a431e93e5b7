//! The scripts that EVAL and SCRIPT LOAD have compiled, by their SHA-1. They share one interpreter.

use std::collections::HashMap;
use std::rc::Rc;

use sha1::{Digest, Sha1};

use crate::lua::Anchor;
use crate::sandbox::Sandbox;
use crate::script::{self, Convention, Offline};
use crate::{Memory, Refusal, Script, flags};

type HexDigest = [u8; 40];

pub(crate) fn sha1_hex(text: &[u8]) -> HexDigest {
    let digest = Sha1::digest(text);
    std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)])
}

pub struct Scripts {
    memory: Memory,
    /// Made for the first script, so that a server without scripts pays nothing.
    sandbox: Option<Rc<Sandbox>>,
    cache: HashMap<HexDigest, Entry>,
}

struct Entry {
    script: Rc<Script>,
    pinned: bool,
}

impl Scripts {
    pub fn new(memory: &Memory) -> Self {
        Self { memory: memory.clone(), sandbox: None, cache: HashMap::new() }
    }

    pub fn count(&self) -> usize {
        self.cache.len()
    }

    /// `sha` is hexadecimal, in either case.
    pub fn get(&self, sha: &[u8]) -> Option<Rc<Script>> {
        let mut sha = HexDigest::try_from(sha).ok()?;
        sha.make_ascii_lowercase();
        self.cache.get(&sha).map(|entry| Rc::clone(&entry.script))
    }

    /// Compiles `body` unless it is already here. A pinned script, as from SCRIPT LOAD, stays until
    /// [`Self::flush`]. Others are forgotten when scripts hold half of their memory limit.
    pub fn load(&mut self, body: &[u8], pinned: bool) -> Result<Rc<Script>, Refusal> {
        let sha = sha1_hex(body);
        if let Some(entry) = self.cache.get_mut(&sha) {
            entry.pinned |= pinned;
            return Ok(Rc::clone(&entry.script));
        }
        let (flags, code) = flags::split_script(body)?;
        let sandbox = match &self.sandbox {
            Some(sandbox) => Rc::clone(sandbox),
            None => Rc::clone(self.sandbox.insert(Sandbox::new(&self.memory, |_, _, _| Ok(()))?)),
        };
        let code = sandbox.vm.enter(&mut Offline::default(), |stack| {
            let is_crowded = || self.memory.used_bytes() > self.memory.limit_bytes() / 2;
            if is_crowded() {
                self.cache.retain(|_, entry| entry.pinned);
                stack.collect_garbage();
            }
            let function =
                script::compile(stack, code, c"@user_script", "Error compiling script (new function)")?;
            Anchor::new(&sandbox.vm, stack, function).map_err(|_| Refusal::from(script::OUT_OF_MEMORY))
        })?;
        let name = String::from_utf8_lossy(&sha).into_owned();
        let script = Rc::new(Script { name, flags, convention: Convention::Globals, code, sandbox });
        self.cache.insert(sha, Entry { script: Rc::clone(&script), pinned });
        Ok(script)
    }

    pub fn flush(&mut self) {
        *self = Self::new(&self.memory);
    }
}
