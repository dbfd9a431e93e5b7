//! DUMP and RESTORE: one value in the RDB format.

use pcache_config::KeyspaceEvents;
use pcache_formats::rdb::{self, Cause};
use pcache_keyspace::Meta;
use pcache_protocol::Reply;
use pcache_protocol::number::format_int;

use crate::args::{Options, integer};
use crate::table::{Categories, Command, Flags, Group, KeyFlags};
use crate::{Args, Context, Error, Handler, Result, pack_limits};

pub(super) fn commands() -> Vec<Command<Handler>> {
    let row = |usage, arity, flags, handler: Handler| Group::GENERIC.command(usage, arity, flags, handler);
    let restoring = |usage| {
        row(usage, -4, Flags::WRITE | Flags::DENYOOM, restore)
            .key(KeyFlags::OVERWRITE)
            .categories(Categories::KEYSPACE | Categories::DANGEROUS)
    };
    vec![
        row("dump key", 2, Flags::READONLY, dump)
            .key(KeyFlags::READ)
            .summary("Serialises a value for RESTORE"),
        restoring("restore key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds | FREQ count]")
            .summary("Creates a key from what DUMP gave, here or on Redis or Valkey"),
        restoring("restore-asking key ttl payload [option ...]")
            .summary("The same as RESTORE; MIGRATE on a cluster node sends it"),
    ]
}

fn dump(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let Some(slot) = cx.inspect(args[1]) else {
        reply.null();
        return Ok(());
    };
    cx.touch(slot);
    let payload = pcache_snapshot::dump(cx.entry(slot), cx.config.rdbcompression);
    reply.bulk(payload.map_err(|error| format!("ERR {error}"))?);
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replaces: bool,
    ttl_is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl RestoreOptions {
    fn parse(args: Args) -> Result<Self> {
        const BAD_IDLE_TIME: Error = Error::new("ERR Invalid IDLETIME value, must be >= 0");
        const BAD_FREQUENCY: Error = Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255");
        let (mut parsed, mut options) = (Self::default(), Options(args));
        while let Some(option) = options.next() {
            match &*option {
                b"REPLACE" => parsed.replaces = true,
                b"ABSTTL" => parsed.ttl_is_absolute = true,
                b"IDLETIME" if parsed.frequency.is_none() => {
                    parsed.idle_seconds = Some(integer(options.value()?)?.try_into().or(Err(BAD_IDLE_TIME))?);
                }
                b"FREQ" if parsed.idle_seconds.is_none() => {
                    parsed.frequency = Some(integer(options.value()?)?.try_into().or(Err(BAD_FREQUENCY))?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }
}

fn restore(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, payload, options) = (args[1], args[3], RestoreOptions::parse(&args[4..])?);
    if !options.replaces && cx.peek(key).is_some() {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let expires_at = match integer(args[2])? {
        ..0 => return Err(Error::new("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        at_ms if options.ttl_is_absolute => Some(at_ms),
        ttl_ms => Some(ttl_ms.checked_add(cx.now_ms).ok_or_else(|| Error::invalid_expire_time(args[0]))?),
    };
    let (kind, value) = pcache_snapshot::restore(payload, pack_limits(cx.config)).map_err(refusal)?;
    reply.ok();
    if expires_at.is_some_and(|at_ms| cx.has_passed(at_ms)) {
        if cx.delete(key) {
            cx.log_as(&[b"DEL", key]);
        }
        return Ok(());
    }
    let access = cx.clock().restored(options.idle_seconds, options.frequency);
    cx.recreate(key, kind, value, Meta { expires_at, access });
    cx.changed(key, KeyspaceEvents::GENERIC, "restore", 1);

    // Redis 7.0 would skip a newer payload in silence when it replays our log.
    let rewritten = (cx.db().get(key))
        .filter(|_| cx.store.effects.log.enabled && !rdb::is_portable_payload(payload))
        .and_then(|entry| pcache_snapshot::dump(entry, cx.config.rdbcompression).ok());
    let (at_ms, payload) = (format_int(expires_at.unwrap_or(0)), rewritten.as_deref().unwrap_or(payload));
    let absolute = (expires_at.is_some() && !options.ttl_is_absolute).then_some(&b"ABSTTL"[..]);
    cx.log_as(&[&[&b"RESTORE"[..], key, &at_ms, payload], &args[4..], absolute.as_slice()].concat());
    Ok(())
}

fn refusal(error: rdb::Error) -> Error {
    match error.cause {
        Cause::NotRdb | Cause::Version(_) | Cause::Checksum { .. } => {
            Error::new("ERR DUMP payload version or checksum are wrong")
        }
        Cause::Refused(reason) => format!("ERR Bad data format: {reason}").into(),
        _ => Error::new("ERR Bad data format"),
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::Session;

    /// The string "value" as Redis 7.0 dumps it, and as Valkey 9 does.
    const REDIS: &str = r#""\x00\x05value\n\x00\x81\xf6\xc18\xc1\xaa\x9bn""#;
    const VALKEY: &str = r#""\x00\x05valueP\x00N\xdc\b\xa9_\xf8\xfc\x9a""#;

    #[test]
    fn a_string_is_dumped_exactly_as_redis_does() {
        let mut session = Session::new();
        session.check("dump key => nil \n set key value => +OK");
        let reply = session.run("dump key");
        session.run(&format!("set expected {REDIS}"));
        assert_eq!(reply, session.run("get expected"));
    }

    #[test]
    fn mistakes_are_refused_in_the_order_that_redis_checks_them() {
        Session::new().check(&format!(
            "restore key 0 {REDIS} => +OK
             restore key x y IDLETIME => -ERR syntax error
             restore key x y IDLETIME 1 FREQ 1 => -ERR syntax error
             restore key x y IDLETIME -1 => -ERR Invalid IDLETIME value, must be >= 0
             restore key x y FREQ 256 => -ERR Invalid FREQ value, must be >= 0 and <= 255
             restore key x y => -BUSYKEY Target key name already exists.
             restore key x y REPLACE => -ERR value is not an integer or out of range
             restore key -1 y REPLACE => -ERR Invalid TTL value, must be >= 0
             restore key 9223372036854775807 y REPLACE => -ERR invalid expire time in 'restore' command
             restore key 0 y REPLACE => -ERR DUMP payload version or checksum are wrong
             get key => \"value\""
        ));
    }

    #[test]
    fn expiry_and_idle_time_are_applied() {
        Session::new().check(&format!(
            "restore a 500 {REDIS} IDLETIME 70 => +OK
             object idletime a => :70
             pttl a => :500
             restore-asking b 1000200 {REDIS} ABSTTL => +OK
             pttl b => :200"
        ));
    }

    #[test]
    fn the_log_gets_an_absolute_time_and_a_payload_that_redis_reads() {
        let logged = |command: String| {
            let mut session = Session::new();
            session.run(&command);
            session.logged()
        };
        let expected = logged(format!("restore key 1000500 {REDIS} ABSTTL"));
        assert!(expected[1].starts_with("RESTORE key 1000500 "), "{expected:?}");
        assert_eq!(logged(format!("restore key 500 {VALKEY}")), expected);
    }

    #[test]
    fn a_time_in_the_past_only_deletes() {
        let mut session = Session::new();
        session.check(&format!(
            "set key old => +OK \n restore key 1 {REDIS} ABSTTL REPLACE => +OK \n exists key => :0"
        ));
        assert_eq!(session.logged().last().unwrap(), "DEL key");
    }
}
