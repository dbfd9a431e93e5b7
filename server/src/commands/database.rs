//! Commands that replace whole databases.

use pcache_commands::args::keyword;
use pcache_commands::table::{Categories, Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;
use pcache_protocol::number::parse_i64;

use crate::client::ClientId;
use crate::dispatch::{Handler, Row, row};
use crate::persistence::FlushReply;
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let whole = |usage, arity, flags, handler: Handler| {
        row(Group::SERVER, usage, arity, flags, handler)
            .categories(Categories::KEYSPACE | Categories::DANGEROUS)
    };
    vec![
        whole("flushdb [ASYNC|SYNC]", -1, Flags::WRITE, flushdb)
            .summary("Deletes every key of the selected database"),
        whole("flushall [ASYNC|SYNC]", -1, Flags::WRITE, flushall).summary("Deletes every key"),
        whole("swapdb db db", 3, Flags::WRITE | Flags::FAST, swapdb).summary("Exchanges two databases"),
    ]
}

impl Server {
    /// Tells those who watch or wait that `db` is about to get the contents of `source`, or none.
    fn announce_replacement(&mut self, db: usize, source: Option<usize>) {
        for key in self.watched_keys(db) {
            if [Some(db), source]
                .into_iter()
                .flatten()
                .any(|db| self.store.keyspace.dbs[db].find(&key).is_some())
            {
                self.break_watches(db, &key, source.is_none() && self.has_expired(db, &key));
            }
        }
        self.blocking.note_all_changed(db);
    }

    /// Empties databases and frees their memory in the background. It is not logged.
    pub fn empty_databases(&mut self, numbers: std::ops::Range<usize>) {
        for number in numbers {
            self.announce_replacement(number, None);
            let db = &mut self.store.keyspace.dbs[number];
            if !db.is_empty() {
                self.store.effects.changes += db.len() as u64;
                self.memory.freer.free(std::mem::take(db));
            }
        }
        self.invalidate_everything();
    }
}

fn flush(server: &mut Server, id: ClientId, args: Args, numbers: std::ops::Range<usize>) -> Result {
    let waits = match args[1..] {
        [] => true,
        [mode] if matches!(&*keyword(mode), b"SYNC" | b"ASYNC") => &*keyword(mode) == b"SYNC",
        _ => return Err(Error::SYNTAX),
    };
    server.empty_databases(numbers);
    server.store.effects.log.append(Some(server.clients[id].session.db), args);
    if waits {
        server.memory.freer.wait();
    }
    Ok(())
}

fn flushdb(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let db = server.clients[id].session.db;
    flush(server, id, args, db..db + 1)?;
    reply.ok();
    Ok(())
}

fn flushall(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    flush(server, id, args, 0..server.config.databases)?;
    if server.save_after_flush(id) == FlushReply::Caller {
        reply.ok();
    }
    Ok(())
}

fn swapdb(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let number = |arg, which| {
        parse_i64(arg)
            .and_then(|number| i32::try_from(number).ok())
            .ok_or_else(|| format!("ERR invalid {which} DB index"))
    };
    let [first, second] =
        [number(args[1], "first")?, number(args[2], "second")?].map(|number| number as usize);
    if first.max(second) >= server.config.databases {
        return Err(Error::DB_OUT_OF_RANGE);
    }
    if first != second {
        server.announce_replacement(first, Some(second));
        server.announce_replacement(second, Some(first));
        server.store.keyspace.dbs.swap(first, second);
        server.invalidate_everything();
    }
    server.store.effects.changes += 1;
    server.store.effects.log.append(Some(server.clients[id].session.db), args);
    reply.ok();
    Ok(())
}
