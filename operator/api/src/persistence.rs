//! `spec.persistence`: one typed field for each RDB and AOF setting.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Quantity;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Persistence {
    /// Snapshots of all the data, taken at save points and on a clean stop.
    pub rdb: Rdb,
    /// The append-only file, a log of every write.
    pub aof: Aof,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!self.enabled || size(self.savePoints) > 0",
    "message": "give at least one save point, or set enabled: false",
    "fieldPath": ".savePoints",
}]))]
pub struct Rdb {
    /// Whether snapshots are taken.
    pub enabled: bool,
    /// A snapshot starts when any of these is met (`save`).
    #[schemars(length(max = 16))]
    pub save_points: Vec<SavePoint>,
    /// Whether strings in a snapshot are compressed (`rdbcompression`).
    pub compression: bool,
    /// Whether snapshots carry a checksum, and loading checks it (`rdbchecksum`).
    pub checksum: bool,
    /// Whether writes are refused while snapshots fail (`stop-writes-on-bgsave-error`).
    pub stop_writes_on_error: bool,
}

impl Default for Rdb {
    fn default() -> Self {
        let save_points = [(900, 1), (300, 10), (60, 10_000)];
        Self {
            enabled: true,
            save_points: save_points.map(|(seconds, changes)| SavePoint { seconds, changes }).into(),
            compression: true,
            checksum: true,
            stop_writes_on_error: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SavePoint {
    /// At least this long has passed since the last snapshot.
    #[schemars(range(min = 1))]
    pub seconds: i32,
    /// At least this many changes were made since the last snapshot.
    #[schemars(range(min = 1))]
    pub changes: i32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Aof {
    /// Whether writes are logged (`appendonly`). It is turned on and off without a restart.
    pub enabled: bool,
    /// When the log is synced to disk (`appendfsync`). A killed server loses no acknowledged write under any of
    /// these; a lost node can lose what was not synced. In YAML, write `"no"` with its quotes.
    pub fsync: Fsync,
    /// Whether syncing pauses while a snapshot or rewrite runs (`no-appendfsync-on-rewrite`).
    pub no_fsync_on_rewrite: bool,
    /// The log is rewritten when it has grown by this share since the last rewrite; 0 is never
    /// (`auto-aof-rewrite-percentage`).
    #[schemars(range(min = 0))]
    pub auto_rewrite_percent: i32,
    /// A log smaller than this is not rewritten (`auto-aof-rewrite-min-size`).
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('0')) >= 0",
        "message": "give a size, such as 64Mi",
    }]))]
    pub auto_rewrite_min_size: Quantity,
    /// Whether the server starts from a log whose last write was cut short (`aof-load-truncated`).
    pub load_truncated: bool,
    /// Whether a rewrite stores the data as a snapshot, which is smaller and loads faster than commands
    /// (`aof-use-rdb-preamble`).
    pub use_rdb_preamble: bool,
    /// Whether the log records the time of writes (`aof-timestamp-enabled`). `backup.continuous` implies it.
    pub timestamps: bool,
}

impl Default for Aof {
    fn default() -> Self {
        Self {
            enabled: true,
            fsync: Fsync::Everysec,
            no_fsync_on_rewrite: false,
            auto_rewrite_percent: 100,
            auto_rewrite_min_size: "64Mi".into(),
            load_truncated: true,
            use_rdb_preamble: true,
            timestamps: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Fsync {
    Always,
    Everysec,
    No,
}
