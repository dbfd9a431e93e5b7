//! The PersistentCache operator: one controller for each kind of resource, run by whichever replica leads.
//!
//! Nothing needed to resume lives in memory, so the process may end at any instant. It does so on purpose when
//! told to stop, and starts again when it loses the lease: the controllers are dropped in the middle of
//! whatever they do.

mod backup;
mod cache;
mod context;
mod error;
mod failover;
mod leader;
mod metrics;
mod restricted;
mod server;
mod tls;

use std::sync::Arc;

use futures::FutureExt;
use futures::future::select_all;
use tokio::signal::unix::{SignalKind, signal};

use context::{Context, Scope};
pub use error::Error;
use leader::Election;
use metrics::Metrics;

/// Runs PersistentCache resources on Kubernetes.
#[derive(clap::Parser)]
#[command(name = "pcache-operator", version)]
pub struct Options {
    /// The image for servers whose resource names none, and for Jobs
    #[arg(long)]
    image: String,
    /// Watch only these namespaces, instead of all
    #[arg(long, value_delimiter = ',', value_name = "NAMESPACE,...")]
    namespaces: Vec<String>,
    /// The Lease, in the operator's own namespace, by which replicas elect a leader
    #[arg(long, default_value = "pcache-operator")]
    lease: String,
    /// This replica's name, unique among those that share the Lease
    #[arg(long, env = "POD_NAME")]
    identity: String,
    /// The port that serves /metrics and /healthz
    #[arg(long, default_value_t = 8080)]
    metrics_port: u16,
}

/// Runs until SIGTERM or SIGINT, or until this replica can no longer be sure that it leads.
pub async fn run(options: Options) -> Result<(), Error> {
    let listen_for = |kind| signal(kind).map_err(|error| Error::Setup("handle signals".into(), error));
    let mut terminate = listen_for(SignalKind::terminate())?;
    let mut interrupt = listen_for(SignalKind::interrupt())?;
    let metrics = Arc::new(Metrics::new());
    tokio::spawn(metrics::serve(metrics::listen(options.metrics_port).await?, metrics.clone()));

    let client = kube::Client::try_default().await?;
    let mut election = Election::new(client.clone(), &options.lease, &options.identity);
    let context =
        Arc::new(Context::new(client, options.image, options.identity, metrics, election.leadership()));
    tokio::select! {
        error = lead(&mut election, context, Scope::list(options.namespaces)) => return Err(error),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    election.resign().await;
    Ok(())
}

async fn lead(election: &mut Election, context: Arc<Context>, scopes: Vec<Scope>) -> Error {
    election.win().await;
    context.metrics.became_leader();
    let controllers = scopes.into_iter().flat_map(|scope| {
        [cache::run(context.clone(), scope.clone()).boxed(), backup::run(context.clone(), scope).boxed()]
    });
    // In a task of their own, so that a busy controller does not hold up the renewal.
    let mut tasks = tokio::task::JoinSet::new();
    tasks.spawn(select_all(controllers).map(drop));
    tokio::select! {
        () = election.hold() => Error::LeaseLost,
        _ = tasks.join_next() => Error::ControllerEnded,
    }
}
