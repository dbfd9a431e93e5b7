//! The alert rules, run by promtool.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use crate::{path, read, yaml};

const RULES: &str = "charts/pcache-operator/monitoring/alerts.yaml";

/// A healthy cache and operator, as values a minute apart in promtool's notation.
const HEALTHY: &str = r#"cache_available 1, cache_hibernating 0, cache_stalled 0, cache_instances 3,
    cache_ready_instances 3, cache_last_backup_ok 1, cache_backup_overdue_seconds 0, cache_archive_current 1,
    rdb_last_save_ok 1, aof_enabled 1, aof_last_rewrite_ok 1, aof_last_write_ok 1, aof_delayed_fsyncs_total 40,
    memory_limit_bytes 1000, memory_headroom_bytes 400, maxmemory_bytes 650, memory_used_bytes 500,
    eviction_enabled 0, writers_held_seconds_total 9, children_cancelled_total 1, disk_size_bytes 5000,
    disk_available_bytes 4000, replica_lag_bytes 900, replication_writers_slowed 0, primary_link_up 1, loading 0,
    operator_leader 1, operator_reconciles_total{result="ok"} 0+60x30, operator_reconciles_total{result="error"} 0+1x30"#;

/// What differs from that for half an hour, and every alert that is then firing.
const CASES: &[(&str, &[&str])] = &[
    ("", &[]),
    ("cache_available 0, cache_ready_instances 0", &["CacheUnavailable"]),
    ("cache_available 1x27 0x3", &[]),
    ("cache_available 0, cache_ready_instances 0, cache_hibernating 1", &[]),
    ("cache_stalled 1", &["CacheStalled"]),
    ("cache_ready_instances 2", &["InstanceMissing"]),
    ("cache_ready_instances 3x24 2x6", &[]),
    ("cache_last_backup_ok 0", &["BackupFailed"]),
    ("cache_backup_overdue_seconds 7200+60x30", &["BackupStale"]),
    ("cache_backup_overdue_seconds 0+60x30", &[]),
    ("cache_archive_current 0", &["ArchiveLagging"]),
    ("cache_archive_current 1x27 0x3", &[]),
    ("rdb_last_save_ok 0", &["SaveFailed"]),
    ("aof_last_rewrite_ok 0", &["RewriteFailed"]),
    ("aof_last_rewrite_ok 0, aof_enabled 0", &[]),
    ("aof_last_write_ok 0", &["AofWriteFailed"]),
    ("aof_delayed_fsyncs_total 0+1x30", &["FsyncDelayed"]),
    ("aof_delayed_fsyncs_total 0x25 1x5", &[]),
    ("memory_headroom_bytes 90", &["HeadroomLow"]),
    ("writers_held_seconds_total 0+6x30", &["WritersHeld"]),
    ("children_cancelled_total 0x25 1x5", &["WritersHeld"]),
    ("memory_used_bytes 600", &["DataNearlyFull"]),
    ("memory_used_bytes 650, eviction_enabled 1", &[]),
    ("maxmemory_bytes 0", &[]),
    ("disk_available_bytes 900", &["DiskFilling"]),
    ("disk_size_bytes 1000, disk_available_bytes 450", &["DiskFilling"]),
    ("disk_available_bytes 200", &["DiskFilling", "DiskNearlyFull"]),
    ("replica_lag_bytes 20000000", &["ReplicaLagging"]),
    ("replication_writers_slowed 1", &["ReplicaLagging"]),
    ("primary_link_up 0", &["ReplicaDisconnected"]),
    ("primary_link_up 0, loading 1", &[]),
    ("operator_leader 0", &["OperatorDown"]),
    ("operator_leader 1x10 stale", &["OperatorDown"]),
    (r#"operator_reconciles_total{result="error"} 0+30x30"#, &["OperatorFailing"]),
];

fn rules() -> Vec<Value> {
    let groups = yaml(RULES)["groups"].take();
    groups.as_array().unwrap().iter().flat_map(|group| group["rules"].as_array().unwrap().clone()).collect()
}

fn promtool_case(changes: &str, firing: &[&str]) -> Value {
    let given =
        HEALTHY.split(',').chain(changes.split(',')).filter_map(|series| series.trim().split_once(' '));
    let series = std::collections::BTreeMap::from_iter(given).into_iter().map(|(name, values)| {
        let labels = if name.starts_with("operator") { "" } else { r#"{namespace="shop",cache="carts"}"# };
        let values = if values.contains('x') { values.to_owned() } else { format!("{values}x30") };
        json!({"series": format!("pcache_{name}{labels}"), "values": values})
    });
    let wanted =
        firing.iter().map(|name| json!({"labels": format!(r#"{{alertname="Pcache{name}"}}"#), "value": 1}));
    let query = r#"count by (alertname) (ALERTS{alertstate="firing"})"#;
    json!({
        "name": changes,
        "interval": "1m",
        "input_series": Vec::from_iter(series),
        "promql_expr_test": [{"expr": query, "eval_time": "30m", "exp_samples": Vec::from_iter(wanted)}],
    })
}

#[test]
fn each_alert_fires_on_its_trouble_and_on_no_other() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tests: Vec<_> = CASES.iter().map(|(changes, firing)| promtool_case(changes, firing)).collect();
    serde_json::to_writer(&file, &json!({"rule_files": [path(RULES)], "tests": tests})).unwrap();
    let output = Command::new("promtool").args(["test", "rules"]).arg(file.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));

    let fired: BTreeSet<_> =
        CASES.iter().flat_map(|(_, firing)| *firing).map(|name| format!("Pcache{name}")).collect();
    assert_eq!(fired, rules().iter().map(|rule| rule["alert"].as_str().unwrap().to_owned()).collect());
}

#[test]
fn the_runbook_has_an_entry_for_each_alert_and_each_links_to_its_own() {
    let runbook = read("docs/runbook.md");
    let entries: Vec<_> = runbook.lines().filter_map(|line| line.strip_prefix("## ")).collect();
    let rules = rules();
    assert_eq!(entries, Vec::from_iter(rules.iter().map(|rule| rule["alert"].as_str().unwrap())));
    for (rule, entry) in rules.iter().zip(entries) {
        assert_eq!(rule["annotations"]["runbook_url"], format!("docs/runbook.md#{}", entry.to_lowercase()));
    }
}
