//! The vocabulary of conditions, and how a list of them is kept.
//!
//! `Ready`, `Reconciling` and `Stalled` follow kstatus: `Ready` is always there, the other two only while true,
//! and never together. A reason is a fixed PascalCase word.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;

/// Everything is as the spec asks.
pub const READY: &str = "Ready";
/// The operator is working towards the spec.
pub const RECONCILING: &str = "Reconciling";
/// The operator cannot go on until someone changes something.
pub const STALLED: &str = "Stalled";
/// The primary serves clients, whether or not a change is under way.
pub const AVAILABLE: &str = "Available";
/// The AOF is complete on every instance, and the generated config says so.
pub const APPEND_ONLY: &str = "AppendOnly";

/// Reasons of a `PersistentCache`'s conditions. docs/kubernetes.md explains each.
pub mod reason {
    pub const SERVING: &str = "Serving";
    pub const HIBERNATED: &str = "Hibernated";
    pub const SUSPENDED: &str = "Suspended";

    pub const STARTING: &str = "Starting";
    pub const LOADING: &str = "Loading";
    pub const STOPPING: &str = "Stopping";
    pub const UNSCHEDULABLE: &str = "Unschedulable";
    pub const INSTANCE_FAILING: &str = "InstanceFailing";
    pub const UNREACHABLE: &str = "Unreachable";
    pub const PERSISTENCE_FAILING: &str = "PersistenceFailing";
    pub const REPLACING_POD: &str = "ReplacingPod";
    pub const RESIZING_MEMORY: &str = "ResizingMemory";
    pub const GROWING_VOLUME: &str = "GrowingVolume";
    pub const CHANGING_PASSWORD: &str = "ChangingPassword";
    pub const SWITCHING_TLS: &str = "SwitchingTls";
    pub const RENEWING_CERTIFICATE: &str = "RenewingCertificate";
    pub const AWAITING_DELETION: &str = "AwaitingDeletion";
    pub const RESTORING: &str = "Restoring";
    pub const ELECTING_PRIMARY: &str = "ElectingPrimary";
    pub const CATCHING_UP: &str = "CatchingUp";
    pub const IMPORTING: &str = "Importing";
    pub const NO_QUORUM: &str = "NoQuorum";
    pub const REBUILDING: &str = "Rebuilding";
    pub const RETRYING: &str = "Retrying";

    pub const AOF_ENABLED: &str = "AofEnabled";
    pub const AOF_DISABLED: &str = "AofDisabled";
    pub const ENABLING_AOF: &str = "EnablingAof";
    pub const DISABLING_AOF: &str = "DisablingAof";
    pub const AOF_REWRITE_FAILED: &str = "AofRewriteFailed";

    pub const INVALID_SPEC: &str = "InvalidSpec";
    pub const INVALID_CONFIG: &str = "InvalidConfig";
    pub const INVALID_PASSWORD_SECRET: &str = "InvalidPasswordSecret";
    pub const INVALID_USER: &str = "InvalidUser";
    pub const INVALID_TLS_SECRET: &str = "InvalidTlsSecret";
    pub const BOOTSTRAP_FAILED: &str = "BootstrapFailed";
    pub const DAMAGED_FILES: &str = "DamagedFiles";
    pub const NAME_CONFLICT: &str = "NameConflict";
    pub const MEMORY_TOO_SMALL: &str = "MemoryTooSmall";
    pub const MEMORY_UNAVAILABLE: &str = "MemoryUnavailable";
    pub const VOLUME_NOT_EXPANDABLE: &str = "VolumeNotExpandable";
}

pub fn find<'a>(conditions: &'a [Condition], type_: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.type_ == type_)
}

pub fn is_true(conditions: &[Condition], type_: &str) -> bool {
    find(conditions, type_).is_some_and(|condition| condition.status == "True")
}

/// Makes the conditions of one status update.
pub struct Stamp<'a> {
    /// The conditions being replaced.
    pub previous: &'a [Condition],
    /// The generation that was looked at.
    pub generation: Option<i64>,
    pub now: Timestamp,
}

impl Stamp<'_> {
    /// A condition whose transition time moves only if its status has flipped.
    pub fn condition(&self, type_: &str, holds: bool, reason: &str, message: &str) -> Condition {
        let status = if holds { "True" } else { "False" };
        let unchanged = find(self.previous, type_).filter(|previous| previous.status == status);
        Condition {
            type_: type_.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message: message.to_owned(),
            observed_generation: self.generation,
            last_transition_time: unchanged.map_or(Time(self.now), |c| c.last_transition_time.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transition_time_moves_only_when_the_status_flips() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let first = Stamp { previous: &[], generation: Some(1), now: at(10) };
        let previous = [first.condition(READY, false, reason::STARTING, "")];
        let later = Stamp { previous: &previous, generation: Some(2), now: at(20) };

        let same = later.condition(READY, false, reason::LOADING, "another message");
        assert_eq!((same.last_transition_time.0, same.observed_generation), (at(10), Some(2)));
        assert_eq!(later.condition(READY, true, reason::SERVING, "").last_transition_time.0, at(20));
    }
}
