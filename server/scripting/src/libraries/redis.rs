//! The `redis` table: a script's way to the server.

use pcache_protocol::Protocol;
use pcache_protocol::number::format_f64;
use smallvec::SmallVec;

use crate::cache::sha1_hex;
use crate::convert;
use crate::lua::{Error, Result, Slot, Stack, Value};
use crate::sandbox::{no_such_global, poll_host};

const REPL_AOF: u8 = 1;
const REPL_ALL: u8 = 3;
/// A command can take far longer than the instructions that call it, which are all that the hook counts.
const CALLS_BETWEEN_POLLS: u8 = 16;
const MAX_KEPT_REPLY_BYTES: usize = 64 << 10;

pub(super) fn fill(stack: &mut Stack, table: Slot) -> Result {
    stack.set_natives(
        table,
        &[
            ("call", |stack| call(stack, "call")),
            ("pcall", pcall),
            ("acl_check_cmd", acl_check_cmd),
            ("error_reply", error_reply),
            ("status_reply", status_reply),
            ("log", log),
            ("setresp", setresp),
            ("set_repl", set_repl),
            ("sha1hex", sha1hex),
            ("replicate_commands", |stack| stack.push_boolean(true).and(Ok(1))),
            // What Redis does for these outside its debugger.
            ("breakpoint", |stack| stack.push_boolean(false).and(Ok(1))),
            ("debug", |_| Ok(0)),
        ],
    )?;
    for (name, value) in [
        ("LOG_DEBUG", 0),
        ("LOG_VERBOSE", 1),
        ("LOG_NOTICE", 2),
        ("LOG_WARNING", 3),
        ("REPL_NONE", 0),
        ("REPL_AOF", REPL_AOF.into()),
        ("REPL_SLAVE", 2),
        ("REPL_REPLICA", 2),
        ("REPL_ALL", REPL_ALL.into()),
        ("REDIS_VERSION_NUM", 0x07_02_04),
    ] {
        stack.push_number(value.into())?;
        stack.set_field(table, name)?;
    }
    stack.set_text(table, "REDIS_VERSION", "7.2.4")
}

/// Raises `{err = "ERR reason"}`.
pub(crate) fn refuse<T>(stack: &mut Stack, reason: &str) -> Result<T> {
    stack.push_tagged("err", format!("ERR {reason}"))?;
    Err(Error::OnStack)
}

/// The command in a call's arguments. `name` is the function that was called.
fn command<'a>(stack: &mut Stack<'a>, name: &str) -> Result<SmallVec<[&'a [u8]; 8]>> {
    if stack.state().loading.get() {
        return Err(no_such_global(name.as_bytes()));
    }
    if stack.arg_count() == 0 {
        return refuse(stack, "Please specify at least one argument for this redis lib call");
    }
    let mut args = SmallVec::new();
    for slot in 1..=stack.arg_count() {
        if let Value::Number(number) = stack.arg(slot) {
            // Lua's own conversion keeps only 14 digits.
            stack.push_string(&*format_f64(number))?;
            stack.replace_arg(slot);
        }
        match stack.arg(slot) {
            Value::String(text) => args.push(text),
            _ => return refuse(stack, "Lua redis lib command arguments must be strings or integers"),
        }
    }
    Ok(args)
}

fn call(stack: &mut Stack, name: &str) -> Result<i32> {
    let args = command(stack, name)?;
    let state = stack.state();
    state.calls_since_poll.set((state.calls_since_poll.get() + 1) % CALLS_BETWEEN_POLLS);
    if state.calls_since_poll.get() == 0 || stack.was_stopped() {
        poll_host(stack)?;
    }
    let choices = state.choices.get();
    let mut reply = state.command_reply.borrow_mut();
    reply.protocol = choices.protocol;
    stack.host().call(&args, !choices.unlogged, &mut reply);

    let pushed = convert::push_reply(stack, &mut &reply.bytes[..]);
    let failed = reply.bytes[0] == b'-';
    reply.bytes.clear();
    reply.bytes.shrink_to(MAX_KEPT_REPLY_BYTES);
    pushed.and(if failed { Err(Error::OnStack) } else { Ok(1) })
}

fn pcall(stack: &mut Stack) -> Result<i32> {
    match call(stack, "pcall") {
        Err(Error::OnStack) if !stack.was_stopped() => Ok(1),
        other => other,
    }
}

fn acl_check_cmd(stack: &mut Stack) -> Result<i32> {
    let args = command(stack, "acl_check_cmd")?;
    match stack.host().may_call(&args) {
        Ok(allowed) => stack.push_boolean(allowed).and(Ok(1)),
        Err(error) => stack.push_tagged("err", error).and(Err(Error::OnStack)),
    }
}

fn tagged_reply(stack: &mut Stack, tag: &str, text: fn(&[u8]) -> Vec<u8>) -> Result<i32> {
    match (stack.arg_count(), stack.arg(1)) {
        (1, Value::String(given)) => stack.push_tagged(tag, text(given))?,
        _ => stack.push_tagged("err", "ERR wrong number or type of arguments")?,
    };
    Ok(1)
}

fn status_reply(stack: &mut Stack) -> Result<i32> {
    tagged_reply(stack, "ok", <[u8]>::to_vec)
}

fn error_reply(stack: &mut Stack) -> Result<i32> {
    tagged_reply(stack, "err", |given| {
        let text = given.strip_prefix(b"-").unwrap_or(given);
        let end = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |at| at + 1);
        // The first word is the code, if there is more than one.
        let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
        [code, &text[..end]].concat()
    })
}

fn log(stack: &mut Stack) -> Result<i32> {
    let level = match stack.number_arg(1) {
        _ if stack.arg_count() < 2 => refuse(stack, "redis.log() requires two arguments or more.")?,
        None => refuse(stack, "First argument must be a number (log level).")?,
        Some(level @ 0.0..4.0) => level as u8,
        Some(_) => refuse(stack, "Invalid debug level.")?,
    };
    let parts: Vec<_> = (2..=stack.arg_count()).filter_map(|slot| stack.text_arg(slot)).collect();
    stack.afford(parts.iter().map(|part| part.len()).sum())?;
    stack.host().log(level, &parts.join(&b' '));
    Ok(0)
}

fn setresp(stack: &mut Stack) -> Result<i32> {
    let protocol = match stack.number_arg(1) {
        _ if stack.arg_count() != 1 => refuse(stack, "redis.setresp() requires one argument.")?,
        Some(2.0) => Protocol::Resp2,
        Some(3.0) => Protocol::Resp3,
        _ => refuse(stack, "RESP version must be 2 or 3.")?,
    };
    stack.state().choose(|choices| choices.protocol = protocol);
    Ok(0)
}

fn set_repl(stack: &mut Stack) -> Result<i32> {
    let targets = match stack.number_arg(1).and_then(|number| u8::try_from(number as i64).ok()) {
        _ if stack.arg_count() != 1 => refuse(stack, "redis.set_repl() requires two arguments.")?,
        Some(targets @ ..=REPL_ALL) => targets,
        _ => refuse(stack, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")?,
    };
    stack.state().choose(|choices| choices.unlogged = targets & REPL_AOF == 0);
    Ok(0)
}

fn sha1hex(stack: &mut Stack) -> Result<i32> {
    if stack.arg_count() != 1 {
        return refuse(stack, "wrong number of arguments");
    }
    let digest = sha1_hex(stack.text_arg(1).unwrap_or_default());
    stack.return_string(digest)
}
