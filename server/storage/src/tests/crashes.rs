//! Kills the server, cuts the power and fails the disk at every step of every procedure.

use fastrand::Rng;

use super::Step::*;
use super::sim::Trouble;
use super::*;

const SAVE: &[Step] = &[Write, BeginSave, Write, Sync, CommitSave, Write];
const REWRITE: &[Step] = &[Write, BeginRewrite, Write, Sync, Write, CommitRewrite, Write, Sync, Write];
const CANCELLED_REWRITE: &[Step] = &[Write, BeginRewrite, Write, AbortRewrite, Write, Sync];
const STOP: &[Step] = &[Write, StopAof, Write];
const STOP_DURING_SAVE: &[Step] = &[BeginSave, Write, Write, Sync, StopAof, Write, CommitSave];
const POWER_CUTS_PER_STEP: usize = 6;

/// Each is played from a directory with a snapshot, started with `appendonly` as given.
fn scenarios() -> Vec<(bool, Vec<Step>)> {
    vec![
        (false, [SAVE, SAVE].concat()),
        (false, [SAVE, CANCELLED_REWRITE, REWRITE, SAVE].concat()),
        (true, [SAVE, REWRITE, CANCELLED_REWRITE, REWRITE].concat()),
        (true, [REWRITE, STOP, SAVE, REWRITE, SAVE].concat()),
        (true, [SAVE, STOP, REWRITE, STOP_DURING_SAVE, SAVE].concat()),
    ]
}

/// Plays a scenario into trouble. Returns the disk, and the server if it got as far as starting.
fn play(appendonly: bool, steps: &[Step], trouble: Trouble) -> (SimDisk, Option<Model>) {
    let disk = SimDisk::new();
    disk.put("dump.rdb", &snapshot_of(5));
    disk.set_trouble(trouble);
    let mut server = Model::start(&disk, settings(appendonly)).ok();
    if let Some(server) = &mut server {
        for &step in steps {
            let promised = server.promised;
            server.step(step);
            if disk.is_dead() {
                server.promised = promised;
                break;
            }
        }
    }
    (disk, server)
}

/// Under either setting, the disk must load to at least `promised`, and go on working from there.
fn assert_recovers(disk: &SimDisk, promised: u64, context: &str) {
    for appendonly in [false, true] {
        let disk = disk.after_kill();
        let start = || {
            Model::start(&disk, settings(appendonly))
                .unwrap_or_else(|error| panic!("{context}, appendonly {appendonly}: {error}"))
        };
        let mut server = start();
        assert!(
            server.count >= promised,
            "{context}, appendonly {appendonly}: {} < {promised}",
            server.count
        );
        server.run(REWRITE);
        assert_eq!(start().count, server.count, "{context}, appendonly {appendonly}");
        let paths = ["", "aof"].iter().flat_map(|dir| disk.list(dir).unwrap());
        assert_eq!(paths.filter(|name| name.starts_with("temp-")).count(), 0, "{context}");
    }
}

fn assert_survives_the_end(disk: &SimDisk, server: Option<&Model>, random: &mut Rng, context: &str) {
    let promised = server.map_or(Promised { after_kill: 5, after_power_cut: 5 }, |server| server.promised);
    assert_recovers(&disk.after_kill(), promised.after_kill, &format!("{context}, killed"));
    for _ in 0..POWER_CUTS_PER_STEP {
        let context = format!("{context}, power cut with seed {}", random.get_seed());
        assert_recovers(&disk.after_power_cut(random), promised.after_power_cut.max(5), &context);
    }
}

fn every_step(mut test: impl FnMut(bool, &[Step], usize, &str)) {
    for (index, (appendonly, steps)) in scenarios().into_iter().enumerate() {
        for at in 0..=play(appendonly, &steps, Trouble::None).0.steps() {
            test(appendonly, &steps, at, &format!("scenario {index}, disk step {at}"));
        }
    }
}

#[test]
fn a_crash_at_any_step_leaves_a_prefix_with_every_promised_write() {
    let mut random = Rng::with_seed(1);
    every_step(|appendonly, steps, at, context| {
        let (disk, server) = play(appendonly, steps, Trouble::DieAt(at));
        assert_survives_the_end(&disk, server.as_ref(), &mut random, context);
    });
}

#[test]
fn errors_at_any_step_break_no_promise_and_a_rewrite_cures_them() {
    let mut random = Rng::with_seed(2);
    every_step(|appendonly, steps, at, context| {
        for count in [1, 3, 1000] {
            let context = format!("{context}, {count} errors");
            let (disk, mut server) = play(appendonly, steps, Trouble::FailAt(at, count));
            assert_survives_the_end(&disk, server.as_ref(), &mut random, &context);
            let Some(server) = &mut server else { continue };
            disk.set_trouble(Trouble::None);
            server.run(&[Retry, BeginRewrite, Write, CommitRewrite, Write, Sync]);
            assert_eq!(server.promised.after_power_cut, server.count, "{context}");
            assert_recovers(&disk.after_power_cut(&mut random), server.count, &context);
        }
    });
}

#[test]
fn a_crash_at_any_step_of_a_start_loses_nothing() {
    let torn = [snapshot_of(5), put(6), put(7)[..9].to_vec()].concat();
    let single_file = SimDisk::new();
    single_file.put("log", &torn);
    let superseded = play(true, &[STOP, SAVE].concat(), Trouble::None).0;
    let mut random = Rng::with_seed(3);
    for (index, (before, promised)) in [(single_file, 6), (superseded, 8)].into_iter().enumerate() {
        for at in 0.. {
            let disk = before.after_kill();
            disk.set_trouble(Trouble::DieAt(at));
            drop(Model::start(&disk, settings(true)));
            for _ in 0..POWER_CUTS_PER_STEP {
                assert_recovers(
                    &disk.after_power_cut(&mut random),
                    promised,
                    &format!("start {index}, step {at}"),
                );
            }
            if !disk.is_dead() {
                break;
            }
        }
    }
}

#[test]
fn a_failed_write_is_retried_without_repeating_anything() {
    let (disk, server) = play(true, &[Write], Trouble::None);
    let mut server = server.unwrap();
    disk.set_trouble(Trouble::FailAt(0, 2));
    server.run(&[Write, Write]);
    let status = server.store.status();
    assert!(matches!(status.fault, Some(Fault::Write(_))));
    assert_eq!(status.written, 6);
    server.run(&[Retry]);
    assert_eq!((server.store.status().fault, server.store.status().written), (None, 8));
    assert_eq!(disk.read("aof/log.1.incr.aof"), [put(6), put(7), put(8)].concat());
}

#[test]
fn a_failed_fsync_is_never_retried() {
    let (disk, server) = play(true, &[Write, Sync, Write], Trouble::None);
    let mut server = server.unwrap();
    disk.set_trouble(Trouble::FailAt(0, 1));
    server.run(&[Sync, Retry, Write, Sync]);
    let status = server.store.status();
    assert!(matches!(status.fault, Some(Fault::Sync(_))));
    assert_eq!((status.synced, disk.steps()), (6, 1));
    assert!(server.store.pin_aof().is_err());
}
