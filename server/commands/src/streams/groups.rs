//! XGROUP: creating and removing groups and consumers.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::Slot;
use pcache_keyspace::stream::{Group, StreamId};
use pcache_protocol::Reply;

use super::{Stream, ids, no_group, row};
use crate::args::{Options, integer};
use crate::table::{Command, Flags, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result};

const NO_KEY: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
     option to create an empty stream automatically.",
);

pub(super) fn commands() -> Vec<Command<Handler>> {
    let (write, grow) = (Flags::WRITE, Flags::WRITE | Flags::DENYOOM);
    let key = |flags| KeySpec::at(2, flags);
    vec![
        row("xgroup|create key group id|$ [MKSTREAM] [ENTRIESREAD count]", -5, grow, create)
            .keys(key(KeyFlags::ADD))
            .summary("Creates a consumer group"),
        row("xgroup|setid key group id|$ [ENTRIESREAD count]", -5, write, setid)
            .keys(key(KeyFlags::MODIFY))
            .summary("Sets the last entry that a group was given"),
        row("xgroup|destroy key group", 4, write, destroy)
            .keys(key(KeyFlags::TRIM))
            .summary("Removes a consumer group"),
        row("xgroup|createconsumer key group consumer", 5, grow, createconsumer)
            .keys(key(KeyFlags::ADD))
            .summary("Adds a consumer to a group"),
        row("xgroup|delconsumer key group consumer", 5, write, delconsumer)
            .keys(key(KeyFlags::TRIM))
            .summary("Removes a consumer and its pending entries"),
    ]
}

/// Records a change that leaves the entries alone. As in Redis, it breaks no WATCH.
pub(super) fn changed(cx: &mut Context, key: &[u8], event: &'static str) {
    cx.store.effects.changes += 1;
    cx.notify(key, KeyspaceEvents::STREAM, event);
}

/// The count of entries read, and whether to create a missing stream.
fn parse_options(args: Args, may_create: bool) -> Result<(Option<u64>, bool)> {
    let (mut entries_read, mut creates, mut options) = (-1, false, Options(&args[5..]));
    while let Some(option) = options.next() {
        match &*option {
            b"MKSTREAM" if may_create => creates = true,
            b"ENTRIESREAD" if !options.0.is_empty() => entries_read = integer(options.value()?)?,
            _ => return Err(Error::subcommand_syntax(args)),
        }
        if entries_read < -1 {
            return Err(Error::new("ERR value for ENTRIESREAD must be positive or -1"));
        }
    }
    Ok((entries_read.try_into().ok(), creates))
}

fn last_id(cx: &Context, slot: Slot) -> StreamId {
    cx.view::<Stream>(slot).history.last_id
}

fn create(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, name) = (args[2], args[3]);
    let (entries_read, creates) = parse_options(args, true)?;
    let slot = cx.find_for_write::<Stream>(key)?;
    if slot.is_none() && !creates {
        return Err(NO_KEY);
    }
    let id = match args[4] {
        _ if args.len() > 8 => return Err(Error::subcommand_syntax(args)),
        b"$" => slot.map(|slot| last_id(cx, slot)).unwrap_or_default(),
        id => ids::exact(id)?,
    };
    if slot.is_some_and(|slot| cx.view::<Stream>(slot).groups.contains_key(name)) {
        return Err(Error::new("BUSYGROUP Consumer Group name already exists"));
    }
    cx.upsert(key, |stream: &mut Stream| stream.groups.insert(name.into(), Group::new(id, entries_read)))?;
    match slot {
        Some(_) => changed(cx, key, "xgroup-create"),
        None => cx.changed(key, KeyspaceEvents::STREAM, "xgroup-create", 1),
    }
    reply.ok();
    Ok(())
}

/// Changes the group that a subcommand names. `change` is also given the stream's last ID.
fn change_group<R>(
    cx: &mut Context,
    args: Args,
    change: impl FnOnce(&mut Group, StreamId) -> R,
) -> Result<R> {
    let (key, name) = (args[2], args[3]);
    let outcome = cx.update(key, |stream: &mut Stream| {
        stream.groups.get_mut(name).map(|group| change(group, stream.history.last_id))
    })?;
    outcome.ok_or(NO_KEY)?.ok_or_else(|| no_group(key, name))
}

fn setid(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (entries_read, _) = parse_options(args, false)?;
    change_group(cx, args, |group, last_id| {
        group.last_delivered_id = match args[4] {
            _ if args.len() > 7 => return Err(Error::subcommand_syntax(args)),
            b"$" => last_id,
            id => ids::bound(id, 0)?,
        };
        group.entries_read = entries_read;
        Ok(())
    })??;
    changed(cx, args[2], "xgroup-setid");
    reply.ok();
    Ok(())
}

fn destroy(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let existed = cx.update(args[2], |stream: &mut Stream| stream.groups.remove(args[3]).is_some())?;
    let existed = existed.ok_or(NO_KEY)?;
    if existed {
        changed(cx, args[2], "xgroup-destroy");
    }
    reply.flag(existed);
    Ok(())
}

fn createconsumer(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let now_ms = cx.now_ms;
    let is_new = change_group(cx, args, |group, _| group.add_consumer(args[4], now_ms, None))?;
    if is_new {
        changed(cx, args[2], "xgroup-createconsumer");
    }
    reply.flag(is_new);
    Ok(())
}

fn delconsumer(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let pending = change_group(cx, args, |group, _| group.remove_consumer(args[4]))?;
    if pending.is_some() {
        changed(cx, args[2], "xgroup-delconsumer");
    }
    reply.integer(pending.unwrap_or(0));
    Ok(())
}
