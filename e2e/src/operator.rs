//! The operator that all tests share. A test that stops it must be `#[ignore]`d, so that it runs alone: the others
//! rely on hand-overs and Events that a stopped operator misses.

use crate::cluster::{or_panic, try_kubectl};
use crate::eventually;

const DEPLOYMENT: &str = "deployment/pcache-operator";
const PODS: &str = "--selector=app.kubernetes.io/name=pcache-operator";

/// In the operator's namespace.
pub fn kubectl(args: &[&str]) -> Result<String, String> {
    let namespace = std::env::var("E2E_OPERATOR_NAMESPACE").unwrap_or_else(|_| "pcache-system".to_owned());
    try_kubectl(&[&["-n", &namespace], args].concat())
}

/// When this is dropped, the operator has its usual number of replicas again.
pub struct Scaled {
    replicas: String,
}

/// Ends the operator wherever it is, and keeps it away until the result is dropped.
pub fn stop() -> Scaled {
    let stopped = scale("0");
    eventually("the operator to stop", || {
        kubectl(&["delete", "pods", PODS, "--now", "--wait=false"])?;
        let pods = kubectl(&["get", "pods", PODS, "-o", "name"])?;
        if pods.is_empty() { Ok(()) } else { Err(pods) }
    });
    stopped
}

pub fn add_standby() -> Scaled {
    let scaled = scale("2");
    or_panic(kubectl(&["wait", DEPLOYMENT, "--for=jsonpath={.status.readyReplicas}=2", "--timeout=5m"]));
    scaled
}

fn scale(to: &str) -> Scaled {
    let replicas = or_panic(kubectl(&["get", DEPLOYMENT, "-o", "jsonpath={.spec.replicas}"]));
    let scaled = Scaled { replicas };
    or_panic(kubectl(&["scale", DEPLOYMENT, "--replicas", to]));
    scaled
}

impl Drop for Scaled {
    fn drop(&mut self) {
        if let Err(error) = kubectl(&["scale", DEPLOYMENT, "--replicas", &self.replicas]) {
            eprintln!("{error}");
        }
    }
}

pub fn log() -> String {
    kubectl(&["logs", PODS, "--tail=2000"]).unwrap_or_else(|error| error)
}

pub fn image() -> String {
    or_panic(kubectl(&["get", DEPLOYMENT, "-o", "jsonpath={.spec.template.spec.containers[0].image}"]))
}

/// The nodes that its pods run on.
pub fn nodes() -> String {
    or_panic(kubectl(&["get", "pods", PODS, "-o", "jsonpath={.items[*].spec.nodeName}"]))
}

/// The pod that holds the Lease.
pub fn leader() -> Result<serde_json::Value, String> {
    let name = kubectl(&["get", "lease/pcache-operator", "-o", "jsonpath={.spec.holderIdentity}"])?;
    let pod = kubectl(&["get", &format!("pod/{name}"), "-o", "json"])?;
    serde_json::from_str(&pod).map_err(|error| error.to_string())
}
