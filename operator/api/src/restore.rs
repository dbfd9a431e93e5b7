//! The `CacheRestore` resource, and the sources that it shares with `spec.bootstrap`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::destination::RELATIVE_PATH;
use crate::names::{MAX_NAME_LEN, NAME_PATTERN};
use crate::{Destination, PersistentCache, Phase};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.backup), self.latest, has(self.time), self.endOfArchive, self.beforeLastFlush, has(self.files)].exists_one(given, given)",
    "message": "give exactly one of backup, latest, time, endOfArchive, beforeLastFlush and files",
}, {
    "rule": "!self.rdbOnly || has(self.backup) || self.latest",
    "message": "rdbOnly goes with backup or latest",
}]))]
pub struct RestoreSource {
    /// The backup with this id, or made by the CacheBackup of this name. Only the store needs to exist.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub backup: Option<String>,
    /// The newest backup.
    pub latest: bool,
    /// Every archived write up to and including this second, such as `2026-12-20T14:05:00Z`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("format" = "date-time"))]
    pub time: Option<String>,
    /// Every archived write.
    pub end_of_archive: bool,
    /// The data just before the last FLUSHALL or FLUSHDB, from the cache's own AOF or else the archive.
    pub before_last_flush: bool,
    /// Another server's RDB, AOF file or AOF directory, as a path below the destination's prefix.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(RELATIVE_PATH))]
    pub files: Option<String>,
    /// Uses a backup's snapshot even if it also has the AOF, for when that is damaged.
    pub rdb_only: bool,
    /// The store to read; the cache's `backup.destination` if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<Destination>,
    /// The cache whose backups to read; this one if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_NAME_LEN), pattern(NAME_PATTERN))]
    pub cache_name: Option<String>,
    /// The namespace that cache was in; this one if unset. It only chooses a folder of the store.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(r"^[-a-z0-9]+$"))]
    pub cache_namespace: Option<String>,
}

/// What to restore, and into which cache.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pcache.dev",
    version = "v1",
    kind = "CacheRestore",
    namespaced,
    doc = "One restore that replaces the data of a PersistentCache. The old files are kept on its volume.",
    status = "CacheRestoreStatus",
    derive = "PartialEq",
    selectable = ".spec.cacheName",
    printcolumn(name = "Cache", type_ = "string", json_path = ".spec.cacheName"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Keys", type_ = "integer", json_path = ".status.staged.keys"),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].message",
        priority = 1
    )
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self == oldSelf",
    "message": "a restore runs once and cannot be changed: create another, with a new name",
}, {
    "rule": "!self.source.beforeLastFlush || self.onlyIfEmpty || !(has(self.source.cacheName) || has(self.source.cacheNamespace))",
    "message": "beforeLastFlush undoes this cache's own flush: for another cache's, give a time, or bootstrap a new cache",
}]))]
pub struct CacheRestoreSpec {
    /// The PersistentCache to restore into, in this namespace.
    #[schemars(length(max = MAX_NAME_LEN), pattern(NAME_PATTERN))]
    pub cache_name: String,
    /// Where the data comes from.
    pub source: RestoreSource,
    /// Changes nothing if the cache's volume already holds data.
    #[serde(default)]
    pub only_if_empty: bool,
}

/// How far the restore has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheRestoreStatus {
    /// A restore ends as Completed or Failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// The step reached. A restore that fails while Staging has not touched the cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step: Option<RestoreStep>,
    /// `Ready`, and `Reconciling` or `Stalled` while they are true. They give the cause of a wait or a failure.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The number of the instance whose volume gets the data. The others are emptied, and copy it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instance: Option<i32>,
    /// The data that was fetched and checked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub staged: Option<StagedData>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum RestoreStep {
    Staging,
    Stopping,
    Swapping,
    Starting,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StagedData {
    /// Where it came from, in words.
    pub source: String,
    /// How many keys it has.
    pub keys: i64,
    /// How many of those have an expiry.
    pub expiring_keys: i64,
    /// What was left out, such as the torn end of an AOF.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BootstrapStatus {
    /// The server first starts when this is Completed.
    pub phase: Phase,
    /// What is happening, or what went wrong.
    pub message: String,
}

impl CacheRestore {
    pub fn phase(&self) -> Phase {
        self.status.as_ref().and_then(|status| status.phase).unwrap_or(Phase::Pending)
    }
}

impl PersistentCache {
    /// The CacheRestore for which the pods are stopped.
    pub fn restoring(&self) -> Option<&str> {
        self.status.as_ref()?.restoring.as_deref()
    }

    pub fn bootstrap_status(&self) -> Option<&BootstrapStatus> {
        self.status.as_ref()?.bootstrap.as_ref()
    }

    /// Whether `spec.bootstrap` has yet to put its data in place.
    pub fn awaits_bootstrap(&self) -> bool {
        self.bootstrap_source().is_some()
            && self.bootstrap_status().is_none_or(|status| status.phase != Phase::Completed)
    }
}
