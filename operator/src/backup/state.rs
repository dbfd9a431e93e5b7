//! Where a backup or a restore stands, and the conditions and Event that say so.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, ObjectMeta};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use pcache_api::Phase;
use pcache_api::conditions::{READY, RECONCILING, STALLED, Stamp};

use crate::context::Note;

/// How long a backup or restore waits for its cache, which may have been applied at the same moment.
const PATIENCE: SignedDuration = SignedDuration::from_mins(10);

#[derive(Clone, Debug, PartialEq)]
pub struct State {
    pub phase: Phase,
    pub reason: String,
    pub message: String,
}

pub fn age(meta: &ObjectMeta, now: Timestamp) -> SignedDuration {
    meta.creation_timestamp.as_ref().map_or(SignedDuration::ZERO, |created| now.duration_since(created.0))
}

impl State {
    pub fn new(phase: Phase, reason: impl Into<String>, message: impl Into<String>) -> Self {
        Self { phase, reason: reason.into(), message: message.into() }
    }

    /// Pending at first, and Failed once the resource has waited too long.
    pub fn waiting(meta: &ObjectMeta, now: Timestamp, reason: &str, message: String) -> Self {
        Self::new(if age(meta, now) > PATIENCE { Phase::Failed } else { Phase::Pending }, reason, message)
    }

    pub fn conditions(&self, previous: &[Condition], meta: &ObjectMeta, now: Timestamp) -> Vec<Condition> {
        let stamp = Stamp { previous, generation: meta.generation, now };
        let condition = |type_, holds| stamp.condition(type_, holds, &self.reason, &self.message);
        match self.phase {
            Phase::Completed => vec![condition(READY, true)],
            Phase::Failed => vec![condition(READY, false), condition(STALLED, true)],
            Phase::Pending | Phase::Running => vec![condition(READY, false), condition(RECONCILING, true)],
        }
    }

    /// The Event for an ending, with one of these two reasons.
    pub fn ending(&self, completed: &'static str, failed: &'static str) -> Option<Note> {
        match self.phase {
            Phase::Completed => Some(Note::normal(completed, &self.message)),
            Phase::Failed => Some(Note::warning(failed, format!("{}: {}", self.reason, self.message))),
            Phase::Pending | Phase::Running => None,
        }
    }
}
