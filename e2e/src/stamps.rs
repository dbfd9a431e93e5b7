//! Writes that tell which process ran them, in which epoch and when. They show whether two ever took writes at once.
//!
//! Times are compared across nodes, which on the local cluster share one clock.

use std::process::{Child, Stdio};
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::cluster::{script, text};
use crate::outage::node_number;
use crate::{Cache, Namespace, eventually, replicas};

pub(crate) const SCRIPT: &str = "redis.call('INCR', 'stamps')
    local info, now = redis.call('INFO', 'server', 'replication'), redis.call('TIME')
    return string.format('%s%06d %s %s', now[1], now[2], info:match('fence_epoch:(%d+)'), info:match('run_id:(%x+)'))";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub time_us: u64,
    pub epoch: u64,
    pub run_id: String,
}

impl Stamp {
    pub(crate) fn parse(reply: &str) -> Option<Self> {
        let [time_us, epoch, run_id] = reply.split(' ').collect::<Vec<_>>()[..] else { return None };
        Some(Self { time_us: time_us.parse().ok()?, epoch: epoch.parse().ok()?, run_id: run_id.to_owned() })
    }
}

/// The first two acknowledged writes between which the role went back, or moved without a new epoch.
pub(crate) fn overlap(mut stamps: Vec<Stamp>) -> Option<[Stamp; 2]> {
    stamps.sort();
    let clashes = |a: &Stamp, b: &Stamp| b.epoch < a.epoch || (b.epoch == a.epoch && b.run_id != a.run_id);
    stamps.array_windows().find(|[earlier, later]| clashes(earlier, later)).cloned()
}

/// A writer on an instance's own node, so that it stays connected when the node is cut off. It ends at its first
/// refusal, or after the time it was given.
pub struct Neighbour {
    process: Child,
    replies: NamedTempFile,
}

impl Neighbour {
    pub fn start(namespace: &Namespace, cache: &Cache, ordinal: u32, time: Duration) -> Self {
        let pod =
            namespace.wait_for(&replicas::pod(ordinal), "to run", |pod| pod["status"]["podIP"].is_string());
        let replies = NamedTempFile::new().expect("a temporary file");
        let process = script(&["node", node_number(text(&pod["spec"]["nodeName"]))])
            .args(["timeout", &time.as_secs().to_string(), "redis-cli", "-e", "-r", "-1", "-i", "0.05"])
            .args(["-h", text(&pod["status"]["podIP"]), "EVAL", SCRIPT, "0"])
            .env("REDISCLI_AUTH", cache.password())
            .stdout(replies.reopen().expect("it exists"))
            .stderr(Stdio::null())
            .spawn()
            .expect("e2e/cluster starts");
        let mut neighbour = Self { process, replies };
        eventually("the neighbour's first write", || {
            let has_ended = neighbour.process.try_wait().is_ok_and(|status| status.is_some());
            if has_ended || !neighbour.stamps().is_empty() { Ok(()) } else { Err("no reply yet".into()) }
        });
        neighbour
    }

    pub fn finish(mut self) -> Vec<Stamp> {
        self.process.wait().expect("the child can be waited for");
        self.stamps()
    }

    fn stamps(&self) -> Vec<Stamp> {
        let replies = std::fs::read_to_string(&self.replies).expect("the replies are text");
        replies.lines().filter_map(Stamp::parse).collect()
    }
}
