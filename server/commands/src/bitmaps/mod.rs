//! Commands that treat a string as bits. Bit 0 is the highest bit of the first byte.

mod fields;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use pcache_config::KeyspaceEvents;
use pcache_protocol::Reply;
use pcache_protocol::number::parse_i64;

use crate::args::{integer, keyword};
use crate::strings::Text;
use crate::strings::edit::grow_to;
use crate::table::{Command, Flags, Group, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result};

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let row = |usage, arity, flags, handler: Handler| Group::BITMAP.command(usage, arity, flags, handler);
    let (read, grow, fast) = (Flags::READONLY, Flags::WRITE | Flags::DENYOOM, Flags::FAST);
    let bitfield = "bitfield key [GET type offset | SET type offset value | INCRBY type offset amount | \
                    OVERFLOW WRAP|SAT|FAIL] ...";
    vec![
        row("getbit key offset", 3, read | fast, getbit).key(KeyFlags::READ).summary("Reads one bit"),
        row("setbit key offset 0|1", 4, grow, setbit).key(KeyFlags::READ_UPDATE).summary("Writes one bit"),
        row("bitcount key [start end [BYTE|BIT]]", -2, read, bitcount)
            .key(KeyFlags::READ)
            .summary("Counts the bits that are set"),
        row("bitpos key 0|1 [start [end [BYTE|BIT]]]", -3, read, bitpos)
            .key(KeyFlags::READ)
            .summary("Finds the first set or clear bit"),
        row("bitop AND|OR|XOR|NOT destination key ...", -4, grow, bitop)
            .keys(KeySpec::at(2, KeyFlags::OVERWRITE))
            .keys(KeySpec::rest(3, KeyFlags::READ))
            .summary("Combines strings bit by bit"),
        row(bitfield, -2, grow, fields::bitfield)
            .key(KeyFlags::READ_UPDATE | KeyFlags::VARIABLE_FLAGS)
            .find_keys(fields::find_keys)
            .summary("Reads and writes integers of any width in a string"),
        row("bitfield_ro key [GET type offset] ...", -2, read | fast, fields::bitfield_ro)
            .key(KeyFlags::READ)
            .summary("BITFIELD for reading only"),
    ]
}

/// The bit that `arg` names, counted in steps of `step` bits.
fn bit_offset(cx: &Context, arg: &[u8], step: usize) -> Result<usize> {
    let offset = parse_i64(arg).and_then(|index| usize::try_from(index).ok()?.checked_mul(step));
    let offset = offset.filter(|offset| offset / 8 < cx.max_string_bytes());
    offset.ok_or(Error::new("ERR bit offset is not an integer or out of range"))
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn getbit(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let offset = bit_offset(cx, args[2], 1)?;
    let text = cx.read::<Text>(args[1])?.unwrap_or_default();
    reply.flag(text.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0));
    Ok(())
}

fn setbit(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let offset = bit_offset(cx, args[2], 1)?;
    let (b"0" | b"1") = args[3] else { return Err(Error::new("ERR bit is not an integer or out of range")) };
    let (was_set, is_change) = cx.upsert(args[1], |text: &mut Text| {
        let grows = offset / 8 >= text.len();
        grow_to(text, offset / 8 + 1);
        let was_set = text[offset / 8] & mask(offset) != 0;
        let flips = was_set != (args[3] == b"1");
        if flips {
            text[offset / 8] ^= mask(offset);
        }
        (was_set, grows || flips)
    })?;
    cx.changed(args[1], KeyspaceEvents::STRING, "setbit", is_change.into());
    reply.flag(was_set);
    Ok(())
}

/// How many bits one step of a range is.
fn unit_bits(arg: Option<&&[u8]>) -> Result<usize> {
    match arg.map(|arg| keyword(arg)).as_deref() {
        None | Some(b"BYTE") => Ok(8),
        Some(b"BIT") => Ok(1),
        Some(_) => Err(Error::SYNTAX),
    }
}

/// The bits of `text` between two indexes, which count from the end if negative. `None` if there are none.
fn bit_range(text: &[u8], start: i64, end: i64, unit_bits: usize) -> Option<RangeInclusive<usize>> {
    let units = text.len() * 8 / unit_bits;
    let place =
        |index: i64| if index < 0 { units.saturating_add_signed(index as isize) } else { index as usize };
    let (start, end) = (place(start), place(end).min(units.checked_sub(1)?));
    (start <= end).then(|| start * unit_bits..=(end + 1) * unit_bits - 1)
}

/// The bits of a range's first byte that lie before it, and those of its last byte that lie after it.
fn outside(bits: &RangeInclusive<usize>) -> (u8, u8) {
    (!(0xff >> (bits.start() % 8)), mask(*bits.end()) - 1)
}

fn count_ones(text: &[u8], bits: RangeInclusive<usize>) -> u64 {
    let bytes = &text[bits.start() / 8..=bits.end() / 8];
    let (words, tail) = bytes.as_chunks();
    let words = words.iter().map(|word| u64::from_ne_bytes(*word));
    let all: u64 =
        words.chain(tail.iter().map(|&byte| byte.into())).map(|word| u64::from(word.count_ones())).sum();
    let (before, after) = outside(&bits);
    all - u64::from((bytes[0] & before).count_ones() + (bytes[bytes.len() - 1] & after).count_ones())
}

fn bitcount(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let Some(text) = cx.read::<Text>(args[1])? else {
        reply.integer(0);
        return Ok(());
    };
    let bits = match args.len() {
        2 => bit_range(text, 0, -1, 8),
        4 | 5 => match (integer(args[2])?, integer(args[3])?) {
            (start, end) if start < 0 && end < start => None,
            (start, end) => bit_range(text, start, end, unit_bits(args.get(4))?),
        },
        _ => return Err(Error::SYNTAX),
    };
    reply.integer(bits.map_or(0, |bits| count_ones(text, bits)));
    Ok(())
}

fn find_bit(text: &[u8], bits: &RangeInclusive<usize>, wanted: bool) -> Option<usize> {
    let (first, last, unwanted) = (bits.start() / 8, bits.end() / 8, if wanted { 0 } else { 0xff });
    let found_in = |at: usize, skipped: u8| {
        let matches = (text[at] ^ unwanted) & !skipped;
        (matches != 0).then(|| at * 8 + matches.leading_zeros() as usize)
    };
    let found = found_in(first, outside(bits).0).or_else(|| {
        let (blocks, _) = text[first + 1..last + 1].as_chunks::<32>();
        let skipped = blocks.iter().take_while(|block| **block == [unwanted; 32]).count();
        (first + 1 + skipped * 32..=last).find_map(|at| found_in(at, 0))
    });
    found.filter(|found| found <= bits.end())
}

fn bitpos(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let wanted = match integer(args[2])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::new("ERR The bit argument must be 1 or 0.")),
    };
    let Some(text) = cx.read::<Text>(args[1])? else {
        reply.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let index = |at: usize| args.get(at).map(|arg| integer(arg)).transpose();
    let (start, unit_bits, end) = (index(3)?, unit_bits(args.get(5))?, index(4)?);
    let found = bit_range(text, start.unwrap_or(0), end.unwrap_or(-1), unit_bits).and_then(|bits| {
        // A range without an end runs on into zeros.
        find_bit(text, &bits, wanted).or((!wanted && end.is_none()).then_some(bits.end() + 1))
    });
    reply.integer(found.map_or(-1, |found| found as i64));
    Ok(())
}

/// A shorter source counts as padded with zeros.
fn combine(result: &mut [u8], source: &[u8], operator: impl Fn(u8, u8) -> u8) {
    let (shared, beyond) = result.split_at_mut(source.len());
    shared.iter_mut().zip(source).for_each(|(byte, &other)| *byte = operator(*byte, other));
    beyond.iter_mut().for_each(|byte| *byte = operator(*byte, 0));
}

fn bitop(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    type Apply = fn(&mut [u8], &[u8]);
    let (initial, apply): (u8, Apply) = match &*keyword(args[1]) {
        b"AND" => (0xff, |result, source| combine(result, source, |a, b| a & b)),
        b"OR" => (0, |result, source| combine(result, source, |a, b| a | b)),
        b"XOR" => (0, |result, source| combine(result, source, |a, b| a ^ b)),
        b"NOT" if args.len() == 4 => (0, |result, source| combine(result, source, |_, b| !b)),
        b"NOT" => return Err(Error::new("ERR BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    let slots = args[3..].iter().map(|key| cx.find::<Text>(key)).collect::<Result<Vec<_>>>()?;
    let sources = slots.iter().map(|slot| slot.map(|slot| cx.view::<Text>(slot)).unwrap_or_default());
    let mut result = vec![initial; sources.clone().map(<[u8]>::len).max().unwrap_or(0)];
    sources.for_each(|source| apply(&mut result, source));
    reply.integer(result.len());
    if result.is_empty() {
        cx.delete(args[2]);
    } else {
        cx.store_result(args[2], result, KeyspaceEvents::STRING, "set");
    }
    Ok(())
}
