//! A replica's link to its primary: setting it up again and again, taking over a snapshot, and acknowledging.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use pcache_config::Address;
use pcache_protocol::encode_request;

use super::handshake::{Attempt, Greeting, Report, Request, Snapshot};
use super::history::History;
use super::mark::Mark;
use super::{Link, Replication, diverged};
use crate::client::{Replies, State};
use crate::net::Connection;
use crate::server::Server;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// A full sync costs the primary a fork, so one that keeps failing is tried less often.
const LAST_SYNC_RETRY: Duration = Duration::from_secs(30);
const ACK_INTERVAL: Duration = Duration::from_secs(1);
/// A fenced primary is heard four times a second.
const FENCED_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq, Eq)]
pub enum Source {
    /// Any server that speaks the protocol.
    Plain,
    /// The primary of this cache, to which this replica goes by `name`.
    Fenced { name: String },
}

pub struct Upstream {
    pub address: Address,
    pub source: Source,
    pub stage: Stage,
    /// `None` if it has never been up.
    pub down_since: Option<Instant>,
    pub last_error: Option<String>,
    retry_delay: Duration,
}

pub enum Stage {
    Waiting { until: Instant },
    Connecting { attempt: Attempt, is_syncing: bool },
    Up(Session),
}

pub struct Session {
    pub serial: u64,
    pub greeting: Greeting,
    pub heard_at: Instant,
    /// A transaction whose EXEC has not come yet, as it was received.
    pub open_unit: Vec<u8>,
    pub ack_due: Instant,
    pub wants_fsync: bool,
    began_at: Instant,
    checked_at: Instant,
    /// It has caught up once it is past this offset with nothing left to read.
    behind_until: u64,
    reported_durable: Option<u64>,
}

impl Upstream {
    pub fn new(address: Address, source: Source, now: Instant) -> Self {
        let stage = Stage::Waiting { until: now };
        Self { address, source, stage, down_since: None, last_error: None, retry_delay: FIRST_RETRY }
    }
}

impl Replication {
    pub(super) fn is_link_up(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| matches!(upstream.stage, Stage::Up(_)))
    }

    pub(super) fn session(&mut self) -> Option<&mut Session> {
        if let Stage::Up(session) = &mut self.upstream.as_mut()?.stage { Some(session) } else { None }
    }
}

impl Server {
    pub(super) fn leave_upstream(&mut self) {
        self.close_link();
        self.replication.upstream = None;
    }

    fn close_link(&mut self) {
        let serial = self.replication.session().map(|session| session.serial);
        if let Some(id) = serial.and_then(|serial| self.clients.with_serial(serial)) {
            self.close(id);
        }
    }

    pub(super) fn tend_link(&mut self) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        let outcome = match &mut upstream.stage {
            Stage::Waiting { until } if self.clock.now >= *until => return self.begin_attempt(),
            Stage::Waiting { .. } => return,
            Stage::Connecting { attempt, is_syncing } => match attempt.reports.try_recv() {
                Err(_) => return,
                Ok(Report::Transferring) => {
                    notice!("Receiving a snapshot from {}", upstream.address);
                    *is_syncing = true;
                    Ok(())
                }
                Ok(Report::Snapshot(snapshot)) => self.take_over(&snapshot),
                Ok(Report::Connected { connection, input, id, greeting }) => {
                    self.begin_session(connection, input, id, greeting)
                }
                Ok(Report::Failed(error)) => Err(error),
            },
            Stage::Up(_) => return self.check_session().unwrap_or_else(|error| self.lose_link(&error)),
        };
        match outcome {
            Ok(()) => self.tend_link(),
            Err(error) => self.lose_link(&error),
        }
    }

    fn begin_attempt(&mut self) {
        let Replication { upstream: Some(upstream), history, fencing, failover, waker, .. } =
            &mut self.replication
        else {
            return;
        };
        let mut config = self.config.clone();
        if fencing.is_some() && upstream.source == Source::Plain {
            // The file holds the cache's own password, which a server outside it must not be sent.
            config.masterauth_file = None;
        }
        let request = Request {
            address: upstream.address.clone(),
            config,
            position: history.is_kept.then(|| (history.id.clone(), history.offset())),
            fence: match (&upstream.source, fencing) {
                (Source::Fenced { name }, Some(fencing)) => Some((fencing.fence.clone(), name.clone())),
                _ => None,
            },
            is_failover: failover.is_some(),
        };
        upstream.stage =
            Stage::Connecting { attempt: Attempt::start(request, waker.clone()), is_syncing: false };
    }

    /// Ends the session or the attempt, and plans the next.
    pub(super) fn lose_link(&mut self, error: &anyhow::Error) {
        self.close_link();
        let (is_kept, now) = (self.replication.history.is_kept, self.clock.now);
        let Some(upstream) = &mut self.replication.upstream else { return };
        let text = format!("{error:#}");
        if upstream.last_error.as_ref() != Some(&text) {
            warning!("No link to the primary {}: {text}", upstream.address);
        }
        upstream.last_error = Some(text);
        let longest = match &upstream.stage {
            Stage::Up(session) => {
                upstream.down_since = Some(now);
                if now > session.began_at + LAST_SYNC_RETRY {
                    upstream.retry_delay = FIRST_RETRY;
                }
                if is_kept { LAST_RETRY } else { LAST_SYNC_RETRY }
            }
            Stage::Connecting { is_syncing: true, .. } => LAST_SYNC_RETRY,
            _ => LAST_RETRY,
        };
        let delay = upstream.retry_delay.min(longest);
        (upstream.stage, upstream.retry_delay) = (Stage::Waiting { until: now + delay }, 2 * delay);
        self.abort_failover_in_progress("the target did not take over");
    }

    /// Replaces the data. The old files stay in place until the new data has loaded.
    fn take_over(&mut self, snapshot: &Snapshot) -> Result<()> {
        self.accept_primary(&snapshot.greeting)?;
        self.drop_replicas();
        self.finish_disk_work();
        if self.may_have_diverged(&snapshot.greeting) {
            diverged::keep(&self.config);
        }
        self.replication.fencing.iter_mut().for_each(|fencing| fencing.has_caught_up = false);
        self.replication.history = History::new();
        self.adopt_snapshot(&snapshot.file.name, &snapshot.summary)
            .context("cannot take over its snapshot")?;
        // The epoch is right even if a STOP came during the load, since the data is that primary's.
        let epoch = snapshot.greeting.as_ref().map_or(0, |(claim, _)| claim.epoch);
        self.replication.history = History::at(Mark { epoch, ..snapshot.mark.clone() });
        notice!("Loaded {} keys from the primary", snapshot.summary.keys());
        Ok(())
    }

    fn begin_session(
        &mut self,
        connection: Connection,
        input: Vec<u8>,
        id: String,
        greeting: Greeting,
    ) -> Result<()> {
        self.accept_primary(&greeting)?;
        if self.replication.history.id != id {
            // They resume under the new id.
            self.drop_replicas();
            self.replication.history.branch(id);
        }
        let client = self.adopt_connection(connection, input)?;
        let (client, now) = (&mut self.clients[client], self.clock.now);
        let Replication { upstream: Some(upstream), history, .. } = &mut self.replication else {
            unreachable!("a report comes from the upstream's attempt")
        };
        (client.link, client.session.replies, client.session.no_evict) =
            (Link::ToPrimary, Replies::Off, true);
        (client.session.db, client.session.account) = (history.db, None);
        notice!("Following {} from offset {}", upstream.address, history.offset());
        upstream.last_error = None;
        upstream.stage = Stage::Up(Session {
            serial: client.serial,
            behind_until: greeting.as_ref().map_or(0, |(_, offset)| history.offset().max(*offset) + 1),
            greeting,
            heard_at: now,
            open_unit: Vec::new(),
            ack_due: now,
            wants_fsync: false,
            began_at: now,
            checked_at: now,
            reported_durable: None,
        });
        self.note_progress();
        self.complete_failover();
        Ok(())
    }

    fn check_session(&mut self) -> Result<()> {
        let Replication {
            upstream: Some(Upstream { stage: Stage::Up(session), .. }), history, fencing, ..
        } = &mut self.replication
        else {
            return Ok(());
        };
        let client =
            &self.clients[self.clients.with_serial(session.serial).context("the connection closed")?];
        // A server that was busy, or is not reading, cannot tell whether its primary has spoken.
        let was_busy =
            self.clock.now > std::mem::replace(&mut session.checked_at, self.clock.now) + ACK_INTERVAL;
        if was_busy || matches!(client.state, State::Postponed) {
            session.heard_at = self.clock.now;
        } else if let Some(fencing) = fencing {
            fencing.has_caught_up |= history.offset() >= session.behind_until && !client.may_have_input();
        }
        let timeout = Duration::from_secs(self.config.repl_timeout);
        let timeout = if session.greeting.is_some() { timeout.min(FENCED_TIMEOUT) } else { timeout };
        anyhow::ensure!(
            self.clock.now < session.heard_at + timeout,
            "it was silent for {} s",
            timeout.as_secs()
        );
        Ok(())
    }

    pub(super) fn acknowledge_to_primary(&mut self) {
        let history = &self.replication.history;
        let durable = self.persistence.durable_log_offset().and_then(|log| history.milestones.stream_at(log));
        let (applied, now) = (history.offset(), self.clock.now);
        let Some(session) = self.replication.session() else { return };
        let wants_fsync = std::mem::take(&mut session.wants_fsync) && durable != Some(applied);
        if now >= session.ack_due || durable != session.reported_durable {
            (session.ack_due, session.reported_durable) = (now + ACK_INTERVAL, durable);
            let mut args = vec!["REPLCONF".to_owned(), "ACK".to_owned(), applied.to_string()];
            args.extend(durable.into_iter().flat_map(|offset| ["FACK".to_owned(), offset.to_string()]));
            if let Some(id) = self.clients.with_serial(session.serial) {
                self.push_to(id, |reply| encode_request(&mut reply.bytes, &args));
            }
        }
        if wants_fsync {
            self.sync_log_soon();
        }
    }
}
