//! Faults that reach beyond one namespace. Each lasts until it is dropped, so that a failure leaves a working cluster.

use std::process::Command;

use crate::cluster::{kubectl_command, or_panic, run, script};

pub struct Outage {
    cure: Command,
}

/// How `e2e/cluster` names a node.
pub(crate) fn node_number(node: &str) -> &str {
    node.trim_start_matches("node-")
}

impl Outage {
    pub fn cut(node: &str) -> Self {
        Self::begin(script(&["cut", node_number(node)]), script(&["heal", node_number(node)]))
    }

    pub fn freeze(node: &str) -> Self {
        Self::begin(script(&["freeze", node_number(node)]), script(&["thaw", node_number(node)]))
    }

    pub fn pause_api() -> Self {
        Self::begin(script(&["pause-api"]), script(&["resume-api"]))
    }

    /// Returns once the node's cache servers have gone.
    pub fn drain(node: &str) -> Self {
        let (mut drain, mut uncordon) = (kubectl_command(), kubectl_command());
        drain.args(["drain", node, "--pod-selector=pcache.dev/role", "--timeout=5m"]);
        uncordon.args(["uncordon", node]);
        Self::begin(drain, uncordon)
    }

    fn begin(mut fault: Command, cure: Command) -> Self {
        let outage = Self { cure };
        or_panic(run(&mut fault, b""));
        outage
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        match run(&mut self.cure, b"") {
            Err(error) if std::thread::panicking() => eprintln!("{error}"),
            outcome => drop(or_panic(outcome)),
        }
    }
}
