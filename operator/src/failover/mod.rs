//! Keeps one primary in each cache that has replicas.
//!
//! Kubernetes takes most of a minute to notice a lost node, so each such cache has a task of its own that asks its
//! servers several times a second. [`decide`] and [`election`] are pure, and [`coordinator`] does their I/O. The only
//! state is `status.replication`, which nothing else writes.

mod coordinator;
mod decide;
mod election;
#[cfg(test)]
mod tests;
mod view;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use kube::ResourceExt;
use pcache_api::PersistentCache;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Instrument;

pub use decide::needed;
pub use view::{Report, Request, Wanted};

use crate::cache::Stores;
use crate::context::Context;
use crate::server::Access;

/// What a coordinator takes from the latest reconcile of its cache.
#[derive(Clone)]
pub struct Brief {
    pub access: Access,
    pub wanted: Option<Wanted>,
    pub is_stopping: bool,
}

/// The running coordinators, which end when this is dropped.
#[derive(Default)]
pub struct Coordinators(Mutex<Running>);

#[derive(Default)]
struct Running {
    /// By the cache's uid.
    briefs: HashMap<String, watch::Sender<Brief>>,
    tasks: JoinSet<()>,
}

impl Coordinators {
    /// Passes `brief` to the cache's coordinator, and starts that if it is needed. It ends by itself.
    pub fn brief(&self, context: &Arc<Context>, stores: &Arc<Stores>, cache: &PersistentCache, brief: Brief) {
        let mut running = self.0.lock().expect("nothing panics while holding the lock");
        while running.tasks.try_join_next().is_some() {
            running.briefs.retain(|_, sender| !sender.is_closed());
        }
        let uid = cache.uid().unwrap_or_default();
        if let Some(sender) = running.briefs.get(&uid).filter(|sender| !sender.is_closed()) {
            sender.send_replace(brief);
        } else if cache.spec.instances > 1 || cache.replication().is_some() {
            let (sender, receiver) = watch::channel(brief);
            running.briefs.insert(uid, sender);
            let span = tracing::info_span!(parent: None, "coordinating", namespace = cache.namespace(), cache = cache.name_any());
            running.tasks.spawn(
                coordinator::run(context.clone(), stores.clone(), cache.clone(), receiver).instrument(span),
            );
        }
    }
}
