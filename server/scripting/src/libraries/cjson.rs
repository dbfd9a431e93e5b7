//! `cjson`: its options, and Lua values as JSON.

use std::io::Write;

use pcache_protocol::number::format_int;

use crate::arguments::bad_argument;
use crate::lua::{Error, Result, Slot, Stack, Value};

/// Nesting is recursion here, so a script may lower the limits on it but not raise them.
const MAX_DEPTH: i64 = 1000;

/// Switches are 0 or 1.
#[derive(Clone, Copy)]
pub(crate) struct JsonOptions {
    sparse_as_object: i64,
    sparse_ratio: i64,
    sparse_safe: i64,
    precision: i64,
    keep_buffer: i64,
    encode_depth: i64,
    /// 2 writes null in their place.
    encode_invalid_numbers: i64,
    pub(super) decode_depth: i64,
    pub(super) decode_invalid_numbers: i64,
}

impl Default for JsonOptions {
    fn default() -> Self {
        Self {
            sparse_as_object: 0,
            sparse_ratio: 2,
            sparse_safe: 10,
            precision: 14,
            keep_buffer: 1,
            encode_depth: MAX_DEPTH,
            encode_invalid_numbers: 0,
            decode_depth: MAX_DEPTH,
            decode_invalid_numbers: 1,
        }
    }
}

pub(super) fn fill(stack: &mut Stack, table: Slot) -> Result {
    use Accepts::*;
    const SWITCH: Accepts = Words(&["off", "on"]);
    const ANY: i64 = i32::MAX as i64;
    stack.set_natives(
        table,
        &[
            ("encode", encode),
            ("decode", super::cjson_decode::decode),
            ("new", |stack| stack.push_table(0).and_then(|table| fill(stack, table)).and(Ok(1))),
            ("encode_sparse_array", |stack| {
                option(stack, 1, SWITCH, |json| &mut json.sparse_as_object)?;
                option(stack, 2, Range(0, ANY), |json| &mut json.sparse_ratio)?;
                option(stack, 3, Range(0, ANY), |json| &mut json.sparse_safe).and(Ok(3))
            }),
            ("encode_max_depth", |stack| option(stack, 1, Range(1, ANY), |json| &mut json.encode_depth)),
            ("decode_max_depth", |stack| option(stack, 1, Range(1, ANY), |json| &mut json.decode_depth)),
            ("encode_number_precision", |stack| option(stack, 1, Range(1, 14), |json| &mut json.precision)),
            ("encode_keep_buffer", |stack| option(stack, 1, SWITCH, |json| &mut json.keep_buffer)),
            ("decode_invalid_numbers", |stack| {
                option(stack, 1, SWITCH, |json| &mut json.decode_invalid_numbers)
            }),
            ("encode_invalid_numbers", |stack| {
                option(stack, 1, Words(&["off", "on", "null"]), |json| &mut json.encode_invalid_numbers)
            }),
        ],
    )?;
    stack.push_null()?;
    stack.set_field(table, "null")?;
    stack.set_text(table, "_NAME", "cjson")?;
    stack.set_text(table, "_VERSION", "2.1.0")
}

#[derive(Clone, Copy)]
enum Accepts {
    Range(i64, i64),
    /// Or a boolean, for the first two.
    Words(&'static [&'static str]),
}

/// Sets an option if the argument is there, and pushes its value.
fn option(
    stack: &mut Stack,
    slot: Slot,
    accepts: Accepts,
    field: fn(&mut JsonOptions) -> &mut i64,
) -> Result<i32> {
    let value = match (accepts, stack.arg(slot)) {
        (_, Value::Nil) => *field(&mut stack.state().choices.get().json),
        (Accepts::Words(_), Value::Boolean(on)) => on.into(),
        (Accepts::Words(words), _) => {
            let given = stack.require_text(slot)?;
            let invalid = || bad_argument(slot, &format!("invalid option '{}'", given.escape_ascii()));
            words.iter().position(|word| word.as_bytes() == given).ok_or_else(invalid)? as i64
        }
        (Accepts::Range(min, max), _) => Some(stack.require_number(slot)? as i64)
            .filter(|value| (min..=max).contains(value))
            .ok_or_else(|| bad_argument(slot, &format!("expected integer between {min} and {max}")))?,
    };
    stack.state().choose(|choices| *field(&mut choices.json) = value);
    match (accepts, value) {
        (Accepts::Range(..), _) => stack.return_number(value as f64),
        (Accepts::Words(_), 0 | 1) => stack.push_boolean(value == 1).and(Ok(1)),
        (Accepts::Words(words), _) => stack.return_string(words[value as usize]),
    }
}

pub(super) fn too_deep(depth: i64, limit: i64) -> bool {
    depth > limit.min(MAX_DEPTH)
}

fn encode(stack: &mut Stack) -> Result<i32> {
    if stack.arg_count() != 1 {
        return Err(bad_argument(1, "expected 1 argument"));
    }
    let mut encoder = Encoder { out: Vec::with_capacity(256), options: stack.state().choices.get().json };
    encoder.value(stack, 1, 0)?;
    stack.return_string(encoder.out)
}

fn cannot_serialise(value: Value, reason: &str) -> Error {
    Error::Message(format!("Cannot serialise {}: {reason}", value.type_name()))
}

struct Encoder {
    out: Vec<u8>,
    options: JsonOptions,
}

impl Encoder {
    fn value(&mut self, stack: &mut Stack, slot: Slot, depth: i64) -> Result {
        match stack.get(slot) {
            Value::Nil | Value::Null => self.out.extend(b"null"),
            Value::Boolean(value) => self.out.extend(if value { "true" } else { "false" }.bytes()),
            Value::Number(number) => self.number(number)?,
            Value::String(text) => self.string(text),
            Value::Table => self.table(stack, slot, depth + 1)?,
            other => return Err(cannot_serialise(other, "type not supported")),
        }
        stack.afford(self.out.len())
    }

    fn table(&mut self, stack: &mut Stack, table: Slot, depth: i64) -> Result {
        let JsonOptions { sparse_as_object, sparse_ratio, sparse_safe, encode_depth, .. } = self.options;
        if too_deep(depth, encode_depth) {
            return Err(Error::Message(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let shape = stack.shape(table)?;
        let is_sparse = |len: usize| {
            sparse_ratio > 0 && len > shape.entries * sparse_ratio as usize && len > sparse_safe as usize
        };
        match shape.highest_index {
            Some(len @ 1..) if !is_sparse(len) => self.array(stack, table, len, depth),
            Some(1..) if sparse_as_object == 0 => {
                Err(cannot_serialise(Value::Table, "excessively sparse array"))
            }
            _ => self.object(stack, table, depth),
        }
    }

    fn array(&mut self, stack: &mut Stack, table: Slot, len: usize, depth: i64) -> Result {
        for index in (1..).take(len) {
            self.out.push(if index == 1 { b'[' } else { b',' });
            let element = stack.push_element(table, index)?;
            self.value(stack, element, depth)?;
            stack.pop();
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack, table: Slot, depth: i64) -> Result {
        self.out.push(b'{');
        stack.for_each(table, |stack, key, value| {
            match stack.get(key) {
                Value::String(name) => self.string(name),
                Value::Number(number) => {
                    self.out.push(b'"');
                    self.number(number)?;
                    self.out.push(b'"');
                }
                other => return Err(cannot_serialise(other, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(stack, value, depth)?;
            self.out.push(b',');
            Ok(())
        })?;
        self.out.pop_if(|last| *last == b',');
        self.out.push(b'}');
        Ok(())
    }

    fn string(&mut self, text: &[u8]) {
        self.out.push(b'"');
        for &byte in text {
            match byte {
                b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                0x08 => self.out.extend(b"\\b"),
                0x0c => self.out.extend(b"\\f"),
                b'\t' | b'\n' | b'\r' => self.out.extend(byte.escape_ascii()),
                ..0x20 | 0x7f => write!(self.out, "\\u{byte:04x}").expect("a Vec accepts every write"),
                _ => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }

    fn number(&mut self, number: f64) -> Result {
        let digits = self.options.precision as i32;
        match self.options.encode_invalid_numbers {
            _ if number.fract() == 0.0 && number != 0.0 && number.abs() < 10f64.powi(digits) => {
                self.out.extend_from_slice(&format_int(number as i64));
            }
            _ if number.is_finite() => self.out.extend(significant(number, digits).bytes()),
            0 => return Err(cannot_serialise(Value::Number(number), "must not be NaN or Inf")),
            1 => self.out.extend(number.to_string().to_lowercase().bytes()),
            _ => self.out.extend(b"null"),
        }
        Ok(())
    }
}

/// A finite number as C's `%.{digits}g` prints it.
fn significant(number: f64, digits: i32) -> String {
    let trimmed = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    // Most numbers are short, and then their shortest spelling is the same and much quicker to find.
    if (1e-4..1e14).contains(&number.abs()) {
        let shortest = number.to_string();
        if shortest.len() <= digits as usize {
            return shortest;
        }
    }
    let scientific = format!("{number:.*e}", digits as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("a finite number has an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent is an integer");
    if (-4..digits).contains(&exponent) {
        trimmed(&format!("{number:.*}", (digits - 1 - exponent) as usize))
    } else {
        format!("{}e{exponent:+03}", trimmed(mantissa))
    }
}
