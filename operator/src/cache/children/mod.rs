//! The manifests of a cache's children, and whether an existing child already matches one.

mod network;
mod secrets;
mod workload;

use std::collections::BTreeMap;
use std::fmt;

use k8s_openapi::api::core::v1::{ConfigMap, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::api::ApiResource;
use kube::{Resource, ResourceExt};
use pcache_api::names::{self, Role};
use pcache_api::{Quantity, WhenDeleted};
use serde::Serialize;
use serde_json::{Value, json};

pub use network::network_policy;
pub use secrets::{Passwords, TlsRecord, UserRecord, access, auth_secret, secret_text, server_secret};
pub use workload::{
    APPEND_ONLY_ANNOTATION, FILES_ANNOTATION, IMPORTING_ANNOTATION, MAX_GRACE_SECONDS, REVISION_ANNOTATION,
    claim, has_time_to_stop, is_alone, memory_limit, pod_revision, requested_size, stateful_set,
};

use super::observed::Observed;
use super::settings::Staged;
use super::validate::Valid;

pub const CONFIG_KEY: &str = "redis.conf";
/// A digest of which fields were applied. Comparing values cannot tell that a field is no longer wanted.
const FIELDS_ANNOTATION: &str = "pcache.dev/fields";

/// A manifest that differs from what is in the cluster, ready for server-side apply.
pub struct Change {
    pub resource: ApiResource,
    pub name: String,
    pub manifest: Value,
}

impl fmt::Debug for Change {
    // The manifest may be a Secret's.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.resource.kind, self.name)
    }
}

/// Whether a child goes when its cache is deleted.
#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Cache,
    Data,
}

pub fn is_ours(meta: &ObjectMeta, cache: &str) -> bool {
    let label = |key| meta.labels.as_ref()?.get(key).map(String::as_str);
    label(names::CACHE_LABEL) == Some(cache) && label(names::MANAGED_BY_LABEL) == Some(names::OPERATOR)
}

pub fn config_map(valid: &Valid, staged: Staged, existing: Option<&ConfigMap>) -> Option<Change> {
    let cache = format!("{}/{}", valid.cache.namespace().unwrap_or_default(), valid.name);
    let leads_alone = valid.is_alone && !valid.is_importing;
    let body = json!({"data": {CONFIG_KEY: valid.settings.file(&cache, leads_alone, staged)}});
    change(valid, names::config_map(&valid.name), Lifetime::Cache, body, existing)
}

/// A lone pod may always be evicted, so that it never blocks a drain.
pub fn budget(valid: &Valid, existing: Option<&PodDisruptionBudget>) -> Option<Change> {
    let body = json!({"spec": {
        "maxUnavailable": 1,
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
        "selector": {"matchLabels": names::selector(&valid.name, names::SERVER_COMPONENT)},
    }});
    change(valid, valid.name.clone(), Lifetime::Cache, body, existing)
}

pub fn service_names(cache: &str) -> [String; 3] {
    [names::service(cache, Role::Primary), names::service(cache, Role::Replica), names::pods_service(cache)]
}

pub fn services(valid: &Valid, observed: &Observed) -> impl Iterator<Item = Change> {
    let options = &valid.cache.spec.service;
    let ports = json!([{"name": "redis", "port": names::PORT, "targetPort": "redis"}]);
    let pods = names::selector(&valid.name, names::SERVER_COMPONENT);
    let with_role = |role: Role| {
        let mut selector = pods.clone();
        selector.insert(names::ROLE_LABEL.into(), role.label().into());
        selector
    };
    let bodies = [
        json!({
            "metadata": {"labels": options.labels, "annotations": options.annotations},
            "spec": {
                "type": options.type_,
                "selector": with_role(Role::Primary),
                "ports": ports,
                // The label is set when the pod leads, and a failover cannot wait for the kubelet to agree.
                "publishNotReadyAddresses": !valid.is_alone,
            },
        }),
        json!({"spec": {"type": "ClusterIP", "selector": with_role(Role::Replica), "ports": ports}}),
        json!({"spec": {"clusterIP": "None", "publishNotReadyAddresses": true, "selector": pods, "ports": ports}}),
    ];
    service_names(&valid.name).into_iter().zip(bodies).filter_map(|(name, body)| {
        let existing = observed.services.iter().find(|service| service.name_any() == name);
        change::<Service>(valid, name, Lifetime::Cache, body, existing.map(|service| &**service))
    })
}

/// Completes `manifest` with its identity, and returns it unless `existing` already has all of it.
fn change<K>(
    valid: &Valid,
    name: String,
    lifetime: Lifetime,
    mut manifest: Value,
    existing: Option<&K>,
) -> Option<Change>
where
    K: Resource<DynamicType = ()> + Serialize,
{
    let resource = ApiResource::erase::<K>(&());
    manifest["apiVersion"] = json!(resource.api_version);
    manifest["kind"] = json!(resource.kind);
    manifest["metadata"]["name"] = json!(name);
    for (key, value) in labels(valid) {
        manifest["metadata"]["labels"][key] = json!(value);
    }
    if lifetime == Lifetime::Cache || valid.cache.spec.storage.when_deleted == WhenDeleted::Delete {
        manifest["metadata"]["ownerReferences"] = json!([valid.cache.controller_owner_ref(&())]);
    }
    drop_nulls(&mut manifest);
    manifest["metadata"]["annotations"][FIELDS_ANNOTATION] = json!(digest(&shape(&manifest)));
    if let Some(existing) = existing {
        if covers(&json!(existing), &manifest, false) {
            return None;
        }
        manifest["metadata"]["resourceVersion"] = json!(existing.meta().resource_version);
    }
    Some(Change { resource, name, manifest })
}

fn labels(valid: &Valid) -> BTreeMap<String, String> {
    names::labels(&valid.name, names::SERVER_COMPONENT)
}

/// The same in every release and on every machine, unlike the standard library's hashers.
pub fn digest(value: &Value) -> String {
    let mut sorted = value.clone();
    sorted.sort_all_objects();
    format!("{:016x}", crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, sorted.to_string().as_bytes()))
}

/// The fields without their values, so that a digest of it says nothing about a password.
fn shape(value: &Value) -> Value {
    match value {
        Value::Object(fields) => fields.iter().map(|(key, value)| (key.clone(), shape(value))).collect(),
        Value::Array(items) => items.iter().map(shape).collect(),
        _ => Value::Null,
    }
}

fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// Whether `actual` says all that `wanted` says. The API server adds defaults, leaves out empty values, and
/// respells the quantities under `resources`.
fn covers(actual: &Value, wanted: &Value, is_quantity: bool) -> bool {
    match (actual, wanted) {
        (_, Value::Object(fields)) => {
            fields.iter().all(|(key, wanted)| covers(&actual[key], wanted, is_quantity || key == "resources"))
        }
        (Value::Array(actual), Value::Array(wanted)) => {
            actual.len() == wanted.len() && actual.iter().zip(wanted).all(|(a, w)| covers(a, w, is_quantity))
        }
        (Value::String(actual), Value::String(wanted)) if is_quantity => {
            Quantity::from(&**actual).millis() == Quantity::from(&**wanted).millis()
        }
        (Value::Null, _) => [json!([]), json!(""), json!(false)].contains(wanted),
        _ => actual == wanted,
    }
}
