//! A fleet that runs: how soon it is Ready, and whether a cache that hangs holds up the others.

use pcache_e2e::Cache;
use serde_json::json;

use crate::fleet::{Fleet, seconds};
use crate::{MAX_MEMORY_MIB, Table, Usage};

const MAX_START_SECONDS: f64 = 90.0;
/// For noise. Having to wait for the cache that hangs would cost the operator's timeout, which is 5 s.
const MAX_DELAY_SECONDS: f64 = 1.0;
const CHANGES: usize = 3;

pub fn measure(size: usize, table: &mut Table) {
    let spec = json!({"memory": {"limit": "64Mi"}, "cpu": {"request": "10m"}, "storage": {"size": "300Mi"}});
    let mut fleet = Fleet::new(size, spec);
    let names = fleet.names.clone();
    Usage::of_new_operator();
    let start = fleet.apply();
    let ready = seconds(start, fleet.wait(&names, &["Serving"]));
    table.judge(&format!("{size} caches: all Ready after one apply"), ready, "s", MAX_START_SECONDS);

    // The first is applied first, so every other one comes behind it.
    let (first, others) = names.split_at(1);
    let usual = median_change(&mut fleet, others);
    table.note(&format!("A live change reaches {} of them", others.len()), usual, "s");
    // It accepts connections and then says nothing, which costs a caller more than a refusal does.
    let hanging = Cache::existing(&fleet.namespace, &first[0]);
    hanging.client().call::<()>(&["CLIENT", "PAUSE", "600000", "ALL"]);
    let hindered = median_change(&mut fleet, others);
    fleet.wait(first, &["Unreachable", "Starting"]);
    table.judge("The same while the remaining one hangs", hindered, "s", usual + MAX_DELAY_SECONDS);
    table.judge(
        &format!("{size} caches: the operator's peak memory"),
        Usage::now().peak_mib,
        "MiB",
        MAX_MEMORY_MIB,
    );
    fleet.remove();
}

fn median_change(fleet: &mut Fleet, names: &[String]) -> f64 {
    let mut times: [f64; CHANGES] =
        std::array::from_fn(|_| seconds(fleet.apply(), fleet.wait(names, &["Serving"])));
    times.sort_by(f64::total_cmp);
    times[CHANGES / 2]
}
