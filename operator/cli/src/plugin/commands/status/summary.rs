//! Everything that `status` shows of one cache. Its JSON form is the output of `-o json`.

use k8s_openapi::jiff::Timestamp;
use pcache_api::conditions::{self, AVAILABLE, READY};
use pcache_api::names::Role;
use pcache_api::{BackupStatus, PersistentCache, ReplicationMode};
use serde::Serialize;

use super::Answer;
use super::exposure::Exposure;
use super::reading::Reading;
use crate::plugin::pod::Pod;
use crate::plugin::resource;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub namespace: String,
    pub name: String,
    pub ready: bool,
    pub available: bool,
    pub reason: String,
    pub message: String,
    pub primary: Option<String>,
    /// The mode in force; none for a lone instance.
    pub replication: Option<ReplicationMode>,
    pub persistence: Option<String>,
    pub backup: Option<BackupStatus>,
    pub could_lose: Exposure,
    pub wanted_instances: i32,
    pub instances: Vec<Instance>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Instance {
    pub pod: String,
    pub node: Option<String>,
    pub role: Option<&'static str>,
    pub ready: bool,
    /// Only for a replica that follows the primary.
    pub lag_bytes: Option<u64>,
    #[serde(flatten)]
    pub figures: Option<Figures>,
    /// Why the server did not answer, or what it reports to be wrong.
    pub problems: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Figures {
    pub keys: u64,
    pub memory_used_bytes: Option<u64>,
    pub maxmemory_bytes: Option<u64>,
    pub headroom_bytes: Option<u64>,
    pub disk_used_bytes: Option<u64>,
    pub disk_size_bytes: Option<u64>,
    pub fsync: Option<String>,
    pub unsaved_changes: Option<u64>,
}

impl Summary {
    pub fn new(cache: &PersistentCache, servers: &[(&Pod, &Answer)], now: Timestamp) -> Self {
        let status = cache.status.clone().unwrap_or_default();
        let primary = servers.iter().find(|(pod, _)| Some(pod.name()) == resource::primary(cache));
        let primary = primary.and_then(|(_, answer)| answer.as_ref()?.as_ref().ok());
        let ready = conditions::find(&status.conditions, READY);
        let ready = ready.filter(|ready| ready.observed_generation == cache.metadata.generation);
        let unseen = ("Pending", "the operator has not seen this spec yet");
        let (reason, message) = ready.map_or(unseen, |ready| (&ready.reason, &ready.message));
        Self {
            namespace: resource::namespace(&cache.metadata).to_owned(),
            name: resource::name(&cache.metadata).to_owned(),
            ready: ready.is_some_and(|ready| ready.status == "True"),
            available: conditions::is_true(&status.conditions, AVAILABLE),
            reason: reason.to_owned(),
            message: message.to_owned(),
            primary: status.primary,
            replication: status.replication.map(|record| record.mode),
            persistence: status.persistence,
            backup: status.backup.or(cache.spec.backup.as_ref().map(|_| BackupStatus::default())),
            could_lose: Exposure::new(cache, primary, now),
            wanted_instances: cache.spec.instances,
            instances: servers.iter().map(|(pod, answer)| Instance::new(pod, answer, primary)).collect(),
        }
    }

    pub fn primary_figures(&self) -> Option<&Figures> {
        self.instances.iter().find(|instance| Some(&instance.pod) == self.primary.as_ref())?.figures.as_ref()
    }
}

impl Instance {
    fn new(pod: &Pod, answer: &Answer, primary: Option<&Reading>) -> Self {
        let reading = answer.as_ref().and_then(|answer| answer.as_ref().ok());
        let lag = primary.and_then(|primary| primary.lags().find(|(ip, _)| pod.status["podIP"] == *ip));
        let role = |reading: &Reading| Role::from_label(reading.text("fence_role")?);
        Self {
            pod: pod.name().to_owned(),
            node: pod.node().map(str::to_owned),
            // The server's own word, since the label follows a moment later.
            role: reading.map_or(pod.role(), role).map(Role::label),
            ready: pod.is_ready(),
            lag_bytes: lag.map(|(_, bytes)| bytes),
            figures: reading.map(Figures::new),
            problems: match answer {
                Some(Ok(reading)) => problems(reading),
                Some(Err(error)) => vec![error.clone()],
                None => Vec::new(),
            },
        }
    }
}

impl Figures {
    fn new(reading: &Reading) -> Self {
        let disk = reading.number("disk_total_bytes").zip(reading.number("disk_available_bytes"));
        Self {
            keys: reading.keys(),
            memory_used_bytes: reading.number("used_memory"),
            maxmemory_bytes: reading.number("maxmemory"),
            headroom_bytes: reading.number("memory_headroom"),
            disk_used_bytes: disk.map(|(size, available)| size.saturating_sub(available)),
            disk_size_bytes: disk.map(|(size, _)| size),
            fsync: reading.text("appendfsync").filter(|_| reading.is("aof_enabled", "1")).map(str::to_owned),
            unsaved_changes: reading.number("rdb_changes_since_last_save"),
        }
    }
}

fn problems(reading: &Reading) -> Vec<String> {
    let signs = [
        ("loading", "1", "it is loading its data"),
        ("rdb_last_bgsave_status", "err", "its last snapshot failed"),
        ("aof_last_bgrewrite_status", "err", "its last AOF rewrite failed"),
        ("aof_last_write_status", "err", "it cannot write its AOF, and refuses writes"),
        ("writers_held", "1", "writers are waiting for memory"),
        ("master_link_status", "down", "it follows no primary"),
        ("fence_writable", "0", "too few replicas follow it to take writes"),
    ];
    let shown = signs.into_iter().filter(|(field, value, _)| reading.is(field, value));
    shown.map(|(_, _, problem)| problem.to_owned()).collect()
}
