//! A cache of three healthy instances, of which the first is the primary.

use pcache_api::ReplicationStatus;
use pcache_api::names::{self, Role};
use pcache_fence::Position;
use serde_json::json;

use super::world::World;
use crate::cache::observed::Contact;
use crate::cache::plan::Step;
use crate::failover::Report;

fn three() -> World {
    let mut world = World::new(json!({"instances": 3}));
    world.settle();
    let record =
        ReplicationStatus { epoch: 1, quorum: 1, members: vec![0, 1, 2], ..ReplicationStatus::default() };
    world.cache.status.as_mut().unwrap().replication = Some(record);
    world.start_pod();
    world.settle();
    let model = world.instance().clone();
    world.observed.instances.clear();
    for (ordinal, role) in [(2, Role::Replica), (1, Role::Replica), (0, Role::Primary)] {
        world.observed.instances.insert(0, model.clone());
        let name = names::pod("carts", ordinal);
        world.patch_pod(json!({"metadata": {"name": name, "labels": {names::ROLE_LABEL: role.label()}}}));
        (world.instance().ordinal, world.instance().name) = (ordinal, name);
        let position = Position { epoch: 1, offset: 0 };
        world.server().fence = Report {
            role: Some(role),
            epoch: 1,
            position,
            is_linked: true,
            is_writable: true,
            ..Report::default()
        };
        let claim = std::sync::Arc::make_mut(world.instance().claim.as_mut().unwrap());
        claim.metadata.name = Some(names::volume_claim("carts", ordinal));
    }
    world.settle();
    assert_eq!(world.reason(), "Serving");
    world
}

/// Runs `change` with the instance of this ordinal as the world's own.
fn at(world: &mut World, ordinal: usize, change: impl FnOnce(&mut World)) {
    world.observed.instances.swap(0, ordinal);
    change(world);
    world.observed.instances.swap(0, ordinal);
}

fn disruptions(world: &World) -> Vec<String> {
    let describe = |step: &Step| match step {
        Step::DeletePod { pod, .. } => Some(format!("delete {pod}")),
        Step::ResizePod { pod, .. } => Some(format!("resize {pod}")),
        Step::RequestPromotion { pod } => Some(format!("promote {pod}")),
        Step::DeleteVolume { claim, .. } => Some(format!("delete {claim}")),
        _ => None,
    };
    world.plan().steps.iter().filter_map(describe).collect()
}

#[test]
fn replicas_are_replaced_one_at_a_time_and_then_the_primary_hands_over() {
    let mut world = three();
    world.edit(json!({"image": "other"}));
    world.reconcile();
    let template = json!(world.observed.stateful_set.as_deref())["spec"]["template"]["metadata"].take();
    for (ordinal, step) in [(2, "delete carts-2"), (1, "delete carts-1")] {
        assert_eq!(disruptions(&world), [step]);
        at(&mut world, ordinal, |world| {
            world.patch_pod(json!({"metadata": template}));
            world.server().fence.is_linked = false;
        });
        assert!(disruptions(&world).is_empty());
        at(&mut world, ordinal, |world| world.server().fence.is_linked = true);
    }
    assert_eq!(disruptions(&world), ["promote carts-2"]);
}

#[test]
fn only_a_replica_of_a_healthy_primary_with_the_same_image_loses_its_damaged_volume() {
    let damage = |world: &mut World| {
        world.instance().contact = Contact::NotRunning;
        let end =
            json!({"terminated": {"exitCode": 1, "message": "dump.rdb is damaged. No file was changed."}});
        world.patch_pod(
            json!({"status": {"conditions": [], "containerStatuses": [{"name": "server", "state": end}]}}),
        );
    };
    let damaged_replica = || {
        let mut world = three();
        at(&mut world, 1, damage);
        world
    };
    assert_eq!(disruptions(&damaged_replica()), ["delete data-carts-1"]);

    let doubts: [&dyn Fn(&mut World); 3] =
        [&damage, &|world| world.server().fence.is_writable = false, &|world| {
            let pod = std::sync::Arc::make_mut(world.instance().pod.as_mut().unwrap());
            pod.spec.as_mut().unwrap().containers[0].image = Some("newer".into());
        }];
    for doubt in doubts {
        let mut world = damaged_replica();
        doubt(&mut world);
        assert!(disruptions(&world).is_empty());
    }
}

#[test]
fn a_replica_that_does_not_follow_is_replaced_first_even_if_the_primary_lacks_its_quorum() {
    let mut world = three();
    world.edit(json!({"image": "cure"}));
    world.reconcile();
    at(&mut world, 1, |world| world.server().fence.is_linked = false);
    assert_eq!(disruptions(&world), ["delete carts-1"]);
    world.server().fence.is_writable = false;
    assert_eq!(disruptions(&world), ["delete carts-1"]);
    at(&mut world, 1, |world| world.server().fence.is_linked = true);
    assert!(disruptions(&world).is_empty());
}

#[test]
fn a_primary_that_too_few_can_replace_is_reported_with_the_way_out() {
    let mut world = three();
    for ordinal in [0, 1] {
        assert!(world.plan().waits.iter().all(|cause| !cause.message.contains("force")));
        at(&mut world, ordinal, |world| world.instance().contact = Contact::Failed("timed out".into()));
    }
    let message = &world.plan().waits[0].message;
    assert!(message.contains("promote=force") && message.contains("carts-0: timed out"), "{message}");
}
