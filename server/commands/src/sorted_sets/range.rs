//! Reading, counting, storing and removing ranges. Every kind of range is first turned into ranks.
//!
//! A range of members has no meaning where scores differ, and then depends on how the set is stored. So a write by
//! member is logged by rank.

use std::ops::Range;

use pcache_config::KeyspaceEvents;
use pcache_keyspace::End::{self, Back, Front};
use pcache_keyspace::{SortedSet, SortedSetView};
use pcache_protocol::Reply;
use pcache_protocol::number::{NumberText, format_int};

use super::{list, read, row};
use crate::args::{Options, integer};
use crate::collections::{Indexes, lenient_float, mirrored, page};
use crate::table::{Command, Flags, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result, pack_limits};

pub(super) fn commands() -> Vec<Command<Handler>> {
    use By::*;
    let reader = |usage, handler| row(usage, -4, Flags::READONLY, handler).key(KeyFlags::READ);
    let counter = |usage, handler| row(usage, 4, Flags::READONLY | Flags::FAST, handler).key(KeyFlags::READ);
    let remover = |usage, handler| row(usage, 4, Flags::WRITE, handler).key(KeyFlags::TRIM);
    let grow = Flags::WRITE | Flags::DENYOOM;
    vec![
        reader(
            "zrange key first last [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            |cx, args, reply| zrange(None, cx, args, reply),
        )
        .summary("Reads a range of a sorted set by rank, score or member"),
        reader("zrevrange key first last [WITHSCORES]", |cx, args, reply| {
            zrange(Some((Rank, Back)), cx, args, reply)
        })
        .summary("ZRANGE with REV"),
        reader("zrangebyscore key min max [WITHSCORES] [LIMIT offset count]", |cx, args, reply| {
            zrange(Some((Score, Front)), cx, args, reply)
        })
        .summary("ZRANGE with BYSCORE"),
        reader("zrevrangebyscore key max min [WITHSCORES] [LIMIT offset count]", |cx, args, reply| {
            zrange(Some((Score, Back)), cx, args, reply)
        })
        .summary("ZRANGE with BYSCORE and REV"),
        reader("zrangebylex key min max [LIMIT offset count]", |cx, args, reply| {
            zrange(Some((Member, Front)), cx, args, reply)
        })
        .summary("ZRANGE with BYLEX"),
        reader("zrevrangebylex key max min [LIMIT offset count]", |cx, args, reply| {
            zrange(Some((Member, Back)), cx, args, reply)
        })
        .summary("ZRANGE with BYLEX and REV"),
        row(
            "zrangestore destination key first last [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
            -5,
            grow,
            zrangestore,
        )
        .key(KeyFlags::OVERWRITE)
        .keys(KeySpec::at(2, KeyFlags::READ))
        .summary("Stores the result of ZRANGE"),
        counter("zcount key min max", |cx, args, reply| count(Score, cx, args, reply))
            .summary("Counts the members between two scores"),
        counter("zlexcount key min max", |cx, args, reply| count(Member, cx, args, reply))
            .summary("Counts the members between two others, where all scores are equal"),
        remover("zremrangebyrank key first last", |cx, args, reply| {
            remove(Rank, "zremrangebyrank", cx, args, reply)
        })
        .summary("Removes the members between two ranks"),
        remover("zremrangebyscore key min max", |cx, args, reply| {
            remove(Score, "zremrangebyscore", cx, args, reply)
        })
        .summary("Removes the members between two scores"),
        remover("zremrangebylex key min max", |cx, args, reply| {
            remove(Member, "zremrangebylex", cx, args, reply)
        })
        .summary("Removes the members between two others, where all scores are equal"),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Member,
}

/// A place between two members of a set.
#[derive(Clone, Copy)]
enum Cut<T> {
    Start,
    Before(T),
    After(T),
    End,
}

impl<T: PartialOrd> Cut<T> {
    /// Where a range starts or ends, given its bound.
    fn at(bound: T, is_max: bool, is_exclusive: bool) -> Self {
        if is_max == is_exclusive { Self::Before(bound) } else { Self::After(bound) }
    }

    fn follows(&self, value: T) -> bool {
        match self {
            Self::Start => false,
            Self::Before(bound) => value < *bound,
            Self::After(bound) => value <= *bound,
            Self::End => true,
        }
    }
}

fn score_cut(arg: &[u8], is_max: bool) -> Result<Cut<f64>> {
    let text = arg.strip_prefix(b"(").unwrap_or(arg);
    // Unlike a score, a bound may overflow or vanish.
    let score = lenient_float(text)
        .or_else(|| str::from_utf8(text).ok()?.parse().ok().filter(|score: &f64| !score.is_nan()))
        .ok_or(Error::new("ERR min or max is not a float"))?;
    Ok(Cut::at(score, is_max, text.len() < arg.len()))
}

fn member_cut(arg: &[u8], is_max: bool) -> Result<Cut<&[u8]>> {
    match arg {
        b"-" => Ok(Cut::Start),
        b"+" => Ok(Cut::End),
        [bracket @ (b'(' | b'['), member @ ..] => Ok(Cut::at(member, is_max, *bracket == b'(')),
        _ => Err(Error::new("ERR min or max not valid string range item")),
    }
}

#[derive(Clone, Copy)]
enum Bounds<'a> {
    Ranks(Indexes),
    Scores([Cut<f64>; 2]),
    Members([Cut<&'a [u8]>; 2]),
}

impl<'a> Bounds<'a> {
    #[inline]
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(Indexes::parse(min, max)?),
            By::Score => Self::Scores([score_cut(min, false)?, score_cut(max, true)?]),
            By::Member => Self::Members([member_cut(min, false)?, member_cut(max, true)?]),
        })
    }

    #[inline]
    fn ranks(self, set: SortedSetView) -> Range<usize> {
        let [start, end] = match self {
            Self::Ranks(indexes) => return indexes.within(set.len()),
            Self::Scores(cuts) => cuts.map(|cut| set.rank_by_score(|score| cut.follows(score))),
            Self::Members(cuts) => cuts.map(|cut| set.rank_by_member(|member| cut.follows(member))),
        };
        start..end.max(start)
    }
}

struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    offset: i64,
    count: i64,
    has_scores: bool,
}

impl<'a> Query<'a> {
    /// `args` start with the bounds. The older commands have a `form` that their options cannot change.
    #[inline]
    fn parse(args: Args<'a>, form: Option<(By, End)>, allows_scores: bool) -> Result<Self> {
        let ((mut by, mut from), mut offset, mut count, mut has_scores) = (form.unzip(), 0, -1, false);
        let mut options = Options(&args[2..]);
        while let Some(option) = options.next() {
            match &*option {
                b"WITHSCORES" if allows_scores => has_scores = true,
                b"LIMIT" if options.0.len() >= 2 => {
                    (offset, count) = (integer(options.value()?)?, integer(options.value()?)?);
                }
                b"REV" if from.is_none() => from = Some(Back),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Member),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(Front));
        if by == By::Rank && count != -1 {
            return Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Member && has_scores {
            return Err(Error::new("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let (min, max) = if from == Back && by != By::Rank { (args[1], args[0]) } else { (args[0], args[1]) };
        Ok(Self { bounds: Bounds::parse(by, min, max)?, from, offset, count, has_scores })
    }

    #[inline]
    fn ranks(&self, set: SortedSetView) -> Range<usize> {
        let all = self.bounds.ranks(set);
        let (start, len, part) = match self.bounds {
            Bounds::Ranks(_) => (0, set.len(), all),
            _ => (
                all.start,
                all.len(),
                page(self.offset.try_into().unwrap_or(usize::MAX), self.count, all.len()),
            ),
        };
        let part = if self.from == Back { mirrored(part, len) } else { part };
        start + part.start..start + part.end
    }
}

/// The first and last index that name these ranks.
fn indexes_of(ranks: &Range<usize>) -> [NumberText; 2] {
    if ranks.is_empty() { [1, 0] } else { [ranks.start, ranks.end - 1] }.map(format_int)
}

fn zrange(form: Option<(By, End)>, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let query = Query::parse(&args[2..], form, true)?;
    let set = read(cx, args[1])?;
    list(set, query.ranks(set), query.from, query.has_scores, reply);
    Ok(())
}

fn zrangestore(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (query, limits) = (Query::parse(&args[3..], None, false)?, pack_limits(cx.config));
    let (set, mut result) = (read(cx, args[2])?, SortedSet::default());
    let ranks = query.ranks(set);
    set.range(ranks.clone()).for_each(|(member, score)| _ = result.insert(&member, score, &limits));
    let changes = cx.store.effects.changes;
    cx.store_result(args[1], result, KeyspaceEvents::ZSET, "zrangestore");
    if matches!(query.bounds, Bounds::Members(_)) && cx.store.effects.changes != changes {
        let [first, last] = indexes_of(&ranks);
        cx.log_as(&[b"ZRANGESTORE", args[1], args[2], &first, &last]);
    }
    reply.integer(ranks.len());
    Ok(())
}

fn count(by: By, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let bounds = Bounds::parse(by, args[2], args[3])?;
    reply.integer(bounds.ranks(read(cx, args[1])?).len());
    Ok(())
}

fn remove(by: By, event: &'static str, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, bounds) = (args[1], Bounds::parse(by, args[2], args[3])?);
    let remove = |set: &mut SortedSet| {
        let ranks = bounds.ranks(set.as_view());
        set.remove_range(ranks.clone());
        ranks
    };
    let ranks = cx.update(key, remove)?.unwrap_or_default();
    cx.changed(key, KeyspaceEvents::ZSET, event, ranks.len());
    if by == By::Member && !ranks.is_empty() {
        let [first, last] = indexes_of(&ranks);
        cx.log_as(&[b"ZREMRANGEBYRANK", key, &first, &last]);
    }
    reply.integer(ranks.len());
    Ok(())
}
