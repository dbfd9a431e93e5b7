//! Settling pending entries, and moving them between consumers.

use pcache_keyspace::stream::StreamId;
use pcache_protocol::Reply;
use pcache_protocol::number::parse_i64;

use super::member::Member;
use super::{Stream, ids, write_entry};
use crate::args::Options;
use crate::{Args, Context, Error, Result};

/// XAUTOCLAIM looks at this many pending entries for each that it may claim.
const LOOKS_PER_CLAIM: usize = 10;

pub(super) fn xack(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, group, mut settled) = (args[1], args[2], 0);
    if let Some(slot) = cx.find::<Stream>(key)?
        && cx.view::<Stream>(slot).groups.contains_key(group)
    {
        let ids = args[3..].iter().map(|arg| ids::exact(arg)).collect::<Result<Vec<_>>>()?;
        settled = cx.update_at(slot, key, |stream: &mut Stream| {
            let group = stream.groups.get_mut(group).expect("the group was found");
            ids.into_iter().filter(|&id| group.acknowledge(id)).count()
        });
    }
    cx.store.effects.changes += settled as u64;
    reply.integer(settled);
    Ok(())
}

#[derive(Default)]
struct Terms {
    min_idle_ms: i64,
    delivered_at_ms: i64,
    deliveries: Option<u64>,
    forces: bool,
    just_ids: bool,
}

#[derive(PartialEq, Eq)]
enum Outcome {
    Claimed,
    Left,
    Deleted,
}

/// Writes the entry to the reply if it is claimed.
fn claim(cx: &mut Context, member: &Member, id: StreamId, terms: &Terms, reply: &mut Reply) -> Outcome {
    let (stream, group) = member.view(cx);
    let Some(entry) = stream.get(id) else {
        member.forget(cx, id);
        return Outcome::Deleted;
    };
    let is_idle =
        |since_ms| terms.min_idle_ms <= 0 || cx.now_ms.saturating_sub(since_ms) >= terms.min_idle_ms;
    let deliveries = match group.pending().get(&id) {
        Some(pending) if is_idle(pending.delivered_at_ms) => pending.deliveries,
        None if terms.forces => 1,
        _ => return Outcome::Left,
    };
    if terms.just_ids {
        reply.bulk(&*id.text());
    } else {
        write_entry(reply, entry);
    }
    let deliveries = terms.deliveries.unwrap_or(deliveries.saturating_add(u64::from(!terms.just_ids)));
    member.assign(cx, &[id], terms.delivered_at_ms, deliveries);
    member.mark_active(cx);
    Outcome::Claimed
}

fn number(arg: &[u8], what: &str, command: &str) -> Result<i64> {
    parse_i64(arg).ok_or_else(|| format!("ERR Invalid {what} argument for {command}").into())
}

pub(super) fn xclaim(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let member = Member::find(cx, [args[1], args[2], args[3]], "")?;
    let mut terms = Terms { min_idle_ms: number(args[4], "min-idle-time", "XCLAIM")?, ..Terms::default() };
    let ids: Vec<StreamId> = args[5..].iter().map_while(|arg| ids::exact(arg).ok()).collect();
    let (mut at_ms, mut last_id) = (cx.now_ms, StreamId::MIN);
    let mut options = Options(&args[5 + ids.len()..]);
    while let (Some(&spelled), Some(option)) = (options.0.first(), options.next()) {
        let has_value = !options.0.is_empty();
        let mut value = |what| number(options.value()?, what, "XCLAIM");
        match &*option {
            b"FORCE" => terms.forces = true,
            b"JUSTID" => terms.just_ids = true,
            b"IDLE" if has_value => at_ms = cx.now_ms.saturating_sub(value("IDLE option")?),
            b"TIME" if has_value => at_ms = value("TIME option")?,
            b"RETRYCOUNT" if has_value => terms.deliveries = value("RETRYCOUNT option")?.try_into().ok(),
            b"LASTID" if has_value => last_id = ids::exact(options.value()?)?,
            _ => return Err(Error::quoting("ERR Unrecognized XCLAIM option '", spelled, "'")),
        }
    }
    terms.delivered_at_ms = if (0..cx.now_ms).contains(&at_ms) { at_ms } else { cx.now_ms };

    member.check_in(cx);
    let (_, group) = member.view(cx);
    if last_id > group.last_delivered_id {
        member.advance(cx, last_id, group.entries_read);
    }
    let start = reply.defer();
    let claimed = ids.iter().filter(|&&id| claim(cx, &member, id, &terms, reply) == Outcome::Claimed).count();
    reply.finish(start, Reply::array, claimed);
    Ok(())
}

pub(super) fn xautoclaim(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let min_idle_ms = number(args[4], "min-idle-time", "XAUTOCLAIM")?;
    let mut terms = Terms { min_idle_ms, delivered_at_ms: cx.now_ms, ..Terms::default() };
    let (from, mut count, mut options) = (ids::start(args[5])?, 100, Options(&args[6..]));
    while let Some(option) = options.next() {
        match &*option {
            b"JUSTID" => terms.just_ids = true,
            b"COUNT" => {
                let asked = parse_i64(options.value()?).filter(|count| (1..=i64::MAX / 16).contains(count));
                count = asked.ok_or(Error::new("ERR COUNT must be > 0"))? as usize;
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let member = Member::find(cx, [args[1], args[2], args[3]], "")?;
    member.check_in(cx);

    let pending_from = |cx: &Context, id| member.view(cx).1.pending().range(id..).next().map(|(&id, _)| id);
    let (mut next, mut looks) = (pending_from(cx, from), count * LOOKS_PER_CLAIM);
    let (mut entries, mut claimed, mut deleted) = (Reply::new(reply.protocol), 0, Vec::new());
    while let Some(id) = next.filter(|_| looks > 0 && claimed + deleted.len() < count) {
        match claim(cx, &member, id, &terms, &mut entries) {
            Outcome::Claimed => claimed += 1,
            Outcome::Deleted => deleted.push(id),
            Outcome::Left => {}
        }
        looks -= 1;
        next = id.successor().and_then(|id| pending_from(cx, id));
    }
    reply.array(3);
    reply.bulk(&*next.unwrap_or_default().text());
    reply.array(claimed);
    reply.bytes.append(&mut entries.bytes);
    reply.array(deleted.len());
    deleted.iter().for_each(|id| reply.bulk(&*id.text()));
    Ok(())
}
