//! Measures how long a plain pooled client cannot write through each kind of fault: `bench-failover [RUNS]`.
//!
//! An Async and a Sync cache go through each fault side by side. It needs the local cluster to itself.

mod faults;

use std::process::ExitCode;
use std::time::Duration;

use pcache_e2e::replicas::{replicated, wait_settled};
use pcache_e2e::{Cache, Ledger, Load, Namespace};

use faults::Fault;

const MODES: [&str; 2] = ["Async", "Sync"];
const LOAD: Load = Load { pause: Duration::from_millis(20), probed_pods: 0, ballast_bytes: 0 };

/// A cache in each mode.
type Pair<'a> = [(&'a Namespace, Cache<'a>); 2];

struct Sample {
    pause: Duration,
    acknowledged: usize,
    lost: usize,
}

fn main() -> ExitCode {
    let runs = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => Some(3),
        [runs] => runs.parse::<usize>().ok().filter(|&runs| runs > 0),
        _ => None,
    };
    let Some(runs) = runs else {
        eprintln!("usage: bench-failover [RUNS], where RUNS is a positive number");
        return ExitCode::from(2);
    };
    let namespaces = MODES.map(|mode| Namespace::new(&format!("bench-{}", mode.to_lowercase())));
    let pair = [0, 1].map(|at| (&namespaces[at], replicated(&namespaces[at], MODES[at])));
    let mut samples = Fault::ALL.map(|_| Vec::new());
    for run in 1..=runs {
        for (fault, samples) in Fault::ALL.iter().zip(&mut samples) {
            let both = measure(*fault, &pair);
            eprintln!("run {run}, {}: {:.2?} and {:.2?}", fault.name(), both[0].pause, both[1].pause);
            samples.push(both);
        }
    }
    println!("| Fault | Mode | Target | Median pause | Longest | Writes lost |\n|---|---|---|---|---|---|");
    let mut is_met = true;
    for (fault, samples) in Fault::ALL.iter().zip(&samples) {
        for (at, mode) in MODES.iter().enumerate() {
            is_met &= report(*fault, mode, &samples.iter().map(|both| &both[at]).collect::<Vec<_>>());
        }
    }
    if is_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn measure(fault: Fault, pair: &Pair) -> [Sample; 2] {
    fault.prepare(pair);
    let ledgers = Ledger::under(LOAD, pair.each_ref().map(|(_, cache)| cache), |ledgers| {
        let outage = fault.strike(pair);
        ledgers.iter().for_each(Ledger::wait_for_writes);
        // The old primary's return is part of what the client sits through.
        drop(outage);
        pair.iter().for_each(|(_, cache)| wait_settled(cache));
    });
    std::array::from_fn(|at| {
        let (ledger, (_, cache)) = (&ledgers[at], &pair[at]);
        ledger.assert_one_writer();
        Sample {
            pause: ledger.longest_pause(),
            acknowledged: ledger.acknowledged(),
            lost: ledger.lost(cache).len(),
        }
    })
}

/// Prints one row, and returns whether it keeps the promises.
fn report(fault: Fault, mode: &str, samples: &[&Sample]) -> bool {
    let mut pauses: Vec<_> = samples.iter().map(|sample| sample.pause.as_secs_f64()).collect();
    pauses.sort_by(f64::total_cmp);
    let (median, longest) = (pauses[pauses.len() / 2], pauses[pauses.len() - 1]);
    let lost: usize = samples.iter().map(|sample| sample.lost).sum();
    let acknowledged: usize = samples.iter().map(|sample| sample.acknowledged).sum();
    let (name, target) = (fault.name(), fault.target_seconds());
    let (is_quick, is_whole) = (median <= target, lost == 0 || (mode == "Async" && !fault.is_planned()));
    let mark = |is_met| if is_met { "" } else { " (missed)" };
    println!(
        "| {name} | {mode} | {target} s | {median:.1} s{} | {longest:.1} s | {lost} of {acknowledged}{} |",
        mark(is_quick),
        mark(is_whole)
    );
    is_quick && is_whole
}
