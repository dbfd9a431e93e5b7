//! The `PersistentCache` resource. Every field has a default, so an empty spec works.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Auth, BackupSpec, Bootstrap, Cpu, NetworkPolicyOptions, Persistence, PersistentCacheStatus, PodOptions,
    Quantity, Replication, ServiceOptions, Tls,
};

/// The cache you want. Every field has a default.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pcache.dev",
    version = "v1",
    kind = "PersistentCache",
    shortname = "pcache",
    namespaced,
    doc = "A Redis-compatible cache that keeps its data.",
    status = "PersistentCacheStatus",
    derive = "PartialEq",
    scale(
        spec_replicas_path = ".spec.instances",
        status_replicas_path = ".status.instances",
        label_selector_path = ".status.selector"
    ),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].status"
    ),
    printcolumn(
        name = "Status",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Instances", type_ = "integer", json_path = ".status.readyInstances"),
    printcolumn(name = "Primary", type_ = "string", json_path = ".status.primary"),
    printcolumn(name = "Memory", type_ = "string", json_path = ".spec.memory.limit"),
    printcolumn(name = "Persistence", type_ = "string", json_path = ".status.persistence"),
    printcolumn(name = "Backup", type_ = "date", json_path = ".status.backup.lastBackupTime"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].message",
        priority = 1
    )
)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.backup) || !self.backup.continuous || self.persistence.aof.enabled",
    "message": "backup.continuous archives the AOF: set persistence.aof.enabled to true",
}, {
    "rule": "!has(self.replication) || self.replication.mode != 'Sync' || self.instances > 1 && self.persistence.aof.enabled",
    "message": "Sync waits for a replica's AOF: give at least 2 instances and keep persistence.aof.enabled, or use Async",
}, {
    "rule": "!has(self.bootstrap) || has(self.bootstrap.follow) || has(self.bootstrap.destination) || has(self.backup)",
    "message": "bootstrap needs a store to read: give bootstrap.destination or backup.destination",
}]))]
pub struct PersistentCacheSpec {
    /// How many servers to run, from 1 to 9, each with its own volume: one primary, and the rest replicas. Three is
    /// the fewest with which a cache in Sync mode keeps taking writes when any one is lost.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self >= 1 && self <= 9",
        "message": "give from 1 to 9 instances (to stop the cache, set hibernate: true)",
    }]))]
    pub instances: i32,
    /// The server's image. Changing it replaces the pods. If unset, each new pod gets the operator's own image,
    /// and upgrading the operator restarts nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// How much memory each server has, and how much of it holds data.
    pub memory: Memory,
    /// How much CPU each server has. Changing it replaces the pods.
    pub cpu: Cpu,
    /// Each server's volume.
    pub storage: Storage,
    /// How data reaches the volume. With RDB and AOF both off, this is a plain cache.
    pub persistence: Persistence,
    /// How the replicas follow the primary.
    pub replication: Replication,
    /// When and where to back up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupSpec>,
    /// Data for a new cache to start with. The cache takes no writes without it. It changes nothing in a cache
    /// that has run or whose volume holds data, so it can stay in the manifest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bootstrap: Option<Bootstrap>,
    /// The password that clients give, and further users.
    pub auth: Auth,
    /// Encrypts connections, on the same port. It can be added to and removed from a running cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// Limits which pods can connect.
    pub network_policy: NetworkPolicyOptions,
    /// Any other server setting, by its redis.conf name, with its value as CONFIG SET takes it. Settings change
    /// live where the server allows; the others replace the pods. An unknown or invalid setting, or one that
    /// another field or the operator owns (ports, paths, TLS, roles), stalls the resource and changes nothing.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 256))]
    pub config: BTreeMap<String, String>,
    /// Scheduling and metadata of the pods. Changing any of it replaces them.
    pub pod: PodOptions,
    /// The Services that clients use.
    pub service: ServiceOptions,
    /// Stops the operator from carrying out the spec. The cache runs on and still fails over, and its status is
    /// still reported.
    pub suspend: bool,
    /// Stops the pods and keeps the volumes.
    pub hibernate: bool,
}

impl Default for PersistentCacheSpec {
    fn default() -> Self {
        Self {
            instances: 1,
            image: None,
            memory: Memory::default(),
            cpu: Cpu::default(),
            storage: Storage::default(),
            persistence: Persistence::default(),
            replication: Replication::default(),
            backup: None,
            bootstrap: None,
            auth: Auth::default(),
            tls: None,
            network_policy: NetworkPolicyOptions::default(),
            config: BTreeMap::new(),
            pod: PodOptions::default(),
            service: ServiceOptions::default(),
            suspend: false,
            hibernate: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Memory {
    /// The container's memory request and limit, at least 64Mi. It changes in place where the cluster allows.
    /// A limit too small for the data is refused, unless an allkeys policy may evict the excess.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('64Mi')) >= 0",
        "message": "give a size of at least 64Mi, such as 512Mi or 4Gi",
    }]))]
    pub limit: Quantity,
    /// `maxmemory` as a share of the limit, from 60 to 70. The rest is headroom for the fork that writes
    /// snapshots and rewrites the AOF.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self >= 60 && self <= 70",
        "message": "dataPercent must be from 60 to 70, because snapshots fork and need the rest of the limit as headroom; to hold more data, raise memory.limit",
    }]))]
    pub data_percent: i32,
    /// What happens to a write when the data has reached `maxmemory` (`maxmemory-policy`).
    pub eviction_policy: EvictionPolicy,
}

impl Default for Memory {
    fn default() -> Self {
        Self { limit: "1Gi".into(), data_percent: 65, eviction_policy: EvictionPolicy::Noeviction }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum EvictionPolicy {
    Noeviction,
    AllkeysLru,
    AllkeysLfu,
    AllkeysRandom,
    VolatileLru,
    VolatileLfu,
    VolatileRandom,
    VolatileTtl,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)",
    "message": "a volume cannot change its class: keep storageClassName, or create a new cache",
    "fieldPath": ".storageClassName",
}, {
    "rule": "!has(self.autoGrow) || isQuantity(string(self.autoGrow.maxSize)) && (!isQuantity(string(self.size)) || quantity(string(self.autoGrow.maxSize)).compareTo(quantity(string(self.size))) >= 0)",
    "message": "give a size no smaller than storage.size, such as 50Gi",
    "fieldPath": ".autoGrow.maxSize",
}]))]
pub struct Storage {
    /// The size of each volume. Allow three times the data, since old and new files exist side by side during a
    /// save or rewrite. It grows online if the class allows, and cannot shrink.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('1Mi')) >= 0",
        "message": "give a size with its unit, such as 5Gi",
    }, {
        "rule": "!isQuantity(string(self)) || quantity(string(self)).compareTo(quantity(string(oldSelf))) >= 0",
        "message": "a volume cannot shrink: keep or raise the size, or create a new cache",
    }]))]
    pub size: Quantity,
    /// Grows the volumes by half whenever one is filling up. `size` stays as written, and is then the least.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auto_grow: Option<AutoGrow>,
    /// The StorageClass of the volumes; the cluster's default if unset. It cannot be changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
    /// What deleting this resource does to the volumes and the Secret `NAME-auth`. With Retain they stay, and a
    /// new cache of the same name adopts them.
    pub when_deleted: WhenDeleted,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            size: "5Gi".into(),
            auto_grow: None,
            storage_class_name: None,
            when_deleted: WhenDeleted::Retain,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AutoGrow {
    /// The size beyond which no volume is grown.
    pub max_size: Quantity,
    /// How full a volume is when they grow. Above half, a save or rewrite may not find room for its new file.
    #[serde(default = "half")]
    #[schemars(range(min = 10, max = 95))]
    pub at_percent: i32,
}

fn half() -> i32 {
    50
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WhenDeleted {
    Retain,
    Delete,
}
