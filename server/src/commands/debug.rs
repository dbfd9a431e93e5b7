//! DEBUG, which is off unless `enable-debug-command` allows it.

use std::time::Duration;

use pcache_commands::args::{at_least, float, integer};
use pcache_commands::{Args, Error, Result, encoding_name};
use pcache_keyspace::{Kind, Meta};
use pcache_protocol::Reply;
use pcache_protocol::number::format_int;

use crate::client::ClientId;
use crate::dispatch::{Row, admin_row};
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    vec![
        admin_row("debug|populate count [prefix] [size]", -3, populate)
            .summary("Creates numbered string keys, without logging them"),
        admin_row("debug|object key", 3, object).summary("Says how a key is stored"),
        admin_row("debug|digest", 2, digest).summary("Hashes all the data, as Redis and Valkey do"),
        admin_row("debug|digest-value [key ...]", -2, digest_values).summary("Hashes each key's value"),
        admin_row("debug|sleep seconds", 3, sleep).summary("Stops the server for a time"),
        admin_row("debug|set-active-expire 0|1", 3, set_active_expire)
            .summary("Turns the search for expired keys off or on"),
    ]
}

fn populate(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 5 || server.is_interrupting {
        return Err(Error::subcommand_syntax(args));
    }
    let count = at_least(args[2], 0, Error::NOT_POSITIVE)?;
    let prefix = args.get(3).copied().unwrap_or(b"key");
    let size = args.get(4).map_or(Ok(0), |size| at_least(size, 0, Error::NOT_POSITIVE))?;
    if size > server.config.proto_max_bulk_len {
        return Err(Error::STRING_TOO_LONG);
    }
    let mut cx = server.context(server.clients[id].session.db);
    let meta = Meta { expires_at: None, access: cx.clock().fresh() };
    for number in (0..count).map(format_int) {
        let (key, mut value) = ([prefix, b":", &number].concat(), [b"value:", &*number].concat());
        if size > 0 {
            value.resize(size, 0);
        }
        let hash = cx.db().hash(&key);
        if cx.peek_hashed(hash, &key).is_none() {
            cx.db_mut().insert_packed(hash, &key, Kind::String, &value, meta);
        }
    }
    reply.ok();
    Ok(())
}

fn object(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let cx = server.context(server.clients[id].session.db);
    let entry = cx.db().get(args[2]).ok_or(Error::NO_SUCH_KEY)?;
    let (encoding, idle_seconds) = (encoding_name(entry), cx.clock().idle_ms(entry.access()) / 1000);
    reply.status(format!(
        "Value at:{:p} refcount:1 encoding:{encoding} lru_seconds_idle:{idle_seconds}",
        entry.key().as_ptr()
    ));
    Ok(())
}

fn digest(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.status(pcache_snapshot::digest(&server.store.keyspace).to_string());
    Ok(())
}

fn digest_values(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let db = &server.store.keyspace.dbs[server.clients[id].session.db];
    reply.array(args.len() - 2);
    for key in &args[2..] {
        reply.status(db.get(key).map(pcache_snapshot::digest_value).unwrap_or_default().to_string());
    }
    Ok(())
}

fn sleep(_: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    std::thread::sleep(Duration::try_from_secs_f64(float(args[2])?).map_err(|_| Error::NOT_POSITIVE)?);
    reply.ok();
    Ok(())
}

fn set_active_expire(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    server.expires_actively = integer(args[2])? != 0;
    reply.ok();
    Ok(())
}
