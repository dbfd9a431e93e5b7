//! A handler's access to the data. It applies expiry, access stamps and type checks, so handlers do not.

use pcache_config::{Config, KeyspaceEvents, MaxmemoryPolicy};
use pcache_keyspace::{
    AccessClock, Db, Entry, Keyspace, Kind, Limit, Limits, Meta, Slot, Tracking, Type, Value,
};
use pcache_protocol::Reply;

use crate::effects::{Change, Effects};
use crate::{Args, Error, Handler, Result};

/// The data, and the record of what was done to it.
pub struct Store {
    pub keyspace: Keyspace,
    pub effects: Effects,
    pub random: fastrand::Rng,
}

impl Store {
    pub fn new(keyspace: Keyspace, seed: u64) -> Self {
        Self { keyspace, effects: Effects::default(), random: fastrand::Rng::with_seed(seed) }
    }
}

/// What a look-up does with a key whose time has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expired {
    Delete,
    /// Treat it as missing but leave it, because writes are paused.
    Hide,
    /// Treat it as there. A replay must, since the log says when each key went.
    Keep,
}

/// Why a blocking command has no reply yet. The server runs it again when one of the keys changes, and replies
/// with a null array if the time runs out first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wait {
    pub keys: Vec<Vec<u8>>,
    /// A key that holds another type does not wake it.
    pub kind: Kind,
    /// Run it again also when a key goes or changes type, so that it can fail.
    pub wake_when_gone: bool,
    pub timeout_ms: Option<u64>,
    /// What to run instead of the original request, if that would mean something else later, as XREAD's `$` would.
    pub retry: Option<Vec<Vec<u8>>>,
}

#[inline]
pub fn access_clock(config: &Config, now_ms: i64) -> AccessClock {
    let tracking = match config.maxmemory_policy {
        MaxmemoryPolicy::AllkeysLfu | MaxmemoryPolicy::VolatileLfu => {
            Tracking::Frequency { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time }
        }
        _ => Tracking::Recency,
    };
    AccessClock::new(tracking, now_ms)
}

#[inline]
pub fn pack_limits(config: &Config) -> Limits {
    let limit = |entries, element_bytes| Limit { entries, element_bytes };
    Limits {
        hash: limit(config.hash_max_listpack_entries, config.hash_max_listpack_value),
        list: config.list_max_listpack_size,
        set: limit(config.set_max_listpack_entries, config.set_max_listpack_value),
        integer_set: config.set_max_intset_entries,
        sorted_set: limit(config.zset_max_listpack_entries, config.zset_max_listpack_value),
    }
}

pub struct Context<'a> {
    pub store: &'a mut Store,
    pub config: &'a Config,
    /// The selected database.
    pub db_number: usize,
    /// Stands still for a whole command, transaction or script.
    pub now_ms: i64,
    pub expired: Expired,
    /// False for a client that asked not to change access stamps.
    pub touches: bool,
    /// False inside a transaction, a script or a replay: answer at once.
    pub can_block: bool,
    /// Set by a blocking command in place of a reply.
    pub wait: Option<Wait>,
    logged: bool,
    /// Keys that lost their last element. Their `del` event follows the command's own.
    emptied: Vec<Vec<u8>>,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(store: &'a mut Store, config: &'a Config, db_number: usize, now_ms: i64) -> Self {
        let (expired, emptied) = (Expired::Delete, Vec::new());
        Self {
            store,
            config,
            db_number,
            now_ms,
            expired,
            touches: true,
            can_block: false,
            wait: None,
            logged: false,
            emptied,
        }
    }

    /// What was once accepted must replay, whatever the setting is now.
    pub(crate) fn max_string_bytes(&self) -> usize {
        const REPLAYED_BYTES: usize = 4 << 30;
        let setting = self.config.proto_max_bulk_len;
        if self.expired == Expired::Keep { setting.max(REPLAYED_BYTES) } else { setting }
    }

    /// Runs one command. If it changed something and did not say how to log that, the request itself is logged.
    /// On an error the reply is left as it was before.
    #[inline]
    pub fn call(&mut self, handler: Handler, args: Args, reply: &mut Reply) -> Result {
        let (changes, reply_len) = (self.store.effects.changes, reply.bytes.len());
        self.logged = false;
        let outcome = handler(self, args, reply);
        if self.store.effects.changes != changes && !self.logged {
            self.log_also(args);
        }
        outcome.inspect_err(|_| reply.bytes.truncate(reply_len))
    }

    #[inline]
    pub fn db(&self) -> &Db {
        &self.store.keyspace.dbs[self.db_number]
    }

    #[inline]
    pub fn db_mut(&mut self) -> &mut Db {
        &mut self.store.keyspace.dbs[self.db_number]
    }

    /// Does `work` with another database selected.
    pub(crate) fn in_db<R>(&mut self, number: usize, work: impl FnOnce(&mut Self) -> R) -> R {
        let selected = std::mem::replace(&mut self.db_number, number);
        let result = work(self);
        self.db_number = selected;
        result
    }

    #[inline]
    pub fn clock(&self) -> AccessClock {
        access_clock(self.config, self.now_ms)
    }

    #[inline]
    pub fn entry(&self, slot: Slot) -> Entry<'_> {
        self.db().entry(slot)
    }

    /// Whether setting this expiry means deleting now.
    pub(crate) fn has_passed(&self, expires_at: i64) -> bool {
        self.expired != Expired::Keep && expires_at <= self.now_ms
    }

    /// Whether look-ups treat this entry as missing.
    #[inline]
    pub fn is_gone(&self, entry: Entry) -> bool {
        self.expired != Expired::Keep && entry.is_expired(self.now_ms)
    }

    /// Finds a key and leaves no trace, except that what has expired is deleted.
    #[inline]
    pub fn peek(&mut self, key: &[u8]) -> Option<Slot> {
        self.peek_hashed(self.db().hash(key), key)
    }

    #[inline]
    pub fn peek_hashed(&mut self, hash: u64, key: &[u8]) -> Option<Slot> {
        let slot = self.db().find_hashed(hash, key)?;
        if self.is_gone(self.entry(slot)) {
            self.expire(slot);
            return None;
        }
        if self.has_expired_fields() { self.expire_some_fields(slot, key) } else { Some(slot) }
    }

    /// Deletes a key whose time has passed, unless writes are paused.
    pub fn expire(&mut self, slot: Slot) {
        if self.expired == Expired::Delete {
            self.store.effects.stats.expired_keys += 1;
            self.drop_key(slot, KeyspaceEvents::EXPIRED, "expired");
        }
    }

    /// Deletes a key on the server's own account, and logs that.
    pub fn drop_key(&mut self, slot: Slot, class: KeyspaceEvents, event: &'static str) {
        let Store { keyspace, effects, .. } = &mut *self.store;
        let db = &mut keyspace.dbs[self.db_number];
        let key = db.entry(slot).key();
        effects.log.append(Some(self.db_number), &[b"DEL", key]);
        effects.record(self.db_number, key, class, event, Change::Modified);
        db.remove(slot);
    }

    /// Finds a key of any type for a command that reads only facts about it: counts a hit or a miss.
    #[inline]
    pub fn inspect(&mut self, key: &[u8]) -> Option<Slot> {
        let slot = self.peek(key);
        if slot.is_some() {
            self.store.effects.stats.hits += 1;
        } else {
            self.store.effects.stats.misses += 1;
            self.notify(key, KeyspaceEvents::KEY_MISS, "keymiss");
        }
        slot
    }

    /// Marks a key as used.
    #[inline]
    pub fn touch(&mut self, slot: Slot) {
        if self.touches {
            let access = self.clock().touched(self.entry(slot).access(), &mut self.store.random);
            self.db_mut().set_access(slot, access);
        }
    }

    #[inline]
    fn check<T: Type>(&mut self, slot: Option<Slot>) -> Result<Option<Slot>> {
        let Some(slot) = slot else { return Ok(None) };
        self.touch(slot);
        if self.entry(slot).kind() == T::KIND { Ok(Some(slot)) } else { Err(Error::WRONG_TYPE) }
    }

    /// Finds a key of type `T` to read. A command with several keys finds them all, then calls [`Self::view`].
    #[inline]
    pub fn find<T: Type>(&mut self, key: &[u8]) -> Result<Option<Slot>> {
        let slot = self.inspect(key);
        self.check::<T>(slot)
    }

    /// The same for a key of any of several types.
    pub(crate) fn find_among(&mut self, key: &[u8], kinds: &[Kind]) -> Result<Option<Slot>> {
        let Some(slot) = self.inspect(key) else { return Ok(None) };
        self.touch(slot);
        if kinds.contains(&self.entry(slot).kind()) { Ok(Some(slot)) } else { Err(Error::WRONG_TYPE) }
    }

    /// [`Self::find`] for a command that is about to write it, which counts as neither hit nor miss.
    #[inline]
    pub(crate) fn find_for_write<T: Type>(&mut self, key: &[u8]) -> Result<Option<Slot>> {
        let slot = self.peek(key);
        self.check::<T>(slot)
    }

    /// `slot` must have been found as a `T`.
    #[inline]
    pub fn view<T: Type>(&self, slot: Slot) -> T::View<'_> {
        T::view(self.entry(slot).value())
    }

    #[inline]
    pub fn read<T: Type>(&mut self, key: &[u8]) -> Result<Option<T::View<'_>>> {
        Ok(self.find::<T>(key)?.map(|slot| self.view::<T>(slot)))
    }

    /// Changes a key that was found as a `T`. If that empties it, the key goes. Follow with [`Self::changed`].
    #[inline]
    pub(crate) fn update_at<T: Type, R>(
        &mut self,
        slot: Slot,
        key: &[u8],
        change: impl FnOnce(&mut T) -> R,
    ) -> R {
        let (result, slot) = self.db_mut().update(slot, change);
        if slot.is_none() && self.store.effects.observed {
            self.emptied.push(key.to_vec());
        }
        result
    }

    /// Changes a key if it is there.
    #[inline]
    pub(crate) fn update<T: Type, R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<Option<R>> {
        Ok(self.find_for_write::<T>(key)?.map(|slot| self.update_at(slot, key, change)))
    }

    /// Changes a key, starting from an empty value if it is missing. One that stays empty is not created.
    #[inline]
    pub(crate) fn upsert<T: Type, R>(&mut self, key: &[u8], change: impl FnOnce(&mut T) -> R) -> Result<R> {
        let hash = self.db().hash(key);
        let slot = self.peek_hashed(hash, key);
        if let Some(slot) = self.check::<T>(slot)? {
            return Ok(self.update_at(slot, key, change));
        }
        let mut value = T::default();
        let result = change(&mut value);
        if let Some(value) = value.into_value() {
            let meta = self.meta_of_new_key(key, None);
            self.db_mut().insert(hash, key, T::KIND, value, meta);
        }
        Ok(result)
    }

    #[inline]
    pub(crate) fn meta_of_new_key(&mut self, key: &[u8], expires_at: Option<i64>) -> Meta {
        self.notify(key, KeyspaceEvents::NEW, "new");
        Meta { expires_at, access: self.clock().fresh() }
    }

    /// Gives a key a value, whatever it held.
    pub(crate) fn put(&mut self, key: &[u8], kind: Kind, value: Value, meta: Meta) {
        let hash = self.db().hash(key);
        match self.peek_hashed(hash, key) {
            Some(slot) => self.db_mut().replace(slot, kind, value, meta),
            None => {
                self.notify(key, KeyspaceEvents::NEW, "new");
                self.db_mut().insert(hash, key, kind, value, meta)
            }
        };
    }

    /// The same for a value that comes from elsewhere. The key is announced as new even if it was there.
    pub(crate) fn recreate(&mut self, key: &[u8], kind: Kind, value: Value, meta: Meta) {
        if self.peek(key).is_some() {
            self.notify(key, KeyspaceEvents::NEW, "new");
        }
        self.put(key, kind, value, meta);
    }

    /// Stores a command's result as the STORE commands do: with no expiry, or by deleting the key if it is empty.
    /// Records the change.
    pub(crate) fn store_result<T: Type>(
        &mut self,
        key: &[u8],
        result: T,
        class: KeyspaceEvents,
        event: &'static str,
    ) {
        match result.into_value() {
            Some(value) => {
                self.put(key, T::KIND, value, Meta { expires_at: None, access: self.clock().fresh() });
                self.changed(key, class, event, 1);
            }
            None => _ = self.delete(key),
        }
    }

    /// Deletes a key as DEL does, and records the change.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let Some(slot) = self.peek(key) else { return false };
        self.db_mut().remove(slot);
        self.changed(key, KeyspaceEvents::GENERIC, "del", 1);
        true
    }

    /// Records that `count` things in a key changed. Every write must: it drives the log, save points, WATCH,
    /// blocked clients and notifications. A count of zero records nothing.
    #[inline]
    pub fn changed(&mut self, key: &[u8], class: KeyspaceEvents, event: &'static str, count: usize) {
        if count == 0 {
            return;
        }
        self.store.effects.changes += count as u64;
        self.store.effects.record(self.db_number, key, class, event, Change::Modified);
        if let Some(at) = self.emptied.iter().position(|emptied| emptied == key) {
            self.emptied.swap_remove(at);
            self.notify(key, KeyspaceEvents::GENERIC, "del");
        }
    }

    /// Publishes an event that is no change of its own.
    #[inline]
    pub fn notify(&mut self, key: &[u8], class: KeyspaceEvents, event: &'static str) {
        self.store.effects.record(self.db_number, key, class, event, Change::None);
    }

    /// Logs this in place of the request, whose effect a replay could not repeat. May be called several times.
    #[inline]
    pub(crate) fn log_as(&mut self, args: &[impl AsRef<[u8]>]) {
        self.logged = true;
        self.log_also(args);
    }

    /// Logs this before the request.
    #[inline]
    pub fn log_also(&mut self, args: &[impl AsRef<[u8]>]) {
        self.store.effects.log.append(Some(self.db_number), args);
    }
}
