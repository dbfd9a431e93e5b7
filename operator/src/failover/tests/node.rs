//! One simulated instance: a real fence around a model of the data.
//!
//! Data is a list of numbered entries, and an offset is a length.

use std::net::IpAddr;
use std::time::Duration;

use pcache_api::names::Role as Label;
use pcache_api::{ReplicationMode, ReplicationStatus};
use pcache_fence::{Fence, Position, Role, Stored, Terms};

use crate::failover::view::{Order, Report, Request};

#[derive(Clone, Default)]
pub struct Data {
    pub entries: Vec<u32>,
    pub epoch: u64,
}

impl Data {
    pub fn position(&self) -> Position {
        Position { epoch: self.epoch, offset: self.entries.len() as u64 }
    }
}

pub struct Process {
    pub fence: Fence,
    pub run_id: String,
    started: Duration,
    pub data: Data,
    pub source: Option<IpAddr>,
    /// The epoch of the primary that it has synced with.
    pub link: Option<u64>,
    pub has_caught_up: bool,
    /// Writes whose replies are held: each one's offset and number.
    pub held: Vec<(u64, u32)>,
}

#[derive(Default)]
pub struct Node {
    pub process: Option<Process>,
    pub disk: Data,
    pub stored: Stored,
    pub has_pod: bool,
    pub label: Option<Label>,
    pub request: Option<Request>,
    pub leaves_at: Option<Duration>,
    pub down_until: Duration,
    pub cut_until: Duration,
    pub hidden_until: Duration,
    pub frozen_until: Duration,
    /// As a replica it applies nothing, although its link may be up.
    pub stuck_until: Duration,
    /// It takes no writes, and nothing more reaches its disk.
    pub full_until: Duration,
}

impl Node {
    pub fn start(&mut self, run_id: String, is_alone: bool, now: Duration) {
        let fence = Fence::start(String::new(), self.stored, is_alone, self.disk.position(), now);
        let data = self.disk.clone();
        self.process = Some(Process {
            fence,
            run_id,
            started: now,
            data,
            source: None,
            link: None,
            has_caught_up: false,
            held: Vec::new(),
        });
    }

    pub fn is_primary(&self) -> bool {
        self.process.as_ref().is_some_and(|process| process.fence.primary().is_some())
    }

    /// Returns whether the order was accepted.
    pub fn obey(&mut self, run_id: &str, record: &ReplicationStatus, order: &Order, now: Duration) -> bool {
        let Some(process) = self.process.as_mut().filter(|process| process.run_id == run_id) else {
            return false;
        };
        let (fence, epoch) = (&mut process.fence, record.epoch as u64);
        let terms = Terms { quorum: record.quorum as usize, is_sync: record.mode == ReplicationMode::Sync };
        let is_accepted = match *order {
            Order::Stop => fence.stop(epoch).is_ok(),
            Order::Promote => fence.promote(epoch, terms, process.data.position().offset).is_ok(),
            Order::Follow(_) => fence.follow(epoch).is_ok(),
            Order::Confirm { clock_ms } => fence.confirm(epoch, Duration::from_millis(clock_ms), now).is_ok(),
        };
        match *order {
            Order::Follow(ip) if is_accepted && process.source != Some(ip) => {
                (process.source, process.link) = (Some(ip), None)
            }
            Order::Promote if is_accepted => {
                process.data.epoch = epoch;
                self.disk.clone_from(&process.data);
            }
            _ => {}
        }
        if *fence.role() != Role::Replica {
            (process.source, process.link) = (None, None);
        }
        if fence.primary().is_none() {
            process.held.clear();
        }
        self.stored = fence.stored();
        is_accepted
    }

    pub fn report(&self, now: Duration) -> Option<Report> {
        let process = self.process.as_ref()?;
        let fence = &process.fence;
        Some(Report {
            run_id: process.run_id.clone(),
            uptime: now - process.started,
            is_loading: false,
            role: match fence.role() {
                Role::None => None,
                Role::Primary(_) => Some(Label::Primary),
                Role::Replica => Some(Label::Replica),
            },
            epoch: fence.epoch() as i64,
            position: process.data.position(),
            has_keys: !process.data.entries.is_empty(),
            has_caught_up: process.has_caught_up,
            promise: fence.promise_left(now),
            clock_ms: now.as_millis() as u64,
            is_disk_failing: self.full_until > now,
            followers: fence.primary().map_or(0, |primary| primary.followers(now) as i32),
            is_writable: fence.may_acknowledge(now),
            source: process.source,
            is_linked: process.link.is_some(),
        })
    }
}
