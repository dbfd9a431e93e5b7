//! `struct`: values packed into binary records, and back, by a format string.

use crate::arguments::bad_argument;
use crate::lua::{Error, Result, Slot, Stack, Value};

const MAX_INTEGER_BYTES: usize = 32;
const NATIVE_IS_BIG_ENDIAN: bool = cfg!(target_endian = "big");

pub(super) fn fill(stack: &mut Stack, table: Slot) -> Result {
    stack.set_natives(table, &[("pack", pack), ("unpack", unpack), ("size", size)])
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of zero, it is as long as the value when packing and as the number before when unpacking.
    Chars,
    ZeroTerminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// The bytes to skip before it.
    gap: usize,
}

struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn new(stack: &mut Stack<'a>) -> Result<Self> {
        Ok(Self { rest: stack.require_text(1)?, big_endian: NATIVE_IS_BIG_ENDIAN, max_alignment: 1 })
    }

    fn count_or(&mut self, default: usize) -> Result<usize> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let count: i32 = String::from_utf8_lossy(digits).parse().map_err(|_| "integral size overflow")?;
        Ok(count as usize)
    }

    /// The next field of a record that has reached `offset`.
    fn next(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.count_or(4)?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.count_or(1)?),
                b's' => (Kind::ZeroTerminated, 0),
                _ => {
                    self.switch(letter)?;
                    continue;
                }
            };
            if kind != Kind::Chars && size > MAX_INTEGER_BYTES {
                return Err(Error::Message(format!(
                    "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                )));
            }
            let alignment = if kind == Kind::Chars { 1 } else { size.clamp(1, self.max_alignment) };
            return Ok(Some(Field {
                kind,
                size,
                gap: (alignment - (offset & (alignment - 1))) & (alignment - 1),
            }));
        }
        Ok(None)
    }

    fn switch(&mut self, letter: u8) -> Result {
        match letter {
            b' ' => {}
            b'>' | b'<' => self.big_endian = letter == b'>',
            b'!' => match self.count_or(8)? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                other => return Err(Error::Message(format!("alignment {other} is not a power of 2"))),
            },
            _ => return Err(bad_argument(1, &format!("invalid format option '{}'", char::from(letter)))),
        }
        Ok(())
    }
}

fn pack(stack: &mut Stack) -> Result<i32> {
    let mut format = Format::new(stack)?;
    let (mut record, mut slot) = (Vec::new(), 1);
    while let Some(Field { kind, size, gap }) = format.next(record.len())? {
        record.resize(record.len() + gap, 0);
        slot += i32::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => record.push(0),
            Kind::Chars | Kind::ZeroTerminated => {
                let text = stack.require_text(slot)?;
                let text = if size == 0 { Some(text) } else { text.get(..size) };
                record.extend_from_slice(text.ok_or_else(|| bad_argument(slot + 1, "string too short"))?);
                record.extend((kind == Kind::ZeroTerminated).then_some(0));
            }
            _ => {
                let number = stack.require_number(slot)?;
                let bits = match (kind, size) {
                    (Kind::Float, 4) => (number as f32).to_bits().into(),
                    (Kind::Float, _) => number.to_bits(),
                    _ if number < 0.0 => (number as i64).cast_unsigned(),
                    _ => number as u64,
                };
                let start = record.len();
                record.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
                if format.big_endian {
                    record[start..].reverse();
                }
            }
        }
        stack.afford(record.len())?;
    }
    stack.return_string(record)
}

fn read_number(kind: Kind, bytes: &[u8], big_endian: bool) -> f64 {
    let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
    let bits = if big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rev().fold(0, append) };
    let unused_bits = 64 - 8 * bytes.len().clamp(1, 8);
    match (kind, bytes.len()) {
        (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
        (Kind::Float, _) => f64::from_bits(bits),
        (Kind::Signed, _) => (bits.cast_signed() << unused_bits >> unused_bits) as f64,
        _ => bits as f64,
    }
}

/// Returns the values, and then the position after them.
fn unpack(stack: &mut Stack) -> Result<i32> {
    let mut format = Format::new(stack)?;
    let record = stack.require_text(2)?;
    let mut offset = match stack.optional_integer(3)?.unwrap_or(1) {
        position @ 1.. => position as usize - 1,
        _ => return Err(bad_argument(3, "offset must be 1 or greater")),
    };
    while let Some(Field { kind, mut size, gap }) = format.next(offset)? {
        if kind == Kind::Chars && size == 0 {
            match stack.get(stack.top()) {
                Value::Number(len) if stack.top() > stack.arg_count() => size = len as usize,
                _ => return Err("format 'c0' needs a previous size".into()),
            }
            stack.pop();
        }
        offset += gap;
        let too_short = || bad_argument(2, "data string too short");
        let rest = record.get(offset..).ok_or_else(too_short)?;
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        offset += size;
        match kind {
            Kind::Padding => continue,
            Kind::Chars => stack.push_string(bytes)?,
            Kind::ZeroTerminated => {
                let len = rest.iter().position(|byte| *byte == 0).ok_or("unfinished string in data")?;
                offset += len + 1;
                stack.push_string(&rest[..len])?
            }
            _ => stack.push_number(read_number(kind, bytes, format.big_endian))?,
        };
    }
    Ok(stack.push_number(offset as f64 + 1.0)? - stack.arg_count())
}

fn size(stack: &mut Stack) -> Result<i32> {
    let mut format = Format::new(stack)?;
    let mut total = 0;
    while let Some(field) = format.next(total)? {
        match (field.kind, field.size) {
            (Kind::ZeroTerminated, _) => return Err(bad_argument(1, "option 's' has no fixed size")),
            (Kind::Chars, 0) => return Err(bad_argument(1, "option 'c0' has no fixed size")),
            _ => total += field.gap + field.size,
        }
    }
    stack.return_number(total as f64)
}
