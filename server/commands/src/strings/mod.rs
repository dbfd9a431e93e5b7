//! String commands.

pub(crate) mod edit;
mod lcs;
mod set;
#[cfg(test)]
mod tests;

use pcache_keyspace::{Kind, Slot};
use pcache_protocol::Reply;

use crate::table::{Command, Flags, Group, KeyFlags, KeySpec};
use crate::{Args, Context, Handler, Result};

/// The data type of strings.
pub(crate) type Text = Vec<u8>;

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let row = |usage, arity, flags, handler: Handler| Group::STRING.command(usage, arity, flags, handler);
    let (read, grow, fast) = (Flags::READONLY, Flags::WRITE | Flags::DENYOOM, Flags::FAST);
    let create = KeyFlags::OW | KeyFlags::INSERT;
    vec![
        row("get key", 2, read | fast, get).key(KeyFlags::READ).summary("Reads a string"),
        row("mget key ...", -2, read | fast, mget)
            .keys(KeySpec::rest(1, KeyFlags::READ))
            .summary("Reads several strings"),
        row("strlen key", 2, read | fast, strlen).key(KeyFlags::RO).summary("Counts a string's bytes"),
        row("getrange key start end", 4, read, edit::getrange)
            .key(KeyFlags::READ)
            .summary("Reads part of a string"),
        row("substr key start end", 4, read, edit::getrange)
            .key(KeyFlags::READ)
            .summary("The old name of GETRANGE"),
        row("set key value [NX|XX] [GET] [EX s|PX ms|EXAT s|PXAT ms|KEEPTTL]", -3, grow, set::set)
            .key(KeyFlags::READ_UPDATE | KeyFlags::VARIABLE_FLAGS)
            .find_keys(set::find_keys)
            .summary("Writes a string over whatever the key held"),
        row("setnx key value", 3, grow | fast, set::msetnx)
            .key(create)
            .summary("Writes a string if the key is missing"),
        row("setex key seconds value", 4, grow, set::setex)
            .key(KeyFlags::OVERWRITE)
            .summary("Writes a string that expires"),
        row("psetex key ms value", 4, grow, set::psetex)
            .key(KeyFlags::OVERWRITE)
            .summary("SETEX in milliseconds"),
        row("mset key value ...", -3, grow, set::mset)
            .keys(KeySpec::range(1, -1, 2, KeyFlags::OVERWRITE))
            .summary("Writes several strings at once"),
        row("msetnx key value ...", -3, grow, set::msetnx)
            .keys(KeySpec::range(1, -1, 2, create))
            .summary("Writes several strings if all the keys are missing"),
        row("getset key value", 3, grow | fast, set::getset)
            .key(KeyFlags::READ_UPDATE)
            .summary("Writes a string and returns the old one"),
        row("getex key [EX s|PX ms|EXAT s|PXAT ms|PERSIST]", -2, Flags::WRITE | fast, set::getex)
            .key(KeyFlags::READ_UPDATE)
            .summary("Reads a string and changes its expiry"),
        row("getdel key", 2, Flags::WRITE | fast, getdel)
            .key(KeyFlags::POP)
            .summary("Reads a string and deletes it"),
        row("append key value", 3, grow | fast, edit::append)
            .key(KeyFlags::ADD)
            .summary("Adds bytes to the end of a string"),
        row("setrange key offset value", 4, grow, edit::setrange)
            .key(KeyFlags::MODIFY)
            .summary("Overwrites part of a string"),
        row("lcs key key [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]", -3, read, lcs::lcs)
            .keys(KeySpec::range(1, 1, 1, KeyFlags::READ))
            .summary("Finds the longest common subsequence of two strings"),
        row("incr key", 2, grow | fast, edit::incr)
            .key(KeyFlags::READ_UPDATE)
            .summary("Adds one to an integer"),
        row("decr key", 2, grow | fast, edit::decr)
            .key(KeyFlags::READ_UPDATE)
            .summary("Takes one from an integer"),
        row("incrby key amount", 3, grow | fast, edit::incrby)
            .key(KeyFlags::READ_UPDATE)
            .summary("Adds to an integer"),
        row("incrbyfloat key amount", 3, grow | fast, edit::incrbyfloat)
            .key(KeyFlags::READ_UPDATE)
            .summary("Adds to a decimal number"),
        row("decrby key amount", 3, grow | fast, edit::decrby)
            .key(KeyFlags::READ_UPDATE)
            .summary("Takes from an integer"),
    ]
}

fn get(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(cx.read::<Text>(args[1])?);
    Ok(())
}

fn mget(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    // Few enough that the first is still in the cache when it is read.
    const PREFETCHED_KEYS: usize = 32;
    reply.array(args.len() - 1);
    for keys in args[1..].chunks(PREFETCHED_KEYS) {
        keys.iter().for_each(|key| cx.db().prefetch_bucket(cx.db().hash(key)));
        keys.iter().for_each(|key| cx.db().prefetch_entry(cx.db().hash(key)));
        // A key of another type reads as missing.
        keys.iter().for_each(|key| reply.bulk_or_null(cx.read::<Text>(key).ok().flatten()));
    }
    Ok(())
}

fn strlen(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(cx.read::<Text>(args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getdel(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    get(cx, args, reply)?;
    if cx.delete(args[1]) {
        cx.log_as(&[b"DEL", args[1]]);
    }
    Ok(())
}

/// Gives a key that was just looked up a new string, keeping its expiry.
pub(crate) fn replace_text(cx: &mut Context, slot: Option<Slot>, key: &[u8], text: &[u8]) {
    match slot {
        Some(slot) => {
            let meta = cx.entry(slot).meta();
            cx.db_mut().replace_packed(slot, Kind::String, text, meta)
        }
        None => {
            let (hash, meta) = (cx.db().hash(key), cx.meta_of_new_key(key, None));
            cx.db_mut().insert_packed(hash, key, Kind::String, text, meta)
        }
    };
}
