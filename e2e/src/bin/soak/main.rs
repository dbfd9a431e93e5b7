//! Runs a seeded mix of faults and changes against a Sync and an Async cache: `soak [MINUTES [SEED]]`.
//!
//! Each round starts a few disturbances that overlap, waits for both caches to settle, and checks the promises of
//! docs/reliability.md. The first broken one ends the run. It needs the local cluster to itself.

mod disturbances;
mod logs;
mod schedule;
mod subject;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

use pcache_e2e::{Ledger, Load, Namespace, operator};

use logs::Logs;
use schedule::MODES;
use subject::Subject;

const LOAD: Load = Load { pause: Duration::from_millis(50), probed_pods: 3, ballast_bytes: 32 << 10 };

fn main() -> ExitCode {
    let numbers: Result<Vec<u32>, _> = std::env::args().skip(1).map(|word| word.parse()).collect();
    let (minutes, seed) = match numbers.as_deref() {
        Ok([]) => (10, fastrand::u32(..)),
        Ok(&[minutes]) => (minutes, fastrand::u32(..)),
        Ok(&[minutes, seed]) => (minutes, seed),
        _ => {
            eprintln!("usage: soak [MINUTES [SEED]], both of them whole numbers");
            return ExitCode::from(2);
        }
    };
    println!("Soaking for {minutes} min with seed {seed}");
    let _standby = operator::add_standby();
    let namespaces = MODES.map(|mode| Namespace::new(&format!("soak-{}", mode.to_lowercase())));
    let logs = Logs::watch();
    let subjects = [0, 1].map(|at| Subject::create(&namespaces[at], MODES[at]));
    let mut summary = Vec::new();
    let ledgers = Ledger::under(LOAD, subjects.each_ref().map(|subject| &subject.cache), |ledgers| {
        summary.push(soak(&subjects, ledgers, &logs, Duration::from_secs(u64::from(minutes) * 60), seed));
        for_both(&subjects, ledgers, Subject::check_calm_backup);
    });
    summary.extend(subjects.iter().zip(&ledgers).map(|(subject, ledger)| subject.conclude(ledger)));
    for line in summary {
        println!("Seed {seed} passed. {line}");
    }
    ExitCode::SUCCESS
}

/// Runs rounds until `time` is over, and returns an account of them.
fn soak(subjects: &[Subject; 2], ledgers: &[Ledger; 2], logs: &Logs, time: Duration, seed: u32) -> String {
    let (start, mut rounds, mut counts) = (Instant::now(), 0, BTreeMap::<_, u32>::new());
    for disturbances in schedule::rounds(seed).take_while(|_| start.elapsed() < time) {
        rounds += 1;
        logs.skip_to_now();
        say(format_args!("Round {rounds}"));
        let round_start = Instant::now();
        thread::scope(|scope| {
            for disturbance in &disturbances {
                say(disturbance);
                *counts.entry(disturbance.kind).or_default() += 1;
                scope
                    .spawn(|| disturbance.run(&subjects[disturbance.subject], &ledgers[disturbance.subject]));
            }
        });
        for_both(subjects, ledgers, |subject, ledger| subject.check(ledger, round_start));
    }
    let (seconds, total) = (start.elapsed().as_secs(), counts.values().sum::<u32>());
    format!("{rounds} rounds in {seconds} s, with {total} faults and changes: {counts:?}")
}

fn for_both<'a>(
    subjects: &[Subject<'a>; 2],
    ledgers: &[Ledger; 2],
    act: impl Fn(&Subject<'a>, &Ledger) + Sync,
) {
    thread::scope(|scope| {
        scope.spawn(|| act(&subjects[0], &ledgers[0]));
        act(&subjects[1], &ledgers[1]);
    });
}

/// With the time of day in UTC, as the pods' logs have it.
fn say(line: impl Display) {
    let seconds = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    println!("{:02}:{:02}:{:02} {line}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
}
