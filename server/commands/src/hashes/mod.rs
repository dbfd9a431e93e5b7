//! Hash commands. A read goes through [`read`], which hides expired fields, and a write first removes those it names.

mod expired;
mod expiry;
#[cfg(test)]
mod tests;

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{Field, Hash, HashView};
use pcache_protocol::Reply;
use pcache_protocol::number::{format_int, parse_i64};

use crate::args::integer;
use crate::collections::pick::Picks;
use crate::long_double::LongDouble;
use crate::scan::{Scan, parse_cursor};
use crate::table::{Command, Flags, Group, KeyFlags};
use crate::{Args, Context, Error, Handler, Result, pack_limits};

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let row = |usage, arity, flags, handler: Handler| Group::HASH.command(usage, arity, flags, handler);
    let (read, fast) = (Flags::READONLY, Flags::FAST);
    let grow = Flags::WRITE | Flags::DENYOOM | fast;
    let mut commands = vec![
        row("hset key field value ...", -4, grow, hset)
            .key(KeyFlags::MODIFY)
            .summary("Writes fields of a hash, which then do not expire"),
        row("hmset key field value ...", -4, grow, hmset)
            .key(KeyFlags::MODIFY)
            .summary("HSET that answers OK"),
        row("hsetnx key field value", 4, grow, hsetnx)
            .key(KeyFlags::ADD)
            .summary("Writes a field if it is missing"),
        row("hincrby key field amount", 4, grow, hincrby)
            .key(KeyFlags::READ_UPDATE)
            .summary("Adds to an integer in a field"),
        row("hincrbyfloat key field amount", 4, grow, hincrbyfloat)
            .key(KeyFlags::READ_UPDATE)
            .summary("Adds to a decimal number in a field"),
        row("hdel key field ...", -3, Flags::WRITE | fast, hdel)
            .key(KeyFlags::TRIM)
            .summary("Removes fields"),
        row("hget key field", 3, read | fast, hget).key(KeyFlags::READ).summary("Reads a field"),
        row("hmget key field ...", -3, read | fast, hmget)
            .key(KeyFlags::READ)
            .summary("Reads several fields"),
        row("hexists key field", 3, read | fast, hexists)
            .key(KeyFlags::RO)
            .summary("Says whether a field is there"),
        row("hstrlen key field", 3, read | fast, hstrlen).key(KeyFlags::RO).summary("Counts a field's bytes"),
        row("hlen key", 2, read | fast, hlen).key(KeyFlags::RO).summary("Counts a hash's fields"),
        row("hgetall key", 2, read, hgetall).key(KeyFlags::READ).summary("Reads a whole hash"),
        row("hkeys key", 2, read, hkeys).key(KeyFlags::READ).summary("Lists the names of a hash's fields"),
        row("hvals key", 2, read, hvals).key(KeyFlags::READ).summary("Lists the values of a hash's fields"),
        row("hrandfield key [count [WITHVALUES]]", -2, read, hrandfield)
            .key(KeyFlags::READ)
            .summary("Picks fields at random; a negative count allows repeats"),
        row("hscan key cursor [MATCH pattern] [COUNT count] [NOVALUES]", -3, read, hscan)
            .key(KeyFlags::READ)
            .summary("Lists fields a page at a time"),
    ];
    commands.extend(expiry::commands());
    commands
}

/// A missing hash is empty.
#[inline]
pub(crate) fn read<'c>(cx: &'c mut Context, key: &[u8]) -> Result<HashView<'c>> {
    let cutoff_ms = cx.field_cutoff_ms();
    Ok(cx.read::<Hash>(key)?.unwrap_or_default().at(cutoff_ms))
}

/// Returns how many fields are new.
#[inline]
fn set_fields(cx: &mut Context, args: Args, name: &str) -> Result<usize> {
    let (key, limits) = (args[1], pack_limits(cx.config));
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(name)) };
    cx.expire_fields_named(key, pairs.iter().map(|[name, _]| *name));
    let added = cx.upsert(key, |hash: &mut Hash| {
        pairs.iter().filter(|[name, value]| hash.insert(name, value, None, &limits)).count()
    })?;
    cx.changed(key, KeyspaceEvents::HASH, "hset", pairs.len());
    Ok(added)
}

fn hset(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(set_fields(cx, args, "hset")?);
    Ok(())
}

fn hmset(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    set_fields(cx, args, "hmset")?;
    reply.ok();
    Ok(())
}

fn hsetnx(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, name, limits) = (args[1], args[2], pack_limits(cx.config));
    cx.expire_fields_named(key, [name]);
    let is_new = cx.upsert(key, |hash: &mut Hash| {
        hash.as_view().get(name).is_none() && hash.insert(name, args[3], None, &limits)
    })?;
    cx.changed(key, KeyspaceEvents::HASH, "hset", is_new.into());
    reply.flag(is_new);
    Ok(())
}

/// Replaces a field's value with what `add` makes of it, or of zero. Returns that and the expiry, which is kept.
#[inline]
fn increment<T: std::ops::Deref<Target = [u8]>>(
    cx: &mut Context,
    [key, name]: [&[u8]; 2],
    event: &'static str,
    add: impl FnOnce(&[u8]) -> Result<T>,
) -> Result<(T, Option<i64>)> {
    let limits = pack_limits(cx.config);
    cx.expire_fields_named(key, [name]);
    let outcome = cx.upsert(key, |hash: &mut Hash| -> Result<_> {
        let old = hash.as_view().get(name);
        let sum = add(old.as_ref().map_or(b"0", |field| &field.value))?;
        let expires_at = old.and_then(|field| field.expires_at);
        hash.insert(name, &sum, expires_at, &limits);
        Ok((sum, expires_at))
    })??;
    cx.changed(key, KeyspaceEvents::HASH, event, 1);
    Ok(outcome)
}

fn hincrby(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let amount = integer(args[3])?;
    increment(cx, [args[1], args[2]], "hincrby", |old| {
        let old = parse_i64(old).ok_or(Error::new("ERR hash value is not an integer"))?;
        let sum = old.checked_add(amount).ok_or(Error::OVERFLOW)?;
        reply.integer(sum);
        Ok(format_int(sum))
    })?;
    Ok(())
}

fn hincrbyfloat(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, name, amount) = (args[1], args[2], LongDouble::parse(args[3]).ok_or(Error::NOT_A_FLOAT)?);
    if !amount.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let (sum, expires_at) = increment(cx, [key, name], "hincrbyfloat", |old| {
        LongDouble::parse(old).ok_or(Error::new("ERR hash value is not a float"))?.sum_text(amount)
    })?;
    cx.log_as(&[b"HSET", key, name, &sum]);
    if let Some(expires_at) = expires_at {
        expiry::log_expiry(cx, key, expires_at, &[name]);
    }
    reply.bulk(sum);
    Ok(())
}

fn hdel(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, names) = (args[1], &args[2..]);
    cx.expire_fields_named(key, names.iter().copied());
    let removed =
        cx.update(key, |hash: &mut Hash| names.iter().filter(|name| hash.remove(name)).count())?.unwrap_or(0);
    cx.changed(key, KeyspaceEvents::HASH, "hdel", removed);
    reply.integer(removed);
    Ok(())
}

#[inline]
fn reply_value(field: Option<Field>, reply: &mut Reply) {
    reply.bulk_or_null(field.map(|field| field.value));
}

fn hget(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply_value(read(cx, args[1])?.get(args[2]), reply);
    Ok(())
}

fn hmget(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let hash = read(cx, args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|name| reply_value(hash.get(name), reply));
    Ok(())
}

fn hexists(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.flag(read(cx, args[1])?.get(args[2]).is_some());
    Ok(())
}

fn hstrlen(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(read(cx, args[1])?.get(args[2]).map_or(0, |field| field.value.len()));
    Ok(())
}

fn hlen(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(read(cx, args[1])?.len());
    Ok(())
}

fn hgetall(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let hash = read(cx, args[1])?;
    reply.map(hash.len());
    hash.iter().for_each(|field| reply.field(field.name).bulk(field.value));
    Ok(())
}

fn hkeys(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let hash = read(cx, args[1])?;
    reply.array(hash.len());
    hash.iter().for_each(|field| reply.bulk(field.name));
    Ok(())
}

fn hvals(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let hash = read(cx, args[1])?;
    reply.array(hash.len());
    hash.iter().for_each(|field| reply.bulk(field.value));
    Ok(())
}

fn hrandfield(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (picks, mut random) = (Picks::parse(&args[2..], Some("WITHVALUES"))?, cx.store.random.fork());
    picks.reply(read(cx, args[1])?, &mut random, reply)
}

fn hscan(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (cursor, hash, mut has_values) = (parse_cursor(args[2])?, read(cx, args[1])?, true);
    let scan = Scan::parse(if hash.is_empty() { &[] } else { &args[3..] }, |option, _| {
        (option == b"NOVALUES").then(|| has_values = false).ok_or(Error::SYNTAX)
    })?;
    scan.run(cursor, reply, |cursor, page| {
        hash.scan(cursor, |field| {
            if scan.offer(page, &field.name) && has_values {
                page.push(&field.value);
            }
        })
    });
    Ok(())
}
