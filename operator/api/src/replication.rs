//! `spec.replication`, and the record in the status from which any operator can carry on a failover.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::PersistentCache;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Replication {
    /// Async replies at once, and a failover loses what the new primary had not received. Sync replies once the
    /// write is on the disks of the primary and of half the instances, rounded down, and a failover loses nothing.
    pub mode: ReplicationMode,
    /// Whether the primary also takes snapshots at the save points. If false, they are left to the replicas.
    pub snapshot_on_primary: bool,
}

impl Default for Replication {
    fn default() -> Self {
        Self { mode: ReplicationMode::Async, snapshot_on_primary: true }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum ReplicationMode {
    #[default]
    Async,
    Sync,
}

// Written by merge patch, so an unset field is serialized: its null removes the old value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReplicationStatus {
    /// Rises with each promotion. A server refuses orders of an older epoch.
    pub epoch: i64,
    /// The ordinal of the primary; during an election, of the last one.
    pub primary: i32,
    /// The `run_id` of the process that was chosen. One that has restarted is not the primary.
    pub run_id: String,
    /// The mode in force.
    pub mode: ReplicationMode,
    /// How many replicas must follow the primary for it to take writes.
    pub quorum: i32,
    /// The ordinals of the instances that may hold data or follow the primary, itself included.
    pub members: Vec<i32>,
    /// The quorum or the members have changed, and too few replicas have caught up since to do without the primary.
    pub settling: bool,
    /// Present while a primary is being chosen.
    pub election: Option<Election>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Election {
    /// When it began.
    pub since: Time,
    /// The epoch of the last primary; 0 if there was none, or a restore has replaced its data.
    pub previous_epoch: i64,
    /// In a switchover, the ordinal of the replica that should take over.
    pub successor: Option<i32>,
    /// The `run_id` of each replica that had caught up when it began.
    pub witnesses: Vec<String>,
    /// Why no instance can be promoted yet.
    pub blocked: Option<String>,
}

impl ReplicationStatus {
    /// How many pods must run when `wanted` are asked for. They go only once neither the primary nor its quorum is
    /// among them.
    pub fn pods_needed(&self, wanted: i32) -> i32 {
        let may_shrink = self.election.is_none() && self.primary < wanted && self.quorum <= wanted / 2;
        if may_shrink { wanted } else { self.span(wanted) }
    }

    fn span(&self, at_least: i32) -> i32 {
        self.members.iter().map(|ordinal| ordinal + 1).fold(at_least, i32::max)
    }

    /// Whether nothing is known of where the data is, so that the election needs every member.
    pub fn is_surveying(&self) -> bool {
        self.election.as_ref().is_some_and(|election| election.previous_epoch == 0)
    }
}

impl PersistentCache {
    /// One more than the highest ordinal that the spec asks for, or that is still a member.
    pub fn instance_span(&self) -> i32 {
        self.replication().map_or(self.spec.instances, |record| record.span(self.spec.instances))
    }

    /// `None` for a lone instance, which needs no coordination.
    pub fn replication(&self) -> Option<&ReplicationStatus> {
        self.status.as_ref()?.replication.as_ref()
    }
}
