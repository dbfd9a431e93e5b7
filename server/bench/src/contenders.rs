//! The servers that are compared, and how they take turns.

use std::time::{Duration, Instant};

use pcache_testkit::{Client, Server};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::table::{Measure, Row};

pub struct Contender {
    pub name: &'static str,
    program: String,
}

pub struct Bench {
    /// Ours is the first.
    pub contenders: Vec<Contender>,
    rounds: usize,
    only: String,
}

impl Bench {
    pub fn from_environment(server: &str) -> Self {
        let setting = |name| std::env::var(name).unwrap_or_default();
        let all = [("PersistentCache", server), ("Redis", "redis-server"), ("Valkey", "valkey-server")];
        let contenders = all.into_iter().take(if setting("PEERS") == "no" { 1 } else { 3 });
        Self {
            contenders: contenders
                .map(|(name, program)| Contender { name, program: program.into() })
                .collect(),
            rounds: setting("ROUNDS").parse().unwrap_or(5),
            only: setting("ONLY"),
        }
    }

    pub fn wants(&self, case: &str) -> bool {
        self.only.split('|').any(|text| case.contains(text))
    }

    /// Runs `trial` for each contender in turn, round after round, and prints the medians. It gives one figure for
    /// each measure.
    pub fn compare(
        &self,
        case: &str,
        measures: &[Measure],
        mut trial: impl FnMut(&Contender) -> Vec<f64>,
    ) -> Vec<Row> {
        if !self.wants(case) {
            return Vec::new();
        }
        let mut results = vec![Vec::new(); self.contenders.len()];
        for round in 0..self.rounds {
            // Each round starts with another, so that none always follows the same one.
            for at in (0..results.len()).map(|turn| (turn + round) % self.contenders.len()) {
                results[at].push(trial(&self.contenders[at]));
            }
        }
        let rows = measures.iter().enumerate().map(|(at, &measure)| {
            let medians =
                results.iter().map(|rounds| median(rounds.iter().map(|figures| figures[at]).collect()));
            Row { case: case.into(), measure, medians: medians.collect() }
        });
        rows.inspect(|row| println!("{row}")).collect()
    }
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

impl Contender {
    /// Not yet started. `settings` are flags, separated by spaces.
    pub fn server(&self, settings: &str) -> Server {
        Server::new(&self.program, &Vec::from_iter(settings.split_whitespace()))
    }

    pub fn start(&self, settings: &str) -> Server {
        let mut server = self.server(settings);
        server.start();
        server
    }

    /// Gives the server, with all its threads, one core, and `work` another.
    pub fn pinned<R>(&self, settings: &str, work: impl FnOnce(&Server) -> R) -> R {
        let allowed = sched_getaffinity(None).expect("a process has cores");
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let mut move_to_next_core = || {
            let mut set = CpuSet::new();
            set.set(cores.next().expect("the benchmark needs two cores"));
            sched_setaffinity(None, &set).expect("the core is allowed");
        };
        move_to_next_core();
        let server = self.start(settings);
        move_to_next_core();
        let result = work(&server);
        sched_setaffinity(None, &allowed).expect("the cores were allowed");
        result
    }
}

pub fn seconds_of(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub fn cpu_seconds(client: &mut Client) -> f64 {
    let info = client.info();
    ["used_cpu_sys", "used_cpu_user"].iter().map(|field| info[*field].parse::<f64>().expect("a number")).sum()
}

/// As the kernel counts it, in units of 10^6 bytes.
pub fn resident_megabytes(server: &Server) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).expect("the server runs");
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    kilobytes.expect("a process has memory") * 1024.0 / 1e6
}

/// Whether a snapshot or rewrite runs or is about to. An error means that the server has gone.
fn has_child(client: &mut Client) -> std::io::Result<bool> {
    let info = format!("{:?}", client.try_call(&["INFO", "persistence"])?);
    Ok(["rdb_bgsave_in_progress:1", "aof_rewrite_in_progress:1", "aof_rewrite_scheduled:1"]
        .iter()
        .any(|field| info.contains(field)))
}

pub fn wait_for_child(client: &mut Client) -> std::io::Result<()> {
    while has_child(client)? {
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
