//! The rows of the persistence commands, and the handlers that need no module of their own.

use pcache_commands::args::Options;
use pcache_commands::table::{Categories, Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_config::ShutdownFlags;
use pcache_protocol::Reply;

use super::{files, sync, wait};
use crate::client::ClientId;
use crate::dispatch::{Row, admin_row, row};
use crate::server::Server;

const ALREADY_SAVING: Error = Error::new("ERR Background save already in progress");

pub fn commands() -> Vec<Row> {
    let (group, admin) = (Group::SERVER, Flags::ADMIN | Flags::NOSCRIPT);
    let (alone, anytime) = (admin | Flags::NO_MULTI, Flags::LOADING | Flags::STALE);
    let saves = admin | Flags::NO_ASYNC_LOADING;
    vec![
        row(group, "save", 1, saves | alone, save).summary("Takes a snapshot, and serves nobody meanwhile"),
        row(group, "bgsave [SCHEDULE]", -1, saves, bgsave).summary("Takes a snapshot in the background"),
        row(group, "bgrewriteaof", 1, saves, bgrewriteaof).summary("Rewrites the AOF in the background"),
        row(group, "lastsave", 1, anytime | Flags::FAST, lastsave)
            .categories(Categories::ADMIN | Categories::DANGEROUS)
            .summary("Returns the Unix time of the last successful snapshot"),
        row(
            group,
            "shutdown [NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
            -1,
            alone | anytime | Flags::ALLOW_BUSY,
            shutdown,
        )
        .summary("Makes the data durable and stops the server"),
        row(Group::GENERIC, "wait numreplicas timeout", 3, Flags::NOSCRIPT, wait::wait)
            .categories(Categories::CONNECTION)
            .summary("Waits until replicas have the connection's writes"),
        row(Group::GENERIC, "waitaof numlocal numreplicas timeout", 4, Flags::NOSCRIPT, wait::waitaof)
            .categories(Categories::CONNECTION)
            .summary("Waits until the connection's writes are synced to the AOF"),
        row(group, "pcache.files|open RDB|AOF", 3, alone, files::open)
            .summary("Pins a consistent set of files for this connection"),
        row(group, "pcache.files|read name offset count", 5, alone, files::read)
            .summary("Returns up to 1 MiB of a pinned file"),
        row(group, "pcache.files|close", 2, alone, files::close).summary("Lets go of the pinned files"),
        row(group, "sync", 1, saves | alone, sync::command)
            .summary("Streams a fresh snapshot without using the disk"),
        admin_row("debug|reload [NOSAVE]", -2, reload).summary("Takes a snapshot and loads it again"),
        admin_row("debug|loadaof", 2, load_aof).summary("Replaces the data with what the AOF holds"),
    ]
}

fn failure(error: impl std::fmt::Display) -> Error {
    format!("ERR {error:#}").into()
}

fn save(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    if server.is_saving() {
        return Err(ALREADY_SAVING);
    }
    server.save_now().map_err(failure)?;
    reply.ok();
    Ok(())
}

fn bgsave(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let may_schedule = match args {
        [_] => false,
        [_, option] if option.eq_ignore_ascii_case(b"SCHEDULE") => true,
        _ => return Err(Error::SYNTAX),
    };
    let in_transaction = server.clients[id].session.transaction.is_some();
    if server.is_saving() {
        return Err(ALREADY_SAVING);
    } else if server.persistence.job.is_none() && !in_transaction {
        server.follow_settings();
        server.start_job(server.snapshot_kind()).map_err(failure)?;
        reply.status("Background saving started");
    } else if may_schedule || in_transaction {
        server.persistence.saves.is_scheduled = true;
        reply.status("Background saving scheduled");
    } else {
        return Err(Error::new(
            "ERR Another child process is active (AOF?): can't BGSAVE right now. \
             Use BGSAVE SCHEDULE in order to schedule a BGSAVE whenever possible.",
        ));
    }
    Ok(())
}

fn bgrewriteaof(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    if server.is_rewriting() {
        return Err(Error::new("ERR Background append only file rewriting already in progress"));
    } else if server.persistence.job.is_some() || server.clients[id].session.transaction.is_some() {
        server.persistence.rewrites.is_scheduled = true;
        reply.status("Background append only file rewriting scheduled");
    } else {
        server.follow_settings();
        server.start_job(server.rewrite_kind()).map_err(failure)?;
        reply.status("Background append only file rewriting started");
    }
    Ok(())
}

fn lastsave(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.integer(server.persistence.last_save_unix_seconds);
    Ok(())
}

fn shutdown(server: &mut Server, _: ClientId, args: Args, _: &mut Reply) -> Result {
    let mut flags = ShutdownFlags::default();
    for option in Options(&args[1..]) {
        match &*option {
            b"SAVE" if !flags.nosave => flags.save = true,
            b"NOSAVE" if !flags.save => flags.nosave = true,
            b"NOW" => flags.now = true,
            b"FORCE" => flags.force = true,
            b"ABORT" if args.len() == 2 => return Err(Error::new("ERR No shutdown in progress.")),
            _ => return Err(Error::SYNTAX),
        }
    }
    if server.is_interrupting && !server.persistence.is_loading() && !flags.nosave {
        return Err(Error::new(
            "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
        ));
    }
    notice!("Stopping on a client's request");
    // Success has no reply: the connection closes.
    if server.shut_down(flags) {
        Ok(())
    } else {
        Err(Error::new("ERR Errors trying to SHUTDOWN. Check logs."))
    }
}

fn reload(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    require_own_request(server, id)?;
    match args[2..] {
        [] => save(server, id, args, &mut Reply::default())?,
        // The data may now differ from what the AOF describes.
        [option] if option.eq_ignore_ascii_case(b"NOSAVE") => {
            server.persistence.rewrites.is_scheduled |= server.config.appendonly
        }
        _ => return Err(Error::new("ERR DEBUG RELOAD only supports the NOSAVE option.")),
    }
    server.reload_snapshot().map(|()| reply.ok()).map_err(failure)
}

fn load_aof(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    require_own_request(server, id)?;
    server.reload_aof().map(|()| reply.ok()).map_err(failure)
}

fn require_own_request(server: &Server, id: ClientId) -> Result {
    if server.persistence.is_loading() {
        return Err(super::LOADING);
    }
    if server.clients[id].session.transaction.is_some() {
        return Err(Error::new("ERR Command not allowed inside a transaction"));
    }
    Ok(())
}
