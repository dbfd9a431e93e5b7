//! Runs compiled code, and words its failures as Redis does.

use std::rc::Rc;
use std::time::Instant;

use pcache_protocol::Reply;

use crate::lua::{Anchor, Error, Result, Slot, Stack, Value};
use crate::sandbox::Sandbox;
use crate::state::Choices;
use crate::{Flags, Host, convert};

pub(crate) const OUT_OF_MEMORY: &str = "not enough memory: scripts have reached their memory limit";

/// How code gets its keys and arguments.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Convention {
    /// In `KEYS` and `ARGV`.
    Globals,
    Parameters,
}

/// An EVAL script or a library's function. It can still run after it has been removed.
pub struct Script {
    pub(crate) name: String,
    pub(crate) flags: Option<Flags>,
    pub(crate) convention: Convention,
    pub(crate) code: Anchor,
    pub(crate) sandbox: Rc<Sandbox>,
}

impl Script {
    /// A script's SHA-1 in hexadecimal, or a function's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// `None` for a script without a `#!` line, which declares nothing.
    pub fn flags(&self) -> Option<Flags> {
        self.flags
    }

    /// Writes exactly one reply: the result, or the error.
    pub fn run(&self, host: &mut dyn Host, keys: &[&[u8]], args: &[&[u8]], reply: &mut Reply) {
        self.code.vm().enter(host, |stack| {
            stack.state().choices.set(Choices::default());
            let start = reply.bytes.len();
            let result =
                self.call(stack, keys, args).and_then(|value| convert::write_reply(stack, value, reply));
            if let Err(error) = result {
                reply.bytes.truncate(start);
                let mut text = error_text(stack, error);
                if let Some((chunk, line)) = stack.state().failed_at.take() {
                    text.extend(format!(" script: {}, on {chunk}:{line}.", self.name).bytes());
                }
                reply.error(text);
            }
            self.tidy(stack);
        });
    }

    fn call(&self, stack: &mut Stack, keys: &[&[u8]], args: &[&[u8]]) -> Result<Slot> {
        let handler = self.sandbox.error_handler.push(stack)?;
        let globals = self.sandbox.globals.push(stack)?;
        let function = self.code.push(stack)?;
        for (name, strings) in [("KEYS", keys), ("ARGV", args)] {
            let table = stack.push_table(strings.len())?;
            for (index, string) in (1..).zip(strings) {
                stack.push_string(string)?;
                stack.set_element(table, index)?;
            }
            if self.convention == Convention::Globals {
                stack.set_field(globals, name)?;
            }
        }
        stack.call(function, Some(handler)).and(Ok(function))
    }

    /// Lua collects only while it runs, so what a large run left behind would stay until the next one.
    fn tidy(&self, stack: &mut Stack) {
        let tidy_kib = &stack.state().tidy_kib;
        if stack.used_kib() <= tidy_kib.get() * 3 + 1024 {
            return;
        }
        stack.truncate(0);
        if self.convention == Convention::Globals {
            let globals = self.sandbox.globals.push(stack).expect("the stack is empty");
            for name in ["KEYS", "ARGV"] {
                // Even over the memory limit, the field is cleared before the error.
                let _ = stack.push_nil().and_then(|_| stack.set_field(globals, name));
            }
        }
        // Each collection only halves Lua's scratch buffer.
        loop {
            let before_kib = stack.used_kib();
            stack.collect_garbage();
            if stack.used_kib() > before_kib - before_kib / 4 {
                return tidy_kib.set(stack.used_kib());
            }
        }
    }
}

/// The error handler of every run.
pub(crate) fn note_failure(stack: &mut Stack) -> Result<i32> {
    stack.state().failed_at.set(stack.caller());
    stack.text_arg(1);
    Ok(1)
}

/// An error as a reply, with its code.
pub(crate) fn error_text(stack: &mut Stack, error: Error) -> Vec<u8> {
    let with_code = |text: &[u8]| [b"ERR ", text].concat();
    match error {
        Error::Message(text) | Error::Argument(_, text) => with_code(text.as_bytes()),
        Error::OutOfMemory => with_code(OUT_OF_MEMORY.as_bytes()),
        Error::OnStack => match stack.get(stack.top()) {
            Value::String(text) if text == Error::OUT_OF_MEMORY.as_bytes() => {
                error_text(stack, Error::OutOfMemory)
            }
            Value::String(text) => with_code(text),
            Value::Boolean(value) => with_code(value.to_string().as_bytes()),
            Value::Table => match stack.push_field(stack.top(), "err").map(|slot| stack.get(slot)) {
                Ok(Value::String(text)) => text.to_vec(),
                _ => with_code(b"unknown error"),
            },
            other => with_code(other.type_name().as_bytes()),
        },
    }
}

/// As [`Host::log`].
pub(crate) type Logger<'a> = &'a mut dyn FnMut(u8, &[u8]);

/// The host of code that runs outside any command: it has no data to reach.
#[derive(Default)]
pub(crate) struct Offline<'a> {
    pub deadline: Option<Instant>,
    pub log: Option<Logger<'a>>,
}

impl Host for Offline<'_> {
    fn call(&mut self, _: &[&[u8]], _: bool, reply: &mut Reply) {
        reply.error("ERR commands can't be called here");
    }

    fn may_call(&mut self, _: &[&[u8]]) -> std::result::Result<bool, &'static str> {
        Ok(false)
    }

    fn log(&mut self, level: u8, message: &[u8]) {
        if let Some(log) = &mut self.log {
            log(level, message);
        }
    }

    fn should_stop(&mut self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() > deadline)
    }
}

/// Compiles code and pushes it. `heading` starts the refusal.
pub(crate) fn compile(
    stack: &mut Stack,
    code: &[u8],
    chunk: &std::ffi::CStr,
    heading: &str,
) -> std::result::Result<Slot, crate::Refusal> {
    stack.push_compiled(code, chunk).map_err(|error| {
        let text = error_text(stack, error);
        crate::Refusal(format!("{heading}: {}", String::from_utf8_lossy(&text["ERR ".len()..])))
    })
}
