//! One round of the coordinator as a pure function, and its part while there is a primary.
//!
//! With N members and a quorum of q, an acknowledged write is held, and a lease is backed, by q + 1 of them. Any
//! N - q members therefore include one of those. Changing N or q would upset that count, so each such change is a
//! new epoch that stays `settling`, counted as q = 0, until q replicas have all that came before it.

use pcache_api::names::Role;
use pcache_api::{ReplicationMode, ReplicationStatus};

use super::election;
use super::view::{Decision, Order, Pod, Report, Request, Update, View, Wanted};
use crate::context::Note;

/// A replica further behind than this would keep writers waiting during a switchover.
const MAX_SWITCHOVER_LAG_BYTES: u64 = 16 << 20;

pub fn decide(record: Option<&ReplicationStatus>, view: &View) -> Decision {
    let only = |update| Decision { update, ..Decision::default() };
    match record {
        None => only(first_record(view).map(Update::quiet)),
        Some(record) if has_shrunk_unborn(record, view) => {
            only(view.wanted.map(|wanted| Update::quiet(new_cache(wanted, view))))
        }
        Some(record) if view.is_restoring && !record.is_surveying() => {
            only(Some(Update::quiet(election::survey(record, view))))
        }
        Some(record) => match &record.election {
            Some(under_way) => election::advance(record, under_way, view),
            // The pods stop one by one, so a new primary would be the next to go.
            None if view.is_stopping => Decision { update: None, ..supervise(record, view) },
            None => supervise(record, view),
        },
    }
}

/// How many members must take part in an election for it to be safe without the primary.
pub fn needed(record: &ReplicationStatus) -> usize {
    let quorum = if record.settling { 0 } else { record.quorum.unsigned_abs() as usize };
    record.members.len().saturating_sub(quorum)
}

fn first_record(view: &View) -> Option<ReplicationStatus> {
    let wanted = view.wanted.filter(|wanted| wanted.instances > 1)?;
    let blank = ReplicationStatus { members: vec![0], settling: true, ..ReplicationStatus::default() };
    if !view.was_alone? {
        return Some(new_cache(wanted, view));
    }
    // A lone instance that is serving keeps its clients.
    let serving =
        view.pod(0).and_then(|pod| pod.server.as_ref()).filter(|server| server.role == Some(Role::Primary));
    Some(match serving {
        Some(server) => {
            ReplicationStatus { epoch: view.next_epoch(&blank), run_id: server.run_id.clone(), ..blank }
        }
        None => first_survey(&blank, view),
    })
}

/// For a new cache, or one whose volumes have outlived its status. Any of them may be the most current.
fn new_cache(Wanted { instances, mode }: Wanted, view: &View) -> ReplicationStatus {
    let members = (0..instances).collect();
    first_survey(&ReplicationStatus { members, quorum: instances / 2, mode, ..Default::default() }, view)
}

/// Epoch 0 sends no orders. It lasts until every volume has told which epochs are taken.
fn first_survey(record: &ReplicationStatus, view: &View) -> ReplicationStatus {
    ReplicationStatus { epoch: 0, ..election::survey(record, view) }
}

/// Whether a cache that has never run was scaled down, as when some of its pods found no node.
fn has_shrunk_unborn(record: &ReplicationStatus, view: &View) -> bool {
    let is_unwanted = |&ordinal: &i32| view.wanted.is_some_and(|wanted| ordinal >= wanted.instances);
    record.epoch == 0
        && record.members.iter().any(is_unwanted)
        && view.answering().next().is_some()
        && view.answering().all(|(_, server)| server.epoch == 0 && !server.is_loading)
}

fn supervise(record: &ReplicationStatus, view: &View) -> Decision {
    let mut decision = Decision::default();
    let fail_over = |why| {
        let note = Note::warning("FailingOver", format!("instance {}, the primary, {why}", record.primary));
        Some(Update::noted(election::begin(record, view, None), note))
    };
    match view.answering().find(|(pod, _)| pod.ordinal == record.primary) {
        None if is_abandoned(record, view) => decision.update = fail_over("does not answer"),
        None => {}
        Some((_, server)) if server.run_id != record.run_id => decision.update = fail_over("has restarted"),
        Some((pod, server)) if server.has_role(Role::Primary, record.epoch) => {
            decision.orders = upkeep(record, view, pod, server);
            decision.labels = labels(record, view);
            decision.update = switch_over(record, view, pod, server).or_else(|| reshape(record, view));
        }
        Some((_, server))
            if server.epoch < record.epoch || (server.epoch == record.epoch && server.role.is_none()) =>
        {
            decision.orders.push((record.primary, Order::Promote));
        }
        Some(_) => decision.update = fail_over("has been given another role"),
    }
    decision
}

/// Whether enough replicas to replace the primary have not heard from it either. If they have, only our own way
/// to it is broken.
fn is_abandoned(record: &ReplicationStatus, view: &View) -> bool {
    view.members(record).filter(|(_, server)| server.promise.is_zero()).count() >= needed(record)
        || view.members(record).any(|(pod, _)| pod.request == Some(Request::Force))
}

fn upkeep(record: &ReplicationStatus, view: &View, primary: &Pod, state: &Report) -> Vec<(i32, Order)> {
    let mut orders = Vec::new();
    if record.mode == ReplicationMode::Async && state.followers < record.quorum {
        orders.push((record.primary, Order::Confirm { clock_ms: state.clock_ms }));
    }
    for (pod, server) in view.members(record).filter(|(pod, _)| pod.ordinal != record.primary) {
        let is_in_place = server.has_role(Role::Replica, record.epoch) && server.source == primary.ip;
        if !server.is_loading && !is_in_place {
            orders.extend(primary.ip.map(|ip| (pod.ordinal, Order::Follow(ip))));
        }
    }
    orders
}

fn labels(record: &ReplicationStatus, view: &View) -> Vec<(i32, Role)> {
    let (primary, others): (Vec<_>, Vec<_>) = view.pods.iter().partition(|pod| pod.ordinal == record.primary);
    let others = others.into_iter().filter(|pod| pod.label != Some(Role::Replica));
    let primary = primary.into_iter().filter(|pod| pod.label != Some(Role::Primary) || pod.request.is_some());
    others
        .map(|pod| (pod.ordinal, Role::Replica))
        .chain(primary.map(|pod| (pod.ordinal, Role::Primary)))
        .collect()
}

fn followers<'a>(record: &ReplicationStatus, view: &'a View) -> impl Iterator<Item = (&'a Pod, &'a Report)> {
    view.members(record).filter(|(_, server)| server.follows(record.epoch))
}

fn switch_over(record: &ReplicationStatus, view: &View, primary: &Pod, state: &Report) -> Option<Update> {
    let must_leave = !view.stays(primary);
    let (successor, _) = followers(record, view)
        .filter(|(pod, _)| view.stays(pod))
        .filter(|(pod, server)| {
            must_leave || (!server.is_disk_failing && (state.is_disk_failing || pod.request.is_some()))
        })
        // One that promises nothing has stopped applying the stream, as with a full disk.
        .filter(|(_, server)| !server.promise.is_zero())
        .filter(|(_, server)| {
            state.position.offset.saturating_sub(server.position.offset) <= MAX_SWITCHOVER_LAG_BYTES
        })
        .max_by_key(|(pod, server)| (!server.is_disk_failing, pod.request.is_some(), server.position))?;
    let why = if must_leave {
        "which is being removed"
    } else if state.is_disk_failing {
        "which cannot write its files"
    } else {
        "as requested"
    };
    let note =
        Note::normal("SwitchingOver", format!("{} takes over from {}, {why}", successor.name, primary.name));
    Some(Update::noted(election::begin(record, view, Some(successor.ordinal)), note))
}

/// The next change towards the wanted members and terms, under the same primary.
fn reshape(record: &ReplicationStatus, view: &View) -> Option<Update> {
    let renewed = || ReplicationStatus { epoch: view.next_epoch(record), settling: true, ..record.clone() };
    // A volume from an earlier life of the cache refuses this epoch, and must not outrank it.
    if view.answering().any(|(_, server)| server.epoch > record.epoch) {
        return Some(Update::quiet(renewed()));
    }
    let following = followers(record, view).count().try_into().unwrap_or(i32::MAX);
    if record.settling && following >= record.quorum {
        return Some(Update::quiet(ReplicationStatus { settling: false, ..record.clone() }));
    }
    let Wanted { instances, mode } = view.wanted?;
    let is_new =
        |pod: &&Pod| pod.server.is_some() && view.stays(pod) && !record.members.contains(&pod.ordinal);
    if let Some(pod) = view.pods.iter().find(is_new) {
        let mut record = record.clone();
        record.members.push(pod.ordinal);
        return Some(Update::quiet(record));
    }
    if record.primary >= instances {
        return None;
    }
    // A quorum that the replicas cannot yet give would stop the writes.
    let quorum = instances / 2;
    let is_weaker = quorum <= record.quorum && (mode == record.mode || mode == ReplicationMode::Async);
    if (quorum, mode) != (record.quorum, record.mode) && (is_weaker || following >= quorum) {
        let note =
            Note::normal("ReplicationChanged", format!("the mode is {mode:?}, with a quorum of {quorum}"));
        return Some(Update::noted(ReplicationStatus { quorum, mode, ..renewed() }, note));
    }
    // A member that is scaled away may back the primary until its pod has gone.
    let remains = |ordinal: &i32| *ordinal < instances || view.pod(*ordinal).is_some();
    if !record.members.iter().all(remains) {
        let members = record.members.iter().copied().filter(remains).collect();
        return Some(Update::quiet(ReplicationStatus { members, ..renewed() }));
    }
    (instances == 1 && record.members == [0] && record.quorum == 0)
        .then_some(Update { record: None, note: None })
}
