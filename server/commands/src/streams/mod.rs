//! Stream commands.
//!
//! Whatever depends on the clock or on where nodes end is logged as its outcome: an entry with its ID, a trim as an
//! exact length, and a delivery as the XCLAIM that leaves the same pending entry.

mod add;
mod claim;
mod groups;
mod ids;
mod info;
mod member;
mod read;
#[cfg(test)]
mod tests;

use pcache_keyspace::stream::{self, StreamEntry};
use pcache_protocol::Reply;

use crate::table::{Begin, Command, Find, Flags, Group, KeyFlags, KeySpec};
use crate::{Error, Handler};

/// The data type of streams.
type Stream = Box<stream::Stream>;

fn row(usage: &'static str, arity: i32, flags: Flags, handler: Handler) -> Command<Handler> {
    Group::STREAM.command(usage, arity, flags, handler)
}

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let (read, write, fast) = (Flags::READONLY, Flags::WRITE, Flags::FAST);
    let grow = write | Flags::DENYOOM;
    let after_streams = |from| KeySpec {
        begin: Begin::Keyword { word: "STREAMS", from },
        find: Find::Range { last: -1, step: 1, limit: 2 },
        flags: KeyFlags::READ,
    };
    let xadd = "xadd key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value ...";
    let xreadgroup =
        "xreadgroup GROUP group consumer [COUNT count] [BLOCK ms] [NOACK] STREAMS key ... id ...";
    let xclaim = "xclaim key group consumer min-idle-ms id ... [IDLE ms] [TIME ms] [RETRYCOUNT count] [FORCE] \
                  [JUSTID] [LASTID id]";
    let xautoclaim = "xautoclaim key group consumer min-idle-ms start [COUNT count] [JUSTID]";
    let mut commands = vec![
        row(xadd, -5, grow | fast, add::xadd).key(KeyFlags::MODIFY).summary("Adds an entry to a stream"),
        row("xtrim key MAXLEN|MINID [=|~] threshold [LIMIT count]", -4, write, add::xtrim)
            .key(KeyFlags::TRIM)
            .summary("Removes a stream's oldest entries"),
        row("xdel key id ...", -3, write | fast, add::xdel)
            .key(KeyFlags::TRIM)
            .summary("Removes entries from a stream"),
        row("xsetid key id [ENTRIESADDED count] [MAXDELETEDID id]", -3, grow | fast, add::xsetid)
            .key(KeyFlags::MODIFY)
            .summary("Sets a stream's last ID and counters"),
        row("xlen key", 2, read | fast, read::xlen).key(KeyFlags::RO).summary("Counts a stream's entries"),
        row("xrange key start end [COUNT count]", -4, read, read::xrange)
            .key(KeyFlags::READ)
            .summary("Reads the entries between two IDs"),
        row("xrevrange key end start [COUNT count]", -4, read, read::xrevrange)
            .key(KeyFlags::READ)
            .summary("XRANGE, newest first"),
        row("xread [COUNT count] [BLOCK ms] STREAMS key ... id ...", -4, read | Flags::BLOCKING, read::xread)
            .keys(after_streams(1))
            .find_keys(read::find_keys)
            .summary("Reads the entries after an ID, or waits for some"),
        row(xreadgroup, -7, write | Flags::BLOCKING, read::xreadgroup)
            .keys(after_streams(4))
            .find_keys(read::find_keys)
            .summary("Gives a consumer new entries, or its pending ones again"),
        row("xack key group id ...", -4, write | fast, claim::xack)
            .key(KeyFlags::MODIFY)
            .summary("Marks pending entries as done"),
        row("xpending key group [[IDLE ms] start end count [consumer]]", -3, read, info::xpending)
            .key(KeyFlags::READ)
            .summary("Lists a group's pending entries"),
        row(xclaim, -6, write | fast, claim::xclaim)
            .key(KeyFlags::MODIFY)
            .summary("Moves pending entries to a consumer"),
        row(xautoclaim, -6, write | fast, claim::xautoclaim)
            .key(KeyFlags::TRIM)
            .summary("Finds idle pending entries and moves them to a consumer"),
    ];
    commands.extend(groups::commands());
    commands.extend(info::commands());
    commands
}

fn write_entry(reply: &mut Reply, entry: StreamEntry) {
    reply.array(2);
    reply.bulk(&*entry.id.text());
    reply.array(2 * entry.fields.clone().count());
    for (name, value) in entry.fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// Writes an array whose length is not known beforehand.
fn write_each<T>(reply: &mut Reply, items: impl Iterator<Item = T>, mut write: impl FnMut(&mut Reply, T)) {
    let start = reply.defer();
    let len = items.map(|item| write(reply, item)).count();
    reply.finish(start, Reply::array, len);
}

fn no_key_or_group(key: &[u8], group: &[u8], ending: &str) -> Error {
    let key = Error::quoting("NOGROUP No such key '", key, "' or consumer group ");
    [key.as_bytes(), Error::quoting("'", group, "'").as_bytes(), ending.as_bytes()].concat().into()
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let group = Error::quoting("NOGROUP No such consumer group '", group, "' for key name ");
    [group.as_bytes(), Error::quoting("'", key, "'").as_bytes()].concat().into()
}
