//! Client-side caching: tells a client when a key that it read, or one with a prefix that it named, changes.

use std::collections::{BTreeMap, BTreeSet};

use pcache_commands::args::{Options, integer, keyword};
use pcache_commands::table::{Categories, Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use crate::client::ClientId;
use crate::dispatch::{Command, Handler, Row, row};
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

/// One client's choices.
#[derive(Default)]
pub struct Tracker {
    /// The serial of the client that gets the messages, if that is another.
    pub redirect: Option<u64>,
    pub is_redirect_broken: bool,
    pub is_broadcast: bool,
    prefixes: BTreeSet<Vec<u8>>,
    opts_in: bool,
    opts_out: bool,
    skips_own_writes: bool,
    /// CLIENT CACHING has reversed the default for the next command.
    has_chosen: bool,
}

#[derive(Default)]
pub struct Tracking {
    /// The serials of each key's readers, some of whom may have gone. Databases are not told apart.
    readers: BTreeMap<Vec<u8>, BTreeSet<u64>>,
    broadcast_clients: BTreeSet<ClientId>,
    /// Keys for the next broadcast, each with its writer if there was only one.
    changed: BTreeMap<Vec<u8>, Option<ClientId>>,
    clients: BTreeSet<ClientId>,
}

impl Tracking {
    pub fn client_count(&self) -> usize {
        self.clients.len()
    }

    pub fn key_count(&self) -> usize {
        self.readers.len()
    }
}

impl Server {
    pub fn remember_reads(&mut self, id: ClientId, command: &Command, args: Args) {
        let client = &self.clients[id];
        let Some(tracker) = client.tracker.as_ref().filter(|tracker| !tracker.is_broadcast) else { return };
        let is_wanted =
            if tracker.opts_in { tracker.has_chosen } else { !(tracker.opts_out && tracker.has_chosen) };
        if is_wanted && command.spec.categories.contains(Categories::READ) {
            for (position, _) in command.spec.keys(args) {
                self.tracking.readers.entry(args[position].to_vec()).or_default().insert(client.serial);
            }
        }
    }

    /// CLIENT CACHING holds for one command or one transaction.
    #[inline]
    pub fn end_caching_choice(&mut self, id: ClientId, command: &Command) {
        let client = &mut self.clients[id];
        if let Some(tracker) = &mut client.tracker {
            tracker.has_chosen &=
                client.session.transaction.is_some() || command.spec.name == "client|caching";
        }
    }

    pub fn invalidate(&mut self, key: &[u8], writer: Option<ClientId>) {
        if !self.tracking.broadcast_clients.is_empty() {
            let only_writer = self.tracking.changed.entry(key.to_vec()).or_insert(writer);
            *only_writer = writer.filter(|_| *only_writer == writer);
        }
        for serial in self.tracking.readers.remove(key).into_iter().flatten() {
            let Some(id) = self.clients.with_serial(serial) else { continue };
            let cares =
                |tracker: &Tracker| !(tracker.is_broadcast || tracker.skips_own_writes && writer == Some(id));
            if self.clients[id].tracker.as_deref().is_some_and(cares) {
                self.send_invalidation(id, Some(&[key]));
            }
        }
    }

    pub fn broadcast_invalidations(&mut self) {
        if self.tracking.changed.is_empty() {
            return;
        }
        let changed = std::mem::take(&mut self.tracking.changed);
        for id in self.tracking.broadcast_clients.clone() {
            let tracker = self.clients[id].tracker.as_ref().expect("it tracks");
            let keys: Vec<&[u8]> = changed
                .iter()
                .filter(|&(_, &writer)| !(tracker.skips_own_writes && writer == Some(id)))
                .map(|(key, _)| key.as_slice())
                .filter(|key| tracker.prefixes.iter().any(|prefix| key.starts_with(prefix)))
                .collect();
            if !keys.is_empty() {
                self.send_invalidation(id, Some(&keys));
            }
        }
    }

    /// For commands that replace a whole database.
    pub fn invalidate_everything(&mut self) {
        self.tracking.readers.clear();
        for id in self.tracking.clients.clone() {
            self.send_invalidation(id, None);
        }
    }

    /// Forgets keys beyond the limit, and tells their readers to do the same.
    pub fn limit_tracking_table(&mut self) {
        const KEYS_PER_TICK: usize = 10_000;
        let limit =
            Some(self.config.tracking_table_max_keys).filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        let excess = self.tracking.readers.len().saturating_sub(limit).min(KEYS_PER_TICK);
        for key in self.tracking.readers.keys().take(excess).cloned().collect::<Vec<_>>() {
            let broadcast_clients = std::mem::take(&mut self.tracking.broadcast_clients);
            self.invalidate(&key, None);
            self.tracking.broadcast_clients = broadcast_clients;
        }
    }

    /// No keys means all of them.
    fn send_invalidation(&mut self, id: ClientId, keys: Option<&[&[u8]]>) {
        let redirect = self.clients[id].tracker.as_ref().and_then(|tracker| tracker.redirect);
        let Some(target) = redirect.map_or(Some(id), |serial| self.clients.with_serial(serial)) else {
            self.clients[id].tracker.as_mut().expect("it has a redirect").is_redirect_broken = true;
            return self.push_to(id, |reply| {
                if reply.is_resp3() {
                    reply.push(2);
                    reply.field("tracking-redir-broken").integer(redirect.unwrap_or_default());
                }
            });
        };
        let is_subscriber = redirect.is_some() && !self.clients[target].subscriptions.is_empty();
        self.push_to(target, |reply| {
            let heading: &[&str] = match reply.is_resp3() {
                true => &["invalidate"],
                false if is_subscriber => &["message", "__redis__:invalidate"],
                // RESP2 has no way to say it on a connection that runs commands.
                false => return,
            };
            reply.push(heading.len() + 1);
            heading.iter().for_each(|word| reply.bulk(word));
            match keys {
                Some(keys) => reply.bulk_array(keys),
                None => reply.null(),
            }
        });
    }

    pub fn stop_tracking(&mut self, id: ClientId) {
        if self.clients[id].tracker.take().is_some() {
            self.tracking.clients.remove(&id);
            self.tracking.broadcast_clients.remove(&id);
            if self.tracking.clients.is_empty() {
                self.tracking.readers.clear();
            }
            self.update_observed();
        }
    }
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

/// The redirect's id, 0 for none, or -1 while tracking is off.
pub fn redirect_number(tracker: Option<&Tracker>) -> i64 {
    tracker.map_or(-1, |tracker| tracker.redirect.unwrap_or(0) as i64)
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
