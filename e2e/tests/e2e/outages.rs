//! A node or the API server goes away. That disturbs every test, so e2e/run runs these last, one at a time.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use pcache_e2e::{Namespace, operator};

use crate::ledger::{Ledger, pod, primary, record, replicated, switch_over, wait_for_epoch_after};

/// Longer than every lease, and than the operator lasts without the API server.
const OUTAGE: Duration = Duration::from_secs(60);

fn cluster(args: &[&str]) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/cluster"));
    command.args(args);
    command
}

/// Lasts until it is dropped, so that a failing test leaves a working cluster.
struct Fault(Command);

impl Fault {
    fn inject(start: &[&str], end: &[&str]) -> Self {
        assert!(cluster(start).status().unwrap().success());
        Self(cluster(end))
    }
}

impl Drop for Fault {
    fn drop(&mut self) {
        assert!(self.0.status().unwrap().success() || thread::panicking());
    }
}

fn lose_the_primarys_node(fault: &str, cure: &str, mode: &str) {
    let namespace = Namespace::new(fault);
    let cache = replicated(&namespace, mode);
    let node_of = |ordinal| namespace.get(&pod(ordinal))["spec"]["nodeName"].as_str().unwrap().to_owned();
    let old = (0..3).find(|&ordinal| !operator::nodes().contains(&node_of(ordinal))).unwrap();
    switch_over(&namespace, old);
    cache.wait_ready();
    let node = node_of(old).replace("node-", "");
    let ip = namespace.get(&pod(old))["status"]["podIP"].as_str().unwrap().to_owned();

    // A client on that node, which prints the server's time in each acknowledged write until one is refused.
    let script =
        "redis.call('INCR', 'nearby') local now = redis.call('TIME') return now[1] * 1000 + now[2] / 1000";
    let mut nearby =
        cluster(&["node", &node, "timeout", "300", "redis-cli", "-e", "-h", &ip, "-a", &cache.password()])
            .args(["--no-auth-warning", "-r", "-1", "-i", "0.05", "EVAL", script, "0"])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
    let mut times = BufReader::new(nearby.stdout.take().unwrap())
        .lines()
        .map_while(|line| line.ok()?.parse::<u64>().ok());
    let first = times.next().expect("the nearby client writes");

    let mut outage = None;
    let ledger = Ledger::during(&namespace, &cache, |_| {
        let epoch = &record(&namespace)["epoch"];
        outage = Some(Fault::inject(&[fault, &node], &[cure, &node]));
        assert_ne!(wait_for_epoch_after(&namespace, epoch), old);
    });
    drop(outage);

    let last_by_old = UNIX_EPOCH + Duration::from_millis(times.last().unwrap_or(first));
    nearby.wait().unwrap();
    let (pause, first_by_new) = ledger.longest_pause();
    assert!(last_by_old < first_by_new, "{last_by_old:?} is not before {first_by_new:?}");
    cache.wait_ready();
    assert_eq!(cache.pod_client(old).info("replication")["fence_role"], "replica");
    assert_ne!(primary(&namespace), old);
    if mode == "Sync" {
        ledger.assert_nothing_lost(&cache, fault);
    } else {
        println!("{fault}, Async: the longest pause in writes was {pause:.1?}");
    }
}

#[test]
#[ignore = "needs the local cluster to itself"]
fn a_cut_off_primary_stops_before_the_next_one_starts() {
    lose_the_primarys_node("cut", "heal", "Async");
    lose_the_primarys_node("cut", "heal", "Sync");
}

#[test]
#[ignore = "needs the local cluster to itself"]
fn a_frozen_primary_acknowledges_nothing_when_it_wakes() {
    lose_the_primarys_node("freeze", "thaw", "Sync");
}

#[test]
#[ignore = "needs the local cluster to itself"]
fn writes_go_on_for_a_minute_without_the_operator_and_the_api_server() {
    let namespace = Namespace::new("no-api");
    let cache = replicated(&namespace, "Sync");
    let before = record(&namespace);
    let ledger = Ledger::during(&namespace, &cache, |ledger| {
        let _stopped = operator::stop();
        let _paused = Fault::inject(&["pause-api"], &["resume-api"]);
        thread::sleep(OUTAGE);
        ledger.wait_for_writes();
    });
    assert!(ledger.longest_pause().0 < OUTAGE / 2);
    ledger.assert_nothing_lost(&cache, "operator and API server away");
    assert_eq!(record(&namespace), before);
}
