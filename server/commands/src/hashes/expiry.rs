//! The commands that name their fields after FIELDS: HEXPIRE's family, HGETEX, HSETEX and HGETDEL.
//! They are logged as HSET, HDEL, HPEXPIREAT and HPERSIST.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{Field, Hash};
use pcache_protocol::Reply;
use pcache_protocol::number::format_int;

use super::{read, reply_value};
use crate::args::{Options, at_least, integer};
use crate::keys::expiry::{Condition, TimeForm};
use crate::table::{Command, Flags, Group, KeyFlags};
use crate::{Args, Context, Error, Expired, Handler, Result, pack_limits};

/// Redis holds no later time, so it could not load one.
const LATEST_EXPIRY_MS: i64 = (1 << 46) - 1;
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;

pub(super) fn commands() -> Vec<Command<Handler>> {
    use TimeForm::*;
    let row = |usage, arity, flags, handler: Handler| {
        Group::HASH.command(usage, arity, flags | Flags::FAST, handler)
    };
    let (write, grow) = (Flags::WRITE, Flags::WRITE | Flags::DENYOOM);
    let set = |usage, handler| row(usage, -6, grow, handler).key(KeyFlags::MODIFY);
    let get = |usage, handler| row(usage, -5, Flags::READONLY, handler).key(KeyFlags::READ);
    vec![
        set("hexpire key seconds [NX|XX|GT|LT] FIELDS count field ...", |cx, args, reply| {
            hexpire(Seconds, cx, args, reply)
        })
        .summary("Makes fields expire after a time"),
        set("hpexpire key ms [NX|XX|GT|LT] FIELDS count field ...", |cx, args, reply| {
            hexpire(Milliseconds, cx, args, reply)
        })
        .summary("HEXPIRE in milliseconds"),
        set("hexpireat key unix-seconds [NX|XX|GT|LT] FIELDS count field ...", |cx, args, reply| {
            hexpire(UnixSeconds, cx, args, reply)
        })
        .summary("Makes fields expire at a time"),
        set("hpexpireat key unix-ms [NX|XX|GT|LT] FIELDS count field ...", |cx, args, reply| {
            hexpire(UnixMilliseconds, cx, args, reply)
        })
        .summary("HEXPIREAT in milliseconds"),
        row("hpersist key FIELDS count field ...", -5, write, hpersist)
            .key(KeyFlags::MODIFY)
            .summary("Stops fields from expiring"),
        get("httl key FIELDS count field ...", |cx, args, reply| httl(Seconds, cx, args, reply))
            .summary("Says how many seconds fields have left"),
        get("hpttl key FIELDS count field ...", |cx, args, reply| httl(Milliseconds, cx, args, reply))
            .summary("HTTL in milliseconds"),
        get("hexpiretime key FIELDS count field ...", |cx, args, reply| httl(UnixSeconds, cx, args, reply))
            .summary("Says when fields expire"),
        get("hpexpiretime key FIELDS count field ...", |cx, args, reply| {
            httl(UnixMilliseconds, cx, args, reply)
        })
        .summary("HEXPIRETIME in milliseconds"),
        row("hgetex key [EX s|PX ms|EXAT s|PXAT ms|PERSIST] FIELDS count field ...", -5, write, hgetex)
            .key(KeyFlags::READ_UPDATE)
            .summary("Reads fields and changes their expiry"),
        set("hsetex key [FNX|FXX] [EX s|PX ms|EXAT s|PXAT ms|KEEPTTL] FIELDS count field value ...", hsetex)
            .summary("Writes fields that expire"),
        row("hgetdel key FIELDS count field ...", -5, write, hgetdel)
            .key(KeyFlags::POP)
            .summary("Reads fields and removes them"),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Keep,
    Persist,
    ExpireAt(i64),
    Delete,
}

impl Action {
    fn expire_at(cx: &Context, expires_at: i64) -> Self {
        if cx.has_passed(expires_at) { Self::Delete } else { Self::ExpireAt(expires_at) }
    }
}

/// Shows `approve` each field in turn, and acts on those that are there and that it approves.
fn act(
    cx: &mut Context,
    key: &[u8],
    names: Args,
    action: Action,
    mut approve: impl FnMut(Option<Field>) -> bool,
) -> Result {
    let limits = pack_limits(cx.config);
    cx.expire_fields_named(key, names.iter().copied());
    let mut changed = Vec::new();
    cx.upsert(key, |hash: &mut Hash| {
        for &name in names {
            let field = hash.as_view().get(name);
            match (approve(field), field.map(|field| field.expires_at), action) {
                (true, Some(_), Action::Delete) => _ = hash.remove(name),
                (true, Some(_), Action::ExpireAt(at)) => hash.set_expiry(name, Some(at), &limits),
                (true, Some(Some(_)), Action::Persist) => hash.set_expiry(name, None, &limits),
                _ => continue,
            }
            changed.push(name);
        }
    })?;
    let event = match action {
        _ if changed.is_empty() => return Ok(()),
        Action::Keep => return Ok(()),
        Action::Persist => {
            cx.log_as(&[&[b"HPERSIST", key, b"FIELDS", &format_int(changed.len())], &changed[..]].concat());
            "hpersist"
        }
        Action::ExpireAt(at) => {
            log_expiry(cx, key, at, &changed);
            "hexpire"
        }
        Action::Delete => {
            cx.log_as(&[&[b"HDEL", key], &changed[..]].concat());
            "hdel"
        }
    };
    cx.changed(key, KeyspaceEvents::HASH, event, changed.len());
    Ok(())
}

pub(super) fn log_expiry(cx: &mut Context, key: &[u8], expires_at: i64, names: Args) {
    cx.log_as(
        &[&[b"HPEXPIREAT", key, &format_int(expires_at), b"FIELDS", &format_int(names.len())], names]
            .concat(),
    );
}

/// The type is checked before the arguments.
fn check_type(cx: &mut Context, key: &[u8]) -> Result {
    cx.find_for_write::<Hash>(key).map(drop)
}

fn parse_time(cx: &Context, form: TimeForm, arg: &[u8], command: &[u8]) -> Result<i64> {
    let amount = integer(arg)?;
    if amount < 0 {
        return Err(Error::new("ERR invalid expire time, must be >= 0"));
    }
    // Valkey's logs may hold later times.
    let is_allowed = |&at: &i64| at <= LATEST_EXPIRY_MS || cx.expired == Expired::Keep;
    form.to_unix_ms(amount, cx.now_ms).filter(is_allowed).ok_or_else(|| Error::invalid_expire_time(command))
}

const BAD_COUNT: Error = Error::new("ERR Number of fields must be a positive integer");

/// Reads `FIELDS count field ...`, which must end the request. There are at least two arguments.
fn parse_names(args: Args<'_>, bad_count: Error) -> Result<Args<'_>> {
    if !args[0].eq_ignore_ascii_case(b"FIELDS") {
        return Err(Error::new("ERR Mandatory argument FIELDS is missing or not at the right position"));
    }
    if at_least(args[1], 1, bad_count)? != args.len() - 2 {
        return Err(Error::new("ERR The `numfields` parameter must match the number of arguments"));
    }
    Ok(&args[2..])
}

fn hexpire(form: TimeForm, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    check_type(cx, args[1])?;
    let expires_at = parse_time(cx, form, args[2], args[0])?;
    let (condition, rest) = match Condition::parse(&args[3..4]) {
        Ok(condition) => (condition, &args[4..]),
        Err(_) => (Condition::default(), &args[3..]),
    };
    let names = parse_names(rest, Error::new("ERR Parameter `numFields` should be greater than 0"))?;
    let action = Action::expire_at(cx, expires_at);
    reply.array(names.len());
    act(cx, args[1], names, action, |field| {
        let is_allowed = field.map(|field| condition.allows(field.expires_at, expires_at));
        reply.integer(match is_allowed {
            None => NO_FIELD,
            Some(true) if action == Action::Delete => 2,
            Some(is_allowed) => is_allowed.into(),
        });
        is_allowed == Some(true)
    })
}

fn hpersist(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    check_type(cx, args[1])?;
    let names = parse_names(&args[2..], BAD_COUNT)?;
    reply.array(names.len());
    act(cx, args[1], names, Action::Persist, |field| {
        reply.integer(field.map_or(NO_FIELD, |field| field.expires_at.map_or(NO_EXPIRY, |_| 1)));
        true
    })
}

fn httl(form: TimeForm, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (origin_ms, unit_ms) = (form.origin_ms(cx.now_ms), form.unit_ms().unsigned_abs());
    let hash = read(cx, args[1])?;
    let names = parse_names(&args[2..], BAD_COUNT)?;
    reply.array(names.len());
    for name in names {
        match hash.get(name).map(|field| field.expires_at) {
            None => reply.integer(NO_FIELD),
            Some(None) => reply.integer(NO_EXPIRY),
            Some(Some(at)) => {
                reply.integer(at.saturating_sub(origin_ms).max(0).unsigned_abs().div_ceil(unit_ms))
            }
        }
    }
    Ok(())
}

fn get_and_act(cx: &mut Context, key: &[u8], names: Args, action: Action, reply: &mut Reply) -> Result {
    reply.array(names.len());
    act(cx, key, names, action, |field| {
        reply_value(field, reply);
        true
    })
}

fn hgetdel(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    check_type(cx, args[1])?;
    get_and_act(cx, args[1], parse_names(&args[2..], BAD_COUNT)?, Action::Delete, reply)
}

/// What follows the key in HGETEX and HSETEX, in any order.
#[derive(Default)]
struct Request<'a> {
    fields: Args<'a>,
    action: Option<Action>,
    /// Whether all the fields must be there, or none.
    must_exist: Option<bool>,
}

impl<'a> Request<'a> {
    fn parse(cx: &Context, args: Args<'a>, writes: bool) -> Result<Self> {
        let (mut request, mut options) = (Self::default(), Options(&args[2..]));
        let (timeless_word, timeless) =
            if writes { ("KEEPTTL", Action::Keep) } else { ("PERSIST", Action::Persist) };
        while let (Some(&word), Some(option)) = (options.0.first(), options.next()) {
            let form = TimeForm::from_option(&option);
            match &*option {
                b"FIELDS" if !request.fields.is_empty() => {
                    return Err(Error::new("ERR FIELDS keyword specified multiple times"));
                }
                b"FIELDS" => {
                    let count = at_least(options.value()?, 1, Error::new("ERR invalid number of fields"))?;
                    let fields = options.0.split_off(..count * if writes { 2 } else { 1 });
                    request.fields = fields.ok_or(Error::new("ERR wrong number of arguments"))?;
                }
                condition @ (b"FNX" | b"FXX") if writes => {
                    if request.must_exist.replace(condition == b"FXX").is_some() {
                        return Err(Error::new("ERR Only one of FXX or FNX arguments can be specified"));
                    }
                }
                option if form.is_none() && option != timeless_word.as_bytes() => {
                    return Err(Error::quoting("ERR unknown argument: ", word, ""));
                }
                _ if request.action.is_some() => {
                    let choices = format!("EX, PX, EXAT, PXAT or {timeless_word}");
                    return Err(format!("ERR Only one of {choices} arguments can be specified").into());
                }
                _ => {
                    request.action = Some(match form {
                        None => timeless,
                        Some(form) => {
                            let time = options.value().map_err(|_| Error::new("ERR missing expire time"))?;
                            Action::expire_at(cx, parse_time(cx, form, time, args[0])?)
                        }
                    });
                }
            }
        }
        if request.fields.is_empty() { Err(Error::new("ERR missing FIELDS argument")) } else { Ok(request) }
    }
}

fn hgetex(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    check_type(cx, args[1])?;
    let request = Request::parse(cx, args, false)?;
    get_and_act(cx, args[1], request.fields, request.action.unwrap_or(Action::Keep), reply)
}

fn hsetex(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, limits) = (args[1], pack_limits(cx.config));
    let Request { fields, action, must_exist } = Request::parse(cx, args, true)?;
    let names: Vec<_> = fields.iter().copied().step_by(2).collect();
    cx.expire_fields_named(key, names.iter().copied());
    let mut kept = Vec::new();
    let is_allowed = cx.upsert(key, |hash: &mut Hash| {
        if must_exist
            .is_some_and(|wanted| names.iter().any(|name| hash.as_view().get(name).is_some() != wanted))
        {
            return false;
        }
        for &[name, value] in fields.as_chunks().0 {
            let expires_at = match action {
                Some(Action::Keep) => hash.as_view().get(name).and_then(|field| field.expires_at),
                Some(Action::ExpireAt(at)) => Some(at),
                _ => None,
            };
            hash.insert(name, value, expires_at, &limits);
            kept.extend(expires_at.filter(|_| action == Some(Action::Keep)).map(|at| (name, at)));
        }
        true
    })?;
    reply.flag(is_allowed);
    if !is_allowed {
        return Ok(());
    }
    cx.changed(key, KeyspaceEvents::HASH, "hset", names.len());
    cx.log_as(&[&[b"HSET", key], fields].concat());
    kept.into_iter().for_each(|(name, at)| log_expiry(cx, key, at, &[name]));
    action.map_or(Ok(()), |action| act(cx, key, &names, action, |_| true))
}
