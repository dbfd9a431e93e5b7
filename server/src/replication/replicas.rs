//! The replicas of this server: attaching them, sending them the stream, and what they have acknowledged.
//!
//! A replica owns only an offset into the shared backlog, which is never trimmed past it.

use std::time::{Duration, Instant};

use pcache_commands::{Error, Result};

use super::commands::Announcement;
use super::pace::Bounds;
use super::{Ack, Link, Replication};
use crate::client::{Client, ClientId, Replies};
use crate::dispatch::Pause;
use crate::server::Server;

const MAX_BLOCKS_A_TURN: usize = 64;
/// Writers are not slowed for a replica that has made no progress for this long.
const STUCK_AFTER: Duration = Duration::from_secs(5);

pub struct Replica {
    pub serial: u64,
    pub phase: Phase,
    pub ip: String,
    pub port: u16,
    /// Under the fence, if it accepted this epoch's claim.
    name: Option<String>,
    sent: u64,
    pub applied: u64,
    durable: Option<u64>,
    pub acked_at: Instant,
    /// When `applied` last rose, or was all that had been sent.
    progressed_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    AwaitingChild,
    Receiving,
    /// It finds the snapshot's end by the mark, so nothing may follow until it has acknowledged.
    Loading,
    Online,
}

impl Replication {
    pub(super) fn online(&self) -> impl Iterator<Item = &Replica> {
        self.replicas.iter().filter(|replica| replica.phase == Phase::Online)
    }

    /// How many replicas have every write before `log_offset`.
    pub fn count_replicas(&self, ack: Ack, log_offset: u64) -> usize {
        let offsets = self.online().filter_map(|replica| match ack {
            Ack::Applied => Some(replica.applied),
            Ack::Durable => replica.durable,
        });
        offsets.filter(|&offset| self.history.milestones.log_at(offset) >= log_offset).count()
    }

    /// What the stream takes in memory, and how much of that is only there for replicas that are behind.
    pub fn buffer_bytes(&self, backlog_size: u64) -> (usize, usize) {
        let all = self.history.backlog.memory_bytes();
        (all, all.saturating_sub(backlog_size as usize))
    }

    fn replica(&mut self, serial: u64) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.serial == serial)
    }
}

impl Server {
    /// Answers PSYNC from a client that has history `history_id` up to `offset`.
    pub(super) fn attach_replica(&mut self, id: ClientId, history_id: &[u8], offset: Option<u64>) -> Result {
        self.check_may_be_copied(id)?;
        self.hand_on_log();
        let resumed = offset.filter(|&offset| self.replication.history.can_resume(history_id, offset));
        let client = &mut self.clients[id];
        if resumed.is_none() && !client.session.reads_eof_mark {
            return Err(Error::new("ERR A full sync needs REPLCONF capa eof first"));
        }
        let Announcement { ip, port, fenced } =
            client.session.announcement.take().map(|all| *all).unwrap_or_default();
        let peer_ip =
            client.peer().rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']']).to_owned();
        (client.link, client.session.replies, client.session.no_evict) =
            (Link::ToReplica, Replies::Off, true);
        let replica = Replica {
            serial: client.serial,
            phase: if resumed.is_some() { Phase::Online } else { Phase::AwaitingChild },
            ip: ip.unwrap_or(peer_ip),
            port,
            name: fenced.map(|(_, name)| name),
            sent: resumed.unwrap_or(0),
            applied: resumed.unwrap_or(0),
            durable: None,
            acked_at: self.clock.now,
            progressed_at: self.clock.now,
        };
        if resumed.is_some() {
            notice!("Replica {} resumes at offset {}", replica.address(), replica.sent);
            self.stats.partial_syncs += 1;
            let line = format!("CONTINUE {}", self.replication.history.id);
            self.push_to(id, |reply| reply.status(line));
        } else {
            notice!("Replica {} needs a full sync", replica.address());
            self.stats.full_syncs += 1;
            self.stats.refused_partial_syncs += u64::from(history_id != b"?");
            self.keep_history();
            self.persistence.queue_sync(replica.serial);
        }
        let replication = &mut self.replication;
        if replication.replicas.is_empty() {
            replication.next_ping =
                self.clock.now + Duration::from_secs(self.config.repl_ping_replica_period);
        }
        replication.replicas.push(replica);
        // Under the fence, writers may be waiting for it to answer a heartbeat.
        replication.next_beat = self.clock.now;
        Ok(())
    }

    fn check_may_be_copied(&self, id: ClientId) -> Result {
        let replication = &self.replication;
        if let Some(fence) = replication.fence() {
            let greeted = self.clients[id].session.announcement.as_ref().and_then(|all| all.fenced.as_ref());
            if !replication.is_primary || greeted.is_some_and(|(epoch, _)| *epoch != fence.epoch()) {
                return Err(Error::new("FENCED this instance is not the primary"));
            }
        } else if !replication.is_primary && !replication.is_link_up() {
            return Err(Error::new("NOMASTERLINK Can't SYNC while not connected with my master"));
        }
        Ok(())
    }

    /// Call when a snapshot for this client has just been forked, with nothing in the log.
    pub fn begin_transfer(&mut self, id: ClientId) {
        let (replication, serial) = (&mut self.replication, self.clients[id].serial);
        let (offset, history_id) = (replication.history.offset(), replication.history.id.clone());
        let Some(replica) = replication.replica(serial) else { return };
        (replica.phase, replica.sent) = (Phase::Receiving, offset);
        self.store.effects.log.forget_selected_db();
        self.push_to(id, |reply| reply.status(format!("FULLRESYNC {history_id} {offset}")));
    }

    /// Call when a client has been given the whole snapshot.
    pub fn end_transfer(&mut self, id: ClientId) {
        match self.replication.replica(self.clients[id].serial) {
            Some(replica) => replica.phase = Phase::Loading,
            None => self.close_after_reply(id),
        }
    }

    pub(super) fn note_ack(&mut self, id: ClientId, applied: u64, durable: Option<u64>) {
        let Replication { replicas, fencing, history, next_beat, .. } = &mut self.replication;
        let serial = self.clients[id].serial;
        let Some(replica) = replicas.iter_mut().find(|replica| replica.serial == serial) else { return };
        if replica.phase == Phase::Loading {
            notice!("Replica {} has loaded its snapshot", replica.address());
            (replica.phase, *next_beat) = (Phase::Online, self.clock.now);
        }
        if replica.phase != Phase::Online || applied.max(durable.unwrap_or(0)) > history.offset() {
            return;
        }
        if applied > replica.applied || applied >= replica.sent {
            replica.progressed_at = self.clock.now;
        }
        (replica.applied, replica.durable, replica.acked_at) = (applied, durable, self.clock.now);
        if let Some(name) = &replica.name
            && let Some(primary) = fencing.as_mut().and_then(|fencing| fencing.fence.primary_mut())
        {
            primary.note_ack(name, applied, durable.unwrap_or(0));
        }
    }

    /// Its client, if that has room for more of the stream and there is more.
    fn hungry_client(&self, replica: &Replica) -> Option<ClientId> {
        let is_behind = replica.phase == Phase::Online && replica.sent < self.replication.history.offset();
        let id = is_behind.then(|| self.clients.with_serial(replica.serial))??;
        self.clients[id].is_drained().then_some(id)
    }

    pub(super) fn can_feed_a_replica(&self) -> bool {
        self.replication.replicas.iter().any(|replica| self.hungry_client(replica).is_some())
    }

    pub(super) fn feed_replicas(&mut self) {
        for index in 0..self.replication.replicas.len() {
            for _ in 0..MAX_BLOCKS_A_TURN {
                let Some(id) = self.hungry_client(&self.replication.replicas[index]) else { break };
                let Replication { replicas, history, .. } = &mut self.replication;
                let bytes = history.backlog.read(replicas[index].sent);
                replicas[index].sent += bytes.len() as u64;
                self.clients[id].output.reply.bytes.extend_from_slice(bytes);
                self.send_to(id);
            }
        }
    }

    /// Slows writers for replicas that are behind but getting on, and drops stuck ones that are over the limit.
    pub(super) fn bound_backlog(&mut self) {
        let bounds = Bounds::new(&self.config, self.memory.guard.limit_bytes);
        let end = self.replication.history.offset();
        let (mut kept_bytes, mut moving_lag_bytes) = (self.config.repl_backlog_size, 0);
        for index in 0..self.replication.replicas.len() {
            let replica = &self.replication.replicas[index];
            let id = self.clients.with_serial(replica.serial);
            let Some(id) = id.filter(|_| replica.phase != Phase::AwaitingChild) else { continue };
            let lag_bytes = end - replica.sent;
            // While it receives, it also holds up the replicas that share its child.
            let limit_bytes =
                if replica.phase == Phase::Receiving { bounds.slow_from_bytes } else { bounds.limit_bytes };
            if !replica.is_stuck(&self.clients[id], self.clock.now) {
                moving_lag_bytes = lag_bytes.max(moving_lag_bytes);
            } else if lag_bytes > limit_bytes {
                warning!("Dropping replica {}: it is stuck, and {lag_bytes} bytes behind", replica.address());
                self.stats.output_buffer_disconnections += 1;
                self.close(id);
                continue;
            }
            kept_bytes = kept_bytes.max(lag_bytes);
        }
        self.replication.history.backlog.trim(end.saturating_sub(kept_bytes));
        self.replication.pace.update(end, moving_lag_bytes, bounds, self.clock.now);
    }

    pub(super) fn check_replicas(&mut self) {
        let timeout = Duration::from_secs(self.config.repl_timeout);
        for index in 0..self.replication.replicas.len() {
            let replica = &self.replication.replicas[index];
            let Some(id) = self.clients.with_serial(replica.serial) else { continue };
            let heard_at = match replica.phase {
                Phase::AwaitingChild => {
                    self.push_to(id, |reply| reply.bytes.push(b'\n'));
                    continue;
                }
                Phase::Receiving => continue,
                Phase::Loading => self.clients[id].last_active_at,
                Phase::Online => replica.acked_at,
            };
            if self.clock.now > heard_at + timeout {
                warning!("Dropping replica {}: it has been silent for repl-timeout", replica.address());
                self.close(id);
            }
        }
    }

    pub(super) fn forget_closed_replicas(&mut self) {
        let is_gone = |replica: &mut Replica| self.clients.with_serial(replica.serial).is_none();
        for replica in self.replication.replicas.extract_if(.., is_gone) {
            notice!("Replica {} has gone", replica.address());
        }
    }

    pub(super) fn drop_replicas(&mut self) {
        for replica in std::mem::take(&mut self.replication.replicas) {
            self.clients.with_serial(replica.serial).into_iter().for_each(|id| self.close(id));
        }
    }

    /// Before a shutdown: serves only the replicas, until they have everything or `shutdown-timeout` is over.
    pub fn let_replicas_catch_up(&mut self) {
        self.hand_on_log();
        let target = self.replication.history.offset();
        let until = Instant::now() + Duration::from_secs(self.config.shutdown_timeout);
        let is_behind = |server: &Self| server.replication.online().any(|replica| replica.applied < target);
        if !is_behind(self) {
            return;
        }
        notice!("Waiting for replicas before stopping");
        self.replication.ask_replicas(Ack::Applied);
        self.hand_on_log();
        let pause = self.pause.replace(Pause { until, includes_reads: true });
        while is_behind(self) && Instant::now() < until {
            self.feed_replicas();
            self.interrupt_to_serve();
            self.forget_closed_replicas();
            std::thread::sleep(Duration::from_millis(1));
        }
        if is_behind(self) {
            warning!("A replica is still behind after shutdown-timeout");
        }
        self.pause = pause;
        self.clients.resume_postponed();
    }
}

impl Replica {
    /// One whose disk has failed still answers, and must not bring the primary to a halt with it.
    fn is_stuck(&self, client: &Client, now: Instant) -> bool {
        let progressed_at = match self.phase {
            Phase::Loading => client.last_active_at,
            _ if !client.output.is_stalled() => return false,
            Phase::Online => self.progressed_at,
            Phase::AwaitingChild | Phase::Receiving => client.last_active_at,
        };
        now >= progressed_at + STUCK_AFTER
    }

    pub fn address(&self) -> pcache_config::Address {
        pcache_config::Address { host: self.ip.clone(), port: self.port }
    }
}
