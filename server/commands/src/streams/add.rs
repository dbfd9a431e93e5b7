//! Adding and removing entries.

use pcache_config::{Config, KeyspaceEvents};
use pcache_keyspace::stream::{Keep, NodeLimits, Precision, StreamId};
use pcache_protocol::Reply;
use pcache_protocol::number::format_int;
use smallvec::SmallVec;

use super::Stream;
use super::ids::{self, Wanted};
use crate::args::{Options, integer, keyword};
use crate::{Args, Context, Error, Result};

/// An RDB cannot hold a larger entry.
const MAX_ENTRY_BYTES: usize = 1 << 30;

/// The trimming options that XADD and XTRIM share.
#[derive(Default)]
struct Trimming {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl Trimming {
    /// Takes one option from the front of `args`, if it is one of these.
    fn take(&mut self, args: &mut Args) -> Result<bool> {
        let not_negative = |arg, name| -> Result<usize> {
            integer(arg)?.try_into().map_err(|_| format!("ERR The {name} argument must be >= 0.").into())
        };
        let [option, value, rest @ ..] = *args else { return Ok(false) };
        let (option, mut value, mut rest) = (keyword(option), *value, rest);
        match &*option {
            b"LIMIT" => self.limit = Some(not_negative(value, "LIMIT")?),
            b"MAXLEN" | b"MINID" if self.keep.is_some() => {
                return Err(Error::new(
                    "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                ));
            }
            b"MAXLEN" | b"MINID" => {
                if let (b"~" | b"=", [threshold, after @ ..]) = (value, rest) {
                    (self.is_approximate, value, rest) = (value == b"~", threshold, after);
                }
                self.keep = Some(match &*option {
                    b"MAXLEN" => Keep::Newest(not_negative(value, "MAXLEN")?),
                    _ => Keep::From(ids::exact(value)?),
                });
            }
            _ => return Ok(false),
        }
        *args = rest;
        Ok(true)
    }

    fn finish(self, config: &Config, is_required: bool) -> Result<Option<(Keep, Precision)>> {
        let refuse = |why| Err(format!("ERR syntax error, {why}").into());
        let precision = match (self.keep, self.limit) {
            (None, Some(1..)) => {
                return refuse("LIMIT cannot be used without specifying a trimming strategy");
            }
            (None, _) if is_required => return refuse("XTRIM must be called with a trimming strategy"),
            (_, None) if !self.is_approximate => Precision::Exact,
            _ if !self.is_approximate => return refuse("LIMIT cannot be used without the special ~ option"),
            (_, Some(0)) => Precision::WholeNodes { limit: usize::MAX },
            (_, Some(limit)) => Precision::WholeNodes { limit },
            (_, None) => match config.stream_node_max_entries {
                0 => Precision::WholeNodes { limit: 10_000 },
                entries => Precision::WholeNodes { limit: 100 * entries.min(10_000) },
            },
        };
        Ok(self.keep.map(|keep| (keep, precision)))
    }
}

pub(super) fn xadd(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, mut rest) = (args[1], &args[2..]);
    let (mut trimming, mut creates) = (Trimming::default(), true);
    let wanted = loop {
        if !trimming.take(&mut rest)? {
            match rest.split_off_first() {
                Some(arg) if arg.eq_ignore_ascii_case(b"NOMKSTREAM") => creates = false,
                Some(arg) => break Wanted::parse(arg)?,
                None => break Wanted::Next,
            }
        }
    };
    let trim = trimming.finish(cx.config, false)?;
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(Error::arity("xadd")) };
    if wanted == Wanted::Exactly(StreamId::MIN) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }
    let slot = cx.find_for_write::<Stream>(key)?;
    if slot.is_none() && !creates {
        reply.null();
        return Ok(());
    }
    let last_id = slot.map(|slot| cx.view::<Stream>(slot).history.last_id).unwrap_or_default();
    let id = wanted.after(last_id, cx.now_ms)?;
    if rest.iter().map(|arg| arg.len()).sum::<usize>() > MAX_ENTRY_BYTES {
        return Err(Error::new("ERR Elements are too large to be stored"));
    }
    let limits = NodeLimits {
        max_bytes: cx.config.stream_node_max_bytes,
        max_entries: cx.config.stream_node_max_entries,
    };
    let add = |stream: &mut Stream| {
        stream.append(id, pairs.iter().map(|&[name, value]| (name, value)), limits);
        (trim.map_or(0, |(keep, precision)| stream.trim(keep, precision)), stream.len())
    };
    let (trimmed, len) = match slot {
        Some(slot) => cx.update_at(slot, key, add),
        None => cx.upsert(key, add)?,
    };
    cx.changed(key, KeyspaceEvents::STREAM, "xadd", 1);
    let id = id.text();
    if trimmed > 0 {
        cx.notify(key, KeyspaceEvents::STREAM, "xtrim");
        log_entry(cx, &[b"XADD", key, b"MAXLEN", &format_int(len), &id], rest);
    } else {
        log_entry(cx, &[b"XADD", key, &id], rest);
    }
    reply.bulk(&*id);
    Ok(())
}

fn log_entry(cx: &mut Context, head: Args, fields: Args) {
    if cx.store.effects.log.enabled {
        cx.log_as(&head.iter().chain(fields).copied().collect::<SmallVec<[_; 16]>>());
    }
}

pub(super) fn xtrim(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, mut rest, mut trimming) = (args[1], &args[2..], Trimming::default());
    while trimming.take(&mut rest)? {}
    if !rest.is_empty() {
        return Err(Error::SYNTAX);
    }
    let (keep, precision) = trimming.finish(cx.config, true)?.expect("a strategy was required");
    let outcome = cx.update(key, |stream: &mut Stream| (stream.trim(keep, precision), stream.len()))?;
    let (trimmed, len) = outcome.unwrap_or_default();
    if trimmed > 0 {
        cx.changed(key, KeyspaceEvents::STREAM, "xtrim", trimmed);
        cx.log_as(&[b"XTRIM", key, b"MAXLEN", &format_int(len)]);
    }
    reply.integer(trimmed);
    Ok(())
}

pub(super) fn xdel(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let mut removed = 0;
    if let Some(slot) = cx.find_for_write::<Stream>(args[1])? {
        let ids = args[2..].iter().map(|arg| ids::exact(arg)).collect::<Result<Vec<_>>>()?;
        let remove = |stream: &mut Stream| ids.into_iter().filter(|&id| stream.remove(id)).count();
        removed = cx.update_at(slot, args[1], remove);
    }
    cx.changed(args[1], KeyspaceEvents::STREAM, "xdel", removed);
    reply.integer(removed);
    Ok(())
}

pub(super) fn xsetid(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let too_small =
        |what, than| Err(format!("ERR The {what} specified in XSETID is smaller than {than}").into());
    let (key, last_id) = (args[1], ids::exact(args[2])?);
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::MIN);
    let mut options = Options(&args[3..]);
    while let Some(option) = options.next() {
        match &*option {
            b"ENTRIESADDED" => {
                let count = u64::try_from(integer(options.value()?)?);
                entries_added = Some(count.or(Err(Error::new("ERR entries_added must be positive")))?);
            }
            b"MAXDELETEDID" => max_deleted_id = ids::exact(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
        if last_id < max_deleted_id {
            return too_small("ID", "the provided max_deleted_entry_id");
        }
    }
    let slot = cx.find_for_write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let stream = cx.view::<Stream>(slot);
    if last_id < stream.history.max_deleted_id {
        return too_small("ID", "current max_deleted_entry_id");
    }
    if stream.last().is_some_and(|entry| last_id < entry.id) {
        return too_small("ID", "the target stream top item");
    }
    if entries_added.is_some_and(|count| count < stream.len() as u64) {
        return too_small("entries_added", "the target stream length");
    }
    cx.update_at(slot, key, |stream: &mut Stream| {
        stream.history.last_id = last_id;
        stream.history.entries_added = entries_added.unwrap_or(stream.history.entries_added);
        if max_deleted_id != StreamId::MIN {
            stream.history.max_deleted_id = max_deleted_id;
        }
    });
    super::groups::changed(cx, key, "xsetid");
    reply.ok();
    Ok(())
}
