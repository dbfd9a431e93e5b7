//! A consumer at work: the changes that XREADGROUP, XCLAIM and XAUTOCLAIM make to a group, and how each is logged.

use pcache_keyspace::Slot;
use pcache_keyspace::stream::{self, Group, IdText, StreamId};
use pcache_protocol::number::format_int;

use super::{Stream, groups, no_key_or_group};
use crate::{Context, Result};

/// Keeps a logged command far below any limit on a request.
const IDS_PER_COMMAND: usize = 1000;

/// A consumer of a group that exists.
pub struct Member<'a> {
    slot: Slot,
    pub key: &'a [u8],
    group: &'a [u8],
    pub name: &'a [u8],
}

impl<'a> Member<'a> {
    /// `ending` follows the error for a missing key or group.
    pub fn find(cx: &mut Context, [key, group, name]: [&'a [u8]; 3], ending: &str) -> Result<Self> {
        let slot = cx.find::<Stream>(key)?.filter(|&slot| cx.view::<Stream>(slot).groups.contains_key(group));
        Ok(Self { slot: slot.ok_or_else(|| no_key_or_group(key, group, ending))?, key, group, name })
    }

    pub fn view<'c>(&self, cx: &'c Context) -> (&'c stream::Stream, &'c Group) {
        let stream = cx.view::<Stream>(self.slot);
        (stream, &stream.groups[self.group])
    }

    fn change<R>(&self, cx: &mut Context, change: impl FnOnce(&mut Group) -> R) -> R {
        cx.update_at(self.slot, self.key, |stream: &mut Stream| {
            change(stream.groups.get_mut(self.group).expect("the group was found"))
        })
    }

    /// Notes that the consumer asked, and creates it if it is new. Comes before any delivery.
    pub fn check_in(&self, cx: &mut Context) {
        let now_ms = cx.now_ms;
        let is_new = self.change(cx, |group| match group.consumer_mut(self.name) {
            Some(consumer) => {
                consumer.seen_at_ms = now_ms;
                false
            }
            None => group.add_consumer(self.name, now_ms, None),
        });
        if is_new {
            groups::changed(cx, self.key, "xgroup-createconsumer");
            cx.log_as(&[b"XGROUP", &b"CREATECONSUMER"[..], self.key, self.group, self.name]);
        }
    }

    pub fn mark_active(&self, cx: &mut Context) {
        let now_ms = cx.now_ms;
        self.change(cx, |group| {
            group.consumer_mut(self.name).expect("the consumer checked in").active_at_ms = Some(now_ms);
        });
    }

    /// Makes entries, which must be in the stream, pending for this consumer.
    pub fn assign(&self, cx: &mut Context, ids: &[StreamId], at_ms: i64, deliveries: u64) {
        // RETRYCOUNT can say no more.
        let deliveries = deliveries.min(i64::MAX as u64);
        self.change(cx, |group| {
            ids.iter().for_each(|&id| _ = group.assign(id, self.name, at_ms, deliveries))
        });
        cx.store.effects.changes += ids.len() as u64;
        if !cx.store.effects.log.enabled {
            return;
        }
        let (at_ms, deliveries) = (format_int(at_ms), format_int(deliveries));
        for ids in ids.chunks(IDS_PER_COMMAND) {
            let ids: Vec<IdText> = ids.iter().map(|id| id.text()).collect();
            let mut command = vec![b"XCLAIM", self.key, self.group, self.name, b"0"];
            command.extend(ids.iter().map(|id| &**id));
            command.extend([b"TIME", &*at_ms, b"RETRYCOUNT", &deliveries, b"FORCE", b"JUSTID"]);
            cx.log_as(&command);
        }
    }

    /// Drops what is pending for an entry that has been deleted.
    pub fn forget(&self, cx: &mut Context, id: StreamId) {
        if self.change(cx, |group| group.acknowledge(id)) {
            cx.store.effects.changes += 1;
            cx.log_as(&[b"XACK", self.key, self.group, &id.text()]);
        }
    }

    /// Moves the group's place in the stream.
    pub fn advance(&self, cx: &mut Context, id: StreamId, entries_read: Option<u64>) {
        self.change(cx, |group| (group.last_delivered_id, group.entries_read) = (id, entries_read));
        cx.store.effects.changes += 1;
        let entries_read = entries_read.map_or(format_int(-1), format_int);
        cx.log_as(&[
            b"XGROUP",
            &b"SETID"[..],
            self.key,
            self.group,
            &id.text(),
            b"ENTRIESREAD",
            &entries_read,
        ]);
    }
}
