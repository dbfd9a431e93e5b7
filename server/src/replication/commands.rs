//! The rows of the replication commands, and the handlers that need no module of their own.

use pcache_commands::args::{integer, keyword};
use pcache_commands::table::{Categories, Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_config::Address;
use pcache_protocol::Reply;
use pcache_protocol::number::parse_i64;

use super::{Link, failover, fence, info};
use crate::client::ClientId;
use crate::dispatch::{Row, row};
use crate::server::Server;

const MAX_WORD_BYTES: usize = 255;

/// What a replica says of itself before PSYNC.
#[derive(Default)]
pub struct Announcement {
    pub(super) ip: Option<String>,
    pub(super) port: u16,
    /// The epoch whose claim it was given, and its name.
    pub(super) fenced: Option<(u64, String)>,
}

pub fn commands() -> Vec<Row> {
    let (group, admin) = (Group::SERVER, Flags::ADMIN | Flags::NOSCRIPT);
    let (changes_role, anytime) =
        (admin | Flags::NO_ASYNC_LOADING | Flags::STALE, Flags::LOADING | Flags::STALE);
    let own = vec![
        row(group, "replicaof host port | NO ONE", 3, changes_role, replicaof)
            .summary("Makes this server a replica of another, or a primary"),
        row(group, "slaveof host port | NO ONE", 3, changes_role, replicaof)
            .summary("The old name of REPLICAOF"),
        row(group, "replconf option value ...", -1, admin | anytime | Flags::ALLOW_BUSY, replconf)
            .summary("Sets up and maintains a replica's connection"),
        row(
            group,
            "psync id offset [FAILOVER]",
            -3,
            admin | Flags::NO_ASYNC_LOADING | Flags::NO_MULTI,
            psync,
        )
        .summary("Turns the connection into a replica's"),
        row(group, "role", 1, Flags::NOSCRIPT | anytime | Flags::FAST, info::role)
            .categories(Categories::ADMIN | Categories::DANGEROUS)
            .summary("Says whether this server is a primary or a replica"),
        row(
            group,
            "failover [TO host port [FORCE]] [TIMEOUT milliseconds] | ABORT",
            -1,
            admin | Flags::STALE | Flags::NO_MULTI,
            failover::command,
        )
        .summary("Changes places with a replica, losing no write"),
    ];
    [own, fence::commands()].concat()
}

/// A name or a host. It is shown in INFO, so it must not be able to end a line or a field there.
pub fn word(arg: &[u8]) -> Result<String> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=".contains(byte);
    if (1..=MAX_WORD_BYTES).contains(&arg.len()) && arg.iter().all(is_plain) {
        return Ok(String::from_utf8_lossy(arg).into_owned());
    }
    Err(Error::new("ERR A host or a name must be 1 to 255 printable characters, without spaces, ',' or '='"))
}

pub fn address(host: &[u8], port: &[u8]) -> Result<Address> {
    let port = parse_i64(port).and_then(|port| port.try_into().ok());
    Ok(Address { host: word(host)?, port: port.ok_or(Error::new("ERR Invalid master port"))? })
}

pub fn require_no_fence(server: &Server) -> Result {
    match server.replication.fencing {
        Some(_) => Err(Error::new("ERR With fence-cache set, only PCACHE.FENCE changes roles")),
        None => Ok(()),
    }
}

fn replicaof(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    require_no_fence(server)?;
    if server.replication.failover.is_some() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    }
    if server.clients[id].link == Link::ToReplica {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let is_no_one = args[1].eq_ignore_ascii_case(b"NO") && args[2].eq_ignore_ascii_case(b"ONE");
    let wanted = (!is_no_one).then(|| address(args[1], args[2])).transpose()?;
    let is_same = !is_no_one && wanted == server.config.replicaof;
    server.config.replicaof = wanted;
    // A transaction must not be split between two roles, so then the change waits for the end of the turn.
    if server.clients[id].session.transaction.is_none() {
        server.follow_replicaof();
    }
    server.refresh_gate();
    reply.status(if is_same { "OK Already connected to specified master" } else { "OK" });
    Ok(())
}

fn replconf(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let (pairs, []) = args[1..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    let offset = |arg| parse_i64(arg).and_then(|offset| u64::try_from(offset).ok());
    for [option, value] in pairs {
        let session = &mut server.clients[id].session;
        match &*keyword(option) {
            // These two have no reply.
            b"GETACK" => return Ok(()),
            b"ACK" => {
                let durable = pairs.get(1).filter(|[name, _]| name.eq_ignore_ascii_case(b"FACK"));
                let durable = durable.and_then(|[_, value]| offset(value));
                offset(value).into_iter().for_each(|applied| server.note_ack(id, applied, durable));
                return Ok(());
            }
            b"CAPA" => session.reads_eof_mark |= value.eq_ignore_ascii_case(b"eof"),
            b"RDB-ONLY" if *value == b"1" => {}
            b"LISTENING-PORT" => {
                let port = integer(value)?.try_into().map_err(|_| Error::NOT_AN_INTEGER)?;
                session.announcement.get_or_insert_default().port = port;
            }
            b"IP-ADDRESS" => session.announcement.get_or_insert_default().ip = Some(word(value)?),
            b"PCACHE-FENCE" => return state_claim(server, id, word(value)?, reply),
            _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", option, "")),
        }
    }
    reply.ok();
    Ok(())
}

fn state_claim(server: &mut Server, id: ClientId, name: String, reply: &mut Reply) -> Result {
    let claim = server.replication.fence().and_then(pcache_fence::Fence::claim);
    let claim = claim.ok_or(Error::new("FENCED this instance is not the primary of a cache"))?;
    server.clients[id].session.announcement.get_or_insert_default().fenced = Some((claim.epoch, name));
    let offset = server.replication.history.offset();
    reply.status(format!("{} {} {} {offset}", claim.cache, claim.epoch, claim.began_at));
    Ok(())
}

/// Its offset is that of the first byte wanted, counting from one.
fn psync(server: &mut Server, id: ClientId, args: Args, _: &mut Reply) -> Result {
    let offset = u64::try_from(integer(args[2])?).ok().and_then(|next| next.checked_sub(1));
    if server.clients[id].link == Link::ToReplica {
        return Ok(());
    }
    if args.get(3).is_some_and(|option| option.eq_ignore_ascii_case(b"FAILOVER")) {
        require_no_fence(server)?;
        if server.replication.is_primary {
            return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if args[1] != server.replication.history.id.as_bytes() {
            return Err(Error::new("ERR PSYNC FAILOVER replid must match my replid."));
        }
        server.config.replicaof = None;
        server.follow_replicaof();
    }
    if server.replication.failover.is_some() {
        return Err(Error::new("NOMASTERLINK Can't SYNC while failing over"));
    }
    server.attach_replica(id, args[1], offset)
}
