use serde_json::{Value, json};

use super::world::{World, commands};
use crate::cache::observed::{Contact, ServerState};
use crate::cache::plan::Command::{RewriteAof, SetAppendOnly, Snapshot};
use crate::cache::plan::Step;

fn aof(enabled: bool) -> Value {
    json!({"persistence": {"aof": {"enabled": enabled}}})
}

#[test]
fn the_config_changes_only_after_the_proof() {
    let mut world = World::running(aof(false));
    world.edit(aof(true));
    assert_eq!(commands(&world.settle()), [&SetAppendOnly(true), &RewriteAof]);
    assert_eq!((world.reason(), world.config().append_only), ("EnablingAof", false));

    (world.server().rewriting, world.server().rewrite_failed) = (false, true);
    assert_eq!(commands(&world.settle()), [&RewriteAof]);
    assert_eq!((world.reason(), world.config().append_only), ("AofRewriteFailed", false));

    (world.server().rewriting, world.server().rewrite_failed) = (false, false);
    assert!(commands(&world.settle()).is_empty());
    assert_eq!((world.reason(), world.config().append_only), ("Serving", true));

    world.server().rewriting = true;
    assert!(world.settle().is_empty(), "a later rewrite is routine");
}

#[test]
fn every_instance_must_give_the_proof() {
    let mut world = World::running(aof(false));
    world.edit(aof(true));
    world.server().aof_enabled = true;
    let mut silent = world.instance().clone();
    silent.contact = Contact::Loading;
    world.observed.instances.push(silent);
    world.settle();
    assert!(!world.config().append_only);
}

/// The server here has no start-up rule of its own: it believes its config.
#[test]
fn no_order_of_kills_and_failures_records_an_incomplete_aof() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut world = World::running(aof(false));
        world.edit(aof(true));
        let mut is_complete = false;
        for round in 0..30 {
            let is_calm = round >= 24;
            let steps = world.plan().steps;
            let taken = if is_calm { steps.len() } else { random.usize(..=steps.len()) };
            steps[..taken].iter().for_each(|step| world.take(step));
            let recorded = world.config().append_only;
            assert!(is_complete || !recorded, "seed {seed}, round {round}");

            let server = world.server();
            match if is_calm { 0 } else { random.u8(..5) } {
                0 if server.saving => {
                    (server.saving, server.rewriting) = (false, std::mem::take(&mut server.rewrite_scheduled))
                }
                0 if server.rewriting => {
                    (server.rewriting, server.rewrite_failed, is_complete) = (false, false, true)
                }
                1 if server.rewriting => (server.rewriting, server.rewrite_failed) = (false, true),
                2 if !server.has_child() => server.saving = true,
                3 if !recorded && !is_complete => *server = ServerState::default(),
                _ => {}
            }
        }
        assert!(world.config().append_only, "seed {seed}");
    }
}

#[test]
fn a_fresh_snapshot_takes_over_before_the_aof_goes_off() {
    let mut world = World::running(aof(true));
    // This one began before the change, so it does not count.
    (world.server().saving, world.server().saves_since_start) = (true, 1);
    world.edit(aof(false));
    // Only the StatefulSet changes, to give later pods longer to stop.
    assert!(matches!(world.settle()[..], [Step::Apply(_)]));

    world.server().saving = false;
    assert_eq!(commands(&world.settle()), [&Snapshot]);
    (world.server().saving, world.server().save_failed) = (false, true);
    assert_eq!(commands(&world.settle()), [&Snapshot]);
    (world.server().saving, world.server().save_failed) = (false, false);
    assert_eq!(commands(&world.settle()), [&SetAppendOnly(false)]);
    assert_eq!((world.reason(), world.config().append_only), ("Serving", false));
}

#[test]
fn an_aof_turned_off_by_hand_goes_through_the_whole_sequence_again() {
    let mut world = World::running(aof(true));
    world.server().aof_enabled = false;
    assert!(commands(&world.reconcile().steps).is_empty());
    assert!(!world.config().append_only);
    assert_eq!(commands(&world.settle()), [&SetAppendOnly(true), &RewriteAof]);
}

#[test]
fn an_adopted_volume_starts_as_it_was_left_whatever_the_spec_says() {
    for was_on in [false, true] {
        let mut world = World::new(aof(!was_on));
        world.instance().claim = World::running(aof(was_on)).instance().claim.take();
        world.settle();
        assert_eq!(world.config().append_only, was_on);
    }
}
