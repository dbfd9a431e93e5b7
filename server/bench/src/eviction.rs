//! The hit rate of LRU and LFU on a Zipf load: read a key, and set it if it was missing.

use pcache_testkit::{Client, Frame};

use crate::contenders::{Bench, Contender};
use crate::load::text;

const KEYS: usize = 500_000;
const EXPONENT: f64 = 0.99;
const KEPT_KEYS: usize = 50_000;
const BATCH: usize = 500;
const BATCHES: usize = 4_000;

pub fn run(bench: &Bench) {
    let names: Vec<_> = bench.contenders.iter().map(|contender| contender.name).collect();
    println!("| Policy | {} |\n|---|{}", names.join(" | "), "--:|".repeat(names.len()));
    for policy in ["allkeys-lru", "allkeys-lfu"] {
        let results: Vec<_> = bench.contenders.iter().map(|contender| trial(contender, policy)).collect();
        println!("| {policy} | {} |", results.join(" | "));
    }
}

/// Each server gets the memory that it needs for the same number of keys, so only the choice of victims differs.
fn trial(contender: &Contender, policy: &str) -> String {
    let server = contender.start(&format!("--maxmemory-policy {policy}"));
    let mut client = server.client();
    let weights = (1..=KEYS).scan(0.0, |sum, rank| {
        *sum += (rank as f64).powf(-EXPONENT);
        Some(*sum)
    });
    let (cumulative, mut random) = (Vec::from_iter(weights), fastrand::Rng::with_seed(1));
    let mut next_batch = || -> Vec<String> {
        let points = std::iter::repeat_with(|| random.f64() * cumulative[KEYS - 1]);
        points
            .take(BATCH)
            .map(|point| format!("key:{:07}", cumulative.partition_point(|&sum| sum < point)))
            .collect()
    };
    let key_count = |client: &mut Client| client.run("DBSIZE")[1..].parse::<usize>().expect("a number");
    while key_count(&mut client) < KEPT_KEYS {
        read_through(&mut client, &next_batch());
    }
    let maxmemory = client.info_number("used_memory");
    client.check(&format!("CONFIG SET maxmemory {maxmemory} => +OK"));
    let hits: Vec<usize> = (0..BATCHES).map(|_| read_through(&mut client, &next_batch())).collect();
    let percent = 100.0 * hits[BATCHES / 2..].iter().sum::<usize>() as f64 / (BATCH * BATCHES / 2) as f64;
    format!("{percent:.2}% with {} keys", key_count(&mut client))
}

/// Returns the number of hits.
fn read_through(client: &mut Client, keys: &[String]) -> usize {
    let (replies, value) = (client.pipeline(keys.iter().map(|key| ["GET", key])), text(500));
    let missed: Vec<_> = keys
        .iter()
        .zip(replies)
        .filter(|(_, reply)| *reply == Frame::Null)
        .map(|(key, _)| ["SET", key, &value])
        .collect();
    keys.len() - client.pipeline(missed).len()
}
