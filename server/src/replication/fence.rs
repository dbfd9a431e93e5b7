//! PCACHE.FENCE, and putting the decisions of `pcache_fence` into effect.

use std::time::Duration;

use anyhow::Context;
use pcache_commands::args::{at_least, keyword};
use pcache_commands::table::{Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_fence::{Fence, Outcome, Position, Refusal, Role, Stored, Terms};
use pcache_protocol::Reply;
use rustix::time::{ClockId, clock_gettime};

use super::commands::{address, word};
use super::handshake::Greeting;
use super::link::Source;
use super::{Replication, fence_file};
use crate::client::ClientId;
use crate::dispatch::{Handler, Row, row};
use crate::server::Server;

pub struct Fencing {
    pub fence: Fence,
    /// In this run its data has been the cache's, so it is worth reading.
    pub has_caught_up: bool,
    on_disk: Option<Stored>,
    opened_at: Duration,
}

/// Unlike `Instant`, this clock also runs while the machine is suspended.
pub fn now() -> Duration {
    let time = clock_gettime(ClockId::Boottime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub fn commands() -> Vec<Row> {
    let flags = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_MULTI | Flags::STALE;
    let fence =
        |usage, arity, more, handler: Handler| row(Group::SERVER, usage, arity, flags | more, handler);
    let (loaded, anytime) = (Flags::empty(), Flags::LOADING);
    vec![
        fence("pcache.fence|stop run-id epoch", 4, anytime, stop)
            .summary("Gives up any role of an earlier epoch"),
        fence("pcache.fence|promote run-id epoch quorum ASYNC|SYNC", 6, loaded, promote)
            .summary("Makes this instance the primary of an epoch"),
        fence("pcache.fence|follow run-id epoch host port name", 7, loaded, follow)
            .summary("Makes this instance a replica of its cache's primary"),
        fence("pcache.fence|import run-id epoch host port", 6, loaded, follow)
            .summary("Makes this instance a replica of a server outside its cache"),
        fence("pcache.fence|confirm run-id epoch clock-ms", 5, anytime, confirm)
            .summary("Renews the primary's lease from a reading of its clock"),
    ]
}

fn refused(refusal: Refusal) -> Error {
    format!("FENCED {refusal}").into()
}

fn number(arg: &[u8]) -> Result<u64> {
    Ok(at_least(arg, 0, Error::NOT_AN_INTEGER)? as u64)
}

/// The fence, if the request is meant for this process, and the epoch that it names.
fn addressed<'a>(server: &'a mut Server, args: Args) -> Result<(&'a mut Fence, u64)> {
    let fencing = server.replication.fencing.as_mut();
    let fencing = fencing.ok_or(Error::new("ERR The fence is off, since fence-cache is not set"))?;
    if args[2] != server.run_id.as_bytes() {
        return Err(Error::new("FENCED the run id is not this process's"));
    }
    Ok((&mut fencing.fence, number(args[3])?))
}

fn stop(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let (fence, epoch) = addressed(server, args)?;
    if fence.stop(epoch).map_err(refused)? == Outcome::Changed {
        notice!("Stopped for epoch {epoch}");
        server.dismiss_clients_of_primary(id);
        server.stand_down();
    }
    server.conclude(reply)
}

fn promote(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let is_sync = match &*keyword(args[5]) {
        b"SYNC" => true,
        b"ASYNC" => false,
        _ => return Err(Error::SYNTAX),
    };
    let terms = Terms { quorum: number(args[4])? as usize, is_sync };
    server.hand_on_log();
    let offset = server.replication.history.offset();
    let (fence, epoch) = addressed(server, args)?;
    if fence.promote(epoch, terms, offset).map_err(refused)? == Outcome::Changed {
        let mode = if is_sync { "Sync" } else { "Async" };
        notice!(
            "The primary of epoch {epoch} from offset {offset}, in {mode} mode with a quorum of {}",
            terms.quorum
        );
        server.lead_epoch(epoch);
    }
    server.conclude(reply)
}

fn follow(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let address = address(args[4], args[5])?;
    let source =
        args.get(6).map_or(Ok(Source::Plain), |name| word(name).map(|name| Source::Fenced { name }))?;
    let (fence, epoch) = addressed(server, args)?;
    let outcome = fence.follow(epoch).map_err(refused)?;
    let upstream = server.replication.upstream.as_ref();
    if outcome == Outcome::Changed
        || upstream.is_none_or(|now| (&now.address, &now.source) != (&address, &source))
    {
        server.dismiss_clients_of_primary(id);
        server.follow(address, source);
    }
    server.conclude(reply)
}

fn confirm(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let (fence, epoch) = addressed(server, args)?;
    fence.confirm(epoch, Duration::from_millis(number(args[4])?), now()).map_err(refused)?;
    server.refresh_gate();
    reply.ok();
    Ok(())
}

impl Replication {
    pub(super) fn position(&self) -> Position {
        Position { epoch: self.history.epoch, offset: self.history.offset() }
    }
}

impl Server {
    /// Call when the data directory is ours, before the load: an instance can be stopped while it loads.
    pub fn open_fence(&mut self) -> anyhow::Result<()> {
        let (cache, opened_at) = (&self.config.fence_cache, now());
        if !cache.is_empty() {
            let on_disk = fence_file::read(&self.config.dir, cache).context("cannot read pcache.fence")?;
            let fence = Fence::start(
                cache.clone(),
                on_disk.unwrap_or_default(),
                false,
                Position::default(),
                opened_at,
            );
            self.replication.fencing = Some(Fencing { fence, has_caught_up: false, on_disk, opened_at });
        }
        Ok(())
    }

    /// Starts the fence anew, now that the data's position is known.
    pub(super) fn start_fence(&mut self) {
        let position = self.replication.position();
        let Some(Fencing { fence, opened_at, .. }) = &mut self.replication.fencing else { return };
        *fence = Fence::start(
            fence.cache().to_owned(),
            fence.stored(),
            self.config.fence_alone,
            position,
            *opened_at,
        );
        let epoch = fence.epoch();
        if fence.role() == &Role::None {
            notice!(
                "Waiting for a role, with the data of epoch {} up to offset {}",
                position.epoch,
                position.offset
            );
        } else {
            self.lead_epoch(epoch);
        }
        if let Err(error) = self.store_fence() {
            warning!("{error:#}");
        }
    }

    fn lead_epoch(&mut self, epoch: u64) {
        if self.replication.is_primary {
            // They must accept the new claim before they count.
            self.drop_replicas();
        } else {
            self.lead();
        }
        if self.replication.quorum() > 0 {
            self.keep_history();
        }
        self.replication.history.set_epoch(epoch);
        self.replication.fencing.iter_mut().for_each(|fencing| fencing.has_caught_up = true);
        self.reset_gate();
        // From here on even a write that changes nothing waits for the new terms, behind the epoch's mark.
        self.hand_on_log();
    }

    /// If this is the primary, closes every client with the replies that it still waits for.
    fn dismiss_clients_of_primary(&mut self, caller: ClientId) {
        if self.replication.is_primary {
            let serial = self.clients[caller].serial;
            self.close_clients(|client| client.serial != serial || client.output.is_held());
        }
    }

    /// The change stays in effect even if it cannot be stored; then the coordinator must not rely on it.
    fn conclude(&mut self, reply: &mut Reply) -> Result {
        self.refresh_gate();
        self.store_fence().map_err(|error| format!("ERR {error:#}"))?;
        reply.ok();
        Ok(())
    }

    fn store_fence(&mut self) -> anyhow::Result<()> {
        if let Some(Fencing { fence, on_disk, .. }) = &mut self.replication.fencing
            && *on_disk != Some(fence.stored())
        {
            fence_file::write(&self.config.dir, fence.cache(), fence.stored())
                .context("cannot write pcache.fence")?;
            *on_disk = Some(fence.stored());
        }
        Ok(())
    }

    pub(super) fn accept_primary(&mut self, greeting: &Greeting) -> anyhow::Result<()> {
        if let (Some(fencing), Some((claim, _))) = (&mut self.replication.fencing, greeting) {
            fencing.fence.accept(claim).context("refusing it")?;
        }
        self.store_fence()
    }

    /// Call when a replica's offset may have moved, before the primary is told.
    pub(super) fn note_progress(&mut self) {
        if self.replication.fencing.is_none() {
            return;
        }
        let Position { epoch, offset } = self.replication.position();
        let claim = self.replication.session().and_then(|session| session.greeting.as_ref());
        let epoch = claim.map_or(0, |(claim, _)| claim.position_at(offset, epoch).epoch);
        self.replication.history.set_epoch(epoch);
        self.replication.fencing.iter_mut().for_each(|fencing| fencing.fence.note_progress(now()));
    }

    pub(super) fn may_have_diverged(&self, greeting: &Greeting) -> bool {
        let (position, has_keys) = (self.replication.position(), self.store.keyspace.key_count() > 0);
        self.replication.fence().is_some_and(|fence| match greeting {
            Some((claim, _)) => has_keys && fence.may_have_diverged(position, claim),
            // An import replaces what the cache had of its own.
            None => has_keys && position.epoch > 0,
        })
    }
}
