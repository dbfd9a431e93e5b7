//! CLIENT TRACKING and the subcommands that go with it.

use pcache_commands::args::{Options, integer, keyword};
use pcache_commands::table::{Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use super::{Tracker, redirect_number};
use crate::client::ClientId;
use crate::dispatch::{Handler, Row, row};
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let flags = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let client = |usage, arity, handler: Handler| row(Group::CONNECTION, usage, arity, flags, handler);
    vec![
        client(
            "client|tracking ON|OFF [REDIRECT id] [PREFIX prefix ...] [BCAST] [OPTIN|OPTOUT] [NOLOOP]",
            -3,
            tracking,
        )
        .summary("Turns invalidation messages on or off"),
        client("client|caching YES|NO", 3, caching)
            .summary("Says whether the next command's keys are tracked"),
        client("client|getredir", 2, getredir).summary("Says which client gets this one's invalidations"),
        client("client|trackinginfo", 2, trackinginfo).summary("Describes this client's tracking"),
    ]
}

fn parse_tracker(server: &Server, args: Args) -> Result<Tracker> {
    let (mut tracker, mut options) = (Tracker::default(), Options(args));
    while let Some(option) = options.next() {
        match &*option {
            b"REDIRECT" if tracker.redirect.is_some() => {
                return Err(Error::new("ERR A client can only redirect to a single other client"));
            }
            b"REDIRECT" => {
                let serial = integer(options.value()?)? as u64;
                server
                    .clients
                    .with_serial(serial)
                    .ok_or(Error::new("ERR The client ID you want redirect to does not exist"))?;
                tracker.redirect = Some(serial);
            }
            b"BCAST" => tracker.is_broadcast = true,
            b"OPTIN" => tracker.opts_in = true,
            b"OPTOUT" => tracker.opts_out = true,
            b"NOLOOP" => tracker.skips_own_writes = true,
            b"PREFIX" => _ = tracker.prefixes.insert(options.value()?.to_vec()),
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(tracker)
}

/// Whether `new` makes sense, also as a change to `old`.
fn check_tracker(new: &Tracker, old: Option<&Tracker>) -> Result {
    let switch = |mode| {
        format!(
            "ERR You can't switch {mode} before disabling tracking for this client, and then re-enabling it with a different mode."
        )
    };
    if !new.is_broadcast && !new.prefixes.is_empty() {
        return Err(Error::new("ERR PREFIX option requires BCAST mode to be enabled"));
    }
    if old.is_some_and(|old| old.is_broadcast != new.is_broadcast) {
        return Err(switch("BCAST mode on/off").into());
    }
    if new.is_broadcast && (new.opts_in || new.opts_out) {
        return Err(Error::new("ERR OPTIN and OPTOUT are not compatible with BCAST"));
    }
    if new.opts_in && new.opts_out {
        return Err(Error::new("ERR You can't use both OPTIN and OPTOUT"));
    }
    if old.is_some_and(|old| (old.opts_in && new.opts_out) || (old.opts_out && new.opts_in)) {
        return Err(switch("OPTIN/OPTOUT mode").into());
    }
    for prefix in &new.prefixes {
        let existing = old.iter().flat_map(|old| &old.prefixes).map(|other| (other, "an existing"));
        let provided =
            new.prefixes.iter().filter(|&other| other != prefix).map(|other| (other, "another provided"));
        if let Some((other, which)) =
            existing.chain(provided).find(|(other, _)| other.starts_with(prefix) || prefix.starts_with(other))
        {
            let (prefix, other) = (String::from_utf8_lossy(prefix), String::from_utf8_lossy(other));
            return Err(format!("ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not overlap.").into());
        }
    }
    Ok(())
}

fn tracking(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let mut tracker = parse_tracker(server, &args[3..])?;
    match &*keyword(args[2]) {
        b"ON" => {
            check_tracker(&tracker, server.clients[id].tracker.as_deref())?;
            if tracker.is_broadcast {
                server.tracking.broadcast_clients.insert(id);
                if tracker.prefixes.is_empty() {
                    tracker.prefixes.insert(Vec::new());
                }
            }
            tracker
                .prefixes
                .extend(server.clients[id].tracker.take().into_iter().flat_map(|old| old.prefixes));
            server.clients[id].tracker = Some(Box::new(tracker));
            server.tracking.clients.insert(id);
            server.update_observed();
        }
        b"OFF" => server.stop_tracking(id),
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn caching(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let tracker = server.clients[id].tracker.as_mut().ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let (word, mode, is_in_mode) = match &*keyword(args[2]) {
        b"YES" => ("YES", "OPTIN", tracker.opts_in),
        b"NO" => ("NO", "OPTOUT", tracker.opts_out),
        _ => return Err(Error::SYNTAX),
    };
    if !is_in_mode {
        return Err(format!(
            "ERR CLIENT CACHING {word} is only valid when tracking is enabled in {mode} mode."
        )
        .into());
    }
    tracker.has_chosen = true;
    reply.ok();
    Ok(())
}

fn getredir(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.integer(redirect_number(server.clients[id].tracker.as_deref()));
    Ok(())
}

fn trackinginfo(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    let (tracker, off) = (server.clients[id].tracker.as_deref(), Tracker::default());
    let shown = tracker.unwrap_or(&off);
    let flags = [
        (if tracker.is_some() { "on" } else { "off" }, true),
        ("bcast", shown.is_broadcast),
        ("optin", shown.opts_in),
        ("caching-yes", shown.opts_in && shown.has_chosen),
        ("optout", shown.opts_out),
        ("caching-no", shown.opts_out && shown.has_chosen),
        ("noloop", shown.skips_own_writes),
        ("broken_redirect", shown.is_redirect_broken),
    ];
    let flags: Vec<_> = flags.into_iter().filter(|&(_, is_set)| is_set).collect();
    reply.map(3);
    reply.field("flags").set(flags.len());
    flags.iter().for_each(|(name, _)| reply.bulk(name));
    reply.field("redirect").integer(redirect_number(tracker));
    reply.field("prefixes").bulk_array(&shown.prefixes);
    Ok(())
}
