//! The real decisions and the server's real fence, run through seeded schedules of faults.

mod node;
mod scenarios;
mod simulation;

use std::time::Duration;

use pcache_api::ReplicationMode;

use simulation::{Fault, Simulation};

/// Each step checks that one instance at most may acknowledge, and that a new primary in Sync mode has every
/// acknowledged write. SIMULATION_SEEDS runs more schedules.
#[test]
fn no_schedule_of_faults_gives_two_writers_or_loses_a_sync_write() {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(2000, |count| count.parse().unwrap());
    let mut promotions = 0;
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let mode = if seed % 3 == 0 { ReplicationMode::Async } else { ReplicationMode::Sync };
        let mut simulation = Simulation::new(seed, random.i32(2..=5), mode);
        simulation.run(Duration::from_secs(2));
        for _ in 0..8 {
            let node = random.usize(..simulation.wanted.instances.unsigned_abs() as usize);
            simulation.inject(match random.u8(..17) {
                0 | 1 => Fault::Crash(simulation.primary()),
                2 => Fault::Crash(node),
                3 => Fault::Cut(simulation.primary()),
                4 => Fault::Cut(node),
                5 => Fault::HideFromOperator(simulation.primary()),
                6 => Fault::Freeze(if random.bool() { node } else { simulation.primary() }),
                7 => Fault::Wipe(node),
                8 => Fault::StopOperator,
                9 => Fault::StopApi,
                10 => Fault::Request(node),
                11 => Fault::Evict(simulation.primary()),
                12 => Fault::Scale(random.i32(if mode == ReplicationMode::Sync { 2 } else { 1 }..=5)),
                13 => Fault::Stick(node),
                14 => Fault::FillDisk(simulation.primary()),
                15 => Fault::FillDisk(node),
                _ => Fault::CrashAll,
            });
            simulation.run(Duration::from_millis(random.u64(..5000)));
        }
        simulation.heal_and_settle();
        promotions += simulation.promotions;
    }
    assert!(promotions > 2 * seeds, "only {promotions} promotions: the faults do not bite");
}
