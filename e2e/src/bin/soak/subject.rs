//! One cache under the soak, and the checks of what it promises.

use std::sync::Mutex;
use std::time::Instant;

use pcache_e2e::replicas::{self, record, wait_settled};
use pcache_e2e::{Cache, Ledger, Namespace, condition};
use serde_json::{Value, json};

pub struct Subject<'a> {
    pub namespace: &'a Namespace,
    pub cache: Cache<'a>,
    pub mode: &'static str,
    backups: Mutex<Backups>,
}

#[derive(Default)]
struct Backups {
    /// Completed and not yet restored: each one's name, and when it was asked for.
    unchecked: Vec<(String, Instant)>,
    restored: u32,
    failed: u32,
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
        Self { namespace, cache: Cache::create(namespace, "carts", spec), mode, backups: Mutex::default() }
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
        let mut backups = self.backups.lock().expect("nothing panics while holding the lock");
        if backup["status"]["phase"] == "Completed" {
            backups.unchecked.push((name.to_owned(), asked_at));
        } else {
            backups.failed += 1;
            println!("         {name} failed: {}", condition(&backup, "Stalled")["message"]);
        }
    }

    pub fn check(&self, ledger: &Ledger) {
        wait_settled(&self.cache);
        ledger.wait_for_writes();
        ledger.assert_one_writer();
        self.assert_whole(&ledger.lost(&self.cache), "the primary");
        let mut backups = self.backups.lock().expect("nothing panics while holding the lock");
        for (name, asked_at) in std::mem::take(&mut backups.unchecked) {
            let source = json!({"backup": name, "cacheName": "carts", "destination": destination()});
            let storage = json!({"size": "1Gi", "whenDeleted": "Delete"});
            let spec = json!({"bootstrap": source, "memory": {"limit": "512Mi"}, "storage": storage});
            let copy = Cache::create(self.namespace, &format!("from-{name}"), spec);
            let contents = ledger.read(&mut copy.client()).expect("the restored cache can be read");
            assert!(contents.iter().all(|numbers| !numbers.is_empty()), "{name} lacks a whole key");
            self.assert_whole(&ledger.missing(&contents, asked_at), &name);
            self.namespace.delete(&copy.resource());
            backups.restored += 1;
        }
    }

    #[track_caller]
    fn assert_whole(&self, lost: &[String], holder: &str) {
        assert!(lost.is_empty() || self.mode == "Async", "{holder} lacks acknowledged writes: {lost:?}");
    }

    /// Checks the data at rest, and prints the figures.
    pub fn conclude(&self, ledger: &Ledger) {
        ledger.assert_one_writer();
        ledger.assert_instances_agree(&self.cache);
        let lost = ledger.lost(&self.cache);
        self.assert_whole(&lost, "the primary");
        let Backups { restored, failed, .. } =
            *self.backups.lock().expect("nothing panics while holding the lock");
        println!(
            "{}: {} of {} acknowledged writes lost; {} epochs; longest pause {:.1?}; \
             {restored} backups completed and restored, {failed} failed",
            self.mode,
            lost.len(),
            ledger.acknowledged(),
            record(self.namespace)["epoch"],
            ledger.longest_pause(),
        );
    }
}
