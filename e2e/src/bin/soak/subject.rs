//! One cache under the soak, and the checks of what it promises.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pcache_e2e::replicas::{self, primary, record, wait_settled};
use pcache_e2e::{Cache, Ledger, Namespace, condition};
use serde_json::{Value, json};

use crate::say;

pub struct Subject<'a> {
    pub namespace: &'a Namespace,
    pub cache: Cache<'a>,
    mode: &'static str,
    volumes: Mutex<()>,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    /// Completed and not yet restored: each one's name, and when it was asked for.
    unchecked_backups: Vec<(String, Instant)>,
    restored_backups: u32,
    failed_backups: u32,
    longest_settling: Duration,
}

fn destination() -> Value {
    json!({"volume": {"claimName": "backups"}})
}

impl<'a> Subject<'a> {
    pub fn create(namespace: &'a Namespace, mode: &'static str) -> Self {
        namespace.create_claim("backups", "2Gi");
        let mut spec = replicas::spec(mode);
        spec["memory"]["limit"] = json!("512Mi");
        spec["storage"]["size"] = json!("1Gi");
        spec["auth"] = json!({"rotationOverlapSeconds": 30});
        spec["backup"] = json!({"destination": destination(), "retention": {"last": 2}});
        let cache = Cache::create(namespace, "carts", spec);
        Self { namespace, cache, mode, volumes: Mutex::default(), tally: Mutex::default() }
    }

    /// A toolbox that was first to use a new claim could tie it to another instance's node.
    pub fn take_volumes(&self) -> MutexGuard<'_, ()> {
        self.volumes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A backup may fail amid faults, but it must end, and one that completes must be good.
    pub fn back_up(&self, name: &str) {
        let asked_at = Instant::now();
        self.namespace.apply(json!({
            "apiVersion": "pcache.dev/v1", "kind": "CacheBackup",
            "metadata": {"name": name}, "spec": {"cacheName": "carts"},
        }));
        let backup = self.namespace.wait_for(&format!("cachebackup/{name}"), "to end", |backup| {
            backup["status"]["phase"] == "Completed" || backup["status"]["phase"] == "Failed"
        });
        if backup["status"]["phase"] == "Completed" {
            self.tally().unchecked_backups.push((name.to_owned(), asked_at));
        } else {
            self.tally().failed_backups += 1;
            say(format_args!("{}: {name} failed: {}", self.mode, condition(&backup, "Stalled")["message"]));
        }
    }

    /// Call as soon as the disturbances of the round that began at `round_start` have ended.
    pub fn check(&self, ledger: &Ledger, round_start: Instant) {
        let start = Instant::now();
        wait_settled(&self.cache);
        ledger.wait_for_writes();
        ledger.wait_for_probe(|| primary(self.namespace));
        let settling = start.elapsed();
        let longest = self.tally().longest_settling.max(settling);
        self.tally().longest_settling = longest;
        let lost = self.check_writes(ledger);
        say(format_args!(
            "{}: settled in {settling:.1?} at epoch {}; longest pause {:.1?}; {lost} writes lost so far",
            self.mode,
            record(self.namespace)["epoch"],
            ledger.longest_pause_since(round_start),
        ));
        self.check_backups(ledger);
    }

    /// Without this, a run in which every backup failed would have checked none.
    pub fn check_calm_backup(&self, ledger: &Ledger) {
        self.back_up("backup-calm");
        assert!(!self.tally().unchecked_backups.is_empty(), "a backup failed with no fault under way");
        self.check_backups(ledger);
    }

    /// Returns how many are lost.
    fn check_writes(&self, ledger: &Ledger) -> usize {
        ledger.assert_one_writer();
        let lost = ledger.lost(&self.cache);
        self.assert_whole(&lost, "the primary");
        lost.len()
    }

    fn check_backups(&self, ledger: &Ledger) {
        let unchecked = std::mem::take(&mut self.tally().unchecked_backups);
        for (name, asked_at) in unchecked {
            let source = json!({"backup": name, "cacheName": "carts", "destination": destination()});
            let storage = json!({"size": "1Gi", "whenDeleted": "Delete"});
            let spec = json!({"bootstrap": source, "memory": {"limit": "512Mi"}, "storage": storage});
            let copy = Cache::create(self.namespace, &format!("from-{name}"), spec);
            let contents = ledger.read(&mut copy.client()).expect("the restored cache can be read");
            assert!(contents.iter().all(|numbers| !numbers.is_empty()), "{name} lacks a whole key");
            let missing = ledger.missing(&contents, asked_at);
            self.assert_whole(&missing, &name);
            self.namespace.delete(&copy.resource());
            self.tally().restored_backups += 1;
            let held: usize = contents.iter().map(Vec::len).sum();
            say(format_args!("{}: {name} restored with {held} writes, lacking {}", self.mode, missing.len()));
        }
    }

    #[track_caller]
    fn assert_whole(&self, lost: &[String], holder: &str) {
        assert!(lost.is_empty() || self.mode == "Async", "{holder} lacks acknowledged writes: {lost:?}");
    }

    /// Checks the data at rest, and returns the figures.
    pub fn conclude(&self, ledger: &Ledger) -> String {
        ledger.assert_instances_agree(&self.cache);
        let lost = self.check_writes(ledger);
        let Tally { restored_backups, failed_backups, longest_settling, .. } = *self.tally();
        format!(
            "{}: {lost} of {} acknowledged writes lost; {} refused for a full disk; one writer in {} stamps over {} \
             epochs; {restored_backups} backups restored, {failed_backups} failed; longest pause {:.1?}; longest time \
             to settle {longest_settling:.1?}",
            self.mode,
            ledger.acknowledged(),
            ledger.disk_refusals(),
            ledger.stamp_count(),
            record(self.namespace)["epoch"],
            ledger.longest_pause(),
        )
    }
}
