//! One test's namespace, and kubectl inside it. Resources are named as kubectl names them: `pod/carts-0`.

use serde_json::{Value, json};

use crate::cluster::{self, kubectl_with_input, or_panic, text};
use crate::{eventually, operator};

/// Enforces the `restricted` Pod Security Standard. Dropping it deletes it, unless E2E_KEEP is set; if the
/// test is failing, it first prints the resources, events and logs.
pub struct Namespace {
    name: String,
}

impl Namespace {
    pub fn new(purpose: &str) -> Self {
        let name = format!("e2e-{purpose}-{:04x}", fastrand::u16(..));
        let manifest = json!({
            "apiVersion": "v1", "kind": "Namespace",
            "metadata": {"name": name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}},
        });
        or_panic(kubectl_with_input(&["create", "-f", "-"], &manifest.to_string()));
        let namespace = Self { name };
        namespace.wait_for("serviceaccount/default", "to exist", |_| true);
        namespace
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn try_kubectl(&self, args: &[&str]) -> Result<String, String> {
        cluster::try_kubectl(&[&["-n", &self.name], args].concat())
    }

    #[track_caller]
    pub fn kubectl(&self, args: &[&str]) -> String {
        or_panic(self.try_kubectl(args))
    }

    /// Applies YAML text, or a `json!` value.
    pub fn try_apply(&self, manifest: impl ToString) -> Result<String, String> {
        kubectl_with_input(&["-n", &self.name, "apply", "-f", "-"], &manifest.to_string())
    }

    #[track_caller]
    pub fn apply(&self, manifest: impl ToString) {
        or_panic(self.try_apply(manifest));
    }

    pub fn try_get(&self, resource: &str) -> Result<Value, String> {
        self.get_json(&[resource])
    }

    #[track_caller]
    pub fn get(&self, resource: &str) -> Value {
        or_panic(self.try_get(resource))
    }

    #[track_caller]
    pub fn list(&self, kind: &str) -> Vec<Value> {
        self.get(kind)["items"].as_array().cloned().unwrap_or_default()
    }

    /// Applies a JSON merge patch.
    #[track_caller]
    pub fn patch(&self, resource: &str, patch: Value) {
        self.kubectl(&["patch", resource, "--type=merge", "-p", &patch.to_string()]);
    }

    /// Deletes a resource and waits until it is gone, or has been replaced by another of its name.
    #[track_caller]
    pub fn delete(&self, resource: &str) {
        self.kubectl(&["delete", resource, "--timeout=5m"]);
    }

    /// Waits until the resource exists and satisfies `is_reached`, and returns it.
    #[track_caller]
    pub fn wait_for(&self, resource: &str, what: &str, is_reached: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("{resource} {what}"), || {
            let object = self.try_get(resource)?;
            if is_reached(&object) { Ok(object) } else { Err(format!("{:#}", object["status"])) }
        })
    }

    /// The reasons of the Events about the objects of this name.
    pub fn event_reasons(&self, object_name: &str) -> Vec<String> {
        let selector = format!("--field-selector=involvedObject.name={object_name}");
        let events = or_panic(self.get_json(&["events", &selector]));
        events["items"].as_array().into_iter().flatten().map(|event| text(&event["reason"]).into()).collect()
    }

    /// Sends SIGKILL to a pod's first container, and waits until the kubelet has started it again.
    #[track_caller]
    pub fn crash(&self, pod_name: &str) {
        let resource = format!("pod/{pod_name}");
        let restarts = |pod: &Value| pod["status"]["containerStatuses"][0]["restartCount"].as_u64();
        let before = self.wait_for(&resource, "to run", |pod| {
            pod["status"]["containerStatuses"][0]["state"]["running"].is_object()
        });
        or_panic(cluster::try_crash(&before));
        self.wait_for(&resource, "to restart", |pod| restarts(pod) > restarts(&before));
    }

    #[track_caller]
    pub fn create_claim(&self, name: &str, size: &str) {
        self.apply(json!({
            "apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": name},
            "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}},
        }));
    }

    fn get_json(&self, args: &[&str]) -> Result<Value, String> {
        let output = self.try_kubectl(&[&["get", "-o", "json"], args].concat())?;
        serde_json::from_str(&output).map_err(|error| format!("kubectl printed invalid JSON: {error}"))
    }

    fn print_diagnostics(&self) {
        let show = |args: &[&str]| {
            let (Ok(output) | Err(output)) = self.try_kubectl(args);
            eprintln!("--- kubectl -n {} {}\n{output}", self.name, args.join(" "));
        };
        show(&["get", "persistentcaches,pods,pvc,jobs", "-o", "wide"]);
        show(&["get", "persistentcaches,cachebackups", "-o", "jsonpath-as-json={.items[*].status}"]);
        show(&["get", "events", "--sort-by=.metadata.creationTimestamp"]);
        for pod in self.try_kubectl(&["get", "pods", "-o", "name"]).unwrap_or_default().lines() {
            show(&["logs", pod, "--all-containers", "--tail=30"]);
        }
        eprintln!("--- the operator's log");
        operator::log().lines().filter(|line| line.contains(&self.name)).for_each(|line| eprintln!("{line}"));
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print_diagnostics();
        }
        if std::env::var_os("E2E_KEEP").is_none()
            && let Err(error) = cluster::try_kubectl(&["delete", "namespace", &self.name, "--wait=false"])
        {
            eprintln!("{error}");
        }
    }
}
