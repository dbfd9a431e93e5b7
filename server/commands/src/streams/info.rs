//! XINFO and XPENDING: what a stream and its groups hold.

use pcache_keyspace::stream::{self, Consumer, Group, StreamId};
use pcache_protocol::Reply;

use super::{Stream, ids, no_group, no_key_or_group, row, write_each, write_entry};
use crate::args::{integer, keyword};
use crate::table::{Command, Flags, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result};

/// How many entries of each list XINFO STREAM FULL shows unless told.
const FULL_COUNT: usize = 10;

pub(super) fn commands() -> Vec<Command<Handler>> {
    let row = |usage, arity, handler| {
        row(usage, arity, Flags::READONLY, handler).keys(KeySpec::at(2, KeyFlags::READ))
    };
    vec![
        row("xinfo|stream key [FULL [COUNT count]]", -3, describe_stream).summary("Describes a stream"),
        row("xinfo|groups key", 3, describe_groups).summary("Describes a stream's consumer groups"),
        row("xinfo|consumers key group", 4, describe_consumers).summary("Describes a group's consumers"),
    ]
}

fn elapsed_ms(since_ms: i64, now_ms: i64) -> i64 {
    now_ms.saturating_sub(since_ms).max(0)
}

fn write_or_null<T>(reply: &mut Reply, value: Option<T>, write: impl FnOnce(&mut Reply, T)) {
    match value {
        Some(value) => write(reply, value),
        None => reply.null(),
    }
}

fn describe_stream(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let full_count = match args[3..] {
        [] => None,
        [full] if &*keyword(full) == b"FULL" => Some(FULL_COUNT),
        [full, option, count] if &*keyword(full) == b"FULL" && &*keyword(option) == b"COUNT" => {
            Some(match integer(count)? {
                ..0 => FULL_COUNT,
                0 => usize::MAX,
                count => count as usize,
            })
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    reply.map(if full_count.is_some() { 9 } else { 10 });
    reply.field("length").integer(stream.len());
    reply.field("radix-tree-keys").integer(stream.node_count());
    // There is no tree: this counts the nodes and the list of them.
    reply.field("radix-tree-nodes").integer(stream.node_count() + 1);
    reply.field("last-generated-id").bulk(&*stream.history.last_id.text());
    reply.field("max-deleted-entry-id").bulk(&*stream.history.max_deleted_id.text());
    reply.field("entries-added").integer(stream.history.entries_added);
    reply.field("recorded-first-entry-id").bulk(&*stream.first_id().unwrap_or_default().text());
    let Some(count) = full_count else {
        reply.field("groups").integer(stream.groups.len());
        write_or_null(reply.field("first-entry"), stream.iter().next(), write_entry);
        write_or_null(reply.field("last-entry"), stream.last(), write_entry);
        return Ok(());
    };
    write_each(reply.field("entries"), stream.iter().take(count), write_entry);
    write_each(reply.field("groups"), stream.groups.iter(), |reply, (name, group)| {
        reply.map(7);
        reply.field("name").bulk(name);
        write_progress(reply, stream, group);
        write_pending(reply, group, None, count);
        write_each(reply.field("consumers"), group.consumers(), |reply, consumer| {
            reply.map(5);
            reply.field("name").bulk(consumer.name());
            reply.field("seen-time").integer(consumer.seen_at_ms);
            reply.field("active-time").integer(consumer.active_at_ms.unwrap_or(-1));
            write_pending(reply, group, Some(consumer), count);
        });
    });
    Ok(())
}

/// Three fields.
fn write_progress(reply: &mut Reply, stream: &stream::Stream, group: &Group) {
    reply.field("last-delivered-id").bulk(&*group.last_delivered_id.text());
    write_or_null(reply.field("entries-read"), group.entries_read, Reply::integer);
    write_or_null(reply.field("lag"), stream.lag(group), Reply::integer);
}

/// Two fields.
fn write_pending(reply: &mut Reply, group: &Group, owner: Option<&Consumer>, count: usize) {
    reply.field("pel-count").integer(owner.map_or(group.pending().len(), |owner| owner.owned().len()));
    let entries = group.pending_in(StreamId::MIN..=StreamId::MAX, owner).take(count);
    write_each(reply.field("pending"), entries, |reply, (id, pending)| {
        reply.array(if owner.is_some() { 3 } else { 4 });
        reply.bulk(&*id.text());
        if owner.is_none() {
            reply.bulk(pending.owner());
        }
        reply.integer(pending.delivered_at_ms);
        reply.integer(pending.deliveries);
    });
}

fn describe_groups(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    write_each(reply, stream.groups.iter(), |reply, (name, group)| {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").integer(group.consumers().len());
        reply.field("pending").integer(group.pending().len());
        write_progress(reply, stream, group);
    });
    Ok(())
}

fn describe_consumers(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let now_ms = cx.now_ms;
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups.get(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    write_each(reply, group.consumers(), |reply, consumer| {
        reply.map(4);
        reply.field("name").bulk(consumer.name());
        reply.field("pending").integer(consumer.owned().len());
        reply.field("idle").integer(elapsed_ms(consumer.seen_at_ms, now_ms));
        reply.field("inactive").integer(consumer.active_at_ms.map_or(-1, |at_ms| elapsed_ms(at_ms, now_ms)));
    });
    Ok(())
}

fn find_group<'c>(cx: &'c mut Context, args: Args) -> Result<&'c Group> {
    let group = cx.read::<Stream>(args[1])?.and_then(|stream| stream.groups.get(args[2]));
    group.ok_or_else(|| no_key_or_group(args[1], args[2], ""))
}

pub(super) fn xpending(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (min_idle_ms, rest) = match args.len() {
        3 => return find_group(cx, args).map(|group| write_summary(reply, group)),
        6..=9 if &*keyword(args[3]) == b"IDLE" => (integer(args[4])?, &args[5..]),
        6..=9 => (0, &args[3..]),
        _ => return Err(Error::SYNTAX),
    };
    let [start, end, count, ref owner @ ..] = *rest else { return Err(Error::SYNTAX) };
    let (count, range, now_ms) = (integer(count)?.max(0) as usize, ids::range(start, end)?, cx.now_ms);
    let group = find_group(cx, args)?;
    let owner = owner.first().map(|name| group.consumer(name));
    if let Some(None) = owner {
        reply.array(0);
        return Ok(());
    }
    let idle = group
        .pending_in(range, owner.flatten())
        .filter(|(_, pending)| elapsed_ms(pending.delivered_at_ms, now_ms) >= min_idle_ms);
    write_each(reply, idle.take(count), |reply, (id, pending)| {
        reply.array(4);
        reply.bulk(&*id.text());
        reply.bulk(pending.owner());
        reply.integer(elapsed_ms(pending.delivered_at_ms, now_ms));
        reply.integer(pending.deliveries);
    });
    Ok(())
}

fn write_summary(reply: &mut Reply, group: &Group) {
    let pending = group.pending();
    reply.array(4);
    reply.integer(pending.len());
    for edge in [pending.first_key_value(), pending.last_key_value()] {
        reply.bulk_or_null(edge.map(|(id, _)| id.text()).as_deref());
    }
    if pending.is_empty() {
        return reply.null_array();
    }
    write_each(
        reply,
        group.consumers().filter(|consumer| !consumer.owned().is_empty()),
        |reply, consumer| {
            reply.array(2);
            reply.bulk(consumer.name());
            reply.bulk_integer(consumer.owned().len());
        },
    );
}
