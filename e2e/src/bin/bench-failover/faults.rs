//! The faults that are measured, each with its target.

use pcache_e2e::replicas::{
    lead_away_from_operator, node_of, pod, primary, record, switch_over, wait_for_epoch_after,
};
use pcache_e2e::{Outage, try_crash};
use serde_json::json;

use crate::Pair;

#[derive(Clone, Copy)]
pub enum Fault {
    Switchover,
    RollingUpdate,
    Drain,
    Kill,
    Freeze,
    Cut,
}

impl Fault {
    pub const ALL: [Self; 6] =
        [Self::Switchover, Self::RollingUpdate, Self::Drain, Self::Kill, Self::Freeze, Self::Cut];

    pub fn name(self) -> &'static str {
        match self {
            Self::Switchover => "Switchover",
            Self::RollingUpdate => "Rolling update",
            Self::Drain => "Primary's node drained",
            Self::Kill => "Primary killed",
            Self::Freeze => "Primary's node frozen",
            Self::Cut => "Primary's node cut off",
        }
    }

    pub fn is_planned(self) -> bool {
        matches!(self, Self::Switchover | Self::RollingUpdate | Self::Drain)
    }

    pub fn target_seconds(self) -> f64 {
        match self {
            Self::Switchover | Self::RollingUpdate | Self::Drain => 2.0,
            Self::Kill => 5.0,
            Self::Freeze | Self::Cut => 15.0,
        }
    }

    /// Puts both primaries on the node that is going to be hit.
    pub fn prepare(self, pair: &Pair) {
        if matches!(self, Self::Drain | Self::Freeze | Self::Cut) {
            for (namespace, cache) in pair {
                lead_away_from_operator(namespace, cache);
            }
        }
    }

    /// Returns once both caches have a new primary.
    pub fn strike(self, pair: &Pair) -> Option<Outage> {
        let epochs = pair.each_ref().map(|(namespace, _)| record(namespace)["epoch"].take());
        let node = || node_of(pair[0].0, primary(pair[0].0));
        let outage = match self {
            Self::Drain => Some(Outage::drain(&node())),
            Self::Freeze => Some(Outage::freeze(&node())),
            Self::Cut => Some(Outage::cut(&node())),
            Self::Switchover | Self::RollingUpdate | Self::Kill => None,
        };
        for ((namespace, cache), epoch) in pair.iter().zip(&epochs) {
            match self {
                Self::Switchover => switch_over(namespace, (primary(namespace) + 1) % 3),
                Self::RollingUpdate => {
                    cache.patch_spec(json!({"pod": {"labels": {"epoch": epoch.to_string()}}}))
                }
                Self::Kill => try_crash(&namespace.get(&pod(primary(namespace)))).expect("the primary runs"),
                Self::Drain | Self::Freeze | Self::Cut => {}
            }
        }
        for ((namespace, _), epoch) in pair.iter().zip(&epochs) {
            wait_for_epoch_after(namespace, epoch);
        }
        outage
    }
}
