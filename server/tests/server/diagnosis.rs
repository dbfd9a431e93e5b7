//! What the server tells about its own work.

use std::io::{Read, Write};

use crate::{on_both, start};

#[test]
fn info_counts_what_happened() {
    on_both(&[], |server| {
        let mut client = server.client();
        client.check("config resetstat => +OK\n set k v ex 1000 => +OK\n get k => \"v\"\n get none => nil\n get => -ERR…\n incr k => -ERR…");
        let info = client.info();
        assert_eq!(
            [&info["keyspace_hits"], &info["keyspace_misses"], &info["errorstat_ERR"]],
            ["1", "1", "count=2"]
        );
        assert!(info["db0"].starts_with("keys=1,expires=1,"));
        assert!(
            info["cmdstat_get"].starts_with("calls=2,") && info["cmdstat_get"].contains("rejected_calls=1")
        );
        assert!(info["cmdstat_incr"].ends_with("failed_calls=1"));
        assert!(info["latency_percentiles_usec_get"].starts_with("p50="));
        assert_eq!(client.text("info CLUSTER"), "# Cluster\r\ncluster_enabled:0\r\n");
    });
}

#[test]
fn the_slow_log_and_monitor_show_commands_but_no_secrets() {
    let server = start(&["--slowlog-log-slower-than", "0"]);
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.check("monitor => +OK");
    client.check(
        "config set requirepass s3cret => +OK\n auth s3cret => +OK\n hello 2 auth default s3cret => […",
    );
    client.check(&format!("set k {} => +OK", "v".repeat(130)));
    let slow = client.run("slowlog get");
    assert!(
        slow.contains(r#"["config", "set", "requirepass", "(redacted)"]"#)
            && slow.contains("v... (2 more bytes)"),
        "{slow}"
    );
    let seen = [(); 3].map(|()| monitor.read()).join("\n");
    assert!(seen.contains(r#"] "auth" "(redacted)""#) && seen.contains(r#"] "set" "k" "vvv"#), "{seen}");
    assert!(![slow, seen, server.log()].concat().contains("s3cret"));
}

#[test]
fn latency_records_pauses_over_the_threshold() {
    on_both(&["--latency-monitor-threshold", "20"], |server| {
        let mut client = server.client();
        // Recording stops, since on a busy machine any later command could pass the threshold too.
        client.check("debug sleep 0.03 => +OK\n config set latency-monitor-threshold 0 => +OK");
        assert!(client.run("latency latest").contains(r#"["command", :"#));
        client.check(
            r#"
            latency histogram debug => ["debug…
            latency reset command => :1
            latency history command => []
            "#,
        );
    });
}

#[test]
fn command_describes_keys_and_flags() {
    on_both(&[], |server| {
        server.client().check(
            r#"
            command info get => [["get", :2, [+readonly, +fast], :1, :1, :1, [+@read, +@string, +@fast]…
            command info nope => [nil]
            command getkeys mset a 1 b 2 => ["a", "b"]
            command getkeysandflags set k v => [["k", [+OW, +update]]]
            command getkeys ping => -ERR…
            command list filterby pattern config|rew* => ["config|rewrite"]
            object help => [+OBJECT <subcommand>…
            "#,
        );
    });
}

#[test]
fn metrics_are_served_over_http_and_follow_info() {
    let port = pcache_testkit::free_port();
    let server =
        start(&["--metrics-port", &port.to_string(), "--memory-limit", "1gb", "--appendonly", "yes"]);
    let mut client = server.client();
    client.check("set k v => +OK\n get k => \"v\"");
    pcache_testkit::wait_until("the disk is measured", || client.info().contains_key("disk_total_bytes"));
    let get = |path: &str| {
        let (mut stream, mut page) =
            (std::net::TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: cache\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).map(|_| page).unwrap()
    };
    let page = get("/metrics");
    for line in [
        "pcache_keys 1",
        "pcache_keyspace_hits_total 1",
        "pcache_memory_limit_bytes 1073741824",
        "pcache_aof_last_write_ok 1",
        "pcache_eviction_enabled 0",
    ] {
        assert!(page.lines().any(|found| found == line), "{line} is not in {page}");
    }
    for name in [
        "memory_headroom_bytes",
        "writers_held_seconds_total",
        "rdb_last_cow_peak_bytes",
        "disk_available_bytes",
    ] {
        assert!(page.contains(&format!("\npcache_{name} ")), "{name} is not in {page}");
    }
    assert!(get("/").starts_with("HTTP/1.1 404"));
}
