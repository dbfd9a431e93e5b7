//! Seeded runs of everything that changes which file is the newest, with kills and restarts between.

use super::*;
use crate::start;

/// One counter is the whole data. `floor` is its value in the newest state that was promised to last.
struct Run {
    server: Server,
    client: Client,
    count: u64,
    floor: u64,
    aof_is_complete: bool,
}

impl Run {
    fn count(&mut self) -> u64 {
        self.client.run("INCRBY n 0")[1..].parse().unwrap()
    }

    fn step(&mut self, step: &str, random: &mut fastrand::Rng) {
        match step {
            "write" => {
                self.count += 1;
                self.client.check(&format!("INCR n => :{}", self.count));
            }
            "SAVE" if self.client.run(step) == "+OK" => self.floor = self.count,
            "SAVE" => {}
            "CONFIG SET appendonly no" => {
                self.client.run(step);
                self.aof_is_complete = false;
            }
            "complete" => {
                turn_aof_on(&mut self.client);
                self.aof_is_complete = true;
            }
            "stop" | "kill" => {
                if step == "stop" {
                    self.server.stop();
                    self.floor = self.count;
                }
                let appendonly = random.choice(["yes", "no"]).unwrap();
                let delay = random.choice(["0", "5000"]).unwrap();
                let args = ["--appendonly", appendonly, "--rdb-key-save-delay", delay];
                self.client = restart(&mut self.server, &[&args, SAVE_POINT].concat());
                let found = self.count();
                assert!(
                    (self.floor..=self.count).contains(&found),
                    "{found} is not in {}..={}",
                    self.floor,
                    self.count
                );
                // Whatever a start has loaded is on disk, and no later start may go back behind it.
                (self.count, self.floor) = (found, found);
                self.aof_is_complete = self.client.info_number("aof_enabled") == 1;
            }
            command => drop(self.client.run(command)),
        }
        if self.aof_is_complete {
            self.floor = self.count;
        }
    }
}

#[test]
fn no_order_of_saves_rewrites_toggles_and_restarts_goes_back_behind_a_promise() {
    let steps = [
        "SAVE",
        "BGSAVE SCHEDULE",
        "BGREWRITEAOF",
        "CONFIG SET appendonly yes",
        "CONFIG SET appendonly no",
        "CONFIG SET appendonly no",
        "complete",
        "kill",
        "kill",
        "stop",
    ];
    for seed in 0..6 {
        let (mut random, server) = (fastrand::Rng::with_seed(seed), start(SAVE_POINT));
        let mut run = Run { client: server.client(), server, count: 0, floor: 0, aof_is_complete: false };
        for _ in 0..60 {
            let step = random.choice(steps).unwrap();
            println!("seed {seed}: {step}");
            run.step("write", &mut random);
            run.step(step, &mut random);
        }
    }
}
