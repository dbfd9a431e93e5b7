//! The controller for what a cache's own spec asks of backups: the schedule, the archiver and the bootstrap. It
//! writes `status.backup` and `status.bootstrap`.

pub mod plan;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::runtime::controller::Action;
use pcache_api::{PersistentCache, PersistentCacheStatus};
use serde_json::json;

pub use plan::is_scheduled;

use super::archiver;
use super::cluster::Cluster;
use crate::Error;
use plan::{Observed, Step};

pub async fn reconcile(cache: PersistentCache, cluster: Cluster) -> Result<Action, Error> {
    let observed = observe(&cluster, &cache).await?;
    let plan = plan::plan(&cache, &observed, &cluster.context.image, Timestamp::now());
    for step in plan.steps {
        match step {
            Step::Release => {
                cluster.merge_status(&cache, json!({"restoring": null})).await?;
                // Any further write would name the version that this one has replaced.
                return Ok(Action::requeue(super::POLL));
            }
            Step::CreateBackup(backup) => cluster.create(&*backup).await?,
            Step::DeleteBackup(backup) => cluster.delete(&*backup).await?,
            Step::CreateRestore(restore) => cluster.create(&*restore).await?,
            Step::DeleteRestore(restore) => cluster.delete(&*restore).await?,
            Step::ApplyArchiver(deployment) => cluster.apply(&*deployment).await?,
            Step::DeleteArchiver(deployment) => cluster.delete(&*deployment).await?,
        }
    }
    let previous = cache.status.clone().unwrap_or_default();
    if (&plan.backup, &plan.bootstrap) != (&previous.backup, &previous.bootstrap) {
        let status =
            PersistentCacheStatus { backup: plan.backup, bootstrap: plan.bootstrap, ..Default::default() };
        cluster.apply_status(&cache, status).await?;
        for note in plan.notes {
            cluster.context.event(&cache, note).await;
        }
    }
    Ok(plan.again_in.map_or_else(Action::await_change, Action::requeue))
}

/// A cache that uses none of this costs one further call.
async fn observe(cluster: &Cluster, cache: &PersistentCache) -> Result<Observed, Error> {
    let name = cache.name_any();
    let mut observed =
        Observed { archiver: cluster.get(&archiver::name(&name)).await?, ..Observed::default() };
    if let Some(spec) = &cache.spec.backup {
        observed.backups = cluster.of_cache(&name).await?;
        if spec.continuous {
            observed.archive =
                Some(archiver::ask(&cluster.labelled(&name, archiver::COMPONENT).await?).await);
        }
    }
    if cache.restoring().is_some() || cache.awaits_bootstrap() {
        observed.restores = cluster.of_cache(&name).await?;
        observed.replicas = cluster.get::<StatefulSet>(&name).await?.and_then(|set| set.spec?.replicas);
    }
    Ok(observed)
}
