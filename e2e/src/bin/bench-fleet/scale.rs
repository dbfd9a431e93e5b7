//! How time and memory grow with the number of resources. No node fits their pods.

use pcache_e2e::eventually;
use serde_json::json;

use crate::fleet::{Fleet, seconds};
use crate::{MAX_MEMORY_MIB, Table, Usage};

pub fn measure(small: usize, large: usize, table: &mut Table) {
    let (fleet, few) = grow(small, table);
    fleet.remove();
    let (fleet, many) = grow(large, table);

    // A new operator lists everything at once.
    Usage::of_new_operator();
    let restarted = eventually("every cache to be looked at again", || {
        let usage = Usage::now();
        if usage.reconciles >= large as f64 {
            Ok(usage)
        } else {
            Err(format!("{} reconciles", usage.reconciles))
        }
    });
    table.judge(
        &format!("{large} resources: peak memory after a restart"),
        restarted.peak_mib,
        "MiB",
        MAX_MEMORY_MIB,
    );

    let factor = large as f64 / small as f64;
    for (index, what) in ["time", "the operator's CPU time", "its peak memory"].into_iter().enumerate() {
        table.judge(&format!("From {small} to {large}: {what}"), many[index] / few[index], "×", factor);
    }
    fleet.remove();
}

/// Returns the time, the operator's CPU time and its peak memory.
fn grow(size: usize, table: &mut Table) -> (Fleet, [f64; 3]) {
    let mut fleet = Fleet::new(size, json!({"pod": {"nodeSelector": {"pcache.dev/no-such-label": "true"}}}));
    let (names, before) = (fleet.names.clone(), Usage::of_new_operator());
    let start = fleet.apply();
    // By then every child exists, the pod included, and the status tells of it.
    let time = seconds(start, fleet.wait(&names, &["Unschedulable"]));
    let after = Usage::now();
    let cpu = after.cpu_seconds - before.cpu_seconds;
    table.note(&format!("{size} resources: every child made and reported"), time, "s");
    table.note(&format!("{size} resources: the operator's CPU time"), cpu, "s");
    table.judge(&format!("{size} resources: its peak memory"), after.peak_mib, "MiB", MAX_MEMORY_MIB);
    (fleet, [time, cpu, after.peak_mib])
}
