//! What only the resources know: whether each cache is available, and how its backups stand.
//!
//! The series are worked out at each scrape from the watched copies, so they go when their cache does, and a replica
//! that does not lead has none.

use std::fmt;
use std::sync::Mutex;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use kube::runtime::reflector::Store;
use pcache_api::conditions::{self, AVAILABLE, READY, STALLED};
use pcache_api::{ArchiveStatus, BackupStatus, PersistentCache};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;

use crate::backup::Schedule;

/// `None` where the metric does not apply.
type Measure = fn(&PersistentCache, Timestamp) -> Option<i64>;

/// The name after `pcache_cache_`, and the meaning.
const GAUGES: [(&str, &str, Measure); 11] = [
    ("ready", "1 if everything is as the spec asks.", |cache, _| holds(cache, READY)),
    ("available", "1 if the primary serves clients.", |cache, _| holds(cache, AVAILABLE)),
    ("stalled", "1 if a person must act.", |cache, _| holds(cache, STALLED)),
    ("hibernating", "1 if the spec stops the pods.", |cache, _| Some(cache.spec.hibernate.into())),
    ("instances", "The instances that the spec asks for.", |cache, _| Some(cache.spec.instances.into())),
    ("ready_instances", "Those that serve clients.", |cache, _| {
        Some(cache.status.as_ref()?.ready_instances?.into())
    }),
    ("last_backup_timestamp_seconds", "When the newest good backup began.", |cache, _| {
        Some(last_backup(cache)?.as_second())
    }),
    ("last_backup_ok", "0 if the latest backup failed.", |cache, _| {
        Some(backups(cache)?.last_failure.is_none().into())
    }),
    ("backup_overdue_seconds", "For how long the schedule has been owed a backup.", overdue_seconds),
    ("archive_current", "1 if the archive reaches the present.", |cache, _| {
        Some(archive(cache)?.problem.is_none().into())
    }),
    ("archive_lag_seconds", "How far the archive is behind, if the archiver has said.", archive_lag_seconds),
];

#[derive(Debug, Default)]
pub struct Caches(Mutex<Vec<Store<DeserializeGuard<PersistentCache>>>>);

impl Caches {
    pub fn add(&self, store: Store<DeserializeGuard<PersistentCache>>) {
        self.0.lock().expect("no holder panics").push(store);
    }
}

impl Collector for Caches {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let watched: Vec<_> =
            self.0.lock().expect("no holder panics").iter().flat_map(Store::state).collect();
        let now = Timestamp::now();
        for (name, meaning, measure) in GAUGES {
            let mut family = encoder.encode_descriptor(name, meaning, None, MetricType::Gauge)?;
            for guarded in &watched {
                let value = match &guarded.0 {
                    Ok(cache) => measure(cache, now),
                    // All that is known of a resource that cannot be decoded.
                    Err(_) => (name == "stalled").then_some(1),
                };
                let Some(value) = value else { continue };
                let labels =
                    [("namespace", guarded.namespace().unwrap_or_default()), ("cache", guarded.name_any())];
                family.encode_family(&labels)?.encode_gauge(&value)?;
            }
        }
        Ok(())
    }
}

fn holds(cache: &PersistentCache, condition: &str) -> Option<i64> {
    Some(conditions::is_true(cache.conditions(), condition).into())
}

fn backups(cache: &PersistentCache) -> Option<&BackupStatus> {
    cache.status.as_ref()?.backup.as_ref()
}

fn last_backup(cache: &PersistentCache) -> Option<Timestamp> {
    Some(backups(cache)?.last_backup_time.as_ref()?.0)
}

/// A hibernating cache has no archiver, and no writes to archive.
fn archive(cache: &PersistentCache) -> Option<&ArchiveStatus> {
    backups(cache)?.archive.as_ref().filter(|_| !cache.spec.hibernate)
}

/// Measured against the cache's own schedule, so that one alert fits hourly and monthly backups.
fn overdue_seconds(cache: &PersistentCache, now: Timestamp) -> Option<i64> {
    let spec = cache.spec.backup.as_ref().filter(|spec| !spec.suspend && !cache.spec.hibernate)?;
    let covered_until = last_backup(cache).or(cache.creation_timestamp().map(|created| created.0))?;
    let owed_since = Schedule::of(spec).ok()??.after(covered_until)?;
    Some(now.duration_since(owed_since).as_secs().max(0))
}

fn archive_lag_seconds(cache: &PersistentCache, now: Timestamp) -> Option<i64> {
    let archive = archive(cache)?;
    match &archive.recovery_windows.last()?.until {
        Some(until) => Some(now.duration_since(until.0).as_secs().max(0)),
        None => archive.problem.is_none().then_some(0),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn measured(measure: Measure, spec: Value, backup: Value) -> Option<i64> {
        let metadata = json!({"creationTimestamp": "2026-12-18T12:00:00Z"});
        let cache = json!({"metadata": metadata, "spec": spec, "status": {"backup": backup}});
        measure(&serde_json::from_value(cache).unwrap(), "2026-12-20T04:00:00Z".parse().unwrap())
    }

    #[test]
    fn a_backup_is_overdue_from_the_first_scheduled_time_that_none_covers() {
        let nightly = json!({"backup": {"schedule": "0 3 * * *", "destination": {}}});
        let after = |time: Value| measured(overdue_seconds, nightly.clone(), json!({"lastBackupTime": time}));
        assert_eq!(after(json!("2026-12-20T03:00:00Z")), Some(0));
        assert_eq!(after(json!("2026-12-19T03:02:00Z")), Some(3600));
        assert_eq!(after(Value::Null), Some(25 * 3600));
        for paused in [
            json!({"backup": {"destination": {}}}),
            json!({"backup": {"schedule": "0 3 * * *", "destination": {}, "suspend": true}}),
            json!({"backup": nightly["backup"], "hibernate": true}),
        ] {
            assert_eq!(measured(overdue_seconds, paused, Value::Null), None);
        }
    }

    #[test]
    fn a_silent_archiver_has_no_lag_rather_than_none_left() {
        let lag = |until: Option<&str>, problem: Option<&str>| {
            let windows = json!([{"from": "2026-12-19T00:00:00Z", "until": until}]);
            let archive = json!({"recoveryWindows": windows, "problem": problem});
            measured(archive_lag_seconds, json!({}), json!({"archive": archive}))
        };
        assert_eq!(lag(None, None), Some(0));
        assert_eq!(lag(Some("2026-12-20T03:58:00Z"), Some("StoreFailed")), Some(120));
        assert_eq!(lag(None, Some("the archiver is not running")), None);
    }
}
