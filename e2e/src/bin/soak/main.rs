//! Runs a seeded mix of faults and changes against a Sync and an Async cache: `soak [MINUTES [SEED]]`.
//!
//! Each round starts a few disturbances that overlap, waits for both caches to settle, and checks the promises of
//! docs/reliability.md. The first broken one ends the run. It needs the local cluster to itself.

mod disturbances;
mod schedule;
mod subject;

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use pcache_e2e::{Ledger, Load, Namespace};

use subject::Subject;

const LOAD: Load = Load { pause: Duration::from_millis(50), probed_pods: 3 };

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
    let (sync_space, async_space) = (Namespace::new("soak-sync"), Namespace::new("soak-async"));
    let subjects = [Subject::create(&sync_space, "Sync"), Subject::create(&async_space, "Async")];
    let mut second = None;
    let first = Ledger::under(LOAD, &sync_space, &subjects[0].cache, |first| {
        second = Some(Ledger::under(LOAD, &async_space, &subjects[1].cache, |second| {
            soak(&subjects, [first, second], Duration::from_secs(u64::from(minutes) * 60), seed);
        }));
    });
    for (subject, ledger) in subjects.iter().zip([first, second.expect("the soak has run")]) {
        subject.conclude(&ledger);
    }
    ExitCode::SUCCESS
}

fn soak(subjects: &[Subject; 2], ledgers: [&Ledger; 2], time: Duration, seed: u32) {
    let (start, mut counts) = (Instant::now(), BTreeMap::<_, u32>::new());
    for (round, disturbances) in (1..).zip(schedule::rounds(seed)) {
        println!("{:5} s, round {round}", start.elapsed().as_secs());
        thread::scope(|scope| {
            for disturbance in &disturbances {
                println!("         {disturbance}, {}", subjects[disturbance.subject].mode);
                *counts.entry(disturbance.kind).or_default() += 1;
                scope.spawn(|| disturbance.run(&subjects[disturbance.subject], ledgers[disturbance.subject]));
            }
        });
        subjects.iter().zip(ledgers).for_each(|(subject, ledger)| subject.check(ledger));
        if start.elapsed() >= time {
            return println!(
                "Seed {seed}: {round} rounds in {} s, with {counts:?}",
                start.elapsed().as_secs()
            );
        }
    }
}
