//! The CacheBackup controller: waits for the cache and for its node, runs one Job, and records its report.

pub mod plan;

use k8s_openapi::jiff::Timestamp;
use kube::runtime::controller::Action;
use pcache_api::{CacheBackup, CacheBackupStatus, names};
use serde_json::json;

use super::cluster::Cluster;
use super::upkeep::is_scheduled;
use super::{POLL, RETRY};
use crate::Error;
use plan::{Observed, Plan, job_name};

pub async fn reconcile(backup: CacheBackup, cluster: Cluster) -> Result<Action, Error> {
    let mut observed = Observed { job: cluster.job(&job_name(&backup)).await?, ..Observed::default() };
    if !backup.phase().has_ended() {
        if observed.job.is_none() {
            observe_cache(&cluster, &backup, &mut observed).await?;
        }
        let now = Timestamp::now();
        let plan = plan::plan(&backup, &observed, &cluster.context.image, now);
        apply(&cluster, &backup, &plan, now).await?;
        if !plan.state.phase.has_ended() {
            return Ok(Action::requeue(if observed.job.is_some() { RETRY } else { POLL }));
        }
    }
    if let Some(job) = observed.job.filter(|job| !job.is_worth_keeping()) {
        cluster.delete(&job.job).await?;
    }
    Ok(Action::await_change())
}

async fn observe_cache(
    cluster: &Cluster,
    backup: &CacheBackup,
    observed: &mut Observed,
) -> Result<(), Error> {
    observed.cache = cluster.get(&backup.spec.cache_name).await?;
    observed.servers = cluster.labelled(&backup.spec.cache_name, names::SERVER_COMPONENT).await?;
    observed.restores = cluster.of_cache(&backup.spec.cache_name).await?;
    if let Some(selector) = observed.node_selector() {
        observed.jobs_of_node = cluster.jobs_everywhere(&selector).await?;
    }
    Ok(())
}

async fn apply(cluster: &Cluster, backup: &CacheBackup, plan: &Plan, now: Timestamp) -> Result<(), Error> {
    if let Some(job) = &plan.create {
        cluster.create(job).await?;
    }
    // Before the status, after which the report is gone.
    if let Some(report) = plan.report.as_ref().filter(|report| !report.pruned.is_empty()) {
        forget(cluster, &backup.spec.cache_name, &report.pruned).await?;
    }
    let previous = backup.status.clone().unwrap_or_default();
    let status = CacheBackupStatus {
        phase: Some(plan.state.phase),
        conditions: plan.state.conditions(&previous.conditions, &backup.metadata, now),
        stored: plan.report.as_ref().map(|report| report.stored.clone()),
        pruned: None,
    };
    if status != previous {
        cluster.apply_status(backup, status).await?;
    }
    if let Some(note) = plan.state.ending("BackupCompleted", "BackupFailed") {
        cluster.context.event(backup, note).await;
    }
    Ok(())
}

/// A backup made by hand keeps its resource, since GitOps would create a deleted one again and so repeat it.
async fn forget(cluster: &Cluster, cache: &str, pruned_ids: &[String]) -> Result<(), Error> {
    for backup in cluster.of_cache::<CacheBackup>(cache).await? {
        let stored = backup.status.as_ref().and_then(|status| status.stored.as_ref());
        match stored.is_some_and(|stored| pruned_ids.contains(&stored.id)) {
            true if is_scheduled(&backup) => cluster.delete(&backup).await?,
            true => cluster.merge_status(&backup, json!({"pruned": true})).await?,
            false => {}
        }
    }
    Ok(())
}
