//! Replies as Lua values, and Lua values as replies, by Redis's rules.

use pcache_protocol::number::{parse_f64, parse_i64};
use pcache_protocol::{Protocol, Reply};

use crate::lua::{Result, Slot, Stack, Value};

/// How deeply the tables that a script returns may nest.
const MAX_REPLY_DEPTH: usize = 1000;

/// Pushes the reply at the start of `wire` and moves past it. The server wrote it, so it is well formed.
pub(crate) fn push_reply(stack: &mut Stack, wire: &mut &[u8]) -> Result<Slot> {
    const WELL_FORMED: &str = "the server writes valid replies";
    let end = wire.iter().position(|byte| *byte == b'\r').expect(WELL_FORMED);
    let (kind, line) = (wire[0], &wire[1..end]);
    *wire = &wire[end + 2..];
    let len = || parse_i64(line).expect(WELL_FORMED) as usize;
    let mut payload = || {
        let (payload, rest) = wire.split_at(len());
        *wire = &rest[2..];
        payload
    };
    match (kind, line) {
        (b'$' | b'*', b"-1") => stack.push_boolean(false),
        (b'$', _) => stack.push_string(payload()),
        (b':', _) => stack.push_number(parse_i64(line).map_or_else(|| double(line), |value| value as f64)),
        (b'+', _) => stack.push_tagged("ok", line),
        (b'-', _) => stack.push_tagged("err", line),
        (b'(', _) => stack.push_tagged("big_number", line),
        (b'#', _) => stack.push_boolean(line == b"t"),
        (b'_', _) => stack.push_nil(),
        (b',', _) => push_wrapped(stack, "double", |stack| stack.push_number(double(line))),
        (b'=', _) => push_wrapped(stack, "verbatim_string", |stack| {
            let payload = payload();
            let table = stack.push_tagged("string", &payload["txt:".len()..])?;
            stack.set_text(table, "format", &payload[..3]).and(Ok(table))
        }),
        (b'%' | b'~', _) => push_wrapped(stack, if kind == b'%' { "map" } else { "set" }, |stack| {
            let table = stack.push_table(0)?;
            for _ in 0..len() {
                push_reply(stack, wire)?;
                if kind == b'%' {
                    push_reply(stack, wire)?
                } else {
                    stack.push_boolean(true)?
                };
                stack.set_entry(table)?;
            }
            Ok(table)
        }),
        _ => {
            let table = stack.push_table(len())?;
            for index in (1..).take(len()) {
                push_reply(stack, wire)?;
                stack.set_element(table, index)?;
            }
            Ok(table)
        }
    }
}

fn double(text: &[u8]) -> f64 {
    parse_f64(text).unwrap_or(f64::NAN)
}

/// Pushes `{name = value}`.
fn push_wrapped(
    stack: &mut Stack,
    name: &str,
    push: impl FnOnce(&mut Stack) -> Result<Slot>,
) -> Result<Slot> {
    let table = stack.push_table(0)?;
    push(stack)?;
    stack.set_field(table, name).and(Ok(table))
}

/// On failure, part of a reply may have been written.
pub(crate) fn write_reply(stack: &mut Stack, value: Slot, reply: &mut Reply) -> Result {
    let has_booleans = stack.state().choices.get().protocol == Protocol::Resp3;
    Writer { start: reply.bytes.len(), reply, has_booleans }.value(stack, value, 0)
}

struct Writer<'a> {
    reply: &'a mut Reply,
    start: usize,
    has_booleans: bool,
}

impl Writer<'_> {
    fn value(&mut self, stack: &mut Stack, slot: Slot, depth: usize) -> Result {
        match stack.get(slot) {
            Value::String(text) => self.reply.bulk(text),
            Value::Number(number) => self.reply.integer(truncate(number)),
            Value::Boolean(value) if self.has_booleans => self.reply.boolean(value),
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table if depth >= MAX_REPLY_DEPTH => return Err("reached lua stack limit".into()),
            Value::Table => {
                let top = stack.top();
                if !self.tagged(stack, slot, depth)? {
                    stack.truncate(top);
                    self.array(stack, slot, depth)?;
                }
                stack.truncate(top);
            }
            _ => self.reply.null(),
        }
        // A few tables that share their parts can stand for a reply of any size.
        if depth > 0 { stack.afford(self.reply.bytes.len() - self.start) } else { Ok(()) }
    }

    /// Writes a table such as `{ok = "OK"}`, or returns false if it is none of those.
    fn tagged(&mut self, stack: &mut Stack, table: Slot, depth: usize) -> Result<bool> {
        for tag in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            let inner = stack.push_field(table, tag)?;
            match (stack.get(inner), tag) {
                (Value::String(text), "err") => self.reply.error(text),
                (Value::String(text), "ok") => self.reply.status(text),
                (Value::Number(number), "double") => self.reply.double(number),
                (Value::String(digits), "big_number") => self.reply.big_number(digits),
                (Value::Table, "verbatim_string") => return self.verbatim(stack, inner),
                (Value::Table, "map" | "set") => self.entries(stack, inner, tag == "map", depth)?,
                _ => {
                    stack.pop();
                    continue;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn verbatim(&mut self, stack: &mut Stack, table: Slot) -> Result<bool> {
        let (format, text) = (stack.push_field(table, "format")?, stack.push_field(table, "string")?);
        let (Value::String(format), Value::String(text)) = (stack.get(format), stack.get(text)) else {
            return Ok(false);
        };
        self.reply.verbatim(std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' ')), text);
        Ok(true)
    }

    fn entries(&mut self, stack: &mut Stack, table: Slot, with_values: bool, depth: usize) -> Result {
        let (start, mut count) = (self.reply.defer(), 0);
        stack.for_each(table, |stack, key, value| {
            count += 1;
            self.value(stack, key, depth + 1)?;
            if with_values { self.value(stack, value, depth + 1) } else { Ok(()) }
        })?;
        self.reply.finish(start, if with_values { Reply::map } else { Reply::set }, count);
        Ok(())
    }

    /// An array ends at its first nil.
    fn array(&mut self, stack: &mut Stack, table: Slot, depth: usize) -> Result {
        let start = self.reply.defer();
        for index in 1.. {
            let element = stack.push_element(table, index)?;
            if stack.get(element) == Value::Nil {
                self.reply.finish(start, Reply::array, index as usize - 1);
                break;
            }
            self.value(stack, element, depth + 1)?;
            stack.pop();
        }
        Ok(())
    }
}

/// As Redis on x86-64 does it: a number that does not fit becomes the lowest integer.
fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
