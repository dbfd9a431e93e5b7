//! `PersistentCache.status`. It holds nothing that changes while a cache is settled, so that it is not rewritten.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{BackupStatus, BootstrapStatus, PersistentCache, ReplicationStatus, TlsStage};

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PersistentCacheStatus {
    /// The `metadata.generation` that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Ready`, `Available` and `AppendOnly`, and `Reconciling` or `Stalled` while they are true.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// How many pods exist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instances: Option<i32>,
    /// How many pods serve clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready_instances: Option<i32>,
    /// The pod that takes writes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primary: Option<String>,
    /// What protects the data now: `RDB+AOF`, `RDB`, `AOF` or `None`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub persistence: Option<String>,
    /// How far TLS is in force. `Offered`: the servers accept it. `Preferred`: the replicas, the Jobs and `uri` use
    /// it. `Required`: plain text is refused. Absent while TLS is off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsStage>,
    /// The label selector of the pods, for the scale subresource.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// Who leads and who follows. A lone instance has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication: Option<ReplicationStatus>,
    /// The latest backups and the archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupStatus>,
    /// How far `spec.bootstrap` has come.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bootstrap: Option<BootstrapStatus>,
    /// The CacheRestore for which the pods are stopped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restoring: Option<String>,
}

impl PersistentCache {
    /// Whether whatever connects to the cache should use TLS.
    pub fn uses_tls(&self) -> bool {
        self.status.as_ref().and_then(|status| status.tls) >= Some(TlsStage::Preferred)
    }

    /// The conditions last reported.
    pub fn conditions(&self) -> &[Condition] {
        self.status.as_ref().map_or(&[], |status| &status.conditions)
    }
}
