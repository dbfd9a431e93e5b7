//! The tools that people point at Redis.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use pcache_testkit::{Server, free_port, wait_until};

use crate::start;

/// What a tool prints. It must succeed and have nothing to complain about.
#[track_caller]
fn run(server: &Server, command: &str, input: &str) -> String {
    let mut words = command.split(' ');
    let mut tool = Command::new(words.next().unwrap());
    tool.args(["-p", &server.port.to_string()]).args(words);
    let mut tool = tool.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    tool.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = tool.wait_with_output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && complaints.is_empty(), "{command}: {complaints}");
    String::from_utf8_lossy(&output.stdout).into()
}

#[test]
fn redis_cli_loads_lists_and_measures_keys() {
    let server = start(&["--maxmemory-policy", "allkeys-lfu"]);
    let mut requests: String = (0..5000).map(|number| format!("SET key:{number} {number}\r\n")).collect();
    requests += "RPUSH list a b c\r\nHSET hash a 1\r\nSADD set a\r\nZADD zset 1 a\r\nXADD stream * a 1\r\n";
    assert!(run(&server, "redis-cli --pipe", &requests).ends_with("errors: 0, replies: 5005\n"));

    let listed = run(&server, "redis-cli --scan --pattern key:1*", "");
    assert_eq!(listed.lines().collect::<std::collections::HashSet<_>>().len(), 1111);
    let biggest = run(&server, "redis-cli --bigkeys", "");
    assert!(biggest.contains("1 lists with 3 items") && biggest.contains("5000 strings"), "{biggest}");
    assert!(run(&server, "redis-cli --memkeys", "").contains("1 streams with"));
    assert!(run(&server, "redis-cli --hotkeys", "").contains("hot key found"));
}

#[test]
fn redis_benchmark_runs_its_whole_suite() {
    let server = start(&[]);
    let report = run(&server, "redis-benchmark -n 200 -c 4 -P 2 -r 100 --csv", "");
    assert!(report.contains("\"ZPOPMIN\"") && report.contains("\"MSET"), "{report}");
    assert_eq!(server.client().info_number("total_error_replies"), 0);
}

#[test]
fn the_prometheus_exporter_scrapes_without_errors() {
    let server = start(&["--maxmemory", "100mb", "--slowlog-log-slower-than", "0"]);
    server
        .client()
        .check("SET a 1 EX 1000 => +OK \n XADD events 1-1 a 1 => \"1-1\" \n XGROUP CREATE events g 0 => +OK");
    let address = format!("127.0.0.1:{}", free_port());
    let mut exporter = Command::new("prometheus-redis-exporter")
        .args(["-redis.addr", &format!("redis://127.0.0.1:{}", server.port), "-web.listen-address", &address])
        .args(["-check-keys=a", "-check-streams=events", "-export-client-list", "-connection-timeout=60s"])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut page = String::new();
    let mut scrape = || {
        let mut stream = TcpStream::connect(&address)?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut page)
    };
    wait_until("the exporter answers", || scrape().is_ok());
    exporter.kill().unwrap();
    let log = String::from_utf8_lossy(&exporter.wait_with_output().unwrap().stderr).into_owned();
    assert!(!log.contains("level=error"), "{log}");
    for metric in [
        "redis_up 1",
        "redis_db_keys{db=\"db0\"} 2",
        "redis_db_keys_expiring{db=\"db0\"} 1",
        "redis_memory_max_bytes 1.048576e+08",
        "redis_memory_used_bytes ",
        "redis_commands_total{cmd=\"set\"} 1",
        "redis_latency_percentiles_usec{cmd=\"set\"",
        "redis_connected_clients_details{",
        "redis_key_value{db=\"db0\",key=\"a\"} 1",
        "redis_stream_groups{db=\"db0\",stream=\"events\"} 1",
        "redis_slowlog_length ",
        "redis_aof_enabled 0",
        "redis_rdb_last_bgsave_status 1",
    ] {
        assert!(page.lines().any(|line| line.starts_with(metric)), "{metric} is not in\n{page}");
    }
}
