//! Reading a pod's metrics through the API server.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::cluster::{text, try_kubectl};

/// The value of each series, such as `up{job="x"}`, that a pod serves on the port of this name.
pub fn scrape(pod: &Value, port_name: &str) -> Result<BTreeMap<String, f64>, String> {
    let (namespace, name) = (text(&pod["metadata"]["namespace"]), text(&pod["metadata"]["name"]));
    let mut ports = pod["spec"]["containers"][0]["ports"].as_array().into_iter().flatten();
    let port =
        ports.find(|port| port["name"] == port_name).ok_or(format!("{name} has no port {port_name}"))?;
    let path = format!("/api/v1/namespaces/{namespace}/pods/{name}:{}/proxy/metrics", port["containerPort"]);
    let sample = |line: &str| {
        let (series, value) = line.rsplit_once(' ')?;
        Some((series.to_owned(), value.parse().ok()?))
    };
    let page = try_kubectl(&["get", "--raw", &path])?;
    let lines = page.lines().filter(|line| !line.starts_with('#'));
    lines.map(|line| sample(line).ok_or(format!("{name} serves an invalid line: {line}"))).collect()
}
