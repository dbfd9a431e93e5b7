//! The cache `carts` with replicas: who leads it, and moving that role.

use serde_json::{Value, json};

use crate::cluster::text;
use crate::{Cache, Namespace, eventually, operator};

/// Three small instances, each on a node of its own.
pub fn spec(mode: &str) -> Value {
    let servers = json!({"pcache.dev/cache": "carts", "app.kubernetes.io/component": "server"});
    let apart = json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": servers}});
    json!({
        "instances": 3, "replication": {"mode": mode}, "memory": {"limit": "128Mi"}, "storage": {"size": "300Mi"},
        "pod": {"affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [apart]}}},
    })
}

#[track_caller]
pub fn replicated<'a>(namespace: &'a Namespace, mode: &str) -> Cache<'a> {
    Cache::create(namespace, "carts", spec(mode))
}

pub fn record(namespace: &Namespace) -> Value {
    namespace.get("pcache/carts")["status"]["replication"].take()
}

#[track_caller]
pub fn primary(namespace: &Namespace) -> u32 {
    eventually("a primary", || {
        let record = record(namespace);
        let ordinal = record["primary"].as_u64().filter(|_| record["election"].is_null());
        ordinal.map(|ordinal| ordinal as u32).ok_or(record.to_string())
    })
}

pub fn pod(ordinal: u32) -> String {
    format!("pod/carts-{ordinal}")
}

#[track_caller]
pub fn node_of(namespace: &Namespace, ordinal: u32) -> String {
    let pod = namespace.wait_for(&pod(ordinal), "to have a node", |pod| pod["spec"]["nodeName"].is_string());
    text(&pod["spec"]["nodeName"]).to_owned()
}

/// Waits until an epoch after `epoch` has a primary, and returns its ordinal.
#[track_caller]
pub fn wait_for_epoch_after(namespace: &Namespace, epoch: &Value) -> u32 {
    namespace.wait_for("pcache/carts", "to have a new epoch", |cache| {
        cache["status"]["replication"]["epoch"].as_i64() > epoch.as_i64()
    });
    primary(namespace)
}

/// Waits until all replicas follow, and the cache is Ready. Just after a fault, Ready alone may be old news.
#[track_caller]
pub fn wait_settled(cache: &Cache) {
    let replicas = cache.wait_ready()["spec"]["instances"].as_u64().expect("it has a default") - 1;
    eventually("every replica to follow", || {
        let info: String = cache.client().try_call(&["INFO", "replication"])?;
        if info.contains(&format!("fence_followers:{replicas}\r")) { Ok(()) } else { Err(info) }
    });
    cache.wait_ready();
}

#[track_caller]
pub fn switch_over(namespace: &Namespace, ordinal: u32) {
    namespace.kubectl(&["annotate", &pod(ordinal), "pcache.dev/promote=true"]);
    namespace.wait_for(&pod(ordinal), "to be the primary", |pod| {
        pod["metadata"]["labels"]["pcache.dev/role"] == "primary"
            && pod["metadata"]["annotations"]["pcache.dev/promote"].is_null()
    });
}

/// Moves the primary to a node that no operator runs on, the same for every cache, and returns its ordinal.
#[track_caller]
pub fn lead_away_from_operator(namespace: &Namespace, cache: &Cache) -> u32 {
    let taken = operator::nodes();
    let free = (0..3).map(|ordinal| (node_of(namespace, ordinal), ordinal));
    let (_, ordinal) =
        free.filter(|(node, _)| !taken.contains(node)).min().expect("a node without an operator");
    switch_over(namespace, ordinal);
    wait_settled(cache);
    ordinal
}
