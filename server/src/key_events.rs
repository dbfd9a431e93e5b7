//! Tells everyone who cares what a command did to keys: watchers, blocked clients, caches and subscribers.

use pcache_commands::{Change, Event};
use pcache_config::KeyspaceEvents;

use crate::client::ClientId;
use crate::pubsub::Kind;
use crate::server::Server;

/// A database's number and a key in it.
pub type DbKey = (usize, Vec<u8>);

impl Server {
    /// Call when someone may have started or stopped caring, so that events cost nothing while nobody does.
    pub fn update_observed(&mut self) {
        self.store.effects.observed = !self.watches.is_empty()
            || !self.blocking.is_empty()
            || self.tracking.client_count() > 0
            || (!self.config.notify_keyspace_events.is_empty() && !self.pubsub.is_empty());
    }

    /// `cause` is the client whose command it was.
    #[inline]
    pub fn announce_events(&mut self, cause: Option<ClientId>) {
        if !self.store.effects.events.is_empty() {
            for event in std::mem::take(&mut self.store.effects.events) {
                self.announce(event, cause);
            }
        }
    }

    fn announce(&mut self, Event { db, key, class, name, change }: Event, cause: Option<ClientId>) {
        let wanted = self.config.notify_keyspace_events;
        if wanted.intersects(class) && wanted.contains(KeyspaceEvents::KEYSPACE) {
            self.publish(
                Kind::Channel,
                &[format!("__keyspace@{db}__:").as_bytes(), &key].concat(),
                name.as_bytes(),
            );
        }
        if wanted.intersects(class) && wanted.contains(KeyspaceEvents::KEYEVENT) {
            self.publish(Kind::Channel, format!("__keyevent@{db}__:{name}").as_bytes(), &key);
        }
        if change == Change::Modified {
            // Even a client that asked not to hear of its own writes must hear of an expiry that it ran into.
            self.invalidate(&key, cause.filter(|_| class != KeyspaceEvents::EXPIRED));
            self.break_watches(db, &key, class == KeyspaceEvents::EXPIRED);
        }
        self.blocking.note_change(db, key);
    }

    /// Ends a request, or a piece of the server's own work on the data.
    #[inline]
    pub fn settle(&mut self, cause: Option<ClientId>) {
        if self.is_interrupting {
            return;
        }
        self.store.effects.log.end_unit();
        if self.store.effects.observed {
            self.announce_events(cause);
            self.broadcast_invalidations();
            self.serve_blocked_clients();
        }
    }
}
