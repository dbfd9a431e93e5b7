//! The slowest replies while the server does heavy work of its own.

use std::time::Duration;

use crate::contenders::{Bench, has_child};
use crate::load::{Load, Numbers, Outcome, Template, text};
use crate::table::Target::AtMost;
use crate::table::{Measure, Row};

const KEYS: u64 = 1_000_000;
const P999: [Measure; 1] = [Measure { name: "p99.9", unit: "ms", target: AtMost(1.0) }];

fn p999_ms(Outcome { mut latencies, .. }: Outcome) -> Vec<f64> {
    latencies.sort();
    vec![latencies[latencies.len() * 999 / 1000].as_secs_f64() * 1e3]
}

pub fn rows(bench: &Bench) -> Vec<Row> {
    let set = Template::new(&format!("SET key:# {}", text(64)));
    let mut rows = Vec::new();
    for (case, settings, command) in [
        ("SET during BGSAVE", "", "BGSAVE"),
        ("SET during a rewrite", "--appendonly yes --auto-aof-rewrite-percentage 0", "BGREWRITEAOF"),
    ] {
        rows.extend(bench.compare(case, &P999, |contender| {
            let server = contender.start(settings);
            Load::fill(KEYS).run(server.port, &set);
            let load = Load {
                clients: 10,
                pipeline: 1,
                numbers: Numbers::Random { below: KEYS, duration: Duration::from_secs(2) },
            };
            std::thread::scope(|scope| {
                let (running, mut client) = (scope.spawn(|| load.run(server.port, &set)), server.client());
                // One child follows another, so a server whose child is quicker forks more often.
                while !running.is_finished() {
                    if !has_child(&mut client).expect("the server runs") {
                        client.check(&format!("{command} => +Background…"));
                    }
                    std::thread::sleep(Duration::from_millis(20));
                }
                p999_ms(running.join().expect("the load ends"))
            })
        }));
    }
    let growth = Load { clients: 4, pipeline: 16, numbers: Numbers::Count(2_200_000) };
    rows.extend(bench.compare("SET during table growth", &P999, |contender| {
        contender.pinned("", |server| p999_ms(growth.run(server.port, &set)))
    }));
    rows
}
