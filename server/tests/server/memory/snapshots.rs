//! Snapshots and rewrites under a real cgroup, while every key is being overwritten.

use std::process::{Command, Stdio};

use pcache_testkit::overwrite::{Overwriter, Shape};
use pcache_testkit::{Cgroup, Client, Server, wait_until};

use super::MIB;
use crate::PROGRAM;

const LIMIT: u64 = 256 * MIB;
const MAXMEMORY: u64 = LIMIT / 100 * 70;

fn start_in(cgroup: &mut Cgroup, policy: &str, disk_bytes_per_second: Option<u64>) -> Server {
    let mut server =
        Server::new(PROGRAM, &["--maxmemory", &MAXMEMORY.to_string(), "--maxmemory-policy", policy]);
    disk_bytes_per_second.into_iter().for_each(|rate| cgroup.limit_disk_writes(&server.dir(), rate));
    cgroup.confine(&mut server);
    server.start();
    server
}

/// Each INFO that this polls is also a read that was served while the child ran.
fn save_and_rewrite(client: &mut Client) {
    client.check("bgsave => +Background saving started");
    client.wait_for_info("rdb_bgsave_in_progress:0 rdb_last_bgsave_status:ok");
    client.check("config set auto-aof-rewrite-percentage 0 appendonly yes => +OK");
    client.wait_for_info("aof_rewrite_in_progress:0 aof_rewrite_scheduled:0 aof_last_bgrewrite_status:ok");
    assert_eq!(client.info_number("children_cancelled_for_memory"), 0);
}

fn survives(shape: Shape, disk_bytes_per_second: Option<u64>) {
    let mut cgroup = Cgroup::with_memory_limit(LIMIT);
    let mut server = start_in(&mut cgroup, shape.eviction_policy(), disk_bytes_per_second);
    let mut client = server.client();
    assert_eq!(client.info_number("memory_limit"), LIMIT);
    let writer = Overwriter::fill(shape, MAXMEMORY, &mut client).unwrap();
    let load = writer.clone().start(server.client());
    wait_until("the load is under way", || {
        load.written_bytes() > shape.warm_up_bytes(MAXMEMORY) || load.has_failed()
    });
    save_and_rewrite(&mut client);
    load.stop().unwrap();
    assert_eq!(cgroup.oom_kills(), 0);

    // Eviction must have ended, and a write's reply shows that its DELs are in the file.
    client.check("config set maxmemory 0 => +OK\n set barrier 1 => +OK\n del barrier => :1");
    let keys = client.run("dbsize");
    server.kill();
    for appendonly in ["no", "yes"] {
        let mut redis = Server::new(
            "redis-server",
            &["--appendonly", appendonly, "--dir", server.dir().to_str().unwrap()],
        );
        redis.start();
        assert!(writer.check_point_in_time(&mut redis.client()).unwrap() > 1_000);
        assert!(appendonly == "no" || redis.client().run("dbsize") == keys);
    }
}

#[test]
fn small_strings() {
    survives(Shape::SmallStrings, None);
}

#[test]
fn large_values() {
    survives(Shape::LargeStrings, None);
}

#[test]
fn one_hash_with_most_of_the_memory() {
    survives(Shape::OneHash, None);
}

#[test]
fn shifting_sizes() {
    survives(Shape::ShiftingSizes, None);
}

#[test]
fn a_slow_disk() {
    survives(Shape::LargeStrings, Some(30 * MIB));
}

#[test]
fn fifty_pipelining_clients() {
    let mut cgroup = Cgroup::with_memory_limit(LIMIT);
    let server = start_in(&mut cgroup, "allkeys-lru", None);
    let load = "-t set -r 6000000 -d 100 -P 64 -n 200000000 -q -h 127.0.0.1 -p";
    let mut benchmark = Command::new("redis-benchmark")
        .args(load.split(' '))
        .arg(server.port.to_string())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let mut client = server.client();
    wait_until("it is full", || client.info_number("evicted_keys") > 0);
    save_and_rewrite(&mut client);
    assert!(benchmark.try_wait().unwrap().is_none(), "the load ended early");
    benchmark.kill().and_then(|()| benchmark.wait()).unwrap();
    assert_eq!(cgroup.oom_kills(), 0);
}
