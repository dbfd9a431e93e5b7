use k8s_openapi::jiff::SignedDuration;
use serde_json::{Value, json};

use super::world::World;
use crate::cache::observed::Contact;
use crate::cache::plan::Step;

const MIB: u64 = 1 << 20;

fn limit(limit: &str) -> Value {
    json!({"memory": {"limit": limit, "dataPercent": 60}})
}

fn resizes(steps: &[Step]) -> bool {
    steps.iter().any(|step| matches!(step, Step::ResizePod { .. }))
}

/// In MiB, once the server and the config agree.
fn maxmemory(world: &mut World) -> u64 {
    let recorded = world.config().maxmemory;
    assert_eq!(world.server().settings["maxmemory"], recorded.to_string());
    recorded / MIB
}

#[test]
fn growing_raises_maxmemory_only_once_the_limit_is_in_force() {
    let mut world = World::running(limit("100Mi"));
    world.edit(limit("200Mi"));
    assert!(resizes(&world.settle()));
    assert_eq!((maxmemory(&mut world), world.reason()), (60, "ResizingMemory"));

    world.impose_limit();
    world.settle();
    assert_eq!((maxmemory(&mut world), world.reason()), (120, "Serving"));
}

#[test]
fn growing_with_a_smaller_share_never_lowers_maxmemory_on_the_way() {
    let mut world = World::running(json!({"memory": {"limit": "100Mi", "dataPercent": 70}}));
    world.edit(limit("200Mi"));
    world.settle();
    assert_eq!(maxmemory(&mut world), 70);
}

#[test]
fn a_larger_limit_with_a_smaller_maxmemory_reaches_a_server_that_does_not_run() {
    let mut world = World::running(json!({"memory": {"limit": "100Mi", "dataPercent": 70}}));
    world.instance().contact = Contact::NotRunning;
    world.edit(limit("110Mi"));
    world.settle();
    let containers = &json!(world.observed.stateful_set.as_deref())["spec"]["template"]["spec"]["containers"];
    assert_eq!(containers[0]["resources"]["limits"]["memory"], "110Mi");
}

#[test]
fn shrinking_lowers_the_limit_only_once_the_server_fits() {
    let mut world = World::running(json!({"memory": {"limit": "1Gi", "evictionPolicy": "allkeys-lru"}}));
    (world.server().used_bytes, world.server().resident_bytes) = (500 * MIB, 500 * MIB);
    world.edit(limit("100Mi"));
    assert!(!resizes(&world.settle()));
    assert_eq!(maxmemory(&mut world), 60);

    (world.server().used_bytes, world.server().resident_bytes, world.server().saving) =
        (60 * MIB, 70 * MIB, true);
    assert!(!resizes(&world.settle()));
    world.server().saving = false;
    assert!(resizes(&world.settle()));
}

#[test]
fn a_limit_too_small_stays_refused_while_the_pod_is_away() {
    let mut world = World::running(limit("200Mi"));
    world.server().used_bytes = 61 * MIB;
    world.edit(limit("100Mi"));
    assert!(world.settle().is_empty());

    (world.instance().pod, world.instance().contact) = (None, Contact::NotRunning);
    assert!(world.settle().is_empty());
    assert_eq!(world.reason(), "MemoryTooSmall");
}

#[test]
fn a_limit_lowered_during_hibernation_is_judged_once_the_data_is_loaded() {
    for (used, outcome) in [(61, (120, "MemoryTooSmall")), (10, (60, "ResizingMemory"))] {
        let mut world = World::running(limit("200Mi"));
        world.edit(json!({"hibernate": true}));
        world.settle();
        (world.instance().pod, world.instance().contact) = (None, Contact::NotRunning);
        world.edit(limit("100Mi"));
        assert!(world.settle().is_empty());
        assert_eq!(world.reason(), "Hibernated");

        world.observed.now += SignedDuration::from_hours(1);
        world.edit(json!({"hibernate": false}));
        world.settle();
        assert_eq!(world.config().maxmemory, 120 * MIB);
        world.start_pod();
        world.server().used_bytes = used * MIB;
        world.settle();
        assert_eq!((maxmemory(&mut world), world.reason()), outcome);
    }
}

#[test]
fn a_pod_that_does_not_run_shrinks_only_if_its_size_is_the_cause() {
    for (why, maxmemory) in [("3 Insufficient memory.", 60), ("3 node(s) had untolerated taint.", 60 << 10)] {
        let mut world = World::running(limit("100Gi"));
        world.instance().contact = Contact::NotRunning;
        world.patch_pod(
            json!({"status": {"conditions": [{"type": "PodScheduled", "status": "False", "message": why}]}}),
        );
        world.edit(limit("100Mi"));
        world.settle();
        assert_eq!(world.config().maxmemory / MIB, maxmemory);
        assert_eq!(world.instance().pod.is_none(), maxmemory == 60);
    }
}

#[test]
fn a_pod_that_is_never_created_shrinks_after_a_minute() {
    let mut world = World::new(limit("100Gi"));
    world.settle();
    world.edit(limit("100Mi"));
    assert!(world.settle().is_empty());
    world.observed.now += SignedDuration::from_secs(61);
    world.settle();
    assert_eq!(world.config().maxmemory, 60 * MIB);
}

#[test]
fn a_server_that_cannot_write_its_files_is_not_replaced_for_want_of_a_resize() {
    for is_failing in [false, true] {
        let mut world = World::running(limit("100Mi"));
        world.server().aof_write_failed = is_failing;
        world.edit(limit("200Mi"));
        let is_expected =
            |step: &Step| matches!(step, Step::ResizePod { may_stop, .. } if *may_stop != is_failing);
        assert!(world.settle().iter().any(is_expected));
    }
}

#[test]
fn a_resize_that_keeps_failing_replaces_the_pod_but_a_full_node_does_not() {
    for (type_, reason, is_replaced) in
        [("PodResizeInProgress", "Error", true), ("PodResizePending", "Deferred", false)]
    {
        let mut world = World::running(limit("100Mi"));
        world.edit(limit("200Mi"));
        world.settle();
        let condition = json!({"type": type_, "status": "True", "reason": reason, "lastTransitionTime": "1970-01-01T00:00:00Z"});
        world.patch_pod(json!({"status": {"conditions": [condition]}}));
        assert!(world.settle().is_empty());

        world.observed.now += SignedDuration::from_secs(61);
        world.settle();
        assert_eq!(world.instance().pod.is_none(), is_replaced);
    }
}
