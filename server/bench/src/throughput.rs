//! Requests a second, with the server and the client on a core each.

use std::time::Duration;

use crate::contenders::Bench;
use crate::load::{Load, Numbers, Template, text};
use crate::probes::cpu_seconds;
use crate::table::Target::AtLeast;
use crate::table::{Measure, Row};

const DURATION: Duration = Duration::from_millis(1500);
/// Adding a member again is cheaper, and a faster server would do more of that.
const NEARLY_ALL_NEW: u64 = 100_000_000;
const EVERYSEC: &str = "--appendonly yes --auto-aof-rewrite-percentage 0";
const ALWAYS: &str = "--appendonly yes --auto-aof-rewrite-percentage 0 --appendfsync always";
const SCRIPT: &str = "return redis.call('INCRBY', KEYS[1], ARGV[1])";

struct Case<'a> {
    name: &'a str,
    settings: &'a str,
    /// A request to run first, for each number below this.
    fill: (&'a str, u64),
    /// The request to measure, with random numbers below this.
    request: (&'a str, u64),
    pipeline: usize,
    /// For the rate, and for the rate per CPU-second of the server.
    targets: [f64; 2],
}

pub fn rows(bench: &Bench) -> Vec<Row> {
    let set = format!("SET key:# {}", text(64));
    let (set, get) = ((set.as_str(), 1_000_000), ("GET key:#", 1_000_000));
    let case = |name, fill, request| Case {
        name,
        settings: EVERYSEC,
        fill,
        request,
        pipeline: 32,
        targets: [1.0; 2],
    };
    let nothing = ("PING", 0);
    let cases = [
        Case { targets: [1.75, 1.0], ..case("SET, pipeline 32, everysec", set, set) },
        Case { settings: ALWAYS, targets: [1.5, 1.0], ..case("SET, pipeline 32, always", set, set) },
        Case { targets: [1.0, 1.3], ..case("GET, pipeline 32", set, get) },
        Case { pipeline: 1, ..case("SET, no pipeline", set, set) },
        Case { pipeline: 1, ..case("GET, no pipeline", set, get) },
        case("HSET", nothing, ("HSET hash field:# value:#", NEARLY_ALL_NEW)),
        case("LPUSH", nothing, ("LPUSH list element:#", 1_000_000)),
        case("LRANGE of 100", ("RPUSH list element:#", 10_000), ("LRANGE list 0 99", 1)),
        case("SADD", nothing, ("SADD set member:#", NEARLY_ALL_NEW)),
        case("ZADD", nothing, ("ZADD zset # member:#", NEARLY_ALL_NEW)),
        case("ZRANGE of 100", ("ZADD zset # member:#", 100_000), ("ZRANGE zset 5000 5099", 1)),
        case("XADD", nothing, ("XADD stream * sensor # reading value:#", 1_000_000)),
        case("EVALSHA", nothing, ("EVALSHA {sha} 1 counter:# 1", 100_000)),
    ];
    cases.iter().flat_map(|case| compare(bench, case)).collect()
}

fn compare(bench: &Bench, case: &Case) -> Vec<Row> {
    let measures = [
        Measure { name: "requests a second", unit: "k", target: AtLeast(case.targets[0]) },
        Measure { name: "per CPU-second", unit: "k", target: AtLeast(case.targets[1]) },
    ];
    bench.compare(case.name, &measures, |contender| {
        contender.pinned(case.settings, |server| {
            let mut client = server.client();
            let sha = client.text(&format!("SCRIPT LOAD \"{SCRIPT}\""));
            Load { clients: 16, ..Load::fill(case.fill.1) }.run(server.port, &Template::new(case.fill.0));
            let load = Load {
                clients: 50,
                pipeline: case.pipeline,
                numbers: Numbers::Random { below: case.request.1, duration: DURATION },
            };
            let cpu_before = cpu_seconds(&mut client);
            let outcome = load.run(server.port, &Template::new(&case.request.0.replace("{sha}", &sha)));
            let thousands = outcome.requests as f64 / 1e3;
            vec![thousands / outcome.seconds, thousands / (cpu_seconds(&mut client) - cpu_before)]
        })
    })
}
