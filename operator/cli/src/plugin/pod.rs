//! The servers' pods, as far as the plugin needs them.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use pcache_api::PersistentCache;
use pcache_api::names::{self, CACHE_LABEL, COMPONENT_LABEL, ROLE_LABEL, Role, SERVER_COMPONENT};
use serde::Deserialize;
use serde_json::Value;

use super::kubectl::Kubectl;
use super::resource::name;

#[derive(Deserialize)]
pub struct Pod {
    pub metadata: ObjectMeta,
    pub spec: Value,
    pub status: Value,
}

pub fn of_cache(kubectl: &Kubectl, cache: &PersistentCache) -> anyhow::Result<Vec<Pod>> {
    let cache = name(&cache.metadata);
    kubectl.list("pods", &[&format!("--selector={COMPONENT_LABEL}={SERVER_COMPONENT},{CACHE_LABEL}={cache}")])
}

pub fn of_all_caches(kubectl: &Kubectl, scope: &str) -> anyhow::Result<Vec<Pod>> {
    kubectl.list("pods", &[scope, &format!("--selector={COMPONENT_LABEL}={SERVER_COMPONENT},{CACHE_LABEL}")])
}

fn server_in(containers: &Value) -> &Value {
    let mut containers = containers.as_array().into_iter().flatten();
    containers.find(|container| container["name"] == names::SERVER_CONTAINER).unwrap_or(&Value::Null)
}

impl Pod {
    pub fn name(&self) -> &str {
        name(&self.metadata)
    }

    pub fn belongs_to(&self, cache: &PersistentCache) -> bool {
        self.metadata.namespace == cache.metadata.namespace
            && self.label(CACHE_LABEL) == Some(name(&cache.metadata))
    }

    pub fn role(&self) -> Option<Role> {
        Role::from_label(self.label(ROLE_LABEL)?)
    }

    pub fn node(&self) -> Option<&str> {
        self.spec["nodeName"].as_str()
    }

    pub fn container(&self) -> &Value {
        server_in(&self.spec["containers"])
    }

    pub fn is_running(&self) -> bool {
        server_in(&self.status["containerStatuses"])["state"]["running"].is_object()
    }

    pub fn is_ready(&self) -> bool {
        server_in(&self.status["containerStatuses"])["ready"] == true
            && self.metadata.deletion_timestamp.is_none()
    }

    fn label(&self, key: &str) -> Option<&str> {
        self.metadata.labels.as_ref()?.get(key).map(String::as_str)
    }
}
