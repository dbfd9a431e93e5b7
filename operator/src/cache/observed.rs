//! Everything that one reconcile knows, as plain data.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{
    ConfigMap, ContainerStatus, PersistentVolumeClaim, Pod, PodCondition, Secret, Service,
};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::jiff::Timestamp;
use pcache_api::PersistentCache;
use pcache_api::names::{Role, SERVER_CONTAINER};

use super::accounts::Account;
use super::children;
use crate::failover::Report;
use crate::server::{Access, Password};

/// The objects that have the names of a cache's children. They may be someone else's until validated.
#[derive(Clone)]
pub struct Observed {
    pub now: Timestamp,
    /// Random, for a cache that has no password yet.
    pub spare_password: Password,
    /// The Secret that `spec.auth.secretName` names.
    pub own_secret: Option<Secret>,
    /// The Secret that `spec.bootstrap.follow` names.
    pub import_secret: Option<Secret>,
    /// The Secrets that `spec.auth.users` and `spec.tls` name, by name.
    pub named_secrets: BTreeMap<String, Secret>,
    pub auth_secret: Option<Secret>,
    pub server_secret: Option<Secret>,
    pub config_map: Option<Arc<ConfigMap>>,
    pub services: Vec<Arc<Service>>,
    pub stateful_set: Option<Arc<StatefulSet>>,
    pub budget: Option<Arc<PodDisruptionBudget>>,
    pub network_policy: Option<Arc<NetworkPolicy>>,
    pub operator_namespace: String,
    /// One for each ordinal that the spec asks for, or that is still a member.
    pub instances: Vec<Instance>,
}

#[derive(Clone)]
pub struct Instance {
    pub ordinal: i32,
    /// The pod's name.
    pub name: String,
    pub claim: Option<Arc<PersistentVolumeClaim>>,
    pub pod: Option<Arc<Pod>>,
    pub contact: Contact,
}

/// What came of asking an instance's server.
#[derive(Clone, Debug)]
pub enum Contact {
    NotRunning,
    Failed(String),
    Loading,
    Serving(Box<ServerState>),
}

#[derive(Clone, Debug, Default)]
pub struct ServerState {
    /// Those that can change live and are not secret, as CONFIG GET shows them.
    pub settings: BTreeMap<String, String>,
    /// Whether `masteruser` or `masterauth` is set, so that it would not follow a primary with the cache's password.
    pub overrides_sign_in: bool,
    /// Each user's line in ACL LIST, by name.
    pub users: BTreeMap<String, String>,
    /// The one that it showed, if it was reached with TLS.
    pub certificate: Option<Vec<u8>>,
    /// The highest `maxclients` that its limit on open files allows.
    pub maxclients_ceiling: Option<u64>,
    /// How full the volume is.
    pub disk_used_percent: u64,
    /// The size of the file system when that was measured, which may be a second ago.
    pub disk_bytes: u64,
    pub used_bytes: u64,
    pub resident_bytes: u64,
    pub saving: bool,
    pub saves_since_start: u64,
    pub save_failed: bool,
    pub aof_enabled: bool,
    pub rewriting: bool,
    pub rewrite_scheduled: bool,
    pub rewrite_failed: bool,
    pub aof_write_failed: bool,
    pub fence: Report,
    pub link: Option<Link>,
}

/// What a replica says of the server that it was told to follow.
#[derive(Clone, Debug)]
pub struct Link {
    /// As `host:port`.
    pub source: String,
    pub offset: u64,
    pub silent_seconds: i64,
}

impl Link {
    pub fn address(host: &str, port: i32) -> String {
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

impl ServerState {
    /// No field proves this alone: `aof_enabled` is set before the first rewrite, and the status starts as ok.
    pub fn proves_aof_complete(&self) -> bool {
        self.aof_enabled && !self.rewriting && !self.rewrite_scheduled && !self.rewrite_failed
    }

    pub fn has(&self, account: &Account) -> bool {
        self.users.get(&account.name) == Some(&account.listed())
    }

    pub fn has_child(&self) -> bool {
        self.saving || self.rewriting
    }
}

impl Observed {
    pub fn access(&self, cache: &PersistentCache) -> Access {
        children::access(cache, self.server_secret.as_ref())
    }

    /// Whether every server that runs can be told things.
    pub fn all_answer(&self) -> bool {
        !self.instances.iter().any(|instance| matches!(instance.contact, Contact::Failed(_)))
    }

    /// How many pods the StatefulSet is to run.
    pub fn pods_wanted(&self) -> i32 {
        self.stateful_set.as_ref().and_then(|set| set.spec.as_ref()?.replicas).unwrap_or(0)
    }

    /// The instances that are not being scaled away.
    pub fn staying(&self, cache: &PersistentCache) -> impl Iterator<Item = &Instance> {
        self.instances.iter().filter(|instance| instance.ordinal < cache.spec.instances)
    }
}

impl Instance {
    /// Whether it takes writes, and is the process that the cache's record names, if there is one.
    pub fn is_writable_primary(&self, cache: &PersistentCache) -> bool {
        self.server().map(|server| &server.fence).is_some_and(|fence| {
            let is_named = cache
                .replication()
                .is_none_or(|record| record.election.is_none() && record.run_id == fence.run_id);
            is_named && fence.role == Some(Role::Primary) && fence.is_writable
        })
    }

    /// The pod, unless it is on its way out.
    pub fn staying_pod(&self) -> Option<&Pod> {
        self.pod.as_deref().filter(|pod| pod.metadata.deletion_timestamp.is_none())
    }

    pub fn server(&self) -> Option<&ServerState> {
        match &self.contact {
            Contact::Serving(state) => Some(state),
            _ => None,
        }
    }

    pub fn container(&self) -> Option<&ContainerStatus> {
        let containers = self.staying_pod()?.status.as_ref()?.container_statuses.as_ref()?;
        containers.iter().find(|container| container.name == SERVER_CONTAINER)
    }

    pub fn pod_condition(&self, type_: &str) -> Option<&PodCondition> {
        let conditions = self.staying_pod()?.status.as_ref()?.conditions.as_ref()?;
        conditions.iter().find(|condition| condition.type_ == type_)
    }

    /// Whether Services lead to it.
    pub fn is_ready(&self) -> bool {
        self.pod_condition("Ready").is_some_and(|ready| ready.status == "True")
    }
}
