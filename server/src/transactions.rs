//! MULTI, EXEC and WATCH.

use foldhash::HashMap;
use pcache_commands::table::{Flags, Group, KeyFlags, KeySpec};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use crate::client::ClientId;
use crate::dispatch::{Caller, Command, Row, row};
use crate::key_events::DbKey;
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let anytime = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let quick = anytime | Flags::FAST | Flags::ALLOW_BUSY;
    let group = Group::TRANSACTIONS;
    vec![
        row(group, "multi", 1, quick, multi).summary("Starts queuing commands"),
        row(group, "exec", 1, anytime | Flags::SKIP_SLOWLOG, exec).summary("Runs the queued commands as one"),
        row(group, "discard", 1, quick, discard).summary("Drops the queued commands"),
        row(group, "watch key ...", -2, quick, watch)
            .keys(KeySpec::rest(1, KeyFlags::RO))
            .summary("Makes EXEC fail if a key changes first"),
        row(group, "unwatch", 1, quick, unwatch).summary("Forgets the watched keys"),
    ]
}

#[derive(Default)]
pub struct Transaction {
    pub queued: Vec<(&'static Command, Vec<Vec<u8>>)>,
    pub size_bytes: usize,
    /// A command was refused, so EXEC will be too.
    pub has_failed: bool,
}

impl Transaction {
    /// What any of the commands does, and what all of them allow.
    pub fn flags(&self) -> Flags {
        let allowances = Flags::LOADING | Flags::STALE;
        let each = self.queued.iter().map(|(command, _)| command.spec.flags);
        each.fold(allowances, |all, flags| {
            (all & flags & allowances)
                | ((all | flags) & (Flags::WRITE | Flags::DENYOOM | Flags::MAY_REPLICATE))
        })
    }
}

/// One client's watches.
#[derive(Default)]
pub struct Watching {
    keys: Vec<DbKey>,
    pub is_broken: bool,
}

/// Who watches each key, and whether it had already expired when they began.
pub type Watches = HashMap<DbKey, Vec<(ClientId, bool)>>;

impl Server {
    pub fn queue_in_transaction(
        &mut self,
        id: ClientId,
        command: &'static Command,
        args: Args,
        reply: &mut Reply,
    ) {
        let transaction = self.clients[id].session.transaction.as_mut().expect("admission saw a transaction");
        if !transaction.has_failed {
            transaction.size_bytes += args.iter().map(|arg| arg.len() + size_of::<Vec<u8>>()).sum::<usize>();
            transaction.queued.push((command, args.iter().map(|arg| arg.to_vec()).collect()));
        }
        reply.status("QUEUED");
    }

    pub fn discard_transaction(&mut self, id: ClientId) {
        self.clients[id].session.transaction = None;
        self.unwatch_all(id);
    }

    pub fn unwatch_all(&mut self, id: ClientId) {
        for key in std::mem::take(&mut self.clients[id].watching).keys {
            let watchers = self.watches.get_mut(&key).expect("a watched key is in the table");
            watchers.retain(|&(watcher, _)| watcher != id);
            if watchers.is_empty() {
                self.watches.remove(&key);
            }
        }
        self.update_observed();
    }

    /// Deleting a key that had expired before WATCH changes nothing that the watcher saw.
    pub fn break_watches(&mut self, db: usize, key: &[u8], is_expiry: bool) {
        if self.watches.is_empty() {
            return;
        }
        for (id, had_expired) in self.watches.get_mut(&(db, key.to_vec())).into_iter().flatten() {
            self.clients[*id].watching.is_broken |= !(std::mem::take(had_expired) && is_expiry);
        }
    }

    /// The watched keys of a database, for commands that replace all of it.
    pub fn watched_keys(&self, db: usize) -> Vec<Vec<u8>> {
        self.watches.keys().filter(|key| key.0 == db).map(|key| key.1.clone()).collect()
    }

    pub fn has_expired(&self, db: usize, key: &[u8]) -> bool {
        self.store.keyspace.dbs[db].get(key).is_some_and(|entry| entry.is_expired(self.clock.now_ms))
    }

    fn is_watch_broken(&self, id: ClientId) -> bool {
        let watching = &self.clients[id].watching;
        watching.is_broken
            || watching
                .keys
                .iter()
                .any(|key| self.has_expired(key.0, &key.1) && self.watches[key].contains(&(id, false)))
    }
}

fn multi(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    let transaction = &mut server.clients[id].session.transaction;
    if transaction.is_some() {
        return Err(Error::new("ERR MULTI calls can not be nested"));
    }
    *transaction = Some(Transaction::default());
    reply.ok();
    Ok(())
}

fn exec(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    let transaction =
        server.clients[id].session.transaction.as_mut().ok_or(Error::new("ERR EXEC without MULTI"))?;
    // An empty transaction stays in its place, so that the commands can tell that they are inside one.
    let Transaction { queued, has_failed, .. } = std::mem::take(transaction);
    let is_broken = server.is_watch_broken(id);
    server.unwatch_all(id);
    if !has_failed && !is_broken {
        reply.array(queued.len());
        for (command, args) in &queued {
            let args: Vec<&[u8]> = args.iter().map(Vec::as_slice).collect();
            if !server.is_stopping && server.is_still_allowed(id, command, &args, reply) {
                server.call(id, Caller::Transaction, command, &args, reply);
            }
        }
    } else if !has_failed {
        reply.null_array();
    }
    server.clients[id].session.transaction = None;
    if has_failed {
        Err(Error::new("EXECABORT Transaction discarded because of previous errors."))
    } else {
        Ok(())
    }
}

fn discard(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.clients[id].session.transaction.as_ref().ok_or(Error::new("ERR DISCARD without MULTI"))?;
    server.discard_transaction(id);
    reply.ok();
    Ok(())
}

fn watch(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    if server.clients[id].session.transaction.is_some() {
        return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
    }
    for key in &args[1..] {
        let key = (server.clients[id].session.db, key.to_vec());
        let had_expired = server.has_expired(key.0, &key.1);
        let watchers = server.watches.entry(key.clone()).or_default();
        if watchers.iter().all(|&(watcher, _)| watcher != id) {
            watchers.push((id, had_expired));
            server.clients[id].watching.keys.push(key);
        }
    }
    server.update_observed();
    reply.ok();
    Ok(())
}

fn unwatch(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.unwatch_all(id);
    reply.ok();
    Ok(())
}
