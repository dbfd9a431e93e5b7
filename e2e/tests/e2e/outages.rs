//! A node or the API server goes away. That disturbs every test, so e2e/run runs these last, one at a time.

use std::thread;
use std::time::Duration;

use pcache_e2e::replicas::{
    lead_away_from_operator, node_of, primary, record, replicated, switch_over, wait_for_epoch_after,
    wait_settled,
};
use pcache_e2e::{Cache, Ledger, Namespace, Neighbour, Outage, eventually, operator};

/// Longer than every lease, and than the operator lasts without the API server.
const OUTAGE: Duration = Duration::from_secs(60);

fn lose_the_primarys_node(namespace: &Namespace, cache: &Cache, fault: fn(&str) -> Outage) -> Ledger {
    let old = lead_away_from_operator(namespace, cache);
    let neighbour = Neighbour::start(namespace, cache, old, Duration::from_secs(300));
    let ledger = Ledger::during(cache, |ledger| {
        let epoch = &record(namespace)["epoch"];
        let _outage = fault(&node_of(namespace, old));
        assert_ne!(wait_for_epoch_after(namespace, epoch), old);
        ledger.wait_for_writes();
    });
    let by_old_primary = neighbour.finish();
    assert!(!by_old_primary.is_empty());
    ledger.note_stamps(by_old_primary);
    ledger.assert_one_writer();
    wait_settled(cache);
    assert_ne!(primary(namespace), old);
    ledger
}

#[test]
#[ignore = "needs the local cluster to itself"]
fn sync_loses_nothing_when_the_primarys_node_is_cut_off_or_frozen() {
    let namespace = Namespace::new("lost-node-sync");
    let cache = replicated(&namespace, "Sync");
    lose_the_primarys_node(&namespace, &cache, Outage::cut).assert_nothing_lost(&cache, "node cut off");
    lose_the_primarys_node(&namespace, &cache, Outage::freeze).assert_nothing_lost(&cache, "node frozen");
}

#[test]
#[ignore = "needs the local cluster to itself"]
fn async_loses_nothing_in_a_drain_and_has_one_writer_when_a_node_is_lost() {
    let namespace = Namespace::new("lost-node-async");
    let cache = replicated(&namespace, "Async");
    lose_the_primarys_node(&namespace, &cache, Outage::drain).assert_nothing_lost(&cache, "node drained");
    for fault in [Outage::cut, Outage::freeze] {
        lose_the_primarys_node(&namespace, &cache, fault).assert_instances_agree(&cache);
    }
}

#[test]
#[ignore = "needs the local cluster to itself"]
fn writes_go_on_for_a_minute_without_the_operator_and_the_api_server() {
    let namespace = Namespace::new("no-api");
    let cache = replicated(&namespace, "Sync");
    let before = record(&namespace);
    let ledger = Ledger::during(&cache, |ledger| {
        let _stopped = operator::stop();
        let _paused = Outage::pause_api();
        thread::sleep(OUTAGE);
        ledger.wait_for_writes();
    });
    ledger.assert_nothing_lost(&cache, "operator and API server away");
    assert_eq!(record(&namespace), before);
}

#[test]
#[ignore = "needs the local cluster to itself"]
fn an_operator_that_loses_its_lease_starts_again_without_the_kubelet() {
    let restarts = |pod: &serde_json::Value| pod["status"]["containerStatuses"][0]["restartCount"].clone();
    let before = eventually("a leader", operator::leader);
    let name = before["metadata"]["name"].as_str().unwrap();
    let paused = Outage::pause_api();
    thread::sleep(Duration::from_secs(15));
    drop(paused);
    eventually("it to wait for the lease again", || {
        let log = operator::kubectl(&["logs", name])?;
        let since = log.rsplit_once("starting again").ok_or("it has not started again")?.1;
        if since.contains("waiting to lead") { Ok(()) } else { Err(since.into()) }
    });
    let after = operator::kubectl(&["get", "pod", name, "-o", "json"]).unwrap();
    assert_eq!(restarts(&serde_json::from_str(&after).unwrap()), restarts(&before));
}

#[test]
#[ignore = "needs the local cluster to itself"]
fn a_standby_operator_fails_over_when_the_leader_is_lost_with_the_primary() {
    let namespace = Namespace::new("lost-operator");
    let cache = replicated(&namespace, "Sync");
    let _standby = operator::add_standby();
    let node = operator::leader().unwrap()["spec"]["nodeName"].take();
    let old = (0..3).find(|&ordinal| node == node_of(&namespace, ordinal)).unwrap();
    switch_over(&namespace, old);
    wait_settled(&cache);
    let ledger = Ledger::during(&cache, |ledger| {
        let _outage = Outage::cut(node.as_str().unwrap());
        ledger.wait_for_writes();
        assert_ne!(primary(&namespace), old);
    });
    ledger.assert_nothing_lost(&cache, "node cut off with the operator on it");
}
