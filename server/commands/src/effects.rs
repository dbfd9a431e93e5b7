//! What commands did, beside their replies.

use pcache_config::KeyspaceEvents;

use crate::log::Log;

#[derive(Default)]
pub struct Effects {
    pub log: Log,
    /// How many changes have ever been made. Save points compare this.
    pub changes: u64,
    /// While false, no events are recorded: nobody watches, waits, tracks or subscribes.
    pub observed: bool,
    /// For the server to drain after each command.
    pub events: Vec<Event>,
    pub stats: Stats,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub db: usize,
    pub key: Vec<u8>,
    pub class: KeyspaceEvents,
    pub name: &'static str,
    pub change: Change,
}

/// Whether an event breaks a WATCH and invalidates client-side caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Modified,
    None,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub expired_fields: u64,
}

impl Effects {
    #[inline]
    pub fn record(
        &mut self,
        db: usize,
        key: &[u8],
        class: KeyspaceEvents,
        name: &'static str,
        change: Change,
    ) {
        if self.observed {
            self.events.push(Event { db, key: key.to_vec(), class, name, change });
        }
    }
}
