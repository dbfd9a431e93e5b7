//! Setting and reading the expiry of keys.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::Slot;
use pcache_protocol::Reply;
use pcache_protocol::number::format_int;

use crate::args::{integer, keyword};
use crate::table::{Command, Flags, Group, KeyFlags};
use crate::{Args, Context, Error, Handler, Result};

pub(super) fn commands() -> Vec<Command<Handler>> {
    use TimeForm::*;
    let write = |usage, arity, handler: Handler| {
        Group::GENERIC.command(usage, arity, Flags::WRITE | Flags::FAST, handler).key(KeyFlags::MODIFY)
    };
    let read = |usage, handler: Handler| {
        Group::GENERIC.command(usage, 2, Flags::READONLY | Flags::FAST, handler).key(KeyFlags::READ)
    };
    vec![
        write("expire key seconds [NX|XX|GT|LT]", -3, |cx, args, reply| expire(Seconds, cx, args, reply))
            .summary("Makes a key expire after a time"),
        write("pexpire key ms [NX|XX|GT|LT]", -3, |cx, args, reply| expire(Milliseconds, cx, args, reply))
            .summary("EXPIRE in milliseconds"),
        write("expireat key unix-seconds [NX|XX|GT|LT]", -3, |cx, args, reply| {
            expire(UnixSeconds, cx, args, reply)
        })
        .summary("Makes a key expire at a time"),
        write("pexpireat key unix-ms [NX|XX|GT|LT]", -3, |cx, args, reply| {
            expire(UnixMilliseconds, cx, args, reply)
        })
        .summary("EXPIREAT in milliseconds"),
        write("persist key", 2, persist).summary("Stops a key from expiring"),
        read("ttl key", |cx, args, reply| ttl(Seconds, cx, args, reply))
            .summary("Says how many seconds a key has left"),
        read("pttl key", |cx, args, reply| ttl(Milliseconds, cx, args, reply)).summary("TTL in milliseconds"),
        read("expiretime key", |cx, args, reply| ttl(UnixSeconds, cx, args, reply))
            .summary("Says when a key expires"),
        read("pexpiretime key", |cx, args, reply| ttl(UnixMilliseconds, cx, args, reply))
            .summary("EXPIRETIME in milliseconds"),
    ]
}

/// The four ways in which commands state a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TimeForm {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

impl TimeForm {
    pub fn from_option(option: &[u8]) -> Option<Self> {
        match option {
            b"EX" => Some(Self::Seconds),
            b"PX" => Some(Self::Milliseconds),
            b"EXAT" => Some(Self::UnixSeconds),
            b"PXAT" => Some(Self::UnixMilliseconds),
            _ => None,
        }
    }

    pub fn unit_ms(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    /// The Unix time from which it counts.
    pub fn origin_ms(self, now_ms: i64) -> i64 {
        if matches!(self, Self::Seconds | Self::Milliseconds) { now_ms } else { 0 }
    }

    /// `None` on overflow.
    pub fn to_unix_ms(self, amount: i64, now_ms: i64) -> Option<i64> {
        amount.checked_mul(self.unit_ms())?.checked_add(self.origin_ms(now_ms))
    }
}

/// The options NX, XX, GT and LT.
#[derive(Default)]
pub(crate) struct Condition {
    if_none: bool,
    if_some: bool,
    if_later: bool,
    if_sooner: bool,
}

impl Condition {
    pub fn parse(args: Args) -> Result<Self> {
        let mut condition = Self::default();
        for arg in args {
            match &*keyword(arg) {
                b"NX" => condition.if_none = true,
                b"XX" => condition.if_some = true,
                b"GT" => condition.if_later = true,
                b"LT" => condition.if_sooner = true,
                _ => return Err(Error::quoting("ERR Unsupported option ", arg, "")),
            }
        }
        if condition.if_none && (condition.if_some || condition.if_later || condition.if_sooner) {
            return Err(Error::new("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if condition.if_later && condition.if_sooner {
            return Err(Error::new("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(condition)
    }

    /// No expiry counts as later than any.
    pub fn allows(&self, old: Option<i64>, new: i64) -> bool {
        match old {
            None => !self.if_some && !self.if_later,
            Some(old) => !self.if_none && (!self.if_later || new > old) && (!self.if_sooner || new < old),
        }
    }
}

fn expire(form: TimeForm, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let condition = Condition::parse(&args[3..])?;
    let expires_at =
        form.to_unix_ms(integer(args[2])?, cx.now_ms).ok_or_else(|| Error::invalid_expire_time(args[0]))?;
    let slot = cx.peek(args[1]).filter(|&slot| condition.allows(cx.entry(slot).expires_at(), expires_at));
    if let Some(slot) = slot {
        cx.touch(slot);
        expire_key(cx, slot, args[1], expires_at);
    }
    reply.flag(slot.is_some());
    Ok(())
}

/// Sets an expiry, or deletes the key if the time has passed, and logs which.
pub(crate) fn expire_key(cx: &mut Context, slot: Slot, key: &[u8], expires_at: i64) {
    if cx.has_passed(expires_at) {
        cx.delete(key);
        cx.log_as(&[b"DEL", key]);
    } else {
        cx.db_mut().set_expiry(slot, Some(expires_at));
        cx.changed(key, KeyspaceEvents::GENERIC, "expire", 1);
        cx.log_as(&[b"PEXPIREAT", key, &format_int(expires_at)]);
    }
}

pub(crate) fn persist_key(cx: &mut Context, slot: Slot, key: &[u8]) -> bool {
    let had_expiry = cx.entry(slot).expires_at().is_some();
    if had_expiry {
        cx.db_mut().set_expiry(slot, None);
        cx.changed(key, KeyspaceEvents::GENERIC, "persist", 1);
        cx.log_as(&[b"PERSIST", key]);
    }
    had_expiry
}

fn persist(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.flag(cx.peek(args[1]).is_some_and(|slot| persist_key(cx, slot, args[1])));
    Ok(())
}

fn ttl(form: TimeForm, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    match cx.inspect(args[1]).map(|slot| cx.entry(slot).expires_at()) {
        None => reply.integer(-2),
        Some(None) => reply.integer(-1),
        Some(Some(expires_at)) => {
            let ms = expires_at.saturating_sub(form.origin_ms(cx.now_ms)).max(0).unsigned_abs();
            let unit = form.unit_ms().unsigned_abs();
            reply.integer((ms + unit / 2) / unit);
        }
    }
    Ok(())
}
