use kube::ResourceExt;
use serde_json::json;

use super::world::World;
use crate::cache::children::{FILES_ANNOTATION, REVISION_ANNOTATION};
use crate::cache::observed::Contact;

#[test]
fn a_new_operator_image_restarts_nothing() {
    let mut world = World::running(json!({}));
    world.image = "pcache:2";
    assert_eq!(format!("{:?}", world.settle()), "[Apply(StatefulSet carts)]");
}

#[test]
fn a_suspended_cache_is_ready_with_an_unmarked_pod_and_stalled_only_by_a_change() {
    let mut world = World::running(json!({}));
    world.edit(json!({"suspend": true}));
    world.patch_pod(json!({"metadata": {"annotations": {FILES_ANNOTATION: "earlier"}}}));
    assert!(world.settle().is_empty());
    assert_eq!(world.reason(), "Serving");

    world.edit(json!({"config": {"hz": "20"}}));
    assert!(world.settle().is_empty());
    assert_eq!(world.reason(), "Suspended");
}

#[test]
fn pod_annotations_cannot_ask_for_a_promotion() {
    let annotations = json!({"pcache.dev/promote": "force", "team": "checkout"});
    let world = World::running(json!({"pod": {"annotations": annotations}}));
    let set = json!(world.observed.stateful_set.as_deref());
    let applied = &set["spec"]["template"]["metadata"]["annotations"];
    assert_eq!((&applied["team"], &applied["pcache.dev/promote"]), (&json!("checkout"), &json!(null)));
}

/// If this value changes, upgrading the operator restarts every cache at once.
#[test]
fn the_revision_of_a_default_pod_is_the_same_in_every_release() {
    let mut world = World::running(json!({}));
    assert_eq!(world.instance().pod.as_ref().unwrap().annotations()[REVISION_ANNOTATION], "48be77924d6ba103");
}

#[test]
fn a_pod_is_replaced_only_after_its_template_and_files_are_in_place() {
    for change in [json!({"image": "other"}), json!({"persistence": {"rdb": {"checksum": false}}})] {
        let mut world = World::running(json!({}));
        world.edit(change);
        world.reconcile();
        assert!(world.instance().pod.is_some());
        world.settle();
        assert!(world.instance().pod.is_none());
        world.start_pod();
        world.settle();
        assert_eq!(world.reason(), "Serving");
    }
}

#[test]
fn a_pod_is_neither_replaced_nor_hibernated_while_stopping_it_could_lose_data() {
    let hazards: [fn(&mut World); 3] = [
        |world| world.edit(json!({"persistence": {"aof": {"enabled": true}}})),
        |world| world.server().save_failed = true,
        |world| world.instance().contact = Contact::Failed("timeout".into()),
    ];
    for (hazard, reason) in hazards.iter().zip(["EnablingAof", "PersistenceFailing", "Unreachable"]) {
        let mut world = World::running(json!({"persistence": {"aof": {"enabled": false}}}));
        world.edit(json!({"image": "other"}));
        hazard(&mut world);
        world.settle();
        assert!(world.instance().pod.is_some());
        assert_eq!(world.reason(), reason);

        world.edit(json!({"hibernate": true}));
        world.settle();
        assert_eq!(json!(world.observed.stateful_set.as_deref())["spec"]["replicas"], 1);
        assert!(!world.plan().stops_all_pods);
    }
}

#[test]
fn the_coordinator_rests_only_if_hibernation_is_carried_out() {
    for suspend in [false, true] {
        let mut world = World::running(json!({}));
        world.edit(json!({"hibernate": true, "suspend": suspend}));
        assert_eq!(world.plan().stops_all_pods, !suspend);
    }
}

#[test]
fn the_pod_of_a_deleted_stateful_set_is_not_ready() {
    let mut world = World::running(json!({}));
    world.patch_pod(json!({"metadata": {"ownerReferences": [{"kind": "StatefulSet", "uid": "gone"}]}}));
    world.settle();
    assert_eq!(world.reason(), "AwaitingDeletion");
}

#[test]
fn a_crash_loop_is_reported_with_the_servers_last_words() {
    let mut world = World::running(json!({}));
    world.instance().contact = Contact::NotRunning;
    world.patch_pod(json!({"status": {"conditions": [], "containerStatuses": [{
        "name": "server",
        "state": {"waiting": {"reason": "CrashLoopBackOff"}},
        "lastState": {"terminated": {"exitCode": 1, "reason": "Error", "message": "loading\ndump.rdb is damaged\n"}},
    }]}}));
    world.settle();
    let message = &world.cache.conditions()[0].message;
    assert_eq!(message, "carts-0 exited with code 1 (Error); its last log line: dump.rdb is damaged");
}

#[test]
fn a_pod_that_has_grown_a_lot_and_loses_its_aof_is_replaced_by_one_with_time_to_save() {
    for (limit, is_replaced) in [("1Gi", false), ("8Gi", true)] {
        let mut world = World::running(json!({"memory": {"limit": "128Mi"}}));
        world.edit(json!({"memory": {"limit": limit}}));
        world.settle();
        world.impose_limit();
        world.settle();
        assert!(world.instance().pod.is_some());
        world.edit(json!({"persistence": {"aof": {"enabled": false}}}));
        world.settle();
        if world.instance().server().is_some() {
            world.server().saving = false;
            world.settle();
        }
        assert_eq!(world.instance().pod.is_none(), is_replaced);
    }
}

#[test]
fn the_time_to_stop_follows_the_size_unless_only_the_last_snapshot_keeps_the_data() {
    for (limit, has_aof, seconds) in
        [("128Mi", true, 67), ("1Gi", true, 120), ("64Gi", true, 600), ("1Gi", false, 600)]
    {
        let mut world =
            World::running(json!({"memory": {"limit": limit}, "persistence": {"aof": {"enabled": has_aof}}}));
        assert_eq!(json!(world.instance().pod.as_deref())["spec"]["terminationGracePeriodSeconds"], seconds);
    }
}
