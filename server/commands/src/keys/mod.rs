//! Commands that work on keys of any type.

mod dump;
pub(crate) mod expiry;
pub(crate) mod object;
mod sort;
#[cfg(test)]
mod tests;

use pcache_config::KeyspaceEvents;
use pcache_keyspace::Meta;
use pcache_protocol::{Reply, glob};

use crate::args::{Options, db_number};
use crate::scan::{Scan, parse_cursor};
use crate::table::{Categories, Command, Flags, Group, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Expired, Handler, Result};

const SAME_OBJECT: Error = Error::new("ERR source and destination objects are the same");

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let row = |usage, arity, flags, handler: Handler| Group::GENERIC.command(usage, arity, flags, handler);
    let (read, write, fast) = (Flags::READONLY, Flags::WRITE, Flags::FAST);
    let (removed, looked_at) =
        (KeySpec::rest(1, KeyFlags::RM | KeyFlags::DELETE), KeySpec::rest(1, KeyFlags::RO));
    let mut commands = vec![
        row("del key ...", -2, write, del)
            .keys(removed)
            .summary("Deletes keys; large values are freed in the background"),
        row("unlink key ...", -2, write | fast, del).keys(removed).summary("The same as DEL"),
        row("exists key ...", -2, read | fast, exists)
            .keys(looked_at)
            .summary("Counts how many of the keys are there"),
        row("touch key ...", -2, read | fast, touch).keys(looked_at).summary("Marks keys as just used"),
        row("type key", 2, read | fast, type_of).key(KeyFlags::RO).summary("Names a key's type"),
        row("rename key new-key", 3, write, rename)
            .key(KeyFlags::POP)
            .keys(KeySpec::at(2, KeyFlags::OVERWRITE))
            .summary("Renames a key, replacing any of the new name"),
        row("renamenx key new-key", 3, write | fast, renamenx)
            .key(KeyFlags::POP)
            .keys(KeySpec::at(2, KeyFlags::OW | KeyFlags::INSERT))
            .summary("Renames a key if the new name is free"),
        row("copy key new-key [DB number] [REPLACE]", -3, write | Flags::DENYOOM, copy)
            .key(KeyFlags::READ)
            .keys(KeySpec::at(2, KeyFlags::OVERWRITE))
            .summary("Copies a key with its expiry"),
        row("move key db", 3, write | fast, move_key)
            .key(KeyFlags::READ_UPDATE)
            .summary("Moves a key to another database"),
        row("keys pattern", 2, read, keys)
            .categories(Categories::KEYSPACE | Categories::DANGEROUS)
            .summary("Lists every key that matches, in one long step"),
        row("scan cursor [MATCH pattern] [COUNT count] [TYPE type]", -2, read, scan)
            .summary("Lists keys a page at a time"),
        row("randomkey", 1, read, randomkey).summary("Picks any key"),
        row("dbsize", 1, read | fast, dbsize).summary("Counts the keys of the selected database"),
    ];
    commands.extend(dump::commands());
    commands.extend(expiry::commands());
    commands.extend(object::commands());
    commands.extend(sort::commands());
    commands
}

fn del(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(args[1..].iter().filter(|key| cx.delete(key)).count());
    Ok(())
}

fn exists(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(args[1..].iter().filter(|key| cx.inspect(key).is_some()).count());
    Ok(())
}

fn touch(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    cx.touches = true;
    reply.integer(args[1..].iter().filter_map(|key| cx.inspect(key).map(|slot| cx.touch(slot))).count());
    Ok(())
}

fn type_of(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.status(cx.inspect(args[1]).map_or("none", |slot| cx.entry(slot).kind().name()));
    Ok(())
}

fn rename(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    cx.peek(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    if args[1] != args[2] {
        transfer(cx, args[1], (cx.db_number, args[2]), ["rename_from", "rename_to"]);
    }
    reply.ok();
    Ok(())
}

fn renamenx(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    cx.peek(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    let is_free = cx.peek(args[2]).is_none();
    if is_free {
        transfer(cx, args[1], (cx.db_number, args[2]), ["rename_from", "rename_to"]);
    }
    reply.flag(is_free);
    Ok(())
}

fn move_key(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, target) = (args[1], db_number(args[2], cx.store.keyspace.dbs.len())?);
    if target == cx.db_number {
        return Err(SAME_OBJECT);
    }
    let can_move = cx.peek(key).is_some() && cx.in_db(target, |cx| cx.peek(key).is_none());
    if can_move {
        transfer(cx, key, (target, key), ["move_from", "move_to"]);
    }
    reply.flag(can_move);
    Ok(())
}

/// `key` must be there.
fn transfer(
    cx: &mut Context,
    key: &[u8],
    (db, new_key): (usize, &[u8]),
    [from_event, to_event]: [&'static str; 2],
) {
    let slot = cx.peek(key).expect("the caller found the key");
    let (kind, value, meta) = cx.db_mut().take(slot);
    cx.in_db(db, |cx| cx.recreate(new_key, kind, value, meta));
    cx.changed(key, KeyspaceEvents::GENERIC, from_event, 1);
    cx.store.effects.record(db, new_key, KeyspaceEvents::GENERIC, to_event, crate::Change::Modified);
}

fn copy(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, new_key, mut target, mut replaces) = (args[1], args[2], cx.db_number, false);
    let mut options = Options(&args[3..]);
    while let Some(option) = options.next() {
        match &*option {
            b"REPLACE" => replaces = true,
            b"DB" => target = db_number(options.value()?, cx.store.keyspace.dbs.len())?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if (target, new_key) == (cx.db_number, key) {
        return Err(SAME_OBJECT);
    }
    let source = cx.inspect(key).filter(|_| replaces || cx.in_db(target, |cx| cx.peek(new_key).is_none()));
    if let Some(slot) = source {
        let entry = cx.entry(slot);
        let (kind, value, meta) =
            (entry.kind(), entry.value().to_value(), Meta { access: cx.clock().fresh(), ..entry.meta() });
        cx.in_db(target, |cx| {
            cx.recreate(new_key, kind, value, meta);
            cx.changed(new_key, KeyspaceEvents::GENERIC, "copy_to", 1);
        });
    }
    reply.flag(source.is_some());
    Ok(())
}

fn keys(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let start = reply.defer();
    let found = cx.db().entries().filter(|&entry| !cx.is_gone(entry) && glob::matches(args[1], entry.key()));
    let count = found.map(|entry| reply.bulk(entry.key())).count();
    reply.finish(start, Reply::array, count);
    Ok(())
}

fn scan(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let cursor = parse_cursor(args[1])?;
    let mut wanted_type = None;
    let scan = Scan::parse(&args[2..], |option, options| match option {
        b"TYPE" => options.value().map(|name| wanted_type = Some(name)),
        _ => Err(Error::SYNTAX),
    })?;
    scan.run(cursor, reply, |cursor, page| {
        cx.db().scan(cursor, |entry| {
            page.examined += 1;
            let has_type =
                wanted_type.is_none_or(|name| name.eq_ignore_ascii_case(entry.kind().name().as_bytes()));
            if has_type && !cx.is_gone(entry) && scan.matches(entry.key()) {
                page.push(entry.key());
            }
        })
    });
    Ok(())
}

fn randomkey(cx: &mut Context, _: Args, reply: &mut Reply) -> Result {
    for attempt in 0.. {
        let Some(slot) = cx.store.keyspace.dbs[cx.db_number].random(&mut cx.store.random) else { break };
        // While expired keys cannot be deleted, there may be no other kind.
        if !cx.is_gone(cx.entry(slot)) || (cx.expired == Expired::Hide && attempt >= 100) {
            reply.bulk(cx.entry(slot).key());
            return Ok(());
        }
        cx.expire(slot);
    }
    reply.null();
    Ok(())
}

fn dbsize(cx: &mut Context, _: Args, reply: &mut Reply) -> Result {
    reply.integer(cx.db().len());
    Ok(())
}
