//! The NetworkPolicy. It limits only who may connect to the cache's pods, not where they may connect.

use k8s_openapi::api::networking::v1::NetworkPolicy;
use pcache_api::names::{self, CACHE_LABEL, MANAGED_BY_LABEL, OPERATOR};
use serde_json::json;

use super::{Change, Lifetime, change};
use crate::cache::validate::Valid;

pub fn network_policy(
    valid: &Valid,
    operator_namespace: &str,
    existing: Option<&NetworkPolicy>,
) -> Option<Change> {
    let options = &valid.cache.spec.network_policy;
    // The servers, the Jobs and the archiver.
    let own_pods = json!({"matchLabels": {CACHE_LABEL: valid.name, MANAGED_BY_LABEL: OPERATOR}});
    let operator = json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}},
        "podSelector": {"matchLabels": {"app.kubernetes.io/name": OPERATOR}},
    });
    let clients =
        if options.clients.is_empty() { json!([{"podSelector": {}}]) } else { json!(options.clients) };
    let rules = [
        (names::PORT, clients),
        (names::PORT, json!([{"podSelector": own_pods}, operator])),
        (names::ARCHIVE_STATUS_PORT, json!([operator])),
        (names::METRICS_PORT, json!(options.scrapers)),
    ];
    let ingress =
        rules.map(|(port, from)| json!({"ports": [{"port": port, "protocol": "TCP"}], "from": from}));
    let body = json!({"spec": {"podSelector": own_pods, "policyTypes": ["Ingress"], "ingress": ingress}});
    change(valid, valid.name.clone(), Lifetime::Cache, body, existing)
}
