//! EVAL and SCRIPT. The scripts are a cache: they are neither saved nor logged.

use pcache_commands::args::{integer, keyword};
use pcache_commands::table::{Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use super::run::{Invocation, Kind};
use super::{MAY_WRITE, READ_ONLY, check_flush_mode, keys_and_arguments, refused, runner};
use crate::client::ClientId;
use crate::dispatch::{Handler, Row, row};
use crate::server::Server;

const BY_BODY: bool = false;
const BY_SHA: bool = true;

const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");

pub fn commands() -> Vec<Row> {
    let script = |usage, arity, flags, handler: Handler| {
        row(Group::SCRIPTING, usage, arity, flags | Flags::NOSCRIPT, handler)
    };
    let none = Flags::empty();
    vec![
        runner("eval script numkeys [key ...] [argument ...]", eval::<BY_BODY, MAY_WRITE>)
            .summary("Runs a Lua script"),
        runner("eval_ro script numkeys [key ...] [argument ...]", eval::<BY_BODY, READ_ONLY>)
            .summary("Runs a Lua script that may only read"),
        runner("evalsha sha1 numkeys [key ...] [argument ...]", eval::<BY_SHA, MAY_WRITE>)
            .summary("Runs a cached script"),
        runner("evalsha_ro sha1 numkeys [key ...] [argument ...]", eval::<BY_SHA, READ_ONLY>)
            .summary("Runs a cached script that may only read"),
        script("script|load script", 3, Flags::STALE, load).summary("Caches a script and gives its SHA-1"),
        script("script|exists sha1 ...", -3, none, exists).summary("Says which scripts are cached"),
        script("script|flush [ASYNC|SYNC]", -2, none, flush).summary("Empties the script cache"),
        script("script|kill", 2, Flags::ALLOW_BUSY, |server, _, _, reply| {
            server.kill_script(Kind::Eval, reply)
        })
        .summary("Stops a script that has not written"),
        script("script|debug NO", 3, none, debug).summary("Accepts only NO: there is no debugger"),
    ]
}

fn eval<const IS_SHA: bool, const IS_READ_ONLY: bool>(
    server: &mut Server,
    id: ClientId,
    request: Args,
    reply: &mut Reply,
) -> Result {
    if IS_SHA && request[1].len() != 40 {
        return Err(NO_SCRIPT);
    }
    let (keys, arguments) = keys_and_arguments(request, integer(request[2])?)?;
    server.scripting.limit_memory(&server.config);
    let scripts = &mut server.scripting.scripts;
    let script = match IS_SHA {
        true => scripts.get(request[1]).ok_or(NO_SCRIPT)?,
        // EVALSHA in an old AOF counts on every script before it.
        false => scripts.load(request[1], server.clients[id].connection.is_none()).map_err(refused)?,
    };
    let call = Invocation { kind: Kind::Eval, script, is_read_only: IS_READ_ONLY, request, keys, arguments };
    server.run_script(id, call, reply)
}

fn load(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    server.scripting.limit_memory(&server.config);
    reply.bulk(server.scripting.scripts.load(args[2], true).map_err(refused)?.name());
    Ok(())
}

fn exists(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|sha| reply.flag(server.scripting.scripts.get(sha).is_some()));
    Ok(())
}

fn flush(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    check_flush_mode(args, "SCRIPT FLUSH only support")?;
    server.scripting.scripts.flush();
    reply.ok();
    Ok(())
}

fn debug(_: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    match &*keyword(args[2]) {
        b"NO" => reply.ok(),
        b"YES" | b"SYNC" => return Err(Error::new("ERR This server has no Lua debugger")),
        _ => return Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
