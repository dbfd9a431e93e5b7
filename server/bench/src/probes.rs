//! Readings of a running server.

use std::time::{Duration, Instant};

use pcache_testkit::{Client, Server};

pub fn seconds_of(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub fn cpu_seconds(client: &mut Client) -> f64 {
    let info = client.info();
    ["used_cpu_sys", "used_cpu_user"].iter().map(|field| info[*field].parse::<f64>().expect("a number")).sum()
}

/// As the kernel counts it, in units of 10^6 bytes.
pub fn resident_megabytes(server: &Server) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).expect("the server runs");
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    kilobytes.expect("a process has memory") * 1024.0 / 1e6
}

/// Whether a snapshot or rewrite runs or is about to. An error means that the server has gone.
fn has_child(client: &mut Client) -> std::io::Result<bool> {
    let info = format!("{:?}", client.try_call(&["INFO", "persistence"])?);
    Ok(["rdb_bgsave_in_progress:1", "aof_rewrite_in_progress:1", "aof_rewrite_scheduled:1"]
        .iter()
        .any(|field| info.contains(field)))
}

pub fn wait_for_child(client: &mut Client) -> std::io::Result<()> {
    while has_child(client)? {
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
