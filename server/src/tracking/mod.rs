//! Client-side caching: tells a client when a key that it read, or one with a prefix that it named, changes.

mod commands;

use std::collections::{BTreeMap, BTreeSet};

use pcache_commands::Args;
use pcache_commands::table::Categories;

use crate::client::ClientId;
use crate::dispatch::Command;
use crate::server::Server;

pub use commands::commands;

/// One client's choices.
#[derive(Default)]
pub struct Tracker {
    /// The serial of the client that gets the messages, if that is another.
    pub redirect: Option<u64>,
    pub is_redirect_broken: bool,
    pub is_broadcast: bool,
    prefixes: BTreeSet<Vec<u8>>,
    opts_in: bool,
    opts_out: bool,
    skips_own_writes: bool,
    /// CLIENT CACHING has reversed the default for the next command.
    has_chosen: bool,
}

/// The redirect's id, 0 for none, or -1 while tracking is off.
pub fn redirect_number(tracker: Option<&Tracker>) -> i64 {
    tracker.map_or(-1, |tracker| tracker.redirect.unwrap_or(0) as i64)
}

#[derive(Default)]
pub struct Tracking {
    /// The serials of each key's readers, some of whom may have gone. Databases are not told apart.
    readers: BTreeMap<Vec<u8>, BTreeSet<u64>>,
    broadcast_clients: BTreeSet<ClientId>,
    /// Keys for the next broadcast, each with its writer if there was only one.
    changed: BTreeMap<Vec<u8>, Option<ClientId>>,
    clients: BTreeSet<ClientId>,
}

impl Tracking {
    pub fn client_count(&self) -> usize {
        self.clients.len()
    }

    pub fn key_count(&self) -> usize {
        self.readers.len()
    }
}

impl Server {
    pub fn remember_reads(&mut self, id: ClientId, command: &Command, args: Args) {
        let client = &self.clients[id];
        let Some(tracker) = client.tracker.as_ref().filter(|tracker| !tracker.is_broadcast) else { return };
        let is_wanted =
            if tracker.opts_in { tracker.has_chosen } else { !(tracker.opts_out && tracker.has_chosen) };
        if is_wanted && command.spec.categories.contains(Categories::READ) {
            for (position, _) in command.spec.keys(args) {
                self.tracking.readers.entry(args[position].to_vec()).or_default().insert(client.serial);
            }
        }
    }

    /// CLIENT CACHING holds for one command or one transaction.
    #[inline]
    pub fn end_caching_choice(&mut self, id: ClientId, command: &Command) {
        let client = &mut self.clients[id];
        if let Some(tracker) = &mut client.tracker {
            tracker.has_chosen &=
                client.session.transaction.is_some() || command.spec.name == "client|caching";
        }
    }

    pub fn invalidate(&mut self, key: &[u8], writer: Option<ClientId>) {
        if !self.tracking.broadcast_clients.is_empty() {
            let only_writer = self.tracking.changed.entry(key.to_vec()).or_insert(writer);
            *only_writer = writer.filter(|_| *only_writer == writer);
        }
        self.invalidate_for_readers(key, writer);
    }

    fn invalidate_for_readers(&mut self, key: &[u8], writer: Option<ClientId>) {
        for serial in self.tracking.readers.remove(key).into_iter().flatten() {
            let Some(id) = self.clients.with_serial(serial) else { continue };
            let cares =
                |tracker: &Tracker| !(tracker.is_broadcast || tracker.skips_own_writes && writer == Some(id));
            if self.clients[id].tracker.as_deref().is_some_and(cares) {
                self.send_invalidation(id, Some(&[key]));
            }
        }
    }

    pub fn broadcast_invalidations(&mut self) {
        if self.tracking.changed.is_empty() {
            return;
        }
        let changed = std::mem::take(&mut self.tracking.changed);
        for id in self.tracking.broadcast_clients.clone() {
            let tracker = self.clients[id].tracker.as_ref().expect("it tracks");
            let keys: Vec<&[u8]> = changed
                .iter()
                .filter(|&(_, &writer)| !(tracker.skips_own_writes && writer == Some(id)))
                .map(|(key, _)| key.as_slice())
                .filter(|key| tracker.prefixes.iter().any(|prefix| key.starts_with(prefix)))
                .collect();
            if !keys.is_empty() {
                self.send_invalidation(id, Some(&keys));
            }
        }
    }

    /// For commands that replace a whole database.
    pub fn invalidate_everything(&mut self) {
        self.tracking.readers.clear();
        for id in self.tracking.clients.clone() {
            self.send_invalidation(id, None);
        }
    }

    /// Forgets keys beyond the limit, and tells their readers to do the same.
    pub fn limit_tracking_table(&mut self) {
        const KEYS_PER_TICK: usize = 10_000;
        let limit =
            Some(self.config.tracking_table_max_keys).filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        let excess = self.tracking.readers.len().saturating_sub(limit).min(KEYS_PER_TICK);
        for key in self.tracking.readers.keys().take(excess).cloned().collect::<Vec<_>>() {
            self.invalidate_for_readers(&key, None);
        }
    }

    /// No keys means all of them.
    fn send_invalidation(&mut self, id: ClientId, keys: Option<&[&[u8]]>) {
        let redirect = self.clients[id].tracker.as_ref().and_then(|tracker| tracker.redirect);
        let Some(target) = redirect.map_or(Some(id), |serial| self.clients.with_serial(serial)) else {
            self.clients[id].tracker.as_mut().expect("it has a redirect").is_redirect_broken = true;
            return self.push_to(id, |reply| {
                if reply.is_resp3() {
                    reply.push(2);
                    reply.field("tracking-redir-broken").integer(redirect.unwrap_or_default());
                }
            });
        };
        let is_subscriber = redirect.is_some() && !self.clients[target].subscriptions.is_empty();
        self.push_to(target, |reply| {
            let heading: &[&str] = match reply.is_resp3() {
                true => &["invalidate"],
                false if is_subscriber => &["message", "__redis__:invalidate"],
                // RESP2 has no way to say it on a connection that runs commands.
                false => return,
            };
            reply.push(heading.len() + 1);
            heading.iter().for_each(|word| reply.bulk(word));
            match keys {
                Some(keys) => reply.bulk_array(keys),
                None => reply.null(),
            }
        });
    }

    pub fn stop_tracking(&mut self, id: ClientId) {
        if self.clients[id].tracker.take().is_some() {
            self.tracking.clients.remove(&id);
            self.tracking.broadcast_clients.remove(&id);
            if self.tracking.clients.is_empty() {
                self.tracking.readers.clear();
            }
            self.update_observed();
        }
    }
}
