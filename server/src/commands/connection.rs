//! Greeting, authenticating and resetting a connection.

use pcache_commands::args::{Options, db_number};
use pcache_commands::table::{Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::number::parse_i64;
use pcache_protocol::{Protocol, Reply};

use super::client::checked_name;
use crate::client::ClientId;
use crate::dispatch::{Row, row};
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let anytime = Flags::LOADING | Flags::STALE | Flags::FAST;
    let first = anytime | Flags::NOSCRIPT | Flags::NO_AUTH | Flags::ALLOW_BUSY;
    let group = Group::CONNECTION;
    vec![
        row(group, "ping [message]", -1, Flags::FAST, ping).summary("Answers PONG, or the message"),
        row(group, "echo message", 2, anytime, echo).summary("Answers with the message"),
        row(group, "select db", 2, anytime, select).summary("Changes the database"),
        row(group, "auth [user] password", -2, first, auth).summary("Logs in"),
        row(group, "hello [2|3 [AUTH user password] [SETNAME name]]", -1, first, hello)
            .summary("Chooses the protocol and describes the server"),
        row(group, "reset", 1, first, reset).summary("Makes the connection like a new one"),
        row(group, "quit", -1, first, quit).summary("Closes the connection"),
        row(Group::SERVER, "time", 1, anytime, time).summary("Reads the server's clock"),
        row(Group::SERVER, "lolwut [VERSION number]", -1, Flags::READONLY | Flags::FAST, lolwut)
            .summary("Names the server's version"),
    ]
}

fn ping(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    match args[1..] {
        [_, _, ..] => return Err(Error::arity("ping")),
        _ if !reply.is_resp3() && !server.clients[id].subscriptions.is_empty() => {
            reply.bulk_array([b"pong", args.get(1).copied().unwrap_or_default()]);
        }
        [message] => reply.bulk(message),
        [] => reply.status("PONG"),
    }
    Ok(())
}

fn echo(_: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    reply.bulk(args[1]);
    Ok(())
}

fn select(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    server.clients[id].session.db = db_number(args[1], server.config.databases)?;
    reply.ok();
    Ok(())
}

fn auth(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    match args[1..] {
        [_] if !server.access.default_needs_password() => {
            return Err(Error::new(
                "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
            ));
        }
        [password] => server.log_in(id, b"AUTH", pcache_acl::DEFAULT_USER, password)?,
        [user, password] => server.log_in(id, b"AUTH", user, password)?,
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn hello(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let protocol = match args.get(1).map(|version| parse_i64(version)) {
        None => reply.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::new("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::new("ERR Protocol version is not an integer or out of range")),
    };
    let (mut credentials, mut name) = (None, None);
    let mut options = Options(args.get(2..).unwrap_or_default());
    while let (all @ [word, ..], Some(option)) = (options.0, options.next()) {
        match (&*option, all.len()) {
            (b"AUTH", 3..) => credentials = Some((options.value()?, options.value()?)),
            (b"SETNAME", 2..) => name = Some(checked_name(options.value()?, "Client names")?),
            _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", word, "'")),
        }
    }
    if let Some((user, password)) = credentials {
        server.log_in(id, b"HELLO", user, password)?;
    }
    if server.needs_auth(id) {
        return Err(Error::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> \
             option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        server.clients[id].session.name = name;
    }
    reply.protocol = protocol;
    reply.map(7);
    reply.field("server").bulk("redis");
    reply.field("version").bulk(crate::REDIS_VERSION);
    reply.field("proto").integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    reply.field("id").integer(server.clients[id].serial);
    reply.field("mode").bulk("standalone");
    reply.field("role").bulk(if server.replication.is_primary { "master" } else { "replica" });
    reply.field("modules").array(0);
    Ok(())
}

fn reset(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.reset_session(id);
    reply.protocol = Protocol::Resp2;
    reply.status("RESET");
    Ok(())
}

fn quit(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.close_after_reply(id);
    reply.ok();
    Ok(())
}

fn time(_: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    let time = crate::clock::unix_time();
    reply.array(2);
    reply.bulk_integer(time.as_secs());
    reply.bulk_integer(time.subsec_micros());
    Ok(())
}

fn lolwut(_: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.verbatim(
        *b"txt",
        format!("PersistentCache {}, Redis ver. {}\n", crate::VERSION, crate::REDIS_VERSION).as_bytes(),
    );
    Ok(())
}
