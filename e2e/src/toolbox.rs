//! A shell beside a volume, since the project's image has none.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::Namespace;
use crate::cluster::{self, or_panic};

/// A busybox pod that runs as the server's user, with a claim mounted at /volume.
pub struct Toolbox<'a> {
    namespace: &'a Namespace,
    pod: String,
}

impl<'a> Toolbox<'a> {
    #[track_caller]
    pub fn mount(namespace: &'a Namespace, claim: &str) -> Self {
        let pod = format!("toolbox-{:04x}", fastrand::u16(..));
        namespace.apply(json!({
            "apiVersion": "v1", "kind": "Pod", "metadata": {"name": pod},
            "spec": {
                "terminationGracePeriodSeconds": 0,
                "securityContext": {
                    "runAsNonRoot": true, "runAsUser": 65532, "runAsGroup": 65532, "fsGroup": 65532,
                    "fsGroupChangePolicy": "OnRootMismatch", "seccompProfile": {"type": "RuntimeDefault"},
                },
                "containers": [{
                    "name": "shell", "image": cluster::busybox_image(), "command": ["sleep", "3600"],
                    "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
                    "volumeMounts": [{"name": "volume", "mountPath": "/volume"}],
                }],
                "volumes": [{"name": "volume", "persistentVolumeClaim": {"claimName": claim}}],
            },
        }));
        namespace.wait_for(&format!("pod/{pod}"), "to run", |pod| pod["status"]["phase"] == "Running");
        Self { namespace, pod }
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        or_panic(self.try_sh(script))
    }

    pub fn try_sh(&self, script: &str) -> Result<String, String> {
        self.namespace.try_kubectl(&["exec", &self.pod, "--", "sh", "-ec", script])
    }

    /// Copies the contents of a folder in the pod into a local one.
    #[track_caller]
    pub fn download(&self, folder: &str, into: &Path) {
        let pack = ["exec", "-n", self.namespace.name(), &self.pod, "--", "tar", "-cC", folder, "."];
        let archive = or_panic(cluster::run(cluster::kubectl_command().args(pack), b""));
        or_panic(cluster::run(Command::new("tar").args(["--no-same-owner", "-xC"]).arg(into), &archive));
    }
}

impl Drop for Toolbox<'_> {
    fn drop(&mut self) {
        // Deleting the namespace removes the pod anyway; this only frees the claim sooner.
        let _ = self.namespace.try_kubectl(&["delete", "pod", &self.pod, "--wait=false"]);
    }
}
