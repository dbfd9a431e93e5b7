//! `spec.backup`, `status.backup` and the `CacheBackup` resource.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Destination;
use crate::names::{MAX_NAME_LEN, NAME_PATTERN};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupSpec {
    /// When to back up: five cron fields, or `@hourly`, `@daily`, `@weekly`, `@monthly` or `@yearly`. Each cache
    /// starts up to five minutes late, so that a fleet is spread out. If unset, backups are only made by hand.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), extend("x-kubernetes-validations" = [{
        "rule": r"self.matches('^ *(@[a-zA-Z]+|[^ @]+( +[^ ]+){4}) *$')",
        "message": "give five cron fields (minute, hour, day, month, weekday), such as '0 3 * * *', or a form such as '@daily'",
    }]))]
    pub schedule: Option<String>,
    /// The schedule's time zone, such as `Europe/Berlin`; UTC if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub time_zone: Option<String>,
    /// Pauses the schedule. When it resumes, one backup makes up for those that were missed.
    #[serde(default)]
    pub suspend: bool,
    /// Where backups are stored.
    pub destination: Destination,
    /// What is kept. Pruning follows each backup that has been checked, and spares those of any other cache.
    #[serde(default)]
    pub retention: Retention,
    /// Leaves the AOF out of backups, which then hold only the snapshot.
    #[serde(default)]
    pub rdb_only: bool,
    /// Also archives the AOF as it is written, so that any second can be restored. It turns AOF timestamps on.
    #[serde(default)]
    pub continuous: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Retention {
    /// This many of the newest backups.
    #[schemars(range(min = 1))]
    pub last: i32,
    /// The newest backup of this many hours. Like the longer periods, only hours that have a backup count.
    #[schemars(range(min = 0))]
    pub hourly: i32,
    /// The newest backup of this many days, in UTC.
    #[schemars(range(min = 0))]
    pub daily: i32,
    /// The newest backup of this many weeks.
    #[schemars(range(min = 0))]
    pub weekly: i32,
    /// The newest backup of this many months.
    #[schemars(range(min = 0))]
    pub monthly: i32,
    /// With `continuous`, how many hours back a restore can go.
    #[schemars(range(min = 1))]
    pub archive_hours: i32,
}

impl Default for Retention {
    fn default() -> Self {
        Self { last: 7, hourly: 0, daily: 0, weekly: 0, monthly: 0, archive_hours: 7 * 24 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupStatus {
    /// The last time of the schedule for which a backup was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_schedule_time: Option<Time>,
    /// The newest CacheBackup that has completed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_backup: Option<String>,
    /// It holds every write from before this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_backup_time: Option<Time>,
    /// Why a newer backup has failed, if one has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_failure: Option<String>,
    /// The continuous archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub archive: Option<ArchiveStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ArchiveStatus {
    /// The stretches of time that can be restored, oldest first. What lies between two of them is a gap.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recovery_windows: Vec<RecoveryWindow>,
    /// Why the archive is not known to be up to date.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RecoveryWindow {
    /// The first second that can be restored.
    pub from: Time,
    /// The last one. It is unset while the window reaches the present.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Time>,
}

/// What to back up. The destination and the retention are the cache's.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pcache.dev",
    version = "v1",
    kind = "CacheBackup",
    namespaced,
    doc = "One backup of a PersistentCache. Deleting it leaves the stored files.",
    status = "CacheBackupStatus",
    derive = "PartialEq",
    selectable = ".spec.cacheName",
    printcolumn(name = "Cache", type_ = "string", json_path = ".spec.cacheName"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Keys", type_ = "integer", json_path = ".status.stored.keys"),
    printcolumn(name = "Bytes", type_ = "integer", json_path = ".status.stored.sizeBytes"),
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
    "message": "a backup runs once and cannot be changed: create another",
}]))]
pub struct CacheBackupSpec {
    /// The PersistentCache to back up, in this namespace.
    #[schemars(length(max = MAX_NAME_LEN), pattern(NAME_PATTERN))]
    pub cache_name: String,
}

/// How far the backup has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheBackupStatus {
    /// A backup ends as Completed or Failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// `Ready`, and `Reconciling` or `Stalled` while they are true. They give the cause of a wait or a failure.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The stored copy, once it has been checked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored: Option<StoredBackup>,
    /// Retention has since removed the stored copy. A scheduled backup's resource is deleted instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pruned: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StoredBackup {
    /// Its folder in the destination is `PREFIX/NAMESPACE/CACHE/backups/ID`.
    pub id: String,
    /// It holds every write from before this time.
    pub started_at: Time,
    /// When it had been read back and checked.
    pub completed_at: Time,
    /// The keys in the snapshot.
    pub keys: i64,
    /// The size of all its files.
    pub size_bytes: i64,
    /// Whether it holds the AOF besides the snapshot.
    pub aof: bool,
    /// What was wrong with the server's own persistence, or with pruning.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    Pending,
    Running,
    Completed,
    Failed,
}

impl Phase {
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Completed | Self::Failed)
    }
}

impl CacheBackup {
    pub fn phase(&self) -> Phase {
        self.status.as_ref().and_then(|status| status.phase).unwrap_or(Phase::Pending)
    }
}
