//! FAILOVER: hold writes, wait until a replica has them all, and change places with it.

use std::time::{Duration, Instant};

use pcache_commands::args::{Options, integer};
use pcache_commands::{Args, Error, Result};
use pcache_config::Address;
use pcache_protocol::Reply;

use super::commands::{address, require_no_fence};
use super::{Ack, Replication};
use crate::client::ClientId;
use crate::server::Server;

#[derive(Default)]
pub struct Failover {
    target: Option<Address>,
    deadline: Option<Instant>,
    is_forced: bool,
    /// It is following the target, which it asks to take over.
    is_in_progress: bool,
}

impl Replication {
    pub(super) fn failover_state(&self) -> &'static str {
        match &self.failover {
            None => "no-failover",
            Some(Failover { is_in_progress: false, .. }) => "waiting-for-sync",
            Some(_) => "failover-in-progress",
        }
    }
}

pub fn command(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    require_no_fence(server)?;
    if matches!(args, [_, option] if option.eq_ignore_ascii_case(b"ABORT")) {
        server.replication.failover.as_ref().ok_or(Error::new("ERR No failover in progress."))?;
        server.abort_failover("a client aborted it");
    } else {
        let failover = parse(args, server.clock.now)?;
        check(&server.replication, &failover).map_err(Error::new)?;
        notice!("FAILOVER is holding writes until a replica has them all");
        server.replication.ask_replicas(Ack::Applied);
        server.replication.failover = Some(failover);
        server.refresh_gate();
    }
    reply.ok();
    Ok(())
}

fn parse(args: Args, now: Instant) -> Result<Failover> {
    let (mut failover, mut options) = (Failover::default(), Options(&args[1..]));
    while let Some(option) = options.next() {
        match &*option {
            b"TO" if failover.target.is_none() => {
                failover.target = Some(address(options.value()?, options.value()?)?)
            }
            b"FORCE" if !failover.is_forced => failover.is_forced = true,
            b"TIMEOUT" if failover.deadline.is_none() => match integer(options.value()?)? {
                ..=0 => return Err(Error::new("ERR FAILOVER timeout must be greater than 0")),
                ms => failover.deadline = now.checked_add(Duration::from_millis(ms as u64)),
            },
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(failover)
}

fn check(replication: &Replication, failover: &Failover) -> std::result::Result<(), &'static str> {
    let is_target = |replica: &super::Replica| failover.target == Some(replica.address());
    if replication.failover.is_some() {
        Err("ERR FAILOVER already in progress.")
    } else if !replication.is_primary {
        Err("ERR FAILOVER is not valid when server is a replica.")
    } else if replication.replicas.is_empty() {
        Err("ERR FAILOVER requires connected replicas.")
    } else if failover.is_forced && (failover.deadline.is_none() || failover.target.is_none()) {
        Err("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")
    } else if failover.target.is_none() || replication.online().any(is_target) {
        Ok(())
    } else if replication.replicas.iter().any(is_target) {
        Err("ERR FAILOVER target replica is not online.")
    } else {
        Err("ERR FAILOVER target HOST and PORT is not a replica.")
    }
}

impl Server {
    pub(super) fn advance_failover(&mut self) {
        if self.replication.failover.as_ref().is_none_or(|failover| failover.is_in_progress) {
            return;
        }
        self.hand_on_log();
        let replication @ Replication { failover: Some(failover), .. } = &self.replication else { return };
        let level = replication.online().filter(|replica| replica.applied == replication.history.offset());
        let ready = level
            .map(|replica| replica.address())
            .find(|address| failover.target.as_ref().is_none_or(|target| target == address));
        let is_late = failover.deadline.is_some_and(|deadline| self.clock.now >= deadline);
        match ready.or_else(|| failover.target.clone().filter(|_| is_late && failover.is_forced)) {
            Some(target) => {
                self.replication.failover = Some(Failover { is_in_progress: true, ..Failover::default() });
                self.config.replicaof = Some(target);
                self.follow_replicaof();
                self.tend_link();
            }
            None if is_late => self.abort_failover("no replica caught up in time"),
            None => {}
        }
    }

    pub(super) fn complete_failover(&mut self) {
        if self.replication.failover.take().is_some() {
            notice!("FAILOVER is complete");
        }
    }

    pub(super) fn abort_failover_in_progress(&mut self, reason: &str) {
        if self.replication.failover.as_ref().is_some_and(|failover| failover.is_in_progress) {
            self.abort_failover(reason);
        }
    }

    fn abort_failover(&mut self, reason: &str) {
        warning!("FAILOVER is given up: {reason}");
        (self.replication.failover, self.config.replicaof) = (None, None);
        self.follow_replicaof();
    }
}
