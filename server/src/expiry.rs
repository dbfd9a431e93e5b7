//! Finds and deletes expired keys that nobody asks for.

use std::time::Instant;

use crate::server::Server;

impl Server {
    /// Works until `deadline`. True if it stopped while there was still plenty to find.
    pub fn expire_keys(&mut self, deadline: Instant) -> bool {
        if !self.expires_actively || !self.may_write_unasked() {
            return false;
        }
        // A busy database must not starve the later ones.
        let databases = self.store.keyspace.dbs.len();
        let first = self.store.random.usize(..databases);
        let (mut examined, mut expired) = (0, 0);
        for db in (first..databases).chain(0..first) {
            while let Some(sweep) = self.store.keyspace.dbs[db].sweep(self.clock.now_ms) {
                examined += sweep.examined;
                expired += sweep.expired.len();
                for slot in sweep.expired {
                    self.context(db).expire(slot);
                    // Each deletion stands alone in the log, rather than all in one transaction.
                    self.store.effects.log.end_unit();
                }
                self.settle(None);
                if Instant::now() >= deadline {
                    // Below one in a hundred, the memory is not worth the search before the next tick.
                    return expired * 100 >= examined;
                }
            }
            while let Some(key) = self.store.keyspace.dbs[db].key_with_expired_part(self.clock.now_ms) {
                let key = key.to_vec();
                self.context(db).expire_parts(&key);
                self.settle(None);
                if Instant::now() >= deadline {
                    return true;
                }
            }
        }
        false
    }
}
