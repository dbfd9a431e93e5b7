//! The CacheRestore controller: stage beside the running server, stop it, swap the files, start it, check.
//!
//! The step is recorded before it is acted on and every action can be repeated, so the operator may die anywhere.
//! The pods are stopped by naming the restore in the cache's `status.restoring`, which the main controller obeys.

pub mod plan;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{Pod, Secret};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::runtime::controller::Action;
use pcache_api::conditions::{self, AVAILABLE};
use pcache_api::{CacheRestore, CacheRestoreStatus, PersistentCache, Phase, RestoreStep, names};
use serde_json::json;

use super::POLL;
use super::cluster::{Cluster, has_finalizer, is_owned_by};
use super::job::ObservedJob;
use crate::Error;
use crate::cache::access;
use crate::server::{Access, Server, ServerError, pod_ip};
use plan::{Act, Observed, Plan};

pub async fn reconcile(restore: CacheRestore, cluster: Cluster) -> Result<Action, Error> {
    if plan::must_finish(&restore) != has_finalizer(&restore) {
        cluster.set_finalizer(&restore, plan::must_finish(&restore)).await?;
        return Ok(Action::requeue(Duration::ZERO));
    }
    if !restore.phase().has_ended() {
        let observed = observe(&cluster, &restore).await?;
        let now = Timestamp::now();
        let plan = plan::plan(&restore, &observed, &cluster.context.image, now);
        let (has_ended, moved_on) = (plan.state.phase.has_ended(), plan.step != plan::step(&restore));
        apply(&cluster, &restore, observed.cache.as_ref(), plan, now).await?;
        if !has_ended {
            return Ok(Action::requeue(if moved_on { POLL / 10 } else { POLL }));
        }
    }
    for job in jobs(&cluster, &restore).await?.into_values().filter(|job| !job.is_worth_keeping()) {
        cluster.delete(&job.job).await?;
    }
    Ok(Action::await_change())
}

async fn jobs(cluster: &Cluster, restore: &CacheRestore) -> Result<BTreeMap<String, ObservedJob>, Error> {
    let mut jobs = BTreeMap::new();
    for job in cluster.labelled::<Job>(&restore.spec.cache_name, plan::COMPONENT).await? {
        if is_owned_by(&job, restore) {
            jobs.insert(job.name_any(), cluster.with_pods(job).await?);
        }
    }
    Ok(jobs)
}

async fn observe(cluster: &Cluster, restore: &CacheRestore) -> Result<Observed, Error> {
    let name = &restore.spec.cache_name;
    // A cache that is being deleted may be waiting for this restore to go.
    let cache = cluster.get::<PersistentCache>(name).await?;
    let Some(cache) = cache.filter(|cache| cache.metadata.deletion_timestamp.is_none()) else {
        return Ok(Observed::default());
    };
    let mut observed = Observed {
        servers: cluster.labelled(name, names::SERVER_COMPONENT).await?,
        stateful_set: cluster.get::<StatefulSet>(name).await?,
        ..Observed::default()
    };
    match plan::step(restore) {
        None => {
            let all = cluster.of_cache::<CacheRestore>(name).await?;
            observed.running =
                all.iter().find(|other| other.phase() == Phase::Running).map(ResourceExt::name_any);
            if let Some(volume) = plan::destination(restore, &cache).and_then(|store| store.volume.as_ref()) {
                observed.source_claim = cluster.get(&volume.claim_name).await?;
                observed.claims = cluster.labelled(name, names::SERVER_COMPONENT).await?;
            }
        }
        Some(RestoreStep::Staging | RestoreStep::Swapping) => {
            observed.jobs = jobs(cluster, restore).await?;
            observed.claims = cluster.labelled(name, names::SERVER_COMPONENT).await?;
        }
        Some(RestoreStep::Stopping) => {}
        Some(RestoreStep::Starting) => {
            // The primary is asked, so that a restore that lost to another instance's data is noticed.
            let primary = cache.status.as_ref().and_then(|status| status.primary.clone());
            let pod = observed.servers.iter().find(|pod| pod.metadata.name == primary);
            if let Some(pod) = pod.filter(|_| conditions::is_true(cache.conditions(), AVAILABLE)) {
                let secret = cluster.get::<Secret>(&names::server_secret(name)).await?;
                observed.loaded_keys = loaded_keys(pod, &access(&cache, secret.as_ref())).await?;
            }
        }
    }
    Ok(Observed { cache: Some(cache), ..observed })
}

/// How many keys the server found in its files at its start, which clients' writes since do not change.
async fn loaded_keys(pod: &Pod, access: &Access) -> Result<Option<i64>, ServerError> {
    let Some(ip) = pod_ip(pod) else { return Ok(None) };
    let server = Server::connect(SocketAddr::new(ip, names::PORT), access).await?;
    let info = server.info().await?;
    if info.flag("loading")? {
        return Ok(None);
    }
    info.get("rdb_last_load_keys_loaded").map(Some)
}

async fn apply(
    cluster: &Cluster,
    restore: &CacheRestore,
    cache: Option<&PersistentCache>,
    plan: Plan,
    now: Timestamp,
) -> Result<(), Error> {
    match (plan.act, cache) {
        (Some(Act::Create(job)), _) => cluster.create(&*job).await?,
        (Some(Act::Delete(job)), _) => cluster.delete(&*job).await?,
        (Some(Act::Hold), Some(cache)) => {
            cluster.merge_status(cache, json!({"restoring": restore.name_any()})).await?
        }
        (Some(Act::Release), Some(cache)) => cluster.merge_status(cache, json!({"restoring": null})).await?,
        _ => {}
    }
    let previous = restore.status.clone().unwrap_or_default();
    let status = CacheRestoreStatus {
        phase: Some(plan.state.phase),
        step: plan.step,
        instance: plan.instance.or(previous.instance),
        conditions: plan.state.conditions(&previous.conditions, &restore.metadata, now),
        staged: plan.staged.or(previous.staged.clone()),
    };
    if status != previous {
        cluster.apply_status(restore, status).await?;
    }
    if let Some(note) = plan.state.ending("RestoreCompleted", "RestoreFailed") {
        cluster.context.event(restore, note.clone()).await;
        if let Some(cache) = cache {
            cluster.context.event(cache, note).await;
        }
    }
    Ok(())
}
