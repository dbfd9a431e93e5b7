use std::sync::Arc;

use serde_json::json;

use super::world::{World, merged};
use crate::Error;
use crate::cache::plan::Step;

/// What is asked for when the volume has, and has requested, these sizes and is this full.
fn growth(world: &mut World, [capacity, requested]: [&str; 2], percent: u64) -> Option<String> {
    let sizes = json!({
        "spec": {"resources": {"requests": {"storage": requested}}}, "status": {"capacity": {"storage": capacity}},
    });
    let claim = world.instance().claim.as_mut().unwrap();
    *claim = Arc::new(merged(&**claim, sizes));
    world.server().disk_used_percent = percent;
    let size = |step| if let Step::GrowVolume { size, .. } = step { Some(size.to_string()) } else { None };
    world.plan().steps.into_iter().find_map(size)
}

fn growing() -> World {
    let mut world =
        World::running(json!({"storage": {"size": "1Gi", "autoGrow": {"maxSize": "2Gi", "atPercent": 70}}}));
    world.server().disk_bytes = 960 << 20;
    world
}

#[test]
fn a_filling_volume_grows_by_half_once_and_never_past_the_cap() {
    let mut world = growing();
    assert_eq!(growth(&mut world, ["1Gi", "1Gi"], 69), None);
    assert_eq!(growth(&mut world, ["1Gi", "1Gi"], 70).as_deref(), Some("1536Mi"));
    assert_eq!(growth(&mut world, ["1Gi", "1536Mi"], 99), None);
    assert_eq!(growth(&mut world, ["1536Mi", "1536Mi"], 99), None, "the figure is from before the growth");
    world.server().disk_bytes = 1472 << 20;
    assert_eq!(growth(&mut world, ["1536Mi", "1536Mi"], 70).as_deref(), Some("2Gi"));
    assert_eq!(growth(&mut world, ["2Gi", "2Gi"], 100), None);
    assert_eq!(growth(&mut world, ["3Gi", "3Gi"], 100), None);

    world.cache.spec.storage.auto_grow = None;
    assert_eq!(growth(&mut world, ["1Gi", "1Gi"], 100), None);
}

#[test]
fn a_new_instance_gets_a_volume_as_large_as_the_others_have_grown() {
    let mut world = growing();
    growth(&mut world, ["1536Mi", "1536Mi"], 0);
    let mut second = World::new(json!({})).instance().clone();
    (second.ordinal, second.name) = (1, "carts-1".into());
    world.observed.instances.push(second);
    world.edit(json!({"instances": 2}));
    let claim = world.plan().steps.into_iter().find_map(|step| match step {
        Step::Apply(change) if change.name == "data-carts-1" => Some(change.manifest),
        _ => None,
    });
    assert_eq!(claim.unwrap()["spec"]["resources"]["requests"]["storage"], "1536Mi");
}

#[test]
fn a_refused_resize_does_not_keep_the_volume_from_growing() {
    let mut world = growing();
    world.edit(json!({"memory": {"limit": "2Gi"}}));
    while !matches!(world.plan().steps[0], Step::ResizePod { .. }) {
        world.reconcile();
    }
    growth(&mut world, ["1Gi", "1Gi"], 99);
    let fail_with = |code| {
        let mut plan = world.plan();
        let resize = plan.steps.remove(0);
        let outcome =
            plan.amend(resize, Error::Refused(Box::new(kube::core::Status { code, ..Default::default() })));
        (plan, outcome.is_ok())
    };
    let (refused, is_final) = fail_with(403);
    assert!(is_final && matches!(refused.steps[..], [Step::GrowVolume { .. }, Step::Announce(_)]));
    assert_eq!(refused.stalls[0].reason, "MemoryUnavailable");

    let (interrupted, is_final) = fail_with(500);
    assert!(!is_final && interrupted.steps.is_empty());
}
