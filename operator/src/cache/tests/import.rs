use pcache_fence::Position;
use serde_json::{Value, json};

use super::world::{World, commands};
use crate::cache::plan::Command;
use crate::failover::Report;

fn follow(cut_over: bool) -> Value {
    json!({"bootstrap": {"follow": {"host": "old", "cutOver": cut_over}}})
}

fn started(cut_over: bool) -> World {
    let mut world = World::new(follow(cut_over));
    world.settle();
    assert!(world.config_file().contains("fence-alone no"));
    world.start_pod();
    world.server().fence = Report::default();
    world
}

fn imports(world: &World) -> bool {
    commands(&world.plan().steps).iter().any(|command| matches!(command, Command::Import { .. }))
}

#[test]
fn the_cut_over_waits_for_the_copy() {
    let mut world = started(true);
    assert!(imports(&world));
    world.server().fence.is_linked = true;
    world.settle();
    assert_eq!(world.reason(), "Serving");
    assert!(world.config_file().contains("fence-alone yes"));
}

#[test]
fn a_volume_that_has_led_or_was_not_made_for_it_is_never_overwritten() {
    let mut promoted_and_restarted = started(false);
    promoted_and_restarted.server().fence.position = Position { epoch: 2, offset: 0 };
    assert!(!imports(&promoted_and_restarted));

    let mut existing = World::running(json!({}));
    existing.edit(follow(false));
    existing.server().fence = Report::default();
    assert!(!imports(&existing));
}
