//! HyperLogLog commands: counting distinct elements in at most 12 KB.

mod format;
mod registers;
mod sparse;
#[cfg(test)]
mod tests;

use pcache_config::KeyspaceEvents;
use pcache_keyspace::Slot;
use pcache_protocol::Reply;
use registers::{REGISTERS, Registers, estimate, place};

use crate::args::keyword;
use crate::strings::{Text, replace_text};
use crate::table::{Command, Flags, Group, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result};

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let row =
        |usage, arity, flags, handler: Handler| Group::HYPERLOGLOG.command(usage, arity, flags, handler);
    let (grow, read_and_rewrite) = (Flags::WRITE | Flags::DENYOOM, KeyFlags::RW | KeyFlags::ACCESS);
    vec![
        row("pfadd key [element ...]", -2, grow | Flags::FAST, pfadd)
            .key(KeyFlags::ADD)
            .summary("Adds elements to a HyperLogLog"),
        row("pfcount key ...", -2, Flags::READONLY | Flags::MAY_REPLICATE, pfcount)
            .keys(KeySpec::rest(1, read_and_rewrite))
            .summary("Estimates how many distinct elements were added"),
        row("pfmerge destination [key ...]", -2, grow, pfmerge)
            .key(KeyFlags::ADD | KeyFlags::ACCESS)
            .keys(KeySpec::rest(2, KeyFlags::READ))
            .summary("Adds the elements of some HyperLogLogs to another"),
        row("pfdebug GETREG|DECODE|ENCODING|TODENSE key", 3, grow | Flags::ADMIN, pfdebug)
            .keys(KeySpec::at(2, read_and_rewrite))
            .summary("Shows or converts the encoding of a HyperLogLog"),
        row("pfselftest", 1, Flags::ADMIN, pfselftest).summary("Checks both HyperLogLog encodings"),
    ]
}

fn checked(cx: &Context, slot: Option<Slot>) -> Result<Option<Slot>> {
    slot.map(|slot| format::check_header(cx.view::<Text>(slot)).map(|()| slot)).transpose()
}

fn find(cx: &mut Context, key: &[u8]) -> Result<Option<Slot>> {
    cx.find::<Text>(key).and_then(|slot| checked(cx, slot))
}

fn find_for_write(cx: &mut Context, key: &[u8]) -> Result<Option<Slot>> {
    cx.find_for_write::<Text>(key).and_then(|slot| checked(cx, slot))
}

/// Edits a value, or a new one. `change` says whether it changed anything. A sparse value can prove corrupt
/// halfway, so it is edited in a copy.
fn edit(cx: &mut Context, key: &[u8], change: impl FnOnce(&mut Text) -> Result<bool>) -> Result<bool> {
    let slot = find_for_write(cx, key)?;
    let mut copy = match slot {
        Some(slot) if format::is_dense(cx.view::<Text>(slot)) => return cx.update_at(slot, key, change),
        Some(slot) => cx.view::<Text>(slot).to_vec(),
        None => format::empty(),
    };
    if slot.is_none() {
        format::mark_count_stale(&mut copy);
    }
    let is_change = change(&mut copy)? || slot.is_none();
    if is_change {
        replace_text(cx, slot, key, &copy);
    }
    Ok(is_change)
}

fn raise_all(
    bytes: &mut Text,
    raises: impl Iterator<Item = (usize, u8)>,
    max_sparse_bytes: usize,
) -> Result<bool> {
    let mut is_change = false;
    for raise in raises {
        is_change |= format::raise(bytes, raise, max_sparse_bytes)?;
    }
    if is_change {
        format::mark_count_stale(bytes);
    }
    Ok(is_change)
}

fn pfadd(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (raises, max_sparse_bytes) =
        (args[2..].iter().map(|element| place(element)), cx.config.hll_sparse_max_bytes);
    let is_change = edit(cx, args[1], |bytes| raise_all(bytes, raises, max_sparse_bytes))?;
    cx.changed(args[1], KeyspaceEvents::STRING, "pfadd", is_change.into());
    reply.flag(is_change);
    Ok(())
}

/// The registers of all the keys together, and whether any of them is dense.
fn union(cx: &mut Context, keys: Args) -> Result<(Registers, bool)> {
    let (mut registers, mut has_dense) = ([0; REGISTERS], false);
    for key in keys {
        if let Some(slot) = find(cx, key)? {
            has_dense |= format::is_dense(cx.view::<Text>(slot));
            format::merge_into(&mut registers, cx.view::<Text>(slot))?;
        }
    }
    Ok((registers, has_dense))
}

fn count_and_cache(cx: &mut Context, key: &[u8]) -> Result<u64> {
    let Some(slot) = find(cx, key)? else { return Ok(0) };
    let bytes = cx.view::<Text>(slot);
    if let Some(count) = format::cached_count(bytes) {
        return Ok(count);
    }
    let count = estimate(&format::registers(bytes)?);
    cx.update_at(slot, key, |bytes: &mut Text| format::cache_count(bytes, count));
    // The bytes have changed but the elements have not, so no subscriber hears of it.
    cx.changed(key, KeyspaceEvents::empty(), "pfcount", 1);
    Ok(count)
}

fn pfcount(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let count =
        if args.len() == 2 { count_and_cache(cx, args[1])? } else { estimate(&union(cx, &args[1..])?.0) };
    reply.integer(count.min(i64::MAX as u64));
    Ok(())
}

fn pfmerge(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let ((registers, has_dense), max_sparse_bytes) = (union(cx, &args[1..])?, cx.config.hll_sparse_max_bytes);
    edit(cx, args[1], |bytes| {
        if has_dense {
            format::make_dense(bytes)?;
        }
        raise_all(
            bytes,
            registers.into_iter().enumerate().filter(|&(_, value)| value > 0),
            max_sparse_bytes,
        )?;
        format::mark_count_stale(bytes);
        Ok(true)
    })?;
    cx.changed(args[1], KeyspaceEvents::STRING, "pfadd", 1);
    reply.ok();
    Ok(())
}

fn pfdebug(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (action, key) = (keyword(args[1]), args[2]);
    let slot = find_for_write(cx, key)?.ok_or(Error::new("ERR The specified key does not exist"))?;
    let bytes = cx.view::<Text>(slot);
    let was_dense = format::is_dense(bytes);
    match &*action {
        b"ENCODING" => reply.status(if was_dense { "dense" } else { "sparse" }),
        b"DECODE" if was_dense => return Err(Error::new("ERR HLL encoding is not sparse")),
        b"DECODE" => {
            let runs =
                sparse::runs(&bytes[format::HEADER_BYTES..]).map(|run| match (run.value, run.bytes.len()) {
                    (0, 1) if run.len <= sparse::MAX_SHORT_ZERO_RUN => format!("z:{}", run.len),
                    (0, _) => format!("Z:{}", run.len),
                    (value, _) => format!("v:{value},{}", run.len),
                });
            reply.bulk(runs.collect::<Vec<_>>().join(" "));
        }
        b"TODENSE" => reply.flag(!was_dense),
        b"GETREG" => {
            reply.array(REGISTERS);
            format::registers(bytes)?.into_iter().for_each(|value| reply.integer(value));
        }
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", args[1], "'")),
    }
    if !was_dense && matches!(&*action, b"TODENSE" | b"GETREG") {
        cx.update_at(slot, key, format::make_dense)?;
        cx.store.effects.changes += 1;
    }
    Ok(())
}

/// Adds random elements to a value of each encoding, and compares both with plain registers and the true count.
fn pfselftest(cx: &mut Context, _: Args, reply: &mut Reply) -> Result {
    const MAX_ERROR: f64 = 0.06;
    let (mut expected, mut values) = ([0; REGISTERS], [format::empty(), format::empty()]);
    format::make_dense(&mut values[1])?;
    let (first, mut added) = (cx.store.random.u64(..1 << 63), 0);
    for count in [1000, 10_000, 100_000] {
        let raises = (added..count).map(|n| place(&(first + n).to_le_bytes()));
        raises.clone().for_each(|(index, value)| expected[index] = value.max(expected[index]));
        for bytes in &mut values {
            raise_all(bytes, raises.clone(), cx.config.hll_sparse_max_bytes.min(3000))?;
            if format::registers(bytes)? != expected {
                return Err(Error::new("TESTFAILED dense/sparse disagree"));
            }
        }
        if estimate(&expected).abs_diff(count) as f64 > count as f64 * MAX_ERROR {
            return Err(format!("TESTFAILED Too big error. card:{count}").into());
        }
        added = count;
    }
    reply.ok();
    Ok(())
}
