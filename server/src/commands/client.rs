//! CLIENT, apart from its tracking subcommands.

use std::time::Duration;

use pcache_commands::args::{Options, at_least, integer, keyword, timeout_from_ms};
use pcache_commands::table::{Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;
use pcache_protocol::number::parse_i64;

use crate::client::{Client, ClientId, Replies};
use crate::dispatch::{Handler, Pause, Row, row};
use crate::replication::Link;
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let flags = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let own = |usage, arity, handler: Handler| row(Group::CONNECTION, usage, arity, flags, handler);
    let admin =
        |usage, arity, handler: Handler| row(Group::CONNECTION, usage, arity, flags | Flags::ADMIN, handler);
    vec![
        own("client|id", 2, client_id).summary("Gives this connection's number"),
        own("client|info", 2, info).summary("Describes this connection"),
        own("client|getname", 2, getname).summary("Gives this connection's name"),
        own("client|setname name", 3, setname).summary("Names this connection"),
        own("client|setinfo LIB-NAME|LIB-VER value", 4, setinfo)
            .summary("Says which library this connection uses"),
        own("client|reply ON|OFF|SKIP", 3, set_replies).summary("Turns replies off or on"),
        own("client|no-touch ON|OFF", 3, no_touch)
            .summary("Keeps this connection's reads from counting as uses"),
        admin("client|no-evict ON|OFF", 3, no_evict)
            .summary("Exempts this connection from maxmemory-clients"),
        admin("client|list [TYPE type | ID id ...]", -2, list).summary("Describes connections"),
        admin("client|kill address | filter value ...", -3, kill)
            .summary("Closes connections by ID, TYPE, USER, ADDR, LADDR or MAXAGE"),
        admin("client|unblock id [TIMEOUT|ERROR]", -3, unblock)
            .summary("Ends another connection's blocking command"),
        admin("client|pause ms [WRITE|ALL]", -3, pause).summary("Holds back commands for a time"),
        admin("client|unpause", 2, unpause).summary("Ends a pause"),
    ]
}

/// Text that goes into CLIENT LIST must not be able to forge its fields.
pub fn checked_name(name: &[u8], what: &str) -> Result<Vec<u8>> {
    if name.iter().all(u8::is_ascii_graphic) {
        return Ok(name.to_vec());
    }
    Err(format!("ERR {what} cannot contain spaces, newlines or special characters.").into())
}

fn describe_all(server: &Server, ids: impl IntoIterator<Item = ClientId>, reply: &mut Reply) -> Result {
    let lines: String = ids.into_iter().map(|id| server.describe_client(id) + "\n").collect();
    reply.verbatim(*b"txt", lines.as_bytes());
    Ok(())
}

fn client_id(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.integer(server.clients[id].serial);
    Ok(())
}

fn info(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    describe_all(server, [id], reply)
}

fn getname(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(Some(&server.clients[id].session.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    server.clients[id].session.name = checked_name(args[2], "Client names")?;
    reply.ok();
    Ok(())
}

fn setinfo(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let field = match &*keyword(args[2]) {
        b"LIB-NAME" => &mut server.clients[id].library_name,
        b"LIB-VER" => &mut server.clients[id].library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", args[2], "'")),
    };
    *field = checked_name(args[3], &String::from_utf8_lossy(args[2]))?;
    reply.ok();
    Ok(())
}

fn set_replies(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let replies = &mut server.clients[id].session.replies;
    *replies = match &*keyword(args[2]) {
        b"ON" => Replies::On,
        b"SKIP" if *replies != Replies::Off => Replies::SkipNext,
        b"OFF" | b"SKIP" => Replies::Off,
        _ => return Err(Error::SYNTAX),
    };
    reply.ok();
    Ok(())
}

fn switch(flag: &mut bool, arg: &[u8], reply: &mut Reply) -> Result {
    *flag = match &*keyword(arg) {
        b"ON" => true,
        b"OFF" => false,
        _ => return Err(Error::SYNTAX),
    };
    reply.ok();
    Ok(())
}

fn no_touch(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    switch(&mut server.clients[id].session.no_touch, args[2], reply)
}

fn no_evict(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    switch(&mut server.clients[id].session.no_evict, args[2], reply)
}

fn type_filter(name: &[u8]) -> Result<fn(&Client) -> bool> {
    Ok(match &*keyword(name) {
        b"NORMAL" => |client| client.subscriptions.is_empty() && client.link == Link::None,
        b"PUBSUB" => |client| !client.subscriptions.is_empty(),
        b"MASTER" => |client| client.link == Link::ToPrimary,
        b"REPLICA" | b"SLAVE" => |client| client.link == Link::ToReplica,
        _ => return Err(Error::quoting("ERR Unknown client type '", name, "'")),
    })
}

fn list(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let of_type = |has_type: fn(&Client) -> bool| {
        server.clients.iter().filter(move |(_, client)| has_type(client)).map(|(id, _)| id)
    };
    match args[2..] {
        [] => describe_all(server, of_type(|_| true), reply),
        [option, name] if &*keyword(option) == b"TYPE" => {
            describe_all(server, of_type(type_filter(name)?), reply)
        }
        [option, _, ..] if &*keyword(option) == b"ID" => {
            let serials: Option<Vec<i64>> = args[3..].iter().map(|serial| parse_i64(serial)).collect();
            let serials = serials.ok_or(Error::new("ERR Invalid client ID"))?;
            describe_all(
                server,
                serials.into_iter().filter_map(|serial| server.clients.with_serial(serial as u64)),
                reply,
            )
        }
        _ => Err(Error::SYNTAX),
    }
}

/// The clients that pass every filter.
fn select_clients(server: &Server, id: ClientId, filters: Args) -> Result<Vec<ClientId>> {
    let mut chosen: Vec<_> = server.clients.iter().collect();
    let (mut options, mut skips_self) = (Options(filters), true);
    while let Some(option) = options.next() {
        let value = options.value()?;
        let mut keep = |passes: &dyn Fn(&Client) -> bool| chosen.retain(|(_, client)| passes(client));
        match (&*option, &*keyword(value)) {
            (b"ID", _) => {
                let serial = at_least(value, 1, Error::new("ERR client-id should be greater than 0"))?;
                keep(&|client| client.serial == serial as u64);
            }
            (b"MAXAGE", _) => {
                let seconds = at_least(value, 1, Error::new("ERR maxage should be greater than 0"))?;
                keep(&|client| (server.clock.now - client.connected_at).as_secs() >= seconds as u64);
            }
            (b"TYPE", _) => keep(&type_filter(value)?),
            (b"ADDR", _) => keep(&|client| client.peer().as_bytes() == value),
            (b"LADDR", _) => keep(&|client| {
                client.connection.as_ref().is_some_and(|connection| connection.local.as_bytes() == value)
            }),
            (b"USER", _) => {
                let unknown = || Error::quoting("ERR No such user '", value, "'");
                let account = server.access.users.get(value).ok_or_else(unknown)?;
                keep(&|client| client.session.account.as_ref() == Some(account));
            }
            (b"SKIPME", answer @ (b"YES" | b"NO")) => skips_self = answer == b"YES",
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(chosen.into_iter().map(|(other, _)| other).filter(|&other| !(skips_self && other == id)).collect())
}

fn kill(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let victims = match args[2..] {
        [address] => select_clients(server, id, &[b"ADDR", address, b"SKIPME", b"NO"])?,
        _ => select_clients(server, id, &args[2..])?,
    };
    match args.len() {
        3 if victims.is_empty() => return Err(Error::new("ERR No such client")),
        3 => reply.ok(),
        _ => reply.integer(victims.len()),
    }
    for victim in victims {
        server.close_because_of(victim, id);
    }
    Ok(())
}

fn unblock(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let answer: fn(&mut Reply) = match (args.get(3).map(|reason| keyword(reason)).as_deref(), args.len()) {
        (_, 5..) => return Err(Error::subcommand_syntax(args)),
        (None | Some(b"TIMEOUT"), _) => Reply::null_array,
        (Some(b"ERROR"), _) => |reply| reply.error("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
        _ => return Err(Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let target = server.clients.with_serial(integer(args[2])? as u64);
    reply.flag(target.is_some_and(|target| server.unblock(target, answer)));
    Ok(())
}

fn pause(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let includes_reads = match (args.get(3).map(|mode| keyword(mode)).as_deref(), args.len()) {
        (_, 5..) => return Err(Error::subcommand_syntax(args)),
        (None | Some(b"ALL"), _) => true,
        (Some(b"WRITE"), _) => false,
        _ => return Err(Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL")),
    };
    let until =
        server.clock.now + Duration::from_millis(timeout_from_ms(args[2], server.clock.now_ms)?.unwrap_or(0));
    // A second pause never weakens the first.
    let pause = server.pause.get_or_insert(Pause { until, includes_reads });
    *pause = Pause { until: until.max(pause.until), includes_reads: includes_reads || pause.includes_reads };
    reply.ok();
    Ok(())
}

fn unpause(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.pause = None;
    server.clients.resume_postponed();
    reply.ok();
    Ok(())
}
