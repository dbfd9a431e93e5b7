//! A cache with replicas, and a plain client that writes through its Service and records what was acknowledged.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use pcache_e2e::{Cache, Client, Namespace, eventually};
use serde_json::{Value, json};

use crate::support::small;

const REPLY_PATIENCE: Duration = Duration::from_secs(2);

/// Three instances of `carts`, each on a node of its own.
pub fn replicated<'a>(namespace: &'a Namespace, mode: &str) -> Cache<'a> {
    let servers = json!({"pcache.dev/cache": "carts", "app.kubernetes.io/component": "server"});
    let apart = json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": servers}});
    let pod =
        json!({"affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [apart]}}});
    Cache::create(
        namespace,
        "carts",
        small(json!({"instances": 3, "replication": {"mode": mode}, "pod": pod})),
    )
}

pub fn record(namespace: &Namespace) -> Value {
    namespace.get("pcache/carts")["status"]["replication"].take()
}

pub fn primary(namespace: &Namespace) -> u32 {
    eventually("a primary", || {
        let record = record(namespace);
        let ordinal = record["primary"].as_u64().filter(|_| record["election"].is_null());
        ordinal.map(|ordinal| ordinal as u32).ok_or(record.to_string())
    })
}

pub fn pod(ordinal: u32) -> String {
    format!("pod/carts-{ordinal}")
}

/// Waits until an epoch after `epoch` has a primary, and returns its ordinal.
pub fn wait_for_epoch_after(namespace: &Namespace, epoch: &Value) -> u32 {
    namespace.wait_for("pcache/carts", "to have a new epoch", |cache| {
        cache["status"]["replication"]["epoch"].as_i64() > epoch.as_i64()
    });
    primary(namespace)
}

pub fn switch_over(namespace: &Namespace, ordinal: u32) {
    namespace.kubectl(&["annotate", &pod(ordinal), "pcache.dev/promote=true"]);
    namespace.wait_for(&pod(ordinal), "to be the primary", |pod| {
        pod["metadata"]["labels"]["pcache.dev/role"] == "primary"
            && pod["metadata"]["annotations"]["pcache.dev/promote"].is_null()
    });
}

#[derive(Default)]
pub struct Ledger {
    /// Each acknowledged write's number, and when its reply came.
    entries: Mutex<Vec<(u64, SystemTime)>>,
    is_closed: AtomicBool,
}

impl Ledger {
    /// Writes from before `events` begins until after it has ended.
    pub fn during(namespace: &Namespace, cache: &Cache, events: impl FnOnce(&Self)) -> Self {
        struct Closing<'a>(&'a AtomicBool);
        impl Drop for Closing<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        let (ledger, password) = (Self::default(), cache.password());
        thread::scope(|scope| {
            let _closing = Closing(&ledger.is_closed);
            scope.spawn(|| ledger.write(namespace, &password));
            ledger.wait_for_writes();
            events(&ledger);
            ledger.wait_for_writes();
        });
        ledger
    }

    fn write(&self, namespace: &Namespace, password: &str) {
        let mut client = None;
        for number in (0u64..).take_while(|_| !self.is_closed.load(Ordering::Relaxed)) {
            client = client.or_else(|| {
                Client::connect_impatiently(namespace, "service/carts", password, REPLY_PATIENCE).ok()
            });
            match client
                .as_mut()
                .map(|client| client.try_call::<()>(&["SADD", "ledger", &number.to_string()]))
            {
                Some(Ok(())) => self.entries.lock().unwrap().push((number, SystemTime::now())),
                _ => client = None,
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    pub fn wait_for_writes(&self) {
        let count = || self.entries.lock().unwrap().len();
        let goal = count() + 10;
        eventually("writes to be acknowledged", || {
            if count() >= goal { Ok(()) } else { Err("none are".into()) }
        });
    }

    /// The longest time without an acknowledgement, and when it ended.
    pub fn longest_pause(&self) -> (Duration, SystemTime) {
        let entries = self.entries.lock().unwrap();
        let pauses = entries
            .windows(2)
            .map(|pair| (pair[1].1.duration_since(pair[0].1).unwrap_or_default(), pair[1].1));
        pauses.max().unwrap()
    }

    /// Waits until the cache is Ready, and checks that every instance has every acknowledged write.
    #[track_caller]
    pub fn assert_nothing_lost(&self, cache: &Cache, what: &str) {
        let instances = cache.wait_ready()["spec"]["instances"].as_u64().unwrap() as u32;
        let check = |mut client: Client| {
            let stored: HashSet<u64> = client.try_call(&["SMEMBERS", "ledger"])?;
            let entries = self.entries.lock().unwrap();
            let lost: Vec<_> =
                entries.iter().map(|(number, _)| number).filter(|number| !stored.contains(number)).collect();
            if lost.is_empty() {
                Ok(())
            } else {
                Err(format!("{} of {} writes are lost: {lost:?}", lost.len(), entries.len()))
            }
        };
        check(cache.client()).unwrap();
        (0..instances).for_each(|ordinal| {
            eventually("a replica to have the writes", || check(cache.pod_client(ordinal)))
        });
        println!("{what}: the longest pause in writes was {:.1?}", self.longest_pause().0);
    }
}
