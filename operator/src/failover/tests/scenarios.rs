//! Single faults, with what must follow from each.

use std::time::Duration;

use pcache_api::ReplicationMode::{self, Async, Sync};

use super::node::Data;
use super::simulation::{Fault, Simulation};
use crate::failover::view::Request;

const EVER: Duration = Duration::MAX;

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn three(mode: ReplicationMode) -> Simulation {
    let mut cache = Simulation::new(0, 3, mode);
    cache.is_lossy = false;
    cache.run(seconds(10));
    assert!(cache.is_settled() && cache.writer() == Some(0));
    cache
}

fn blocked(cache: &Simulation) -> &str {
    cache.record.as_ref().unwrap().election.as_ref().unwrap().blocked.as_ref().unwrap()
}

#[test]
fn a_lost_primary_is_replaced_within_five_seconds() {
    for mode in [Async, Sync] {
        let mut cache = three(mode);
        cache.nodes[0].cut_until = EVER;
        cache.run(seconds(5));
        assert_eq!(cache.writer(), Some(1));
    }
}

#[test]
fn a_primary_that_only_the_operator_cannot_reach_stays() {
    let mut cache = three(Async);
    cache.nodes[0].hidden_until = EVER;
    cache.run(seconds(30));
    assert_eq!((cache.writer(), cache.promotions), (Some(0), 1));
}

#[test]
fn a_healthy_cache_needs_no_operator_and_an_async_primary_no_replicas() {
    let mut cache = three(Async);
    cache.operator_away_until = cache.now + seconds(60);
    cache.run(seconds(59));
    assert_eq!(cache.writer(), Some(0));

    (1..3).for_each(|node| cache.crash(node, EVER));
    cache.run(seconds(30));
    assert_eq!(cache.writer(), Some(0));
}

#[test]
fn a_switchover_loses_nothing_in_async_mode() {
    for seed in 0..200 {
        let mut cache = Simulation::new(seed, 3, Async);
        cache.heal_and_settle();
        cache.is_lossy = true;
        cache.inject(Fault::Request(2));
        cache.heal_and_settle();
        assert!(cache.has_all_acknowledged(cache.primary()), "seed {seed}");
        cache.run(seconds(5));
        assert_eq!(cache.writer(), Some(2), "seed {seed}");
    }
}

#[test]
fn after_all_have_stopped_the_first_to_start_wait_for_the_most_current() {
    let mut cache = three(Async);
    (1..3).for_each(|node| cache.crash(node, EVER));
    cache.run(seconds(10));
    cache.crash(0, cache.now + seconds(40));
    (1..3).for_each(|node| cache.crash(node, cache.now));
    cache.run(seconds(35));
    assert_eq!(cache.writer(), None);
    cache.run(seconds(10));
    assert!(cache.writer() == Some(0) && cache.has_all_acknowledged(0));
}

#[test]
fn sync_waits_and_says_why_when_a_write_may_be_missing_until_it_is_forced() {
    let mut cache = three(Sync);
    cache.crash(0, EVER);
    cache.crash(1, cache.now);
    cache.nodes[1].disk = Data::default();
    cache.run(seconds(120));
    assert_eq!(cache.writer(), None);
    assert!(blocked(&cache).contains("lost their data"));

    cache.nodes[2].request = Some(Request::Force);
    cache.run(seconds(5));
    assert_eq!((cache.writer(), cache.nodes[2].request), (Some(2), None));
}

#[test]
fn after_a_restore_the_one_volume_with_keys_wins() {
    let mut cache = three(Sync);
    cache.is_restoring = true;
    cache.run(seconds(1));
    for node in 0..3 {
        cache.crash(node, cache.now + seconds(if node == 2 { 90 } else { 1 }));
        cache.nodes[node].disk = Data { entries: if node == 2 { vec![1, 2] } else { Vec::new() }, epoch: 0 };
    }
    (cache.is_restoring, cache.acknowledged) = (false, vec![1, 2]);
    cache.run(seconds(85));
    assert!(blocked(&cache).contains("not all have started"));
    cache.heal_and_settle();
    assert_eq!(cache.writer(), Some(2));
}

#[test]
fn hibernation_keeps_the_primary_even_if_its_pod_stops_first() {
    for mode in [Async, Sync] {
        let mut cache = three(mode);
        let (before, wakes_at) = (cache.record.clone(), cache.now + seconds(60));
        cache.is_stopping = true;
        for node in 0..3 {
            cache.inject(Fault::Evict(node));
            cache.nodes[node].down_until = wakes_at;
            cache.run(seconds(10));
        }
        assert_eq!(cache.record, before);

        cache.is_stopping = false;
        cache.heal_and_settle();
        assert!(cache.writer() == Some(0) && cache.has_all_acknowledged(0));
    }
}

#[test]
fn scaling_down_to_one_switches_over_and_ends_the_coordination() {
    let mut cache = three(Async);
    cache.inject(Fault::Request(2));
    cache.run(seconds(5));
    cache.inject(Fault::Scale(1));
    cache.heal_and_settle();
    assert!(cache.record.is_none() && cache.has_all_acknowledged(0));
}

#[test]
fn a_replica_that_has_stopped_applying_is_not_switched_to() {
    let mut cache = three(Async);
    cache.nodes[1].stuck_until = EVER;
    cache.run(seconds(5));
    let before = cache.record.clone();
    cache.inject(Fault::Request(1));
    cache.run(seconds(20));
    assert_eq!(cache.record, before);
}

#[test]
fn replicas_that_never_caught_up_wait_for_a_primary_that_restarts() {
    let mut cache = three(Async);
    for node in 1..3 {
        cache.crash(node, cache.now + seconds(20));
        cache.nodes[node].stuck_until = cache.now + seconds(30);
    }
    cache.run(seconds(25));
    cache.crash(0, cache.now + seconds(20));
    cache.run(seconds(25));
    assert!(cache.writer() == Some(0) && cache.has_all_acknowledged(0));
}

#[test]
fn a_stale_sync_primary_that_starts_long_before_the_others_is_not_copied() {
    let mut cache = three(Sync);
    let old_copy = cache.nodes[0].disk.clone();
    cache.run(seconds(5));
    (0..3).for_each(|node| cache.crash(node, cache.now + seconds(if node == 0 { 1 } else { 120 })));
    cache.nodes[0].disk = old_copy;
    cache.run(seconds(120));
    cache.heal_and_settle();
    assert_ne!(cache.writer(), Some(0));
}

#[test]
fn a_new_cache_with_pods_that_never_start_can_be_scaled_down() {
    for instances in [3, 1] {
        let mut cache = Simulation::new(0, 5, Async);
        (3..5).for_each(|node| cache.crash(node, EVER));
        cache.run(seconds(30));
        assert_eq!(cache.writer(), None);
        cache.inject(Fault::Scale(instances));
        cache.heal_and_settle();
    }
}

#[test]
fn an_evicted_async_primary_that_is_slow_to_answer_loses_nothing() {
    let mut cache = three(Async);
    cache.inject(Fault::Evict(0));
    cache.run(Duration::from_millis(250));
    assert!(cache.record.as_ref().unwrap().election.is_some());
    cache.nodes[0].hidden_until = cache.now + seconds(2);
    cache.heal_and_settle();
    assert!(cache.primary() != 0 && cache.has_all_acknowledged(cache.primary()));
}

#[test]
fn a_primary_with_a_full_disk_hands_over_to_a_replica_that_has_room() {
    for mode in [Async, Sync] {
        let mut cache = three(mode);
        (0..2).for_each(|node| cache.nodes[node].full_until = EVER);
        cache.run(seconds(5));
        assert!(cache.writer() == Some(2) && cache.has_all_acknowledged(2));

        cache.nodes[2].full_until = EVER;
        cache.inject(Fault::Request(0));
        cache.run(seconds(30));
        assert_eq!((cache.primary(), cache.promotions), (2, 2));
    }
}
