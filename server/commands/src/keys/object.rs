//! OBJECT and MEMORY USAGE: facts about how a key is stored.

use pcache_keyspace::{Entry, Kind, Set, Slot, Tracking, Type, ValueRef};
use pcache_protocol::Reply;
use pcache_protocol::number::parse_i64;

use crate::args::{Options, integer};
use crate::table::{Command, Flags, Group, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result};

pub(super) fn commands() -> Vec<Command<Handler>> {
    let row = |group: Group, usage, arity, handler: Handler| {
        group.command(usage, arity, Flags::READONLY, handler).keys(KeySpec::at(2, KeyFlags::RO))
    };
    vec![
        row(Group::GENERIC, "object|encoding key", 3, encoding)
            .summary("Names the Redis encoding that is closest to a value's"),
        row(Group::GENERIC, "object|refcount key", 3, refcount)
            .summary("Answers 1, since no value is shared"),
        row(Group::GENERIC, "object|idletime key", 3, idletime)
            .summary("Says how many seconds ago a key was used"),
        row(Group::GENERIC, "object|freq key", 3, freq).summary("Reads a key's LFU counter"),
        row(Group::SERVER, "memory|usage key [SAMPLES count]", -3, memory_usage)
            .summary("Says how many bytes a key takes"),
    ]
}

/// As OBJECT ENCODING says it.
pub fn encoding_name(entry: Entry) -> &'static str {
    match (entry.kind(), entry.value()) {
        (_, ValueRef::Large(large)) => large.encoding(),
        (Kind::String, ValueRef::Packed(text)) if parse_i64(text).is_some() => "int",
        (Kind::String, ValueRef::Packed(text)) if text.len() <= 44 => "embstr",
        (Kind::String, ValueRef::Packed(_)) => "raw",
        (Kind::Set, value) if Set::view(value).is_integer_array() => "intset",
        (_, ValueRef::Packed(_)) => "listpack",
    }
}

/// Counts a hit or a miss, but announces none.
fn find(cx: &mut Context, key: &[u8]) -> Option<Slot> {
    let slot = cx.peek(key);
    let stats = &mut cx.store.effects.stats;
    *if slot.is_some() { &mut stats.hits } else { &mut stats.misses } += 1;
    slot
}

fn describe(
    cx: &mut Context,
    key: &[u8],
    reply: &mut Reply,
    fact: impl FnOnce(&Context, Slot, &mut Reply) -> Result,
) -> Result {
    let Some(slot) = find(cx, key) else {
        reply.null();
        return Ok(());
    };
    fact(cx, slot, reply)
}

fn encoding(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(find(cx, args[2]).map(|slot| encoding_name(cx.entry(slot))));
    Ok(())
}

fn refcount(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    describe(cx, args[2], reply, |_, _, reply| {
        reply.integer(1);
        Ok(())
    })
}

fn untracked(policy_is: &str, measure: &str) -> Error {
    format!(
        "ERR An LFU maxmemory policy is {policy_is}, {measure} not tracked. Please note that when switching between \
         policies at runtime LRU and LFU data will take some time to adjust."
    )
    .into()
}

fn idletime(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    describe(cx, args[2], reply, |cx, slot, reply| {
        if cx.clock().tracking != Tracking::Recency {
            return Err(untracked("selected", "idle time"));
        }
        reply.integer(cx.clock().idle_ms(cx.entry(slot).access()) / 1000);
        Ok(())
    })
}

fn freq(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    describe(cx, args[2], reply, |cx, slot, reply| {
        if cx.clock().tracking == Tracking::Recency {
            return Err(untracked("not selected", "access frequency"));
        }
        reply.integer(cx.clock().frequency(cx.entry(slot).access()));
        Ok(())
    })
}

/// Values know their own size, so SAMPLES is only checked.
fn memory_usage(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let mut options = Options(&args[3..]);
    while let Some(option) = options.next() {
        if &*option != b"SAMPLES" || integer(options.value()?)? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    match cx.peek(args[2]) {
        Some(slot) => reply.integer(cx.db().size_bytes(slot)),
        None => reply.null(),
    }
    Ok(())
}
