//! What a stream remembers of entries that are gone, and what follows from it for a group's progress.

use super::{Group, Stream, StreamId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// New entries come after this. No entry is beyond it.
    pub last_id: StreamId,
    /// The highest ID that XDEL has removed. Trimming does not move it.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

impl Stream {
    /// Whether an entry at or after `id` may have been deleted from between those that remain.
    fn has_gap_from(&self, id: StreamId) -> bool {
        self.first_id().is_some_and(|first| self.history.max_deleted_id >= first.max(id))
    }

    /// How many entries were ever added up to `id`, where the counters are enough to tell.
    fn added_up_to(&self, id: StreamId) -> Option<u64> {
        let History { last_id, entries_added, .. } = self.history;
        if entries_added == 0 || id == last_id {
            return Some(entries_added);
        }
        let Some(first) = self.first_id() else { return (id < last_id).then_some(entries_added) };
        let before_first = entries_added.saturating_sub(self.len as u64);
        (id <= first && !self.has_gap_from(first)).then_some(before_first + u64::from(id == first))
    }

    /// A group's `entries_read` once it has been given the entry `id`.
    pub fn entries_read_after(&self, entries_read: Option<u64>, id: StreamId) -> Option<u64> {
        match entries_read {
            Some(count) if !self.has_gap_from(id) => Some((count + 1).min(i64::MAX as u64)),
            _ => self.added_up_to(id),
        }
    }

    /// How many entries a group has yet to be given. Negative if a client set its counter too high.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let added = self.history.entries_added;
        let counted = group.entries_read.filter(|_| added > 0 && !self.has_gap_from(group.last_delivered_id));
        let read = counted.or_else(|| self.added_up_to(group.last_delivered_id))?;
        Some(added.wrapping_sub(read) as i64)
    }
}
