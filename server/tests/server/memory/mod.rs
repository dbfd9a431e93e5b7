//! `maxmemory`, the memory limit, and giving memory back.

mod eviction;
mod limit;
mod snapshots;

use pcache_testkit::Client;

const MIB: u64 = 1 << 20;

/// Sets `prefix0`, `prefix1`, … to values of this size, with any further arguments. Returns how many were accepted.
fn set_many(client: &mut Client, prefix: &str, count: usize, value_bytes: usize, options: &[&str]) -> usize {
    let value = "v".repeat(value_bytes);
    let keys: Vec<String> = (0..count).map(|n| format!("{prefix}{n}")).collect();
    let batches = keys.chunks((100_000 / value_bytes).max(1));
    let replies = batches
        .flat_map(|keys| client.pipeline(keys.iter().map(|key| [&["SET", key, &value], options].concat())));
    replies.filter(|reply| format!("{reply:?}") == "+OK").count()
}
