//! Set commands.

mod combine;
#[cfg(test)]
mod tests;

use pcache_config::KeyspaceEvents;
use pcache_keyspace::Set;
use pcache_protocol::Reply;

use crate::args::at_least;
use crate::collections::log_in_batches;
use crate::collections::pick::{Picks, distinct};
use crate::scan::{Scan, parse_cursor};
use crate::table::{Command, Flags, Group, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result, pack_limits};

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let row = |usage, arity, flags, handler: Handler| Group::SET.command(usage, arity, flags, handler);
    let (read, write, fast) = (Flags::READONLY, Flags::WRITE, Flags::FAST);
    let mut commands = vec![
        row("sadd key member ...", -3, write | Flags::DENYOOM | fast, sadd)
            .key(KeyFlags::ADD)
            .summary("Adds members to a set"),
        row("srem key member ...", -3, write | fast, srem)
            .key(KeyFlags::TRIM)
            .summary("Removes members from a set"),
        row("smove source destination member", 4, write | fast, smove)
            .key(KeyFlags::POP)
            .keys(KeySpec::at(2, KeyFlags::ADD))
            .summary("Moves a member to another set"),
        row("spop key [count]", -2, write | fast, spop).key(KeyFlags::POP).summary("Takes members at random"),
        row("scard key", 2, read | fast, scard).key(KeyFlags::RO).summary("Counts a set's members"),
        row("sismember key member", 3, read | fast, sismember)
            .key(KeyFlags::RO)
            .summary("Says whether a set has a member"),
        row("smismember key member ...", -3, read | fast, smismember)
            .key(KeyFlags::READ)
            .summary("SISMEMBER for several members"),
        row("smembers key", 2, read, smembers).key(KeyFlags::READ).summary("Reads a whole set"),
        row("srandmember key [count]", -2, read, srandmember)
            .key(KeyFlags::READ)
            .summary("Picks members at random; a negative count allows repeats"),
        row("sscan key cursor [MATCH pattern] [COUNT count]", -3, read, sscan)
            .key(KeyFlags::READ)
            .summary("Lists members a page at a time"),
    ];
    commands.extend(combine::commands());
    commands
}

#[inline]
fn add(cx: &mut Context, key: &[u8], members: Args) -> Result<usize> {
    let limits = pack_limits(cx.config);
    let added =
        cx.upsert(key, |set: &mut Set| members.iter().filter(|member| set.insert(member, &limits)).count())?;
    cx.changed(key, KeyspaceEvents::SET, "sadd", added);
    Ok(added)
}

fn remove(cx: &mut Context, key: &[u8], members: Args) -> Result<usize> {
    let remove = |set: &mut Set| members.iter().filter(|member| set.remove(member)).count();
    let removed = cx.update(key, remove)?.unwrap_or(0);
    cx.changed(key, KeyspaceEvents::SET, "srem", removed);
    Ok(removed)
}

fn sadd(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(add(cx, args[1], &args[2..])?);
    Ok(())
}

fn srem(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(remove(cx, args[1], &args[2..])?);
    Ok(())
}

fn smove(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (source, destination, member) = (args[1], args[2], &args[3..]);
    let mut is_member = false;
    if let Some(slot) = cx.find_for_write::<Set>(source)? {
        is_member = cx.view::<Set>(slot).contains(member[0]);
        cx.find_for_write::<Set>(destination)?;
    }
    if is_member && source != destination {
        remove(cx, source, member)?;
        add(cx, destination, member)?;
    }
    reply.flag(is_member);
    Ok(())
}

fn spop(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, count) = match *args {
        [_, key] => (key, None),
        [_, key, count] => (key, Some(at_least(count, 0, Error::NOT_POSITIVE)?)),
        _ => return Err(Error::SYNTAX),
    };
    let (slot, mut random) = (cx.find_for_write::<Set>(key)?, cx.store.random.fork());
    let set = slot.map(|slot| cx.view::<Set>(slot)).unwrap_or_default();
    let (len, taken) = (set.len(), count.unwrap_or(1).min(set.len()));
    match count {
        Some(_) => reply.set(taken),
        None if taken == 0 => reply.null(),
        None => {}
    }
    let Some(slot) = slot.filter(|_| taken > 0) else { return Ok(()) };
    if taken == len {
        set.iter().for_each(|member| reply.bulk(member));
        cx.db_mut().remove(slot);
        cx.changed(key, KeyspaceEvents::SET, "spop", taken);
        cx.notify(key, KeyspaceEvents::GENERIC, "del");
        cx.log_as(&[b"DEL", key]);
        return Ok(());
    }
    let mut members = Vec::with_capacity(taken);
    distinct(set, taken, &mut random, |member| members.push(member.to_vec()));
    members.iter().for_each(|member| reply.bulk(member));
    cx.update_at(slot, key, |set: &mut Set| members.iter().for_each(|member| _ = set.remove(member)));
    cx.changed(key, KeyspaceEvents::SET, "spop", taken);
    log_in_batches(cx, "SREM", key, &members);
    Ok(())
}

fn scard(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(cx.read::<Set>(args[1])?.unwrap_or_default().len());
    Ok(())
}

fn sismember(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.flag(cx.read::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])));
    Ok(())
}

fn smismember(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let set = cx.read::<Set>(args[1])?.unwrap_or_default();
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| reply.flag(set.contains(member)));
    Ok(())
}

fn smembers(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let set = cx.read::<Set>(args[1])?.unwrap_or_default();
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
    Ok(())
}

fn srandmember(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (picks, mut random) = (Picks::parse(&args[2..], None)?, cx.store.random.fork());
    picks.reply(cx.read::<Set>(args[1])?.unwrap_or_default(), &mut random, reply)
}

fn sscan(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (cursor, set) = (parse_cursor(args[2])?, cx.read::<Set>(args[1])?);
    let scan = Scan::parse(if set.is_some() { &args[3..] } else { &[] }, |_, _| Err(Error::SYNTAX))?;
    scan.run(cursor, reply, |cursor, page| {
        set.unwrap_or_default().scan(cursor, |member| _ = scan.offer(page, &member))
    });
    Ok(())
}
