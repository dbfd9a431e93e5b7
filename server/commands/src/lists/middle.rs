//! Reading and changing a list by index or by element.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{End, List};
use pcache_protocol::Reply;

use crate::args::{Options, at_least, integer};
use crate::collections::pop::parse_end;
use crate::collections::{Indexes, signed_count};
use crate::{Args, Change, Context, Error, Result, pack_limits};

/// `None` if it is outside the list.
fn parse_index(arg: &[u8], len: usize) -> Result<Option<usize>> {
    let index = integer(arg)?;
    let index = if index < 0 { len.checked_add_signed(index as isize) } else { Some(index as usize) };
    Ok(index.filter(|&index| index < len))
}

/// A negative count starts from the back.
fn direction(count: i64) -> (End, usize) {
    (if count < 0 { End::Back } else { End::Front }, count.unsigned_abs() as usize)
}

fn zero_is_all(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

pub(super) fn llen(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(cx.read::<List>(args[1])?.unwrap_or_default().len());
    Ok(())
}

pub(super) fn lindex(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let element = match cx.read::<List>(args[1])? {
        Some(list) => parse_index(args[2], list.len())?.and_then(|index| list.range(index..index + 1).next()),
        None => None,
    };
    reply.bulk_or_null(element);
    Ok(())
}

pub(super) fn lrange(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let indexes = Indexes::parse(args[2], args[3])?;
    let list = cx.read::<List>(args[1])?.unwrap_or_default();
    let range = indexes.within(list.len());
    reply.array(range.len());
    list.range(range).for_each(|element| reply.bulk(element));
    Ok(())
}

pub(super) fn lpos(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    const ZERO_RANK: Error = Error::new(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to \
         start from the end of the list",
    );
    let (mut rank, mut count, mut searched) = (1, None, 0);
    let mut options = Options(&args[3..]);
    while let Some(option) = options.next() {
        match &*option {
            b"RANK" => {
                rank = Some(signed_count(options.value()?)?).filter(|&rank| rank != 0).ok_or(ZERO_RANK)?
            }
            b"COUNT" => {
                count = Some(at_least(options.value()?, 0, Error::new("ERR COUNT can't be negative"))?)
            }
            b"MAXLEN" => {
                searched = at_least(options.value()?, 0, Error::new("ERR MAXLEN can't be negative"))?
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let (list, (from, rank)) = (cx.read::<List>(args[1])?.unwrap_or_default(), direction(rank));
    let mut found = list.positions(args[2], from, zero_is_all(searched)).skip(rank - 1);
    if let Some(count) = count {
        let start = reply.defer();
        let len = found.take(zero_is_all(count)).map(|index| reply.integer(index)).count();
        reply.finish(start, Reply::array, len);
    } else if let Some(index) = found.next() {
        reply.integer(index);
    } else {
        reply.null();
    }
    Ok(())
}

pub(super) fn lset(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, limits) = (args[1], pack_limits(cx.config));
    let slot = cx.find_for_write::<List>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let index =
        parse_index(args[2], cx.view::<List>(slot).len())?.ok_or(Error::new("ERR index out of range"))?;
    cx.update_at(slot, key, |list: &mut List| list.replace(index, args[3], &limits));
    cx.changed(key, KeyspaceEvents::LIST, "lset", 1);
    reply.ok();
    Ok(())
}

pub(super) fn linsert(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (side, limits) = (parse_end(args[2], ["BEFORE", "AFTER"])?, pack_limits(cx.config));
    let outcome = cx.update(args[1], |list: &mut List| {
        let pivot = list.as_view().positions(args[3], End::Front, usize::MAX).next()?;
        list.insert(pivot + usize::from(side == End::Back), args[4], &limits);
        Some(list.as_view().len())
    })?;
    match outcome {
        None => reply.integer(0),
        Some(None) => reply.integer(-1),
        Some(Some(len)) => {
            cx.changed(args[1], KeyspaceEvents::LIST, "linsert", 1);
            reply.integer(len);
        }
    }
    Ok(())
}

pub(super) fn lrem(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (from, count) = direction(signed_count(args[2])?);
    let remove = |list: &mut List| list.remove_matches(args[3], zero_is_all(count), from);
    let removed = cx.update(args[1], remove)?.unwrap_or(0);
    cx.changed(args[1], KeyspaceEvents::LIST, "lrem", removed);
    reply.integer(removed);
    Ok(())
}

pub(super) fn ltrim(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let indexes = Indexes::parse(args[2], args[3])?;
    let removed = cx.update(args[1], |list: &mut List| {
        let len = list.as_view().len();
        let kept = indexes.within(len);
        list.remove(kept.end..len);
        list.remove(0..kept.start);
        len - kept.len()
    })?;
    match removed {
        None => {}
        // As in Redis, this breaks a WATCH although there is nothing to log.
        Some(0) => {
            cx.store.effects.record(cx.db_number, args[1], KeyspaceEvents::LIST, "ltrim", Change::Modified)
        }
        Some(removed) => cx.changed(args[1], KeyspaceEvents::LIST, "ltrim", removed),
    }
    reply.ok();
    Ok(())
}
