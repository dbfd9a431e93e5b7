//! Chooses a primary: stop the members in a new epoch, be sure that the old primary is silent and that no
//! acknowledged write is left behind, then take the most current data.
//!
//! A switchover is the same, but for stopping the replicas only once the successor has everything.

use std::cmp::Reverse;
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use pcache_api::names::{PROMOTE_ANNOTATION, Role};
use pcache_api::{Election, ReplicationMode, ReplicationStatus};
use pcache_fence::{PROMISE, Position};

use super::decide::needed;
use super::view::{Decision, Order, Pod, Report, Request, Update, View};
use crate::context::Note;

/// How long a successor may make no progress, and how long an election lasts before it says what holds it up.
const PATIENCE: Duration = Duration::from_secs(5);
/// After all instances have restarted, how long the first wait for the rest, which may be more current.
const COLD_START_PATIENCE: Duration = Duration::from_secs(60);

type Member<'a> = (&'a Pod, &'a Report);

pub fn begin(record: &ReplicationStatus, view: &View, successor: Option<i32>) -> ReplicationStatus {
    let replicas =
        view.answering().filter(|(_, server)| server.role == Some(Role::Replica) && server.has_caught_up);
    let election = Election {
        since: Time(view.now),
        previous_epoch: record.epoch,
        successor,
        witnesses: replicas.map(|(_, server)| server.run_id.clone()).collect(),
        blocked: None,
    };
    ReplicationStatus { epoch: view.next_epoch(record), election: Some(election), ..record.clone() }
}

/// An election that assumes nothing about where the data is.
pub fn survey(record: &ReplicationStatus, view: &View) -> ReplicationStatus {
    let record = begin(record, view, None);
    let election = record.election.map(|election| Election { previous_epoch: 0, ..election });
    ReplicationStatus { run_id: String::new(), settling: true, election, ..record }
}

pub fn advance(record: &ReplicationStatus, election: &Election, view: &View) -> Decision {
    let round = Round { record, election, view, members: view.members(record).collect() };
    if round.needs_higher_epoch() {
        let record = ReplicationStatus { epoch: view.next_epoch(record), ..record.clone() };
        return Decision { update: Some(Update::quiet(record)), ..Decision::default() };
    }
    let running = round.members.iter().filter(|(_, server)| server.epoch < record.epoch);
    let spares_replicas = round.successor_is_catching_up();
    let to_stop = running.clone().filter(|(pod, _)| !spares_replicas || pod.ordinal == record.primary);
    let orders = to_stop.map(|(pod, _)| (pod.ordinal, Order::Stop)).collect();
    let update = if running.count() == 0 && !view.is_restoring { round.conclude() } else { None };
    Decision { orders, update, ..Decision::default() }
}

struct Round<'a> {
    record: &'a ReplicationStatus,
    election: &'a Election,
    view: &'a View,
    /// Those that answer.
    members: Vec<Member<'a>>,
}

impl<'a> Round<'a> {
    fn old_primary(&self) -> Option<Member<'a>> {
        self.members.iter().copied().find(|(pod, _)| pod.ordinal == self.record.primary)
    }

    fn forced(&self) -> Option<Member<'a>> {
        self.loaded().find(|(pod, _)| pod.request == Some(Request::Force))
    }

    /// The members whose positions are known.
    fn loaded(&self) -> impl Iterator<Item = Member<'a>> + Clone {
        self.members.iter().copied().filter(|(_, server)| !server.is_loading)
    }

    fn all_are_loaded(&self) -> bool {
        self.loaded().count() == self.record.members.len()
    }

    fn is_overdue(&self) -> bool {
        self.view.now.duration_since(self.election.since.0).unsigned_abs() > PATIENCE
    }

    fn needs_higher_epoch(&self) -> bool {
        let epoch = self.record.epoch;
        if epoch == 0 {
            return self.all_are_loaded() || self.forced().is_some();
        }
        let has_used_it = |server: &Report| server.role.is_some() || server.has_reached(epoch);
        self.members
            .iter()
            .any(|(_, server)| server.epoch > epoch || (server.epoch == epoch && has_used_it(server)))
    }

    /// Whether a switchover must leave the replicas following. Stopped now, they would miss writes that the primary
    /// has acknowledged, or still may. One unanswered question is no reason to give that up.
    fn successor_is_catching_up(&self) -> bool {
        let Some(ordinal) = self.election.successor else { return false };
        let successor = self.members.iter().find(|(pod, _)| pod.ordinal == ordinal);
        let is_hearing =
            |(_, server): &Member| server.role == Some(Role::Replica) && !server.promise.is_zero();
        match self.old_primary() {
            Some((_, primary)) if primary.run_id != self.record.run_id => false,
            Some((_, primary)) if primary.epoch < self.record.epoch => true,
            Some((_, primary)) if successor.is_some_and(|(_, it)| it.position >= primary.position) => false,
            _ => !self.is_overdue() || self.members.iter().any(is_hearing),
        }
    }

    fn conclude(&self) -> Option<Update> {
        let (pod, server, note) = match (self.choose(), self.forced()) {
            (Ok((pod, server)), _) => (pod, server, Note::normal("Promoted", self.promotion(pod))),
            (Err(_), Some((pod, server))) if self.leases_have_run_out() && self.is_overdue() => {
                let message = format!("{}; it was forced, so writes may be lost", self.promotion(pod));
                (pod, server, Note::warning("Promoted", message))
            }
            (Err(why), _) => return self.report(why),
        };
        let run_id = server.run_id.clone();
        Some(Update::noted(
            ReplicationStatus { primary: pod.ordinal, run_id, election: None, ..self.record.clone() },
            note,
        ))
    }

    fn promotion(&self, pod: &Pod) -> String {
        format!("{} is the primary of epoch {}", pod.name, self.record.epoch)
    }

    fn report(&self, why: &str) -> Option<Update> {
        let blocked = format!(
            "{why}. To go on at the risk of losing writes, annotate a running pod with {PROMOTE_ANNOTATION}=force"
        );
        let has_candidate = self.loaded().any(|(pod, _)| !pod.is_terminating);
        if !has_candidate || !self.is_overdue() || self.election.blocked.as_ref() == Some(&blocked) {
            return None;
        }
        let election = Some(Election { blocked: Some(blocked), ..self.election.clone() });
        Some(Update::quiet(ReplicationStatus { election, ..self.record.clone() }))
    }

    /// The member to promote, or why there is none. All that answer have been stopped.
    fn choose(&self) -> Result<Member<'a>, &'static str> {
        if self.record.is_surveying() {
            if !self.all_are_loaded() {
                return Err("any instance may have the most current data, and not all have started");
            }
        } else if !self.old_primary_is_silent() {
            return Err(
                "the old primary may still be taking writes, and too few replicas answer to rule that out",
            );
        } else if !self.has_all_writes() {
            return Err(
                "an acknowledged write may be only on instances that are away or have lost their data",
            );
        }
        let best = self.loaded().max_by_key(|&(pod, server)| {
            let is_successor = Some(pod.ordinal) == self.election.successor;
            let is_old = pod.ordinal == self.record.primary;
            (
                rank(server),
                !pod.is_terminating,
                is_successor,
                self.view.stays(pod),
                is_old,
                Reverse(pod.ordinal),
            )
        });
        match best {
            // A primary that is leaving with writes that no replica has leads once more, to pass them on.
            Some((pod, server)) if server.run_id == self.record.run_id => Ok((pod, server)),
            Some((pod, server)) if !pod.is_terminating && !self.awaits_the_rest(server) => Ok((pod, server)),
            _ => Err("an instance that is stopping or starting may have the most current data"),
        }
    }

    /// Whether the old primary answers, with the data it led with. Then no process of it runs elsewhere.
    fn old_primary_is_back(&self) -> bool {
        let led = self.election.previous_epoch;
        self.old_primary().is_some_and(|(_, server)| {
            !server.is_loading && (server.run_id == self.record.run_id || server.has_reached(led))
        })
    }

    fn leases_have_run_out(&self) -> bool {
        // What the old primary promises after a restart backs nobody.
        let mut replicas = self.members.iter().filter(|(pod, _)| pod.ordinal != self.record.primary);
        self.view.since_confirmation >= PROMISE && replicas.all(|(_, server)| server.promise.is_zero())
    }

    fn old_primary_is_silent(&self) -> bool {
        let replicas = self.members.iter().filter(|(pod, _)| pod.ordinal != self.record.primary).count();
        let are_enough = replicas >= needed(self.record) || self.all_are_loaded();
        self.old_primary_is_back() || (are_enough && self.leases_have_run_out())
    }

    fn has_all_writes(&self) -> bool {
        let holders = self.loaded().filter(|(_, server)| has_data(server)).count();
        let was_promised = self.record.mode == ReplicationMode::Sync && self.record.quorum > 0 && holders > 0;
        self.old_primary_is_back()
            || holders >= needed(self.record)
            || (!was_promised
                && (self.all_are_loaded() || (holders > 0 && self.loaded().count() >= needed(self.record))))
            || (self.record.settling
                && self.all_are_loaded()
                && self.old_primary().is_some_and(|(_, old)| has_data(old)))
    }

    /// Without a process that has lived through the failure, being first to start says nothing about being current.
    fn awaits_the_rest(&self, best: &Report) -> bool {
        let has_lived_through = |server: &Report| {
            server.run_id == self.record.run_id || self.election.witnesses.contains(&server.run_id)
        };
        let was_on_its_own = self.record.quorum == 0 && self.old_primary_is_back();
        let is_loading = self.members.iter().any(|(_, server)| server.is_loading);
        // Going on without them would give no writes, and they would later copy whatever was chosen.
        let lacks_quorum = self.record.mode == ReplicationMode::Sync
            && self.loaded().count() <= self.record.quorum.unsigned_abs() as usize;
        !self.all_are_loaded()
            && !was_on_its_own
            && !self.loaded().any(|(_, server)| has_lived_through(server))
            && (is_loading || lacks_quorum || best.uptime < COLD_START_PATIENCE)
    }
}

fn has_data(server: &Report) -> bool {
    server.has_reached(1)
}

/// Data of no epoch, such as a restored snapshot, has no position but is better than none.
fn rank(server: &Report) -> (Position, bool) {
    if has_data(server) { (server.position, true) } else { (Position::default(), server.has_keys) }
}
