//! The watches that wake the controller, and the local copies of the children that they keep.
//!
//! Only objects with our labels are watched. Secrets are not, so the operator needs no right to list them.

use std::fmt::Debug;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use futures::{Stream, StreamExt};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{Controller, Predicate, WatchStreamExt, predicates, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use pcache_api::names::{CACHE_LABEL, COMPONENT_LABEL, MANAGED_BY_LABEL, OPERATOR, SERVER_COMPONENT};
use serde::de::DeserializeOwned;

use super::Guarded;
use crate::context::Scope;

/// Keeps the memory of a first listing small. Until it is dropped, an object's record of field owners is many times
/// the size of the rest, and every kind is listed at once.
const PAGE_SIZE: u32 = 20;

pub trait Object:
    Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + Clone
    + Debug
    + DeserializeOwned
    + Send
    + Sync
    + 'static
{
}

impl<K> Object for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
        + Send
        + Sync
        + 'static
{
}

pub struct Stores {
    pub caches: Store<Guarded>,
    pub budgets: Store<PodDisruptionBudget>,
    pub config_maps: Store<ConfigMap>,
    pub network_policies: Store<NetworkPolicy>,
    pub services: Store<Service>,
    pub stateful_sets: Store<StatefulSet>,
    pub claims: Store<PersistentVolumeClaim>,
    pub pods: Store<Pod>,
}

pub fn start(client: &Client, scope: &Scope) -> (Controller<Guarded>, Stores) {
    let (caches, changes) = mirror(scope.api::<Guarded>(client), watcher::Config::default(), |_| {});
    // Our own status updates must not wake us.
    let edited = predicates::generation.combine(predicates::annotations).combine(others_status);
    let edits = changes.predicate_filter(edited, Default::default());
    let controller = Controller::for_stream(edits, caches.clone());
    let (controller, budgets) = children(controller, scope.api(client), |_| {});
    let (controller, config_maps) = children(controller, scope.api(client), |_| {});
    let (controller, network_policies) = children(controller, scope.api(client), |_| {});
    let (controller, services) = children(controller, scope.api(client), |_| {});
    let (controller, stateful_sets) = children(controller, scope.api(client), |_| {});
    let (controller, claims) = children(controller, scope.api(client), |_| {});
    let (controller, pods) = children(controller, scope.api(client), trim_pod);
    (
        controller,
        Stores { caches, budgets, config_maps, network_policies, services, stateful_sets, claims, pods },
    )
}

/// The parts of the status by which restores and the coordinator steer the pods.
fn others_status(cache: &Guarded) -> Option<u64> {
    let cache = cache.0.as_ref().ok()?;
    let bootstrap = cache.bootstrap_status().map(|status| (status.phase as u8, &status.message));
    let replication = serde_json::to_string(&cache.replication()).ok();
    Some(BuildHasherDefault::<DefaultHasher>::default().hash_one((cache.restoring(), bootstrap, replication)))
}

/// Drops the bulky parts, which no plan reads: a pod is judged by its revision.
fn trim_pod(pod: &mut Pod) {
    let Some(spec) = &mut pod.spec else { return };
    (spec.volumes, spec.affinity, spec.tolerations) = (None, None, None);
    spec.containers.iter_mut().for_each(|container| (container.env, container.volume_mounts) = (None, None));
}

fn children<K: Object>(
    controller: Controller<Guarded>,
    api: Api<K>,
    trim: fn(&mut K),
) -> (Controller<Guarded>, Store<K>) {
    let ours = format!("{MANAGED_BY_LABEL}={OPERATOR},{COMPONENT_LABEL}={SERVER_COMPONENT}");
    let (store, changes) = mirror(api, watcher::Config::default().labels(&ours), trim);
    let cache_of =
        |child: K| Some(ObjectRef::new(child.labels().get(CACHE_LABEL)?).within(&child.namespace()?));
    (controller.watches_stream(changes, cache_of), store)
}

pub fn mirror<K: Object>(
    api: Api<K>,
    config: watcher::Config,
    trim: fn(&mut K),
) -> (Store<K>, impl Stream<Item = watcher::Result<K>> + Send + use<K>) {
    let (store, writer) = reflector::store();
    let events = watcher(api, config.page_size(PAGE_SIZE)).default_backoff();
    let slim = events.modify(move |object| {
        object.meta_mut().managed_fields = None;
        trim(object);
    });
    (store, slim.reflect(writer).touched_objects().boxed())
}
