//! What data costs: memory, and the time to save, fork and load.

use std::io::Write;

use crate::contenders::{Bench, Contender, medians};
use crate::load::{Load, Template, text};
use crate::probes::{resident_megabytes, seconds_of, wait_for_child};
use crate::table::Target::{AtMost, Faster};
use crate::table::{Measure, Row, rounded};

const REFERENCE: &str = "SADD key# value#";

/// RSS, SAVE, start until loaded, and the fork pause if it is wanted.
fn measure(contender: &Contender, request: &str, count: u64, with_fork: bool) -> Vec<f64> {
    let mut server = contender.start("");
    Load::fill(count).run(server.port, &Template::new(request));
    let mut client = server.client();
    let (resident, keys) = (resident_megabytes(&server), client.run("DBSIZE"));
    let save = seconds_of(|| client.check("SAVE => +OK"));
    let fork_ms = with_fork.then(|| {
        client.check("BGSAVE => +Background saving started");
        wait_for_child(&mut client).expect("the server runs");
        client.info_number("latest_fork_usec") as f64 / 1e3
    });
    server.kill();
    let load = seconds_of(|| server.start());
    assert_eq!(server.client().run("DBSIZE"), keys, "{} lost keys", contender.name);
    [resident, save, load].into_iter().chain(fork_ms).collect()
}

fn measures(resident_share: f64, save_times: f64, load_times: f64) -> Vec<Measure> {
    vec![
        Measure { name: "RSS", unit: "MB", target: AtMost(resident_share) },
        Measure { name: "SAVE", unit: "s", target: Faster(save_times) },
        Measure { name: "start until loaded", unit: "s", target: Faster(load_times) },
    ]
}

pub fn rows(bench: &Bench) -> Vec<Row> {
    let mut reference = measures(0.55, 3.0, 4.0);
    reference.push(Measure { name: "fork pause", unit: "ms", target: AtMost(0.6) });
    let mut rows = bench
        .compare("Reference set", &reference, |contender| measure(contender, REFERENCE, 5_000_000, true));
    for (case, request, count, resident_share) in [
        ("1M 100 B strings with TTLs", format!("SET key:# {} EX 100000", text(100)), 1_000_000, 0.8),
        (
            "500k small hashes",
            "HSET user:# name name# email name#@example.com visits # plan free".into(),
            500_000,
            0.8,
        ),
        ("List of 2M", "RPUSH list element:#".into(), 2_000_000, 1.0),
        ("Set of 500k", "SADD set member:#".into(), 500_000, 1.0),
        ("Hash of 500k", "HSET hash field:# value:#".into(), 500_000, 1.0),
        ("Sorted set of 500k", "ZADD zset #.5 member:#".into(), 500_000, 1.0),
        ("Stream of 1M", "XADD stream * sensor # reading value:#".into(), 1_000_000, 1.0),
    ] {
        rows.extend(bench.compare(case, &measures(resident_share, 1.0, 1.0), |contender| {
            measure(contender, &request, count, false)
        }));
    }
    rows.extend(replay(bench));
    rows
}

fn replay(bench: &Bench) -> Vec<Row> {
    let log = std::cell::LazyCell::new(|| {
        let (template, mut random, mut log) =
            (Template::new(&format!("SET key:# {}", text(64))), fastrand::Rng::with_seed(1), Vec::new());
        (0..5_000_000).for_each(|_| template.write(random.u64(..1_000_000), &mut log));
        log
    });
    bench.compare(
        "AOF of 5M SETs",
        &[Measure { name: "start until replayed", unit: "s", target: Faster(2.5) }],
        |contender| {
            let mut server = contender.server("--appendonly yes");
            let dir = server.file("appendonlydir");
            std::fs::create_dir(&dir).expect("a directory");
            let manifest = b"file appendonly.aof.1.incr.aof seq 1 type i\n";
            for (name, bytes) in
                [("appendonly.aof.1.incr.aof", &log[..]), ("appendonly.aof.manifest", manifest)]
            {
                let mut file = std::fs::File::create(dir.join(name)).expect("a file");
                file.write_all(bytes).and_then(|()| file.sync_all()).expect("room on the disk");
            }
            let seconds = seconds_of(|| server.start());
            server.client().check("DBSIZE => :99…");
            vec![seconds]
        },
    )
}

/// Our cost a key, from a tenth of the reference set to ten times it.
pub fn scale(bench: &Bench) {
    println!("| Keys | RSS | SAVE | Start until loaded | Fork pause |\n|--:|--:|--:|--:|--:|");
    for keys in [500_000, 1_500_000, 5_000_000, 15_000_000, 50_000_000] {
        let rounds = (0..bench.rounds).map(|_| measure(&bench.contenders[0], REFERENCE, keys, true));
        let figures = medians(&Vec::from_iter(rounds));
        let columns = figures.iter().zip([(1e6, "B"), (1e9, "ns"), (1e9, "ns"), (1e6, "ns")]);
        let per_key: Vec<_> = columns
            .map(|(figure, (scale, unit))| format!("{} {unit}", rounded(figure * scale / keys as f64)))
            .collect();
        println!("| {}M | {} |", keys as f64 / 1e6, per_key.join(" | "));
    }
}
