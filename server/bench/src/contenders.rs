//! The servers that are compared, and how they take turns.

use pcache_testkit::Server;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::table::{Measure, Row};

pub struct Contender {
    pub name: &'static str,
    program: String,
    own_settings: &'static str,
}

pub struct Bench {
    /// Ours is the first.
    pub contenders: Vec<Contender>,
    pub rounds: usize,
    only: String,
}

impl Bench {
    pub fn from_environment(server: &str) -> Self {
        let setting = |name| std::env::var(name).unwrap_or_default();
        // In a pod there is always a limit, and watching it has a cost.
        let ours = ("PersistentCache", server, "--memory-limit 16gb");
        let all = [ours, ("Redis", "redis-server", ""), ("Valkey", "valkey-server", "")];
        let contenders = all.into_iter().take(if setting("PEERS") == "no" { 1 } else { 3 });
        Self {
            contenders: contenders
                .map(|(name, program, own_settings)| Contender {
                    name,
                    program: program.into(),
                    own_settings,
                })
                .collect(),
            rounds: setting("ROUNDS").parse().unwrap_or(5),
            only: setting("ONLY"),
        }
    }

    pub fn is_whole(&self) -> bool {
        self.only.is_empty() && self.contenders.len() > 1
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
        let medians: Vec<_> = results.iter().map(|rounds| medians(rounds)).collect();
        let rows = measures.iter().enumerate().map(|(at, &measure)| Row {
            case: case.into(),
            measure,
            medians: medians.iter().map(|figures| figures[at]).collect(),
        });
        rows.inspect(|row| println!("{row}")).collect()
    }
}

/// The median of each figure over the rounds.
pub fn medians(rounds: &[Vec<f64>]) -> Vec<f64> {
    let median = |at| {
        let mut figures: Vec<f64> = rounds.iter().map(|figures: &Vec<f64>| figures[at]).collect();
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2]
    };
    (0..rounds[0].len()).map(median).collect()
}

impl Contender {
    /// Not yet started. `settings` are flags, separated by spaces.
    pub fn server(&self, settings: &str) -> Server {
        Server::new(
            &self.program,
            &Vec::from_iter([self.own_settings, settings].into_iter().flat_map(str::split_whitespace)),
        )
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
