//! The commands that can need far more memory than their request takes, and how much.

use pcache_keyspace::Db;
use pcache_protocol::number::parse_i64;

use crate::Args;
use crate::strings::Text;

/// About how many bytes a request is sure to allocate. It has the right arity, but may be wrong in other ways.
pub type Estimate = fn(&Db, Args) -> usize;

pub fn estimate_for(command: &str) -> Option<Estimate> {
    Some(match command {
        "append" => |db, args| lengthened(db, args[1], string_len(db, args[1]) + args[2].len()),
        "setrange" => |db, args| lengthened(db, args[1], number(args[2]).saturating_add(args[3].len())),
        "setbit" => |db, args| lengthened(db, args[1], number(args[2]) / 8 + 1),
        "bitfield" => |db, args| lengthened(db, args[1], furthest_field_bit(args) / 8),
        "copy" => |db, args| largest(db, &args[1..2]),
        "bitop" => |db, args| largest(db, &args[3..]),
        "sunionstore" => |db, args| largest(db, &args[2..]),
        "zunionstore" => |db, args| largest(db, args[3..].get(..number(args[2])).unwrap_or_default()),
        _ => return None,
    })
}

/// An offset that is too large gets the command's own error, so it costs nothing.
const MAX_PLAUSIBLE_BYTES: usize = 512 << 20;

fn number(arg: &[u8]) -> usize {
    parse_i64(arg).and_then(|number| usize::try_from(number).ok()).unwrap_or(0)
}

fn string_len(db: &Db, key: &[u8]) -> usize {
    db.get(key).and_then(|entry| entry.view::<Text>()).map_or(0, <[u8]>::len)
}

/// A string that grows may have to be copied whole.
fn lengthened(db: &Db, key: &[u8], len: usize) -> usize {
    if len > string_len(db, key) && len <= MAX_PLAUSIBLE_BYTES { len } else { 0 }
}

fn furthest_field_bit(args: Args) -> usize {
    let writes = args[2..]
        .array_windows()
        .filter(|[verb, _, _]| verb.eq_ignore_ascii_case(b"SET") || verb.eq_ignore_ascii_case(b"INCRBY"));
    let offsets = writes.map(|[_, kind, offset]| match offset.strip_prefix(b"#") {
        Some(index) => number(index).saturating_mul(number(kind.get(1..).unwrap_or_default())),
        None => number(offset),
    });
    offsets.max().unwrap_or(0)
}

fn largest(db: &Db, keys: Args) -> usize {
    keys.iter().filter_map(|key| db.find(key)).map(|slot| db.size_bytes(slot)).max().unwrap_or(0)
}
