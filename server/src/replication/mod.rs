//! Redis's replication protocol, and the fence around it. docs/replication.md has the contract.
//!
//! A primary's stream is its log, plus messages and heartbeats. A replica keeps the stream byte for byte as it
//! came, and logs what applying it did. Roles change only between requests, with the log handed on first.

mod admission;
mod apply;
mod backlog;
mod commands;
mod diverged;
mod failover;
mod fence;
mod fence_file;
mod handshake;
mod history;
mod info;
mod link;
mod mark;
mod pace;
mod replicas;
mod transport;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use mio::Waker;
use pcache_config::Config;
use pcache_fence::{Fence, HEARTBEAT};

use crate::server::Server;
use admission::Gate;
use failover::Failover;
use fence::Fencing;
use history::History;
use link::{Source, Upstream};
use pace::Pace;
use replicas::Replica;

pub use commands::{Announcement, commands};
pub use history::Ack;
pub use info::info;
pub use mark::{AUX_NAME, Recovered};

/// What a connection is to replication.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Link {
    #[default]
    None,
    ToPrimary,
    ToReplica,
}

pub struct Replication {
    /// It makes the stream, rather than following one or having no role.
    pub is_primary: bool,
    /// While false, admission has nothing to ask here.
    pub is_restricted: bool,
    /// A command from the primary is running.
    pub is_applying: bool,
    /// What the files that are being loaded say of their position.
    pub recovered: Recovered,
    history: History,
    replicas: Vec<Replica>,
    upstream: Option<Upstream>,
    fencing: Option<Fencing>,
    failover: Option<Failover>,
    gate: Gate,
    pace: Pace,
    next_beat: Instant,
    next_ping: Instant,
    last_had_replicas: Instant,
    waker: Arc<Waker>,
}

impl Replication {
    pub fn new(config: &Config, waker: Arc<Waker>) -> anyhow::Result<Self> {
        let is_fenced = !config.fence_cache.is_empty();
        ensure!(
            !is_fenced || config.replicaof.is_none(),
            "replicaof cannot be used with fence-cache, since only PCACHE.FENCE gives roles then"
        );
        let now = Instant::now();
        Ok(Self {
            is_primary: !is_fenced && config.replicaof.is_none(),
            is_restricted: false,
            is_applying: false,
            recovered: Recovered::default(),
            history: History::new(),
            replicas: Vec::new(),
            upstream: None,
            fencing: None,
            failover: None,
            gate: Gate::default(),
            pace: Pace::default(),
            next_beat: now,
            next_ping: now,
            last_had_replicas: now,
            waker,
        })
    }

    /// Whether writes must be logged for the stream.
    pub fn needs_log(&self) -> bool {
        self.is_primary && self.history.is_kept
    }

    /// Whether expiry and eviction are this server's to decide.
    #[inline]
    pub fn owns_data(&self) -> bool {
        self.is_primary && self.failover.is_none()
    }

    fn is_idle(&self) -> bool {
        !self.is_restricted && !self.history.is_kept
    }

    fn fence(&self) -> Option<&Fence> {
        self.fencing.as_ref().map(|fencing| &fencing.fence)
    }
}

impl Server {
    /// Call when the data is loaded and the store is ready.
    pub fn take_first_role(&mut self) {
        if self.replication.fencing.is_some() {
            self.start_fence();
        } else if self.replication.is_primary {
            // Its replicas may have had more of the old history than its files did.
            self.lead();
        }
        self.follow_replicaof();
    }

    /// Call once a turn, between requests and before the log is handed on.
    pub fn replicate(&mut self) {
        if self.replication.is_idle() || self.is_stopping {
            return;
        }
        self.follow_replicaof();
        self.forget_closed_replicas();
        self.tend_link();
        self.advance_failover();
        if self.clock.now >= self.replication.next_beat {
            self.replication.next_beat = self.clock.now + HEARTBEAT;
            self.beat();
        }
    }

    /// Call once a turn, after the log is handed on.
    pub fn serve_links(&mut self) {
        if self.replication.is_idle() {
            return;
        }
        self.feed_replicas();
        self.bound_backlog();
        self.acknowledge_to_primary();
        self.refresh_gate();
    }

    pub fn replication_deadline(&self) -> Option<Instant> {
        let replication = &self.replication;
        if replication.is_idle() {
            return None;
        }
        let is_due = replication.history.has_unrecorded() || self.can_feed_a_replica();
        let others = [is_due.then_some(self.clock.now), replication.pace.next_deadline()];
        others.into_iter().flatten().chain([replication.next_beat]).min()
    }

    fn beat(&mut self) {
        self.check_replicas();
        self.close_held_if_unwritable();
        let (replication, now) = (&mut self.replication, self.clock.now);
        if !replication.owns_data() {
            replication.last_had_replicas = now;
        } else if !replication.replicas.is_empty() {
            replication.last_had_replicas = now;
            if replication.fencing.is_some() {
                replication.history.request(Ack::Applied);
            } else if now >= replication.next_ping {
                replication.next_ping = now + Duration::from_secs(self.config.repl_ping_replica_period);
                replication.history.add_unlogged(&[b"PING"]);
            }
        } else if replication.history.is_kept
            && replication.quorum() == 0
            && (1..=(now - replication.last_had_replicas).as_secs()).contains(&self.config.repl_backlog_ttl)
        {
            notice!("Dropping the replication backlog, since no replica has used it for repl-backlog-ttl");
            self.forget_history();
        }
    }

    /// Makes the role agree with the setting `replicaof`, which REPLICAOF changes.
    fn follow_replicaof(&mut self) {
        let replication = &self.replication;
        let current = replication.upstream.as_ref().map(|upstream| &upstream.address);
        if replication.fencing.is_none() && current != self.config.replicaof.as_ref() {
            match self.config.replicaof.clone() {
                Some(address) => self.follow(address, Source::Plain),
                None => {
                    notice!("This server is now a primary");
                    self.lead();
                }
            }
        }
        self.refresh_gate();
    }

    /// Begins a history of its own. Replicas reconnect to learn its id, and resume.
    fn lead(&mut self) {
        self.hand_on_log();
        self.leave_upstream();
        self.drop_replicas();
        self.replication.is_primary = true;
        self.replication.history.branch(crate::server::random_id());
        self.replication.last_had_replicas = self.clock.now;
        self.store.effects.log.forget_selected_db();
        self.update_logging();
    }

    /// Stops adding to the stream and following one. Its replicas can still fetch what they lack.
    fn stand_down(&mut self) {
        if self.replication.is_primary {
            self.hand_on_log();
            self.replication.is_primary = false;
            self.update_logging();
            self.dismiss_blocked_clients();
        }
        self.leave_upstream();
    }

    fn follow(&mut self, address: pcache_config::Address, source: Source) {
        notice!("Replicating from {address}");
        self.stand_down();
        self.drop_replicas();
        self.replication.upstream = Some(Upstream::new(address, source, self.clock.now));
    }
}
