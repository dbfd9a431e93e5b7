//! Pushing, popping and moving at the ends of lists. What waits or chooses among keys is logged as a plain pop.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{Element, End, List, Slot};
use pcache_protocol::Reply;
use pcache_protocol::number::format_int;

use crate::args::{at_least, timeout_from_seconds};
use crate::collections::pop::{MultiPop, first_or_wait, nearest, parse_end, visit_from, wait_for};
use crate::{Args, Context, Error, Result, pack_limits};

const END_NAMES: [&str; 2] = ["LEFT", "RIGHT"];

/// The command, and also its event.
fn pop_name(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

/// Returns the new length.
#[inline]
fn add(cx: &mut Context, key: &[u8], end: End, elements: Args) -> Result<usize> {
    let limits = pack_limits(cx.config);
    let len = cx.upsert(key, |list: &mut List| {
        elements.iter().for_each(|element| list.push(end, element, &limits));
        list.as_view().len()
    })?;
    cx.changed(key, KeyspaceEvents::LIST, if end == End::Front { "lpush" } else { "rpush" }, elements.len());
    Ok(len)
}

/// Shows `visit` up to `count` elements as it removes them.
#[inline]
fn take(cx: &mut Context, (slot, key): (Slot, &[u8]), end: End, count: usize, visit: impl FnMut(Element)) {
    let taken = cx.update_at(slot, key, |list: &mut List| {
        let range = nearest(end, count, list.as_view().len());
        visit_from(end, list.as_view().range(range.clone()), visit);
        list.remove(range.clone());
        range.len()
    });
    cx.changed(key, KeyspaceEvents::LIST, pop_name(end), taken);
}

fn take_array(cx: &mut Context, found: (Slot, &[u8]), end: End, count: usize, reply: &mut Reply) {
    reply.array(count.min(cx.view::<List>(found.0).len()));
    take(cx, found, end, count, |element| reply.bulk(element));
}

#[inline]
pub(super) fn push(end: End, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(add(cx, args[1], end, &args[2..])?);
    Ok(())
}

pub(super) fn pushx(end: End, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(if cx.peek(args[1]).is_some() { add(cx, args[1], end, &args[2..])? } else { 0 });
    Ok(())
}

pub(super) fn pop(end: End, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::arity(pop_name(end)));
    }
    let count = args.get(2).map(|count| at_least(count, 0, Error::NOT_POSITIVE)).transpose()?;
    match (cx.find_for_write::<List>(args[1])?, count) {
        (None, None) => reply.null(),
        (None, Some(_)) => reply.null_array(),
        (Some(slot), None) => take(cx, (slot, args[1]), end, 1, |element| reply.bulk(element)),
        (Some(slot), Some(count)) => take_array(cx, (slot, args[1]), end, count, reply),
    }
    Ok(())
}

pub(super) fn bpop(end: End, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let last = args.len() - 1;
    if let Some(found @ (_, key)) = first_or_wait::<List>(cx, &args[1..last], Some(args[last]), reply)? {
        reply.array(2);
        reply.bulk(key);
        take(cx, found, end, 1, |element| reply.bulk(element));
        cx.log_as(&[pop_name(end).as_bytes(), key]);
    }
    Ok(())
}

pub(super) fn lmpop(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    pop_from_first(cx, &args[1..], None, reply)
}

pub(super) fn blmpop(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    pop_from_first(cx, &args[2..], Some(args[1]), reply)
}

fn pop_from_first(cx: &mut Context, args: Args, timeout: Option<&[u8]>, reply: &mut Reply) -> Result {
    let MultiPop { keys, end, count } = MultiPop::parse(args, END_NAMES)?;
    if let Some(found @ (_, key)) = first_or_wait::<List>(cx, keys, timeout, reply)? {
        reply.array(2);
        reply.bulk(key);
        take_array(cx, found, end, count, reply);
        cx.log_as(&[pop_name(end).as_bytes(), key, &format_int(count)]);
    }
    Ok(())
}

/// RPOPLPUSH names no ends.
fn parse_ends(names: Args) -> Result<(End, End)> {
    match names {
        [from, to] => Ok((parse_end(from, END_NAMES)?, parse_end(to, END_NAMES)?)),
        _ => Ok((End::Back, End::Front)),
    }
}

pub(super) fn lmove(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(move_one(cx, args[1], args[2], parse_ends(&args[3..])?)?);
    Ok(())
}

pub(super) fn blmove(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let last = args.len() - 1;
    let ends = parse_ends(&args[3..last])?;
    let timeout_ms = timeout_from_seconds(args[last], cx.now_ms)?;
    match move_one(cx, args[1], args[2], ends)? {
        Some(element) => {
            reply.bulk(element);
            let command: &[u8] = if last == 3 { b"RPOPLPUSH" } else { b"LMOVE" };
            cx.log_as(&[&[command], &args[1..last]].concat());
        }
        None if cx.can_block => wait_for::<List>(cx, &args[1..2], timeout_ms),
        None => reply.null(),
    }
    Ok(())
}

fn move_one(
    cx: &mut Context,
    source: &[u8],
    destination: &[u8],
    (from, to): (End, End),
) -> Result<Option<Vec<u8>>> {
    let Some(slot) = cx.find_for_write::<List>(source)? else { return Ok(None) };
    let list = cx.view::<List>(slot);
    let element = list.range(nearest(from, 1, list.len())).next().expect("no list is empty").to_vec();
    // Pushing first keeps a list that feeds itself from being deleted in between.
    add(cx, destination, to, &[&element])?;
    let slot = cx.peek(source).expect("the source was just found");
    take(cx, (slot, source), from, 1, |_| {});
    Ok(Some(element))
}
