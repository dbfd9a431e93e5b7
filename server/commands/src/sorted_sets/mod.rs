//! Sorted set commands.

mod add;
mod combine;
mod pop;
mod range;
#[cfg(test)]
mod tests;

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{Element, End, SortedSet, SortedSetView};
use pcache_protocol::Reply;
use pcache_protocol::number::format_f64;

use crate::collections::Listing;
use crate::collections::pick::Picks;
use crate::collections::pop::visit_from;
use crate::scan::{Scan, parse_cursor};
use crate::table::{Command, Flags, Group, KeyFlags};
use crate::{Args, Context, Error, Handler, Result};

fn row(usage: &'static str, arity: i32, flags: Flags, handler: Handler) -> Command<Handler> {
    Group::SORTED_SET.command(usage, arity, flags, handler)
}

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let (read, write, fast) = (Flags::READONLY, Flags::WRITE, Flags::FAST);
    let grow = write | Flags::DENYOOM;
    let mut commands = vec![
        row("zadd key [NX|XX] [GT|LT] [CH] [INCR] score member ...", -4, grow | fast, add::zadd)
            .key(KeyFlags::MODIFY)
            .summary("Adds members to a sorted set, or changes their scores"),
        row("zincrby key amount member", 4, grow | fast, add::zincrby)
            .key(KeyFlags::READ_UPDATE)
            .summary("Adds to a member's score"),
        row("zrem key member ...", -3, write | fast, zrem).key(KeyFlags::TRIM).summary("Removes members"),
        row("zcard key", 2, read | fast, zcard).key(KeyFlags::RO).summary("Counts a sorted set's members"),
        row("zscore key member", 3, read | fast, zscore)
            .key(KeyFlags::READ)
            .summary("Reads a member's score"),
        row("zmscore key member ...", -3, read | fast, zmscore)
            .key(KeyFlags::READ)
            .summary("Reads several scores"),
        row("zrank key member [WITHSCORE]", -3, read | fast, |cx, args, reply| {
            zrank(End::Front, cx, args, reply)
        })
        .key(KeyFlags::READ)
        .summary("Counts the members before one"),
        row("zrevrank key member [WITHSCORE]", -3, read | fast, |cx, args, reply| {
            zrank(End::Back, cx, args, reply)
        })
        .key(KeyFlags::READ)
        .summary("Counts the members after one"),
        row("zrandmember key [count [WITHSCORES]]", -2, read, zrandmember)
            .key(KeyFlags::READ)
            .summary("Picks members at random; a negative count allows repeats"),
        row("zscan key cursor [MATCH pattern] [COUNT count]", -3, read, zscan)
            .key(KeyFlags::READ)
            .summary("Lists members and scores a page at a time"),
    ];
    commands.extend([range::commands(), pop::commands(), combine::commands()].concat());
    commands
}

/// A missing sorted set is empty.
#[inline]
fn read<'c>(cx: &'c mut Context, key: &[u8]) -> Result<SortedSetView<'c>> {
    Ok(cx.read::<SortedSet>(key)?.unwrap_or_default())
}

/// Replies with the members of these ranks, starting from one end.
#[inline]
fn list(set: SortedSetView, ranks: std::ops::Range<usize>, from: End, has_scores: bool, reply: &mut Reply) {
    let listing = Listing::begin(reply, ranks.len(), has_scores);
    visit_from(from, set.range(ranks), |(member, score): (Element, f64)| {
        listing.entry(reply);
        reply.bulk(member);
        if has_scores {
            reply.double(score);
        }
    });
}

#[inline]
fn reply_score(score: Option<f64>, reply: &mut Reply) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zrem(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let remove = |set: &mut SortedSet| args[2..].iter().filter(|member| set.remove(member)).count();
    let removed = cx.update(args[1], remove)?.unwrap_or(0);
    cx.changed(args[1], KeyspaceEvents::ZSET, "zrem", removed);
    reply.integer(removed);
    Ok(())
}

fn zcard(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(read(cx, args[1])?.len());
    Ok(())
}

fn zscore(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply_score(read(cx, args[1])?.score(args[2]), reply);
    Ok(())
}

fn zmscore(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let set = read(cx, args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| reply_score(set.score(member), reply));
    Ok(())
}

fn zrank(from: End, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let has_score = match args[3..] {
        [] => false,
        [word] if word.eq_ignore_ascii_case(b"WITHSCORE") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if from == End::Front { "zrank" } else { "zrevrank" })),
    };
    let set = read(cx, args[1])?;
    let counted = |rank| if from == End::Front { rank } else { set.len() - 1 - rank };
    match (set.rank(args[2]), has_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((rank, _)), false) => reply.integer(counted(rank)),
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.integer(counted(rank));
            reply.double(score);
        }
    }
    Ok(())
}

fn zrandmember(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (picks, mut random) = (Picks::parse(&args[2..], Some("WITHSCORES"))?, cx.store.random.fork());
    picks.reply(read(cx, args[1])?, &mut random, reply)
}

fn zscan(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (cursor, set) = (parse_cursor(args[2])?, read(cx, args[1])?);
    let scan = Scan::parse(if set.is_empty() { &[] } else { &args[3..] }, |_, _| Err(Error::SYNTAX))?;
    scan.run(cursor, reply, |cursor, page| {
        set.scan(cursor, |(member, score)| {
            if scan.offer(page, &member) {
                page.push(&format_f64(score));
            }
        })
    });
    Ok(())
}
