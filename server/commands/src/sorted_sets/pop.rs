//! Taking the lowest or highest members. What waits or chooses among keys is logged as a plain pop.

use std::ops::Range;

use pcache_config::KeyspaceEvents;
use pcache_keyspace::End::{self, Back, Front};
use pcache_keyspace::{Slot, SortedSet, SortedSetView};
use pcache_protocol::Reply;
use pcache_protocol::number::format_int;

use super::{list, row};
use crate::args::at_least;
use crate::collections::pop::{MultiPop, first_or_wait, nearest, visit_from};
use crate::table::{Command, Flags, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result};

pub(super) fn commands() -> Vec<Command<Handler>> {
    let (write, fast, blocking) = (Flags::WRITE, Flags::FAST, Flags::WRITE | Flags::BLOCKING);
    let before_timeout = KeySpec::range(1, -2, 1, KeyFlags::POP);
    vec![
        row("zpopmin key [count]", -2, write | fast, |cx, args, reply| zpop(Front, cx, args, reply))
            .key(KeyFlags::POP)
            .summary("Takes the members with the lowest scores"),
        row("zpopmax key [count]", -2, write | fast, |cx, args, reply| zpop(Back, cx, args, reply))
            .key(KeyFlags::POP)
            .summary("Takes the members with the highest scores"),
        row("bzpopmin key ... seconds", -3, blocking | fast, |cx, args, reply| bzpop(Front, cx, args, reply))
            .keys(before_timeout)
            .summary("Takes the lowest member of one of the sorted sets, waiting for it if need be"),
        row("bzpopmax key ... seconds", -3, blocking | fast, |cx, args, reply| bzpop(Back, cx, args, reply))
            .keys(before_timeout)
            .summary("BZPOPMIN for the highest member"),
        row("zmpop key-count key ... MIN|MAX [COUNT count]", -4, write, |cx, args, reply| {
            zmpop(cx, &args[1..], None, reply)
        })
        .keys(KeySpec::counted(1, KeyFlags::POP))
        .summary("Takes members from the first of the sorted sets that is there"),
        row("bzmpop seconds key-count key ... MIN|MAX [COUNT count]", -5, blocking, |cx, args, reply| {
            zmpop(cx, &args[2..], Some(args[1]), reply)
        })
        .keys(KeySpec::counted(2, KeyFlags::POP))
        .summary("ZMPOP that waits"),
    ]
}

/// The command, and also its event.
fn pop_name(end: End) -> &'static str {
    if end == Front { "zpopmin" } else { "zpopmax" }
}

/// Shows `show` the ranks of up to `count` members, and removes them.
fn take(
    cx: &mut Context,
    (slot, key): (Slot, &[u8]),
    end: End,
    count: usize,
    show: impl FnOnce(SortedSetView, Range<usize>),
) {
    let set = cx.view::<SortedSet>(slot);
    let ranks = nearest(end, count, set.len());
    show(set, ranks.clone());
    cx.update_at(slot, key, |set: &mut SortedSet| set.remove_range(ranks.clone()));
    cx.changed(key, KeyspaceEvents::ZSET, pop_name(end), ranks.len());
}

/// Writes a member and its score into an array that was begun.
fn take_one(cx: &mut Context, found: (Slot, &[u8]), end: End, reply: &mut Reply) {
    take(cx, found, end, 1, |set, ranks| {
        set.range(ranks).for_each(|(member, score)| reply.field(member).double(score))
    });
}

fn zpop(end: End, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let count = args.get(2).map(|count| at_least(count, 0, Error::NOT_POSITIVE)).transpose()?;
    match (cx.find_for_write::<SortedSet>(args[1])?.map(|slot| (slot, args[1])), count) {
        (None, _) => reply.array(0),
        (Some(found), Some(count)) => {
            take(cx, found, end, count, |set, ranks| list(set, ranks, end, true, reply))
        }
        (Some(found), None) => {
            reply.array(2);
            take_one(cx, found, end, reply);
        }
    }
    Ok(())
}

fn bzpop(end: End, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let last = args.len() - 1;
    if let Some(found @ (_, key)) = first_or_wait::<SortedSet>(cx, &args[1..last], Some(args[last]), reply)? {
        reply.array(3);
        reply.bulk(key);
        take_one(cx, found, end, reply);
        cx.log_as(&[pop_name(end).as_bytes(), key]);
    }
    Ok(())
}

fn zmpop(cx: &mut Context, args: Args, timeout: Option<&[u8]>, reply: &mut Reply) -> Result {
    let MultiPop { keys, end, count } = MultiPop::parse(args, ["MIN", "MAX"])?;
    if let Some(found @ (_, key)) = first_or_wait::<SortedSet>(cx, keys, timeout, reply)? {
        take(cx, found, end, count, |set, ranks| {
            reply.array(2);
            reply.field(key).array(ranks.len());
            visit_from(end, set.range(ranks), |(member, score)| {
                reply.array(2);
                reply.field(member).double(score);
            });
        });
        cx.log_as(&[pop_name(end).as_bytes(), key, &format_int(count)]);
    }
    Ok(())
}
