//! The eight policies of `maxmemory`.

use pcache_testkit::{Client, Frame, Server};

use super::{MIB, set_many};
use crate::start;

/// How many of the tests' values fit in 4 MiB, less the clients' buffers. What an idle server uses includes up to
/// 300 kB of the allocator's caches, which may be freed for data.
const ROOM_FOR: std::ops::Range<usize> = 2_500..4_400;

fn start_with(policy: &str) -> Server {
    // Counts decay when the clock's minute turns, which would cancel a key's one use.
    let server = start(&["--maxmemory-policy", policy, "--lfu-decay-time", "0"]);
    let mut client = server.client();
    let maxmemory = client.info_number("used_memory") + 4 * MIB;
    client.check(&format!("config set maxmemory {maxmemory} => +OK"));
    server
}

fn count(client: &mut Client, prefix: &str) -> usize {
    let Frame::Array(keys) = client.call(&["KEYS", &format!("{prefix}*")]) else {
        panic!("KEYS gives an array")
    };
    keys.len()
}

#[test]
fn noeviction_refuses_growth_but_not_reads_or_deletes() {
    let server = start_with("noeviction");
    let mut client = server.client();
    let accepted = set_many(&mut client, "k", 6_000, 1_000, &[]);
    assert!(ROOM_FOR.contains(&accepted), "{accepted}");
    client.check(
        "config set maxmemory 1mb => +OK
        set k v => -OOM command not allowed when used memory > 'maxmemory'.
        strlen k0 => :1000
        del k0 => :1",
    );
    assert_eq!(count(&mut client, "k"), accepted - 1);
}

#[test]
fn allkeys_policies_take_any_key_and_stay_at_the_limit() {
    for policy in ["allkeys-lru", "allkeys-lfu", "allkeys-random"] {
        let server = start_with(policy);
        let mut client = server.client();
        assert_eq!(set_many(&mut client, "k", 10_000, 1_000, &[]), 10_000);
        let kept = count(&mut client, "k");
        assert!(ROOM_FOR.contains(&kept), "{policy} kept {kept}");
        // Eviction may go on in the background, so both figures come from one reply.
        let info = client.info();
        let left = 10_000 - info["evicted_keys"].parse::<usize>().unwrap();
        assert!(info["db0"].starts_with(&format!("keys={left},")), "{left} against {}", info["db0"]);
    }
}

#[test]
fn volatile_policies_take_only_keys_that_expire() {
    for policy in ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"] {
        let server = start_with(policy);
        let mut client = server.client();
        set_many(&mut client, "lasting", 1_000, 1_000, &[]);
        assert_eq!(set_many(&mut client, "volatile", 6_000, 1_000, &["EX", "1000"]), 6_000, "{policy}");
        assert_eq!(count(&mut client, "lasting"), 1_000, "{policy}");
        assert!(set_many(&mut client, "more", 6_000, 1_000, &[]) < 3_500, "{policy}");
        assert_eq!(count(&mut client, "volatile"), 0, "{policy}");
    }
}

#[test]
fn each_ranking_policy_keeps_the_keys_that_it_favours() {
    for (policy, favour) in [("allkeys-lru", "TOUCH"), ("allkeys-lfu", "TOUCH"), ("volatile-ttl", "EXPIRE")] {
        let server = start_with(policy);
        let mut client = server.client();
        set_many(&mut client, "favoured", 500, 1_000, &["EX", "1000"]);
        set_many(&mut client, "other", 2_000, 1_000, &["EX", "1000"]);
        pcache_testkit::wait_until("they have aged", || client.run("object idletime other1999") != ":0");
        client.pipeline((0..500).map(|n| [favour.into(), format!("favoured{n}"), "9000".into()]));
        set_many(&mut client, "new", 2_500, 1_000, &["EX", "2000"]);
        assert!(client.info_number("evicted_keys") > 500);
        let kept = count(&mut client, "favoured");
        assert!(kept > 480, "{policy} kept {kept}");
    }
}
