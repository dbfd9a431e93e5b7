//! Commands on part of a string, or on the integer that it spells.

use pcache_config::KeyspaceEvents;
use pcache_protocol::Reply;
use pcache_protocol::number::format_int;

use super::Text;
use crate::args::integer;
use crate::long_double::LongDouble;
use crate::{Args, Context, Error, Result};

pub(super) fn getrange(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (start, end) = (integer(args[2])?, integer(args[3])?);
    let text = cx.read::<Text>(args[1])?.unwrap_or_default();
    let offset = |index: i64| {
        if index < 0 { text.len().saturating_add_signed(index as isize) } else { index as usize }
    };
    let backwards = start < 0 && end < 0 && start > end;
    let part = text.get(offset(start)..(offset(end) + 1).min(text.len())).filter(|_| !backwards);
    reply.bulk(part.unwrap_or_default());
    Ok(())
}

fn check_len(cx: &Context, len: usize) -> Result {
    if len > cx.max_string_bytes() { Err(Error::STRING_TOO_LONG) } else { Ok(()) }
}

fn len_for_write(cx: &mut Context, key: &[u8]) -> Result<usize> {
    Ok(cx.find_for_write::<Text>(key)?.map_or(0, |slot| cx.view::<Text>(slot).len()))
}

/// Lengthens a string with zeros. Doubling the capacity of a huge one would waste too much.
pub(crate) fn grow_to(text: &mut Text, len: usize) {
    if len > text.capacity() {
        text.reserve_exact(len - text.len() + (text.len() / 4).min(4 << 20));
    }
    text.resize(len.max(text.len()), 0);
}

fn write_at(cx: &mut Context, args: Args, offset: usize, event: &'static str, reply: &mut Reply) -> Result {
    let (key, bytes) = (args[1], args[args.len() - 1]);
    let end = offset + bytes.len();
    check_len(cx, end)?;
    reply.integer(cx.upsert(key, |text: &mut Text| {
        grow_to(text, end);
        text[offset..end].copy_from_slice(bytes);
        text.len()
    })?);
    cx.changed(key, KeyspaceEvents::STRING, event, 1);
    Ok(())
}

pub(super) fn append(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let len = len_for_write(cx, args[1])?;
    write_at(cx, args, len, "append", reply)
}

pub(super) fn setrange(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let offset = usize::try_from(integer(args[2])?).map_err(|_| Error::new("ERR offset is out of range"))?;
    let len = len_for_write(cx, args[1])?;
    if args[3].is_empty() {
        reply.integer(len);
        return Ok(());
    }
    write_at(cx, args, offset, "setrange", reply)
}

pub(super) fn incr(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    add(cx, args[1], 1, reply)
}

pub(super) fn decr(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    add(cx, args[1], -1, reply)
}

pub(super) fn incrby(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    add(cx, args[1], integer(args[2])?, reply)
}

pub(super) fn decrby(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let amount = integer(args[2])?.checked_neg().ok_or(Error::new("ERR decrement would overflow"))?;
    add(cx, args[1], amount, reply)
}

fn add(cx: &mut Context, key: &[u8], amount: i64, reply: &mut Reply) -> Result {
    let slot = cx.find_for_write::<Text>(key)?;
    let old = slot.map_or(Ok(0), |slot| integer(cx.view::<Text>(slot)))?;
    let sum = old.checked_add(amount).ok_or(Error::OVERFLOW)?;
    super::replace_text(cx, slot, key, &format_int(sum));
    cx.changed(key, KeyspaceEvents::STRING, "incrby", 1);
    reply.integer(sum);
    Ok(())
}

pub(super) fn incrbyfloat(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, slot) = (args[1], cx.find_for_write::<Text>(args[1])?);
    let parse = |text| LongDouble::parse(text).ok_or(Error::NOT_A_FLOAT);
    let sum = parse(slot.map_or(b"0", |slot| cx.view::<Text>(slot)))?.sum_text(parse(args[2])?)?;
    super::replace_text(cx, slot, key, &sum);
    cx.changed(key, KeyspaceEvents::STRING, "incrbyfloat", 1);
    cx.log_as(&[b"SET", key, &sum, b"KEEPTTL"]);
    reply.bulk(sum);
    Ok(())
}
