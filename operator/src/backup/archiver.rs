//! The Deployment that runs `pcache archive` for a cache, and asking it how the archive stands.

use std::net::SocketAddr;
use std::time::Duration;

use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::Pod;
use kube::{Resource, ResourceExt};
use pcache_api::names::{self, ARCHIVE_STATUS_PORT, Role};
use pcache_api::{ArchiveStatus, BackupSpec, PersistentCache, RecoveryWindow};
use serde::Deserialize;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::job::pod_hindrance;
use super::tool_pod::ToolPod;
use crate::cache::digest;
use crate::server::pod_ip;

pub const COMPONENT: &str = "archive";
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: u64 = 1 << 20;
/// A status must stay small however many gaps there are.
const MAX_WINDOWS: usize = 20;
const REVISION_ANNOTATION: &str = "pcache.dev/revision";

pub fn name(cache: &str) -> String {
    format!("{cache}-{COMPONENT}")
}

/// `None` if `existing` is already that.
pub fn deployment(
    cache: &PersistentCache,
    spec: &BackupSpec,
    image: &str,
    existing: Option<&Deployment>,
) -> Option<Deployment> {
    let cache_name = cache.name_any();
    let mut pod = ToolPod::new(cache, COMPONENT);
    pod.copy_from(&names::service(&cache_name, Role::Primary), &spec.destination)
        .flag("keep", format!("{}h", spec.retention.archive_hours))
        .flag("status-port", ARCHIVE_STATUS_PORT)
        .own_address("status-bind");
    if cache.spec.instances > 1 && spec.destination.volume.is_none() {
        pod.outlive_primary_node();
    } else {
        pod.prefer_server_node();
    }
    // It waits for the server's first start, so that it is placed beside it.
    let replicas = i32::from(!cache.spec.hibernate && !cache.awaits_bootstrap());
    let wanted = json!({
        "replicas": replicas,
        "strategy": {"type": "Recreate"},
        "selector": {"matchLabels": names::selector(&cache_name, COMPONENT)},
        "template": pod.template(image, "Always"),
    });
    let revision = digest(&wanted);
    let is_current = |existing: &Deployment| {
        existing.annotations().get(REVISION_ANNOTATION) == Some(&revision)
            && existing.spec.as_ref().and_then(|spec| spec.replicas) == Some(replicas)
    };
    let metadata = json!({
        "name": name(&cache_name),
        "labels": pod.labels(),
        "annotations": {REVISION_ANNOTATION: revision},
        "ownerReferences": [cache.controller_owner_ref(&())],
    });
    let manifest = || serde_json::from_value(json!({"metadata": metadata, "spec": wanted}));
    (!existing.is_some_and(is_current)).then(|| manifest().expect("this is the form of a Deployment"))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Answer {
    recovery_windows: Vec<RecoveryWindow>,
    problem: Option<Problem>,
}

#[derive(Deserialize)]
struct Problem {
    reason: String,
    message: String,
}

/// The error says why the archiver did not answer.
pub async fn ask(pods: &[Pod]) -> Result<ArchiveStatus, String> {
    let pod = pods
        .iter()
        .find(|pod| pod.metadata.deletion_timestamp.is_none())
        .ok_or("the archiver is not running")?;
    let answer = match pod_ip(pod) {
        Some(ip) => tokio::time::timeout(TIMEOUT, fetch(SocketAddr::new(ip, ARCHIVE_STATUS_PORT)))
            .await
            .ok()
            .flatten(),
        None => return Err(pod_hindrance(pod)),
    };
    let Answer { mut recovery_windows, problem } =
        answer.ok_or_else(|| format!("pod {} does not answer; see its log and events", pod.name_any()))?;
    recovery_windows.drain(..recovery_windows.len().saturating_sub(MAX_WINDOWS));
    let is_open = recovery_windows.last().is_some_and(|window| window.until.is_none());
    let problem = problem.map(|Problem { reason, message }| format!("{reason}: {message}"));
    let starting = || (!is_open).then(|| "the archiver is storing its first base".to_owned());
    Ok(ArchiveStatus { recovery_windows, problem: problem.or_else(starting) })
}

async fn fetch(address: SocketAddr) -> Option<Answer> {
    let mut stream = TcpStream::connect(address).await.ok()?;
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await.ok()?;
    let mut response = String::new();
    stream.take(MAX_ANSWER_BYTES).read_to_string(&mut response).await.ok()?;
    serde_json::from_str(response.split_once("\r\n\r\n")?.1).ok()
}
