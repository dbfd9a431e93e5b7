//! One PersistentCache, seen through the names that its users rely on.

use serde_json::{Value, json};

use crate::{Client, Namespace, eventually};

pub struct Cache<'a> {
    pub(crate) namespace: &'a Namespace,
    name: String,
}

/// The condition of this type in a resource's status, or `null`.
pub fn condition<'a>(object: &'a Value, kind: &str) -> &'a Value {
    let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
    conditions.find(|condition| condition["type"] == kind).unwrap_or(&Value::Null)
}

impl<'a> Cache<'a> {
    /// Applies a cache and waits until it is Ready.
    #[track_caller]
    pub fn create(namespace: &'a Namespace, name: &str, spec: Value) -> Self {
        let cache = Self::apply(namespace, name, spec);
        cache.wait_ready();
        cache
    }

    #[track_caller]
    pub fn apply(namespace: &'a Namespace, name: &str, spec: Value) -> Self {
        namespace.apply(Self::manifest(name, spec));
        Self::existing(namespace, name)
    }

    pub fn existing(namespace: &'a Namespace, name: &str) -> Self {
        Self { namespace, name: name.to_owned() }
    }

    pub fn manifest(name: &str, spec: Value) -> Value {
        json!({"apiVersion": "pcache.dev/v1", "kind": "PersistentCache", "metadata": {"name": name}, "spec": spec})
    }

    pub fn resource(&self) -> String {
        format!("persistentcache/{}", self.name)
    }

    #[track_caller]
    pub fn patch_spec(&self, spec: Value) {
        self.namespace.patch(&self.resource(), json!({"spec": spec}));
    }

    /// Waits until Ready is true for the current spec, and returns the resource.
    #[track_caller]
    pub fn wait_ready(&self) -> Value {
        self.namespace.wait_for(&self.resource(), "to be Ready", |cache| {
            let ready = condition(cache, "Ready");
            ready["status"] == "True" && ready["observedGeneration"] == cache["metadata"]["generation"]
        })
    }

    /// Connects through the Service, waiting until a server answers there with its data loaded.
    #[track_caller]
    pub fn client(&self) -> Client {
        self.connect(&format!("service/{}", self.name))
    }

    /// Connects to one pod, whether or not it is Ready.
    #[track_caller]
    pub fn pod_client(&self, ordinal: u32) -> Client {
        self.connect(&format!("pod/{}-{ordinal}", self.name))
    }

    #[track_caller]
    pub fn password(&self) -> String {
        let secret = format!("secret/{}-auth", self.name);
        let template = "go-template={{.data.password | base64decode}}";
        eventually(&secret, || self.namespace.try_kubectl(&["get", &secret, "-o", template]))
    }

    #[track_caller]
    fn connect(&self, target: &str) -> Client {
        let password = self.password();
        eventually(&format!("a connection to {target}"), || {
            Client::connect(self.namespace, target, &password)
        })
    }
}
