//! Reads a stream: its nodes, its counters and its consumer groups.
//!
//! A node is a listpack that opens with counts and the field names of its first entry. Entries store
//! their ids as differences from the node's, and leave out their names if they are the same.

use super::Visitor;
use super::input::Input;
use crate::rdb::codes::stream_flag;
use crate::rdb::codes::value_type::{STREAM_2, STREAM_3, STREAM_4, STREAM_5};
use crate::rdb::error::{Result, ensure};
use crate::rdb::listpack::{Listpack, Packed};
use crate::rdb::{Cause, Consumer, Group, PendingEntry, StreamEntry, StreamId, StreamState};

/// The live entries read so far.
#[derive(Default)]
struct Seen {
    count: u64,
    last_id: Option<StreamId>,
}

pub(super) fn read(
    input: &mut Input<'_>,
    type_code: u8,
    name: &mut Vec<u8>,
    visitor: &mut impl Visitor,
) -> Result<()> {
    let mut seen = Seen::default();
    for _ in 0..input.length()? {
        let base = input.string()?.try_into().map_err(|_| Cause::Malformed("a stream node has no id"))?;
        node(Listpack::new(input.string()?)?, StreamId::from_bytes(base), &mut seen, visitor)?;
    }

    // Early versions of Redis miscounted the length, so the entries themselves are believed.
    let _length = input.length()?;
    let mut state = StreamState { last_id: id(input)?, entries_added: seen.count, ..Default::default() };
    ensure(seen.last_id <= Some(state.last_id), "a stream has an entry after its last id")?;
    if type_code >= STREAM_2 {
        let _first_id = id(input)?;
        state.max_deleted_id = id(input)?;
        state.entries_added = input.length()?;
    }
    visitor.stream_state(state)?;

    for _ in 0..input.length()? {
        group(input, type_code, name, visitor)?;
    }
    if type_code >= STREAM_4 {
        visitor.stream_producers(skip_producers(input)?)?;
    }
    Ok(())
}

fn id(input: &mut Input<'_>) -> Result<StreamId> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

fn raw_id(input: &mut Input<'_>) -> Result<StreamId> {
    input.array().map(StreamId::from_bytes)
}

#[inline(always)]
fn count(items: &mut Listpack<'_>) -> Result<u64> {
    u64::try_from(items.integer()?).map_err(|_| Cause::Malformed("a stream node has a negative count"))
}

fn node(mut items: Listpack<'_>, base: StreamId, seen: &mut Seen, visitor: &mut impl Visitor) -> Result<()> {
    let (mut shared_names, mut own_names, mut values) = (Vec::new(), Vec::new(), Vec::new());
    let items = &mut items;
    let (live, deleted) = (count(items)?, count(items)?);
    // Lending `items` to an iterator would keep it out of registers for the whole node.
    for _ in 0..count(items)? {
        shared_names.push(items.item()?);
    }
    ensure(items.integer()? == 0, "a stream node's header does not end")?;

    let mut were_names_shared = false;
    for _ in 0..live + deleted {
        let flags = items.integer()?;
        let are_names_shared = flags & stream_flag::SAME_FIELDS != 0;
        let id = StreamId {
            ms: base.ms.wrapping_add_signed(items.integer()?),
            seq: base.seq.wrapping_add_signed(items.integer()?),
        };
        values.clear();
        let (names, item_count) = if are_names_shared {
            for _ in &shared_names {
                values.push(items.item()?);
            }
            (&shared_names, 3 + values.len())
        } else {
            own_names.clear();
            for _ in 0..count(items)? {
                own_names.push(items.item()?);
                values.push(items.item()?);
            }
            (&own_names, 4 + 2 * values.len())
        };
        ensure(count(items)? == item_count as u64, "a stream entry is not the size it says")?;
        if flags & stream_flag::DELETED == 0 {
            ensure(seen.last_id.replace(id) < Some(id), "a stream's entries are not in order")?;
            ensure(!values.is_empty(), "a stream entry has no fields")?;
            seen.count += 1;
            let repeats_names =
                std::mem::replace(&mut were_names_shared, are_names_shared) && are_names_shared;
            visitor.stream_entry(StreamEntry { id, repeats_names, names, values: &values })?;
        }
    }
    ensure(items.next()?.is_none(), "a stream node has more entries than it says")
}

fn group(input: &mut Input<'_>, type_code: u8, name: &mut Vec<u8>, visitor: &mut impl Visitor) -> Result<()> {
    input.string_into(name)?;
    let last_delivered_id = id(input)?;
    let entries_read = if type_code >= STREAM_2 { Some(input.length()?) } else { None };
    visitor.stream_group(Group {
        name,
        last_delivered_id,
        entries_read: entries_read.filter(|&n| n != u64::MAX),
    })?;

    let pending = input.length()?;
    let mut previous = None;
    for _ in 0..pending {
        let id = raw_id(input)?;
        ensure(previous.replace(id) < Some(id), "a group's pending entries are not in order")?;
        visitor.stream_pending(PendingEntry {
            id,
            delivered_at_ms: input.time_ms()?,
            deliveries: input.length()?,
        })?;
    }

    let mut accounted_for = 0;
    for _ in 0..input.length()? {
        input.string_into(name)?;
        let seen_at_ms = input.time_ms()?;
        let active_at_ms = if type_code >= STREAM_3 { input.time_ms()? } else { seen_at_ms };
        visitor.stream_consumer(Consumer { name, seen_at_ms, active_at_ms })?;
        for _ in 0..input.length()? {
            visitor.stream_owned(raw_id(input)?)?;
            accounted_for += 1;
        }
    }
    if type_code >= STREAM_5 {
        for _ in 0..input.length()? {
            visitor.stream_released(raw_id(input)?)?;
            accounted_for += 1;
        }
    }
    ensure(accounted_for == pending, "a group and its consumers disagree on the pending entries")
}

/// Steps over the state of idempotent producers, and returns how many there are.
fn skip_producers(input: &mut Input<'_>) -> Result<u64> {
    let (_duration, _max_entries, producers) = (input.length()?, input.length()?, input.length()?);
    for _ in 0..producers {
        input.skip_string()?;
        for _ in 0..input.length()? {
            input.skip_string()?;
            id(input)?;
        }
    }
    let (_added, _duplicates) = (input.length()?, input.length()?);
    Ok(producers)
}
