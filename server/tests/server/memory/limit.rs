//! How the server behaves near its memory limit, and that memory goes back to the system.

use std::io::Write;

use pcache_testkit::{Cgroup, Server, wait_until};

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
    client.check(
        "set k v => -OOM…\n strlen k0 => :10000\n del k0 => :1\n bgsave => +Background saving started",
    );
    client.wait_for_info("rdb_bgsave_in_progress:0 rdb_last_bgsave_status:ok");

    cgroup.set_memory_limit(128 * MIB);
    client.wait_for_info(&format!("memory_limit:{}", 128 * MIB));
    client.check("set k v => +OK");
    assert_eq!(cgroup.oom_kills(), 0);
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
    let done = client.info_number("current_save_keys_processed");
    wait_until("the child has measured again", || {
        client.info_number("current_save_keys_processed") > done + 20
    });
    assert!(client.info_number("current_cow_peak") < 15 * MIB);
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
