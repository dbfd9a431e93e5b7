//! `cmsgpack`: MessagePack, in the subset that Redis reads and writes.

use crate::arguments::bad_argument;
use crate::lua::{Error, Result, Slot, Stack, Value};

/// Deeper tables, and so cycles, are packed as nil.
const MAX_PACK_DEPTH: usize = 16;
const MAX_UNPACK_DEPTH: usize = 1000;

pub(super) fn fill(stack: &mut Stack, table: Slot) -> Result {
    stack.set_natives(
        table,
        &[
            ("pack", pack),
            ("unpack", |stack| unpack(stack, 0, 0)),
            ("unpack_one", |stack| unpack(stack, 1, stack.optional_integer(2)?.unwrap_or(0))),
            ("unpack_limit", |stack| {
                unpack(stack, stack.require_number(2)? as i64, stack.optional_integer(3)?.unwrap_or(0))
            }),
        ],
    )?;
    stack.set_text(table, "_NAME", "cmsgpack")?;
    stack.set_text(table, "_VERSION", "lua-cmsgpack 0.4.0")
}

fn pack(stack: &mut Stack) -> Result<i32> {
    if stack.arg_count() == 0 {
        return Err(bad_argument(0, "MessagePack pack needs input."));
    }
    let mut out = Vec::with_capacity(256);
    (1..=stack.arg_count()).try_for_each(|slot| pack_value(stack, slot, 0, &mut out))?;
    stack.return_string(out)
}

/// Writes a marker and the low `width` bytes of `bits`.
fn put(out: &mut Vec<u8>, marker: u8, bits: u64, width: usize) {
    out.push(marker);
    out.extend_from_slice(&bits.to_be_bytes()[8 - width..]);
}

/// Writes the header of an array or map, whose longer forms have the markers `wide` and `wide + 1`.
fn put_count(out: &mut Vec<u8>, short: u8, wide: u8, count: usize) {
    match count {
        ..16 => out.push(short | count as u8),
        16..0x1_0000 => put(out, wide, count as u64, 2),
        _ => put(out, wide + 1, count as u64, 4),
    }
}

fn pack_number(out: &mut Vec<u8>, number: f64) {
    if number.fract() != 0.0 || !(i64::MIN as f64..i64::MAX as f64).contains(&number) {
        let narrow = number as f32;
        return match f64::from(narrow) == number {
            true => put(out, 0xca, narrow.to_bits().into(), 4),
            false => put(out, 0xcb, number.to_bits(), 8),
        };
    }
    let integer = number as i64;
    let (marker, width) = match integer {
        -32..0x80 => (integer as u8, 0),
        0x80..0x100 => (0xcc, 1),
        0x100..0x1_0000 => (0xcd, 2),
        0x1_0000..0x1_0000_0000 => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    put(out, marker, integer.cast_unsigned(), width);
}

fn pack_value(stack: &mut Stack, slot: Slot, depth: usize, out: &mut Vec<u8>) -> Result {
    match stack.get(slot) {
        Value::Boolean(value) => out.push(0xc2 | u8::from(value)),
        Value::Number(number) => pack_number(out, number),
        Value::String(text) => {
            match text.len() as u64 {
                len @ ..32 => out.push(0xa0 | len as u8),
                len @ 32..0x100 => put(out, 0xd9, len, 1),
                len @ 0x100..0x1_0000 => put(out, 0xda, len, 2),
                len => put(out, 0xdb, len, 4),
            }
            out.extend_from_slice(text);
        }
        Value::Table if depth < MAX_PACK_DEPTH => pack_table(stack, slot, depth + 1, out)?,
        _ => out.push(0xc0),
    }
    stack.afford(out.len())
}

/// A table is an array if its keys are exactly 1 to n.
fn pack_table(stack: &mut Stack, table: Slot, depth: usize, out: &mut Vec<u8>) -> Result {
    let shape = stack.shape(table)?;
    if shape.highest_index == Some(shape.entries) {
        put_count(out, 0x90, 0xdc, shape.entries);
        return (1..).take(shape.entries).try_for_each(|index| {
            let element = stack.push_element(table, index)?;
            pack_value(stack, element, depth, out)?;
            stack.pop();
            Ok(())
        });
    }
    put_count(out, 0x80, 0xde, shape.entries);
    stack.for_each(table, |stack, key, value| {
        pack_value(stack, key, depth, out)?;
        pack_value(stack, value, depth, out)
    })
}

/// With a limit or an offset, the first result is the offset to go on from, or -1 at the end.
fn unpack(stack: &mut Stack, limit: i64, offset: i64) -> Result<i32> {
    let input = stack.require_text(1)?;
    if limit < 0 || offset < 0 {
        let len = input.len();
        return Err(Error::Message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    }
    let mut rest = input.get(offset as usize..).ok_or_else(|| {
        Error::Message(format!("Start offset {offset} greater than input length {}.", input.len()))
    })?;
    let is_whole = limit == 0 && offset == 0;
    let first = stack.top() + 1;
    let mut count = 0;
    while !rest.is_empty() && (is_whole || i64::from(count) < limit) {
        unpack_value(stack, &mut rest, 0)?;
        count += 1;
    }
    if is_whole {
        return Ok(count);
    }
    stack.push_number(if rest.is_empty() { -1.0 } else { (input.len() - rest.len()) as f64 })?;
    (first..first + count).try_for_each(|slot| stack.push_copy(slot).map(drop))?;
    Ok(count + 1)
}

fn take<'a>(input: &mut &'a [u8], len: u64) -> Result<&'a [u8]> {
    Ok(input.split_off(..len as usize).ok_or("Missing bytes in input.")?)
}

fn take_bits(input: &mut &[u8], width: u64) -> Result<u64> {
    Ok(take(input, width)?.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte)))
}

fn unpack_value(stack: &mut Stack, input: &mut &[u8], depth: usize) -> Result<Slot> {
    if depth > MAX_UNPACK_DEPTH {
        return Err("too many nested tables in input.".into());
    }
    let marker = take(input, 1)?[0];
    // In each family of markers, every step doubles the width of the number that follows.
    let mut following = |first: u8, width: u64| take_bits(input, width << (marker - first));
    let size = match marker {
        0x80..=0x9f => u64::from(marker & 0x0f),
        0xa0..=0xbf => u64::from(marker & 0x1f),
        0xca..=0xcb => following(0xca, 4)?,
        0xcc..=0xcf => following(0xcc, 1)?,
        0xd0..=0xd3 => following(0xd0, 1)?,
        0xd9..=0xdb => following(0xd9, 1)?,
        0xdc..=0xdd => following(0xdc, 2)?,
        0xde..=0xdf => following(0xde, 2)?,
        _ => 0,
    };
    match marker {
        0x00..=0x7f | 0xe0..=0xff => stack.push_number(marker.cast_signed().into()),
        0xc0 => stack.push_nil(),
        0xc2 | 0xc3 => stack.push_boolean(marker == 0xc3),
        0xca => stack.push_number(f32::from_bits(size as u32).into()),
        0xcb => stack.push_number(f64::from_bits(size)),
        0xcc..=0xcf => stack.push_number(size as f64),
        0xd0..=0xd3 => {
            let unused_bits = 64 - (8 << (marker - 0xd0));
            stack.push_number((size.cast_signed() << unused_bits >> unused_bits) as f64)
        }
        0xa0..=0xbf | 0xd9..=0xdb => stack.push_string(take(input, size)?),
        0x80..=0x9f | 0xdc..=0xdf => {
            let table = stack.push_table(0)?;
            for index in 1..=size {
                match marker {
                    0x90..=0x9f | 0xdc..=0xdd => stack.push_number(index as f64)?,
                    _ => unpack_value(stack, input, depth + 1)?,
                };
                unpack_value(stack, input, depth + 1)?;
                stack.set_entry(table)?;
            }
            Ok(table)
        }
        _ => Err("Bad data format in input.".into()),
    }
}
