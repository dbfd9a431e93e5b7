//! Instances, a lossy network, an operator that dies, and a writer at every instance. All clocks show the same time.

use std::net::IpAddr;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use pcache_api::names::Role as Label;
use pcache_api::{ReplicationMode, ReplicationStatus};
use pcache_fence::Role;

use super::node::{Node, Process};
use crate::failover::decide::decide;
use crate::failover::view::{Order, Pod, Request, View, Wanted};

const STEP: Duration = Duration::from_millis(250);
const LINGER: Duration = Duration::from_secs(5);
const NODES: usize = 5;

/// Each lasts for a random time.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// With the loss of whatever was not yet on disk.
    Crash(usize),
    CrashAll,
    /// A crash that also empties the volume. Ignored unless all instances hold the data, so that one still does.
    Wipe(usize),
    Cut(usize),
    HideFromOperator(usize),
    Freeze(usize),
    /// It stops applying the stream.
    Stick(usize),
    FillDisk(usize),
    Evict(usize),
    StopOperator,
    StopApi,
    Request(usize),
    Scale(i32),
}

pub struct Simulation {
    seed: u64,
    random: fastrand::Rng,
    pub now: Duration,
    pub nodes: [Node; NODES],
    pub wanted: Wanted,
    pub record: Option<ReplicationStatus>,
    pub is_restoring: bool,
    pub is_stopping: bool,
    /// Orders under way: when each arrives, and the process and record that it was made for.
    in_flight: Vec<(Duration, usize, String, ReplicationStatus, Order)>,
    pub operator_away_until: Duration,
    api_away_until: Duration,
    confirmed_at: Duration,
    /// Whether messages are delayed and lost.
    pub is_lossy: bool,
    last_entry: u32,
    pub acknowledged: Vec<u32>,
    pub promotions: u64,
    history: Vec<String>,
}

fn address(node: usize) -> IpAddr {
    [10, 0, 0, node as u8].into()
}

impl Simulation {
    pub fn new(seed: u64, instances: i32, mode: ReplicationMode) -> Self {
        Self {
            seed,
            random: fastrand::Rng::with_seed(!seed),
            now: Duration::ZERO,
            nodes: Default::default(),
            wanted: Wanted { instances, mode },
            record: None,
            is_restoring: false,
            is_stopping: false,
            in_flight: Vec::new(),
            operator_away_until: Duration::ZERO,
            api_away_until: Duration::ZERO,
            confirmed_at: Duration::ZERO,
            is_lossy: true,
            last_entry: 0,
            acknowledged: Vec::new(),
            promotions: 0,
            history: Vec::new(),
        }
    }

    pub fn primary(&self) -> usize {
        self.record.as_ref().map_or(0, |record| record.primary as usize)
    }

    /// The instance that may acknowledge writes now.
    pub fn writer(&self) -> Option<usize> {
        let may = |&at: &usize| {
            self.nodes[at].process.as_ref().is_some_and(|it| it.fence.may_acknowledge(self.now))
        };
        let mut writers = (0..NODES).filter(may);
        let writer = writers.next();
        self.check(writers.next().is_none(), "two instances may acknowledge");
        writer
    }

    pub fn has_all_acknowledged(&self, node: usize) -> bool {
        let entries = &self.nodes[node].process.as_ref().unwrap().data.entries;
        self.acknowledged.iter().all(|write| entries.binary_search(write).is_ok())
    }

    #[track_caller]
    fn check(&self, holds: bool, problem: &str) {
        assert!(holds, "seed {}, at {:?}: {problem}\n{}", self.seed, self.now, self.history.join("\n"));
    }

    pub fn inject(&mut self, fault: Fault) {
        let until = self.now + Duration::from_millis(self.random.u64(..8000));
        self.history.push(format!("{:?} {fault:?} until {until:?}", self.now));
        match fault {
            Fault::Crash(node) => self.crash(node, until),
            Fault::CrashAll => (0..NODES).for_each(|node| self.inject(Fault::Crash(node))),
            Fault::Wipe(node) if self.is_settled() && self.wanted.instances > 1 => {
                self.crash(node, until);
                (self.nodes[node].disk, self.nodes[node].stored) = Default::default();
            }
            Fault::Wipe(_) => {}
            Fault::Cut(node) => self.nodes[node].cut_until = until,
            Fault::HideFromOperator(node) => self.nodes[node].hidden_until = until,
            Fault::Freeze(node) => self.nodes[node].frozen_until = until,
            Fault::Stick(node) => self.nodes[node].stuck_until = until,
            Fault::FillDisk(node) => self.nodes[node].full_until = until,
            Fault::Evict(node) => self.nodes[node].leaves_at = Some(self.now + LINGER),
            Fault::StopOperator => self.operator_away_until = until,
            Fault::StopApi => self.api_away_until = until,
            Fault::Request(node) => self.nodes[node].request = Some(Request::Switchover),
            Fault::Scale(instances) => self.wanted.instances = instances,
        }
    }

    pub fn crash(&mut self, node: usize, until: Duration) {
        (self.nodes[node].process, self.nodes[node].down_until) = (None, until);
    }

    pub fn run(&mut self, time: Duration) {
        for _ in 0..time.div_duration_f32(STEP) as u32 {
            self.now += STEP;
            self.keep_pods();
            (0..NODES).for_each(|node| self.serve(node));
            self.coordinate();
            self.deliver();
            self.writer();
        }
    }

    pub fn is_settled(&self) -> bool {
        let Wanted { instances, mode } = self.wanted;
        let Some(record) = &self.record else { return instances == 1 && self.writer() == Some(0) };
        let follows = |node: usize| {
            self.nodes[node].report(self.now).is_some_and(|report| report.follows(record.epoch))
        };
        (record.members.len(), record.quorum, record.mode) == (instances as usize, instances / 2, mode)
            && instances > 1
            && !record.settling
            && record.election.is_none()
            && self.writer() == Some(self.primary())
            && (0..instances as usize).all(|node| node == self.primary() || follows(node))
    }

    pub fn heal_and_settle(&mut self) {
        self.run(Duration::from_secs(8));
        self.is_lossy = false;
        for _ in 0..160 {
            if self.is_settled() {
                let is_whole = self.has_all_acknowledged(self.primary());
                return self.check(is_whole || self.wanted.mode == ReplicationMode::Async, "a write is lost");
            }
            self.run(STEP);
        }
        self.check(false, "it never settles");
    }

    /// The work of the cache's controller, the StatefulSet and the kubelets.
    fn keep_pods(&mut self) {
        let (now, is_alone) = (self.now, self.record.is_none() && self.promotions > 0);
        let wanted = if is_alone { 1 } else { self.wanted.instances };
        let count = self.record.as_ref().map_or(wanted, |record| record.pods_needed(wanted));
        for (at, node) in self.nodes.iter_mut().enumerate() {
            if node.leaves_at.take_if(|leaves_at| *leaves_at <= now && node.cut_until <= now).is_some() {
                if let Some(process) = node.process.take() {
                    node.disk = process.data;
                }
                (node.has_pod, node.label, node.request) = (false, None, None);
            } else if at < count as usize {
                node.has_pod = true;
            } else if node.has_pod {
                node.leaves_at.get_or_insert(now + LINGER);
            }
            if node.has_pod && node.process.is_none() && node.down_until <= now {
                node.start(format!("{at}@{now:?}"), is_alone && at == 0, now);
                // The cache's controller promotes a lone instance whose volume remembers peers.
                if is_alone && at == 0 && !node.is_primary() {
                    let alone = ReplicationStatus {
                        epoch: node.stored.epoch as i64 + 1,
                        ..ReplicationStatus::default()
                    };
                    node.obey(&format!("{at}@{now:?}"), &alone, &Order::Promote, now);
                }
            }
        }
    }

    fn is_reachable(&self, node: usize) -> bool {
        self.nodes[node].cut_until.max(self.nodes[node].frozen_until) <= self.now
    }

    fn is_lost(&mut self) -> bool {
        self.is_lossy && self.random.u8(..5) == 0
    }

    fn serve(&mut self, at: usize) {
        if self.nodes[at].frozen_until > self.now {
            return;
        }
        let Some(mut process) = self.nodes[at].process.take() else { return };
        let has_room = self.nodes[at].full_until <= self.now;
        let may_acknowledge = has_room && process.fence.may_acknowledge(self.now);
        let is_sync = process.fence.primary().is_some_and(|primary| primary.terms().is_sync);
        if let Some(primary) = process.fence.primary_mut() {
            // One entry serves as both a heartbeat and, if that is allowed, a write.
            self.last_entry += 1;
            process.data.entries.push(self.last_entry);
            let offset = process.data.position().offset;
            primary.note_heartbeat(offset, self.now);
            if may_acknowledge {
                process.held.push((offset, self.last_entry));
                let safe = process.held.extract_if(.., |(offset, _)| *offset <= primary.safe_offset());
                self.acknowledged.extend(safe.map(|(_, write)| write));
            }
        }
        let syncs_disk = has_room && (is_sync || !self.is_lost());
        if let Some(source) = (0..NODES).find(|&node| Some(address(node)) == process.source) {
            self.replicate(at, &mut process, source, syncs_disk);
        }
        if syncs_disk {
            self.nodes[at].disk.clone_from(&process.data);
        }
        self.nodes[at].stored = process.fence.stored();
        self.nodes[at].process = Some(process);
    }

    fn replicate(&mut self, at: usize, replica: &mut Process, source: usize, syncs_disk: bool) {
        let is_connected = self.is_reachable(at) && self.is_reachable(source);
        let (is_lost, lag) = (self.is_lost(), if self.is_lossy { self.random.usize(..3) } else { 0 });
        let is_stuck = self.nodes[at].stuck_until > self.now;
        let on_disk = self.nodes[at].disk.position().offset;
        let Some(primary) = self.nodes[source].process.as_mut().filter(|_| is_connected) else {
            return replica.link = None;
        };
        // A primary that was stopped still sends the rest to replicas that are connected.
        let claim = primary.fence.claim();
        if is_lost
            || is_stuck
            || (claim.is_none() && (replica.link.is_none() || *primary.fence.role() != Role::None))
        {
            return;
        }
        let (theirs, before) = (&primary.data.entries, replica.data.entries.len());
        if let Some(claim) = claim.as_ref().filter(|claim| replica.link != Some(claim.epoch)) {
            if replica.fence.accept(claim).is_err() {
                return replica.link = None;
            }
            replica.link = Some(claim.epoch);
            if replica.data.epoch == 0 || !theirs.starts_with(&replica.data.entries) {
                replica.data = primary.data.clone();
                replica.fence.note_progress(self.now);
                return self.nodes[at].disk.clone_from(&replica.data);
            }
        }
        let end = theirs.len().saturating_sub(lag).max(before);
        replica.data.entries.extend(theirs.get(before..end).unwrap_or_default());
        replica.has_caught_up |= end == theirs.len();
        if end > before {
            replica.fence.note_progress(self.now);
        }
        if let Some((claim, primary)) = claim.zip(primary.fence.primary_mut()) {
            let offset = end as u64;
            replica.data.epoch = claim.position_at(offset, replica.data.epoch).epoch;
            primary.note_ack(&at.to_string(), offset, if syncs_disk { offset } else { on_disk });
        }
    }

    fn look(&mut self) -> View {
        let mut pods = Vec::new();
        for at in 0..NODES {
            let answers = self.is_reachable(at) && self.nodes[at].hidden_until <= self.now && !self.is_lost();
            let node = &self.nodes[at];
            pods.extend(node.has_pod.then(|| Pod {
                ordinal: at as i32,
                name: String::new(),
                ip: Some(address(at)),
                is_terminating: node.leaves_at.is_some(),
                label: node.label,
                request: node.request,
                server: node.report(self.now).filter(|_| answers),
            }));
        }
        View {
            now: Timestamp::UNIX_EPOCH + self.now,
            wanted: Some(self.wanted),
            was_alone: Some(self.promotions > 0),
            is_restoring: self.is_restoring,
            is_stopping: self.is_stopping,
            since_confirmation: self.now - self.confirmed_at,
            pods,
        }
    }

    fn coordinate(&mut self) {
        if self.operator_away_until > self.now {
            return self.confirmed_at = self.now;
        }
        let view = self.look();
        let decision = decide(self.record.as_ref(), &view);
        for (ordinal, order) in decision.orders {
            if matches!(order, Order::Confirm { .. }) {
                self.confirmed_at = self.now;
            }
            let delay = if self.is_lost() { STEP * self.random.u32(..20) } else { Duration::ZERO };
            let run_id = view.pod(ordinal).unwrap().server.as_ref().unwrap().run_id.clone();
            self.in_flight.push((
                self.now + delay,
                ordinal as usize,
                run_id,
                self.record.clone().unwrap(),
                order,
            ));
        }
        if self.api_away_until > self.now {
            return;
        }
        for (ordinal, label) in decision.labels {
            let node = &mut self.nodes[ordinal as usize];
            (node.label, node.request) = (Some(label), node.request.filter(|_| label != Label::Primary));
        }
        if let Some(update) = decision.update {
            self.history.push(format!("{:?} {:?}", self.now, update.record));
            self.record = update.record;
        }
    }

    fn deliver(&mut self) {
        let due: Vec<_> = self.in_flight.extract_if(.., |(at, ..)| *at <= self.now).collect();
        for (_, at, run_id, record, order) in due {
            let was_primary = self.nodes[at].is_primary();
            if self.nodes[at].obey(&run_id, &record, &order, self.now) && order == Order::Promote {
                self.promotions += u64::from(!was_primary);
                // A promotion that a later epoch has overtaken gets no lease, which `writer` checks.
                let is_latest = self.record.as_ref().is_some_and(|latest| latest.epoch == record.epoch);
                let is_promised = is_latest && record.mode == ReplicationMode::Sync;
                self.check(!is_promised || self.has_all_acknowledged(at), "the new primary lacks a write");
            }
        }
    }
}
