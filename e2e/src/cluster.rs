//! The cluster under test: the one that KUBECONFIG names, which `e2e/cluster exec` sets for the local one.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

/// On the local cluster, tests run where pod and Service addresses can be reached.
pub fn is_local() -> bool {
    std::env::var_os("CLUSTER_INSIDE").is_some()
}

pub fn busybox_image() -> String {
    let default = if is_local() { "localhost/busybox:1" } else { "docker.io/library/busybox:1" };
    std::env::var("E2E_BUSYBOX_IMAGE").unwrap_or_else(|_| default.to_owned())
}

pub fn kubectl_command() -> Command {
    assert!(
        std::env::var_os("KUBECONFIG").is_some(),
        "KUBECONFIG is not set: run the end-to-end tests with e2e/run"
    );
    Command::new("kubectl")
}

/// `e2e/cluster`, which controls the local cluster.
pub fn script(args: &[&str]) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/cluster"));
    command.args(args);
    command
}

/// Runs a program with `input`; returns what it printed, or what it complained of.
pub fn run(command: &mut Command, input: &[u8]) -> Result<Vec<u8>, String> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    let mut stdin = child.stdin.take().expect("stdin is piped");
    let output = std::thread::scope(|scope| {
        // A program that fails early closes its input, and its own message says more than a broken pipe.
        scope.spawn(move || drop(stdin.write_all(input)));
        child.wait_with_output().expect("the child can be waited for")
    });
    if output.status.success() {
        return Ok(output.stdout);
    }
    Err(format!("{command:?}: {}", String::from_utf8_lossy(&output.stderr).trim()))
}

pub fn kubectl_with_input(args: &[&str], input: &str) -> Result<String, String> {
    let output = run(kubectl_command().args(args), input.as_bytes())?;
    Ok(String::from_utf8_lossy(&output).into_owned())
}

pub fn try_kubectl(args: &[&str]) -> Result<String, String> {
    kubectl_with_input(args, "")
}

#[track_caller]
pub fn kubectl(args: &[&str]) -> String {
    or_panic(try_kubectl(args))
}

/// Like `unwrap`, but leaves a message of several lines readable.
#[track_caller]
pub fn or_panic<T>(outcome: Result<T, String>) -> T {
    match outcome {
        Ok(value) => value,
        Err(message) => panic!("{message}"),
    }
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("expected a string, found {value}"))
}

/// A container's first process ignores SIGKILL from inside its pod, so the signal comes from its node.
pub fn try_crash(pod: &Value) -> Result<(), String> {
    let (namespace, name) = (text(&pod["metadata"]["namespace"]), text(&pod["metadata"]["name"]));
    if is_local() {
        return run(&mut script(&["crash", namespace, name]), b"").map(drop);
    }
    let container_id = text(&pod["status"]["containerStatuses"][0]["containerID"]);
    let id = container_id.rsplit('/').next().unwrap_or(container_id);
    let script = r#"pids=$(grep -ls "$0" /proc/[0-9]*/cgroup | cut -d/ -f3); kill -KILL $pids"#;
    let killer = format!("{namespace}-crash-{:04x}", fastrand::u16(..));
    let manifest = json!({
        "apiVersion": "v1", "kind": "Pod", "metadata": {"name": killer},
        "spec": {
            "nodeName": pod["spec"]["nodeName"], "hostPID": true, "restartPolicy": "Never",
            "containers": [{"name": "kill", "image": busybox_image(), "command": ["sh", "-c", script, id]}],
        },
    });
    // The test's own namespace enforces `restricted`, which forbids `hostPID`.
    or_panic(kubectl_with_input(&["create", "-n", "default", "-f", "-"], &manifest.to_string()));
    let killer = format!("pod/{killer}");
    let done = "--for=jsonpath={.status.phase}=Succeeded";
    let outcome = try_kubectl(&["wait", "-n", "default", &killer, done, "--timeout=2m"]);
    kubectl(&["delete", "-n", "default", &killer, "--wait=false"]);
    outcome.map(drop)
}
