//! `bit`: operations on numbers as signed 32-bit integers.

use crate::lua::{Result, Slot, Stack};

pub(super) fn fill(stack: &mut Stack, table: Slot) -> Result {
    stack.set_natives(
        table,
        &[
            ("tobit", |stack| stack.return_number(bits(stack, 1)?)),
            ("bnot", |stack| stack.return_number(!bits(stack, 1)?)),
            ("bswap", |stack| stack.return_number(bits(stack, 1)?.swap_bytes())),
            ("band", |stack| fold(stack, |a, b| a & b)),
            ("bor", |stack| fold(stack, |a, b| a | b)),
            ("bxor", |stack| fold(stack, |a, b| a ^ b)),
            ("lshift", |stack| shift(stack, |value, by| value << by)),
            ("rshift", |stack| shift(stack, |value, by| (value.cast_unsigned() >> by).cast_signed())),
            ("arshift", |stack| shift(stack, |value, by| value >> by)),
            ("rol", |stack| shift(stack, i32::rotate_left)),
            ("ror", |stack| shift(stack, i32::rotate_right)),
            ("tohex", tohex),
        ],
    )
}

fn bits(stack: &Stack, slot: Slot) -> Result<i32> {
    // Adding this rounds to an integer and leaves it, modulo 2^32, in the low bits of the double.
    const ALIGN: f64 = (3u64 << 51) as f64;
    Ok((stack.require_number(slot)? + ALIGN).to_bits() as i32)
}

fn fold(stack: &mut Stack, combine: fn(i32, i32) -> i32) -> Result<i32> {
    let mut result = bits(stack, 1)?;
    for slot in 2..=stack.arg_count() {
        result = combine(result, bits(stack, slot)?);
    }
    stack.return_number(result)
}

fn shift(stack: &mut Stack, apply: fn(i32, u32) -> i32) -> Result<i32> {
    stack.return_number(apply(bits(stack, 1)?, bits(stack, 2)?.cast_unsigned() % 32))
}

/// A negative count of digits asks for capitals.
fn tohex(stack: &mut Stack) -> Result<i32> {
    let value = bits(stack, 1)?;
    let digits = if stack.arg_count() < 2 { 8 } else { bits(stack, 2)? };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.return_string(&text[8 - digits.unsigned_abs().min(8) as usize..])
}
