//! The operator's Prometheus metrics and its health check. Only [`caches`] has series for each cache; the other
//! labels come from fixed sets.

mod caches;
mod process;

use std::convert::Infallible;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use kube::core::DeserializeGuard;
use kube::runtime::reflector::Store;
use pcache_api::PersistentCache;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Registry, Unit};
use tokio::net::TcpListener;

use crate::Error;
use caches::Caches;

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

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

    fn respond(&self, path: &str) -> Response<String> {
        let mut response = Response::new(String::new());
        match path {
            "/healthz" => response.body_mut().push_str("ok\n"),
            "/metrics" => {
                encode(response.body_mut(), &self.registry).expect("writing to a String cannot fail");
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(OPEN_METRICS));
            }
            _ => *response.status_mut() = StatusCode::NOT_FOUND,
        }
        response
    }
}

/// Listens on both address families, or on IPv4 alone where there is no IPv6.
pub async fn listen(port: u16) -> Result<TcpListener, Error> {
    let addresses: [SocketAddr; 2] =
        [(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()];
    TcpListener::bind(&addresses[..])
        .await
        .map_err(|error| Error::Setup(format!("listen on port {port}"), error))
}

pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>) {
    let metrics = &*metrics;
    let connections = futures::stream::poll_fn(|task| listener.poll_accept(task).map(Some));
    let answer = |accepted: std::io::Result<_>| async move {
        let Ok((stream, _)) = accepted else {
            // Out of file descriptors, most likely: accepting again at once would spin.
            return tokio::time::sleep(CONNECTION_TIMEOUT).await;
        };
        let service = service_fn(|request| {
            std::future::ready(Ok::<_, Infallible>(metrics.respond(request.uri().path())))
        });
        let exchange =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        // A slow or broken client only loses its own answer.
        let _ = tokio::time::timeout(CONNECTION_TIMEOUT, exchange).await;
    };
    connections.for_each_concurrent(MAX_CONNECTIONS, answer).await;
}
