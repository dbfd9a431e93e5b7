//! The operator's Prometheus metrics and its health check. Only [`caches`] has series for each cache; the other
//! labels come from fixed sets.

mod caches;
mod http;
mod process;

use std::sync::Arc;
use std::time::Instant;

use kube::core::DeserializeGuard;
use kube::runtime::reflector::Store;
use pcache_api::PersistentCache;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Registry, Unit};

use crate::Error;
use caches::Caches;
pub use http::{listen, serve};

type Labels<const N: usize> = [(&'static str, &'static str); N];

pub struct Metrics {
    registry: Registry,
    leader: Gauge,
    caches: Arc<Caches>,
    reconciles: Family<Labels<2>, Counter>,
    durations: Family<Labels<1>, Histogram>,
}

impl Metrics {
    pub fn new() -> Self {
        let leader = Gauge::default();
        let reconciles = Family::default();
        let durations: Family<_, _> =
            Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.004, 4.0, 7)));
        let caches = Arc::new(Caches::default());
        let mut all = Registry::with_prefix("pcache");
        all.sub_registry_with_prefix("cache").register_collector(Box::new(caches.clone()));
        let registry = all.sub_registry_with_prefix("operator");
        registry.register_collector(Box::new(process::Process));
        registry.register("leader", "1 if this replica leads", leader.clone());
        registry.register("reconciles", "Reconciles, by kind of resource and result", reconciles.clone());
        registry.register_with_unit(
            "reconcile_duration",
            "Time of a reconcile",
            Unit::Seconds,
            durations.clone(),
        );
        Self { registry: all, leader, caches, reconciles, durations }
    }

    /// Reports the caches in `store` from now on.
    pub fn follow(&self, store: Store<DeserializeGuard<PersistentCache>>) {
        self.caches.add(store);
    }

    pub fn became_leader(&self) {
        self.leader.set(1);
    }

    /// Counts and times one reconcile of a resource of `kind`.
    pub async fn measure<T>(
        &self,
        kind: &'static str,
        reconcile: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let started = Instant::now();
        let outcome = reconcile.await;
        let result = match &outcome {
            Ok(_) => "ok",
            Err(error) if error.is_stale() => "conflict",
            Err(_) => "error",
        };
        self.reconciles.get_or_create(&[("kind", kind), ("result", result)]).inc();
        self.durations.get_or_create(&[("kind", kind)]).observe(started.elapsed().as_secs_f64());
        outcome
    }
}
