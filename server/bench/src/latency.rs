//! The slowest replies while the server does heavy work of its own.

use std::time::Duration;

use crate::contenders::Bench;
use crate::load::{Load, Numbers, Outcome, Template, text};
use crate::probes::wait_for_child;
use crate::table::Target::AtMost;
use crate::table::{Measure, Row};

const KEYS: u64 = 1_000_000;
const SLOWEST: [Measure; 2] = [
    Measure { name: "p99.9", unit: "ms", target: AtMost(1.0) },
    Measure { name: "slowest reply", unit: "ms", target: AtMost(1.0) },
];

fn slowest_ms(Outcome { mut latencies, .. }: Outcome) -> Vec<f64> {
    latencies.sort();
    [latencies.len() * 999 / 1000, latencies.len() - 1].map(|rank| latencies[rank].as_secs_f64() * 1e3).into()
}

pub fn rows(bench: &Bench) -> Vec<Row> {
    let set = Template::new(&format!("SET key:# {}", text(64)));
    let mut rows = Vec::new();
    for (case, settings, command) in [
        ("SET during BGSAVE", "", "BGSAVE"),
        ("SET during a rewrite", "--appendonly yes --auto-aof-rewrite-percentage 0", "BGREWRITEAOF"),
    ] {
        rows.extend(bench.compare(case, &SLOWEST, |contender| {
            let server = contender.start(settings);
            Load::fill(KEYS).run(server.port, &set);
            let load = Load {
                clients: 10,
                pipeline: 1,
                numbers: Numbers::Random { below: KEYS, duration: Duration::from_secs(3) },
            };
            std::thread::scope(|scope| {
                let (running, mut client) = (scope.spawn(|| load.run(server.port, &set)), server.client());
                // Each server gets the same load for the same time, and one job in it.
                std::thread::sleep(Duration::from_millis(200));
                client.check(&format!("{command} => +Background…"));
                let outcome = running.join().expect("the load ends");
                wait_for_child(&mut client).expect("the server runs");
                client.wait_for_info("rdb_last_bgsave_status:ok aof_last_bgrewrite_status:ok");
                slowest_ms(outcome)
            })
        }));
    }
    let growth = Load { clients: 4, pipeline: 16, numbers: Numbers::Count(2_200_000) };
    rows.extend(bench.compare("SET during table growth", &SLOWEST, |contender| {
        contender.pinned("", |server| slowest_ms(growth.run(server.port, &set)))
    }));
    rows
}
