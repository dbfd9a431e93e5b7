//! SET and its relatives. Whatever form an expiry takes, it is logged as an absolute time.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{Kind, Meta, Slot};
use pcache_protocol::Reply;
use pcache_protocol::number::format_int;

use super::Text;
use crate::args::{Options, integer, keyword};
use crate::keys::expiry::{TimeForm, expire_key, persist_key};
use crate::table::KeyFlags;
use crate::{Args, Context, Error, Result};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Expiry<'a> {
    #[default]
    Unstated,
    /// KEEPTTL for SET; PERSIST for GETEX.
    Timeless,
    At(TimeForm, &'a [u8]),
}

impl<'a> Expiry<'a> {
    /// Takes in one more option. Only the same one may be repeated.
    fn read(&mut self, option: &[u8], timeless_word: &[u8], options: &mut Options<'a>) -> Result {
        let new = match TimeForm::from_option(option) {
            Some(form) => Self::At(form, options.value()?),
            None if option == timeless_word => Self::Timeless,
            None => return Err(Error::SYNTAX),
        };
        match (std::mem::replace(self, new), new) {
            (Self::Unstated, _) | (Self::Timeless, Self::Timeless) => Ok(()),
            (Self::At(old, _), Self::At(new, _)) if old == new => Ok(()),
            _ => Err(Error::SYNTAX),
        }
    }

    fn resolve(self, cx: &Context, name: &[u8]) -> Result<Option<i64>> {
        let Self::At(form, amount) = self else { return Ok(None) };
        let amount = Some(integer(amount)?).filter(|&amount| amount > 0);
        amount
            .and_then(|amount| form.to_unix_ms(amount, cx.now_ms))
            .map(Some)
            .ok_or_else(|| Error::invalid_expire_time(name))
    }
}

/// Writes a string where `peek_hashed` found `slot`, and records the change.
#[inline]
fn write(
    cx: &mut Context,
    (hash, slot): (u64, Option<Slot>),
    key: &[u8],
    value: &[u8],
    expires_at: Option<i64>,
) {
    match slot {
        Some(slot) => {
            let access = cx.clock().touched(cx.entry(slot).access(), &mut cx.store.random);
            cx.db_mut().replace_packed(slot, Kind::String, value, Meta { expires_at, access })
        }
        None => {
            let meta = cx.meta_of_new_key(key, expires_at);
            cx.db_mut().insert_packed(hash, key, Kind::String, value, meta)
        }
    };
    cx.changed(key, KeyspaceEvents::STRING, "set", 1);
}

#[inline]
fn locate(cx: &mut Context, key: &[u8]) -> (u64, Option<Slot>) {
    let hash = cx.db().hash(key);
    (hash, cx.peek_hashed(hash, key))
}

#[inline]
fn overwrite(cx: &mut Context, key: &[u8], value: &[u8]) {
    let place = locate(cx, key);
    write(cx, place, key, value, None);
}

fn write_expiring(cx: &mut Context, place: (u64, Option<Slot>), key: &[u8], value: &[u8], expires_at: i64) {
    write(cx, place, key, value, Some(expires_at));
    cx.notify(key, KeyspaceEvents::GENERIC, "expire");
    cx.log_as(&[b"SET", key, value, b"PXAT", &format_int(expires_at)]);
}

pub(super) fn set(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    if let &[_, key, value] = args {
        overwrite(cx, key, value);
        reply.ok();
        return Ok(());
    }
    let (key, value) = (args[1], args[2]);
    let (mut must_exist, mut returns_old, mut expiry) = (None, false, Expiry::default());
    let mut options = Options(&args[3..]);
    while let Some(option) = options.next() {
        match &*option {
            b"NX" if must_exist != Some(true) => must_exist = Some(false),
            b"XX" if must_exist != Some(false) => must_exist = Some(true),
            b"GET" => returns_old = true,
            option => expiry.read(option, b"KEEPTTL", &mut options)?,
        }
    }
    let expires_at = expiry.resolve(cx, args[0])?;
    if returns_old {
        super::get(cx, args, reply)?;
    }
    let place = locate(cx, key);
    let allowed = must_exist.is_none_or(|must_exist| must_exist == place.1.is_some());
    match expires_at {
        _ if !allowed => {}
        Some(expires_at) => write_expiring(cx, place, key, value, expires_at),
        None if expiry == Expiry::Timeless => {
            write(cx, place, key, value, place.1.and_then(|slot| cx.entry(slot).expires_at()));
            cx.log_as(&[b"SET", key, value, b"KEEPTTL"]);
        }
        None => {
            write(cx, place, key, value, None);
            cx.log_as(&[b"SET", key, value]);
        }
    }
    match (returns_old, allowed) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    Ok(())
}

/// SET reads its key only with GET.
pub(super) fn find_keys(args: Args) -> Vec<(usize, KeyFlags)> {
    let reads = args.iter().skip(3).any(|arg| &*keyword(arg) == b"GET");
    vec![(1, if reads { KeyFlags::READ_UPDATE } else { KeyFlags::OVERWRITE })]
}

pub(super) fn setex(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    set_for(TimeForm::Seconds, cx, args, reply)
}

pub(super) fn psetex(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    set_for(TimeForm::Milliseconds, cx, args, reply)
}

fn set_for(form: TimeForm, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let expires_at = Expiry::At(form, args[2]).resolve(cx, args[0])?.expect("a time was given");
    let place = locate(cx, args[1]);
    write_expiring(cx, place, args[1], args[3], expires_at);
    reply.ok();
    Ok(())
}

pub(super) fn getset(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    super::get(cx, args, reply)?;
    overwrite(cx, args[1], args[2]);
    cx.log_as(&[b"SET", args[1], args[2]]);
    Ok(())
}

fn pairs<'a>(args: Args<'a>, name: &str) -> Result<&'a [[&'a [u8]; 2]]> {
    let (pairs, odd) = args[1..].as_chunks();
    if odd.is_empty() { Ok(pairs) } else { Err(Error::arity(name)) }
}

pub(super) fn mset(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    pairs(args, "mset")?.iter().for_each(|[key, value]| overwrite(cx, key, value));
    reply.ok();
    Ok(())
}

pub(super) fn msetnx(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let pairs = pairs(args, "msetnx")?;
    let all_missing = pairs.iter().all(|[key, _]| cx.peek(key).is_none());
    if all_missing {
        pairs.iter().for_each(|[key, value]| overwrite(cx, key, value));
    }
    reply.flag(all_missing);
    Ok(())
}

pub(super) fn getex(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let mut expiry = Expiry::default();
    let mut options = Options(&args[2..]);
    while let Some(option) = options.next() {
        expiry.read(&option, b"PERSIST", &mut options)?;
    }
    let Some(slot) = cx.find::<Text>(args[1])? else {
        reply.null();
        return Ok(());
    };
    reply.bulk(cx.view::<Text>(slot));
    match expiry.resolve(cx, args[0])? {
        Some(expires_at) => expire_key(cx, slot, args[1], expires_at),
        None if expiry == Expiry::Timeless => _ = persist_key(cx, slot, args[1]),
        None => {}
    }
    Ok(())
}
