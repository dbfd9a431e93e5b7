//! How the server behaves near its memory limit, and that memory goes back to the system.

use std::io::Write;

use pcache_testkit::{Cgroup, Client, Server, wait_until};

use super::{MIB, set_many};
use crate::{PROGRAM, start};

fn start_in(cgroup: &Cgroup, args: &[&str]) -> Server {
    let mut server = Server::new(PROGRAM, args);
    cgroup.confine(&mut server);
    server.start();
    server
}

#[test]
fn without_maxmemory_writes_are_refused_before_the_kernel_kills_until_the_limit_is_raised() {
    let cgroup = Cgroup::with_memory_limit(64 * MIB);
    let server = start_in(&cgroup, &[]);
    let mut client = server.client();
    assert!((4_000..6_500).contains(&set_many(&mut client, "k", 10_000, 10_000, &[])));
    // Large writes are refused a little sooner than small ones would be.
    cgroup.set_memory_limit(63 * MIB);
    client.wait_for_info(&format!("memory_limit:{}", 63 * MIB));
    client.check(
        "set k v => -OOM…\n eval \"return redis.call('set', 'k', 'v')\" 0 => -OOM…\n strlen k0 => :10000\n del k0 => :1\n bgsave => +Background saving started",
    );
    client.wait_for_info("rdb_bgsave_in_progress:0 rdb_last_bgsave_status:ok");

    cgroup.set_memory_limit(128 * MIB);
    client.wait_for_info(&format!("memory_limit:{}", 128 * MIB));
    client.check("set k v => +OK");
    assert_eq!(cgroup.oom_kills(), 0);
}

#[test]
fn a_refused_fork_is_reported_and_tried_again_and_costs_no_write() {
    let mut cgroup = Cgroup::with_memory_limit(64 * MIB);
    cgroup.limit_tasks(100);
    let settings = ["--appendonly", "yes", "--save", "3600 1", "--stop-writes-on-bgsave-error", "no"];
    let mut server = start_in(&cgroup, &settings);
    let mut client = server.client();
    cgroup.limit_tasks(1);
    client.check("set a 1 => +OK\n bgrewriteaof => -ERR…\n set b 2 => +OK\n bgsave => -ERR…");
    client.wait_for_info("aof_last_bgrewrite_status:err rdb_last_bgsave_status:err");
    wait_until("the cause is logged", || server.log().contains("cannot fork"));

    cgroup.limit_tasks(100);
    client.wait_for_info("rdb_last_bgsave_status:ok");
    server.kill();
    server.start();
    server.client().check("get a => \"1\"\n get b => \"2\"");
}

#[test]
fn writers_wait_for_a_slow_child_while_readers_do_not() {
    let server = start(&["--memory-limit", "100mb", "--rdb-key-save-delay", "10000000"]);
    let (mut client, mut writer) = (server.client(), server.client());
    set_many(&mut client, "k", 600, 100_000, &[]);
    client.check("bgsave => +Background saving started");
    let writing = std::thread::spawn(move || set_many(&mut writer, "k", 600, 100_000, &[]));
    client.wait_for_info("writers_held:1 rdb_bgsave_in_progress:1");
    client.check("ping => +PONG\n strlen k599 => :100000");

    // Lowering the limit leaves no room even with writers held, so the child goes, and the next one is quick.
    client.check("config set rdb-key-save-delay 0 memory-limit 90mb => +OK");
    assert_eq!(writing.join().unwrap(), 600);
    client.wait_for_info(
        "children_cancelled_for_memory:1 rdb_saves:2 rdb_bgsave_in_progress:0 rdb_last_bgsave_status:ok",
    );
    assert!(server.file("dump.rdb").exists() && client.info_number("writers_held_total_ms") > 0);
}

#[test]
fn reads_during_a_snapshot_copy_no_pages() {
    let server = start(&[
        "--rdb-key-save-delay",
        "20000",
        "--maxmemory-policy",
        "allkeys-lfu",
        "--lfu-log-factor",
        "0",
    ]);
    let mut client = server.client();
    set_many(&mut client, "k", 50_000, 1_000, &[]);
    client.check("bgsave => +Background saving started");
    client.pipeline((0..50_000).map(|n| ["STRLEN".into(), format!("k{n}")]));
    let read_at = std::time::Instant::now();
    wait_until("the child has measured again", || {
        client.info_number("current_cow_size_age") <= 1 && read_at.elapsed().as_secs() >= 3
    });
    assert!((1..15 * MIB).contains(&client.info_number("current_cow_peak")));
}

#[test]
fn a_client_that_does_not_read_its_replies_waits_rather_than_filling_memory() {
    let cgroup = Cgroup::with_memory_limit(64 * MIB);
    let server = start_in(&cgroup, &[]);
    let (mut client, mut greedy) = (server.client(), server.client());
    set_many(&mut client, "k", 1, 100_000, &[]);
    greedy.stream.write_all(&b"GET k0\r\n".repeat(2_000)).unwrap();
    wait_until("its replies pile up", || client.info_number("client_recent_max_output_buffer") > 200_000);
    (0..2_000).for_each(|_| assert!(matches!(greedy.try_read(), Ok(pcache_testkit::Frame::Bulk(_)))));
    assert_eq!((cgroup.oom_kills(), client.info_number("evicted_clients")), (0, 0));
}

#[test]
fn the_hungriest_client_is_closed_at_maxmemory_clients_unless_it_is_exempt() {
    let server = start(&["--maxmemory-clients", "2mb"]);
    let (mut exempt, mut hungry, value) = (server.client(), server.client(), "v".repeat(8 << 20));
    exempt.check(&format!("client no-evict on => +OK\n set k {value} => +OK"));
    let _ = hungry.try_send(&["SET", "other", &value]);
    assert!(hungry.is_closed());
    assert_eq!(exempt.info_number("evicted_clients"), 1);
}

#[test]
fn memory_returns_to_the_system_after_deletes_and_a_flush() {
    let server = start(&[]);
    let mut client = server.client();
    let idle = client.info_number("used_memory_rss");
    set_many(&mut client, "small", 60_000, 1_000, &[]);
    set_many(&mut client, "large", 3_000, 20_000, &[]);
    assert!(client.info_number("used_memory_rss") > idle + 110 * MIB);

    // Nine keys in ten, so that no page is freed whole by the deletes alone.
    client.pipeline((0..60_000).filter(|n| n % 10 != 0).map(|n| ["DEL".into(), format!("small{n}")]));
    wait_until("the holes are returned", || client.info_number("used_memory_rss") < idle + 80 * MIB);
    client.check("flushall async => +OK");
    wait_until("the rest is returned", || client.info_number("used_memory_rss") < idle + 8 * MIB);
}

/// Runs `work` with the AOF on in 96 MiB, then kills the server and starts it again in the same cgroup.
fn restart_after(work: impl FnOnce(&mut Client)) {
    let cgroup = Cgroup::with_memory_limit(96 * MIB);
    let args = "--appendonly yes --auto-aof-rewrite-percentage 0 --maxmemory 64mb --enable-debug-command yes";
    let mut server = start_in(&cgroup, &Vec::from_iter(args.split(' ')));
    work(&mut server.client());
    let digest = server.client().run("debug digest");
    server.kill();
    server.start();
    assert_eq!((server.client().run("debug digest"), cgroup.oom_kills()), (digest, 0));
}

#[test]
fn a_log_that_replaces_large_values_loads_within_the_limit() {
    restart_after(|client| {
        client.pipeline((0..2_000).map(|_| ["RPUSH".into(), "source".into(), "v".repeat(1_000)]));
        (0..100).for_each(|_| client.check("copy source copy replace => :1"));
    });
}

#[test]
fn a_log_of_shifting_sizes_loads_within_the_limit() {
    restart_after(|client| {
        for value_bytes in [500, 900, 1_500, 2_500] {
            let (prefix, count) = (format!("{value_bytes}:"), 35_000_000 / value_bytes);
            assert_eq!(set_many(client, &prefix, count, value_bytes, &[]), count);
            client
                .pipeline((0..count).filter(|n| n % 20 != 0).map(|n| ["DEL".into(), format!("{prefix}{n}")]));
        }
    });
}

#[test]
fn a_log_that_grows_one_string_loads_within_the_limit() {
    let append = format!("append text {} => :…", "v".repeat(1 << 20));
    restart_after(|client| (0..28).for_each(|_| client.check(&append)));
}

#[test]
fn one_command_that_would_pass_the_limit_is_refused() {
    let cgroup = Cgroup::with_memory_limit(64 * MIB);
    let server = start_in(&cgroup, &[]);
    let (mut client, value) = (server.client(), "v".repeat(100_000));
    (0..350).for_each(|n| client.check(&format!("hset h f{n} {value} => :1")));
    set_many(&mut client, "k", 1, 2_000_000, &[]);
    client.check(&format!(
        "hgetall h => -OOM the reply does not fit…
         mget {} => -OOM the reply does not fit…
         mget k0 k0 => [\"vvv…
         copy h g => -OOM…
         setbit bits 2147483647 1 => -OOM…
         bitfield bits set u8 #100000000 1 => -OOM…
         setrange text 100000000 v => -OOM…
         setbit bits 99999999999 1 => -ERR bit offset…
         eval \"return redis.call('hgetall', 'h')\" 0 => -OOM the reply does not fit…
         multi => +OK\n hvals h => +QUEUED\n hlen h => +QUEUED\n exec => [-OOM the reply does not fit…
         multi => +OK\n copy h g => +QUEUED\n exec => -EXECABORT…
         dbsize => :2",
        "k0 ".repeat(100)
    ));
    assert_eq!(cgroup.oom_kills(), 0);
}

#[test]
fn large_writes_do_not_outrun_the_eviction_of_small_keys() {
    let args =
        "--memory-limit 64mb --maxmemory 40mb --maxmemory-policy allkeys-lru --enable-debug-command yes";
    let server = start(&Vec::from_iter(args.split(' ')));
    let mut client = server.client();
    client.check("debug populate 800000 => +OK");
    assert_eq!(set_many(&mut client, "large", 60, 1_000_000, &[]), 60);
}

#[test]
fn a_transaction_is_queued_while_writers_are_held() {
    let args =
        "--memory-limit 100mb --maxmemory 65mb --maxmemory-policy allkeys-lru --rdb-key-save-delay 10000000";
    let server = start(&Vec::from_iter(args.split(' ')));
    let (mut client, mut writer) = (server.client(), server.client());
    set_many(&mut client, "k", 700, 100_000, &[]);
    client.check("bgsave => +Background saving started");
    let writing = std::thread::spawn(move || set_many(&mut writer, "k", 700, 100_000, &[]));
    client.wait_for_info("writers_held:1 rdb_bgsave_in_progress:1");
    client.check(
        "config set maxmemory 50mb => +OK
         multi => +OK\n exists missing => +QUEUED\n exec => [:0]
         multi => +OK\n set a 1 => +QUEUED",
    );
    client.send("exec");
    server.client().check("config set memory-limit 0 => +OK");
    client.check("=> [+OK]");
    assert_eq!(writing.join().unwrap(), 700);
}
