//! The calls to the API server that these controllers make, within one namespace.

use std::sync::Arc;

use k8s_openapi::api::batch::v1::Job;
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, PostParams, Preconditions};
use kube::core::DeserializeGuard;
use kube::{Api, ResourceExt};
use pcache_api::names;
use serde::Serialize;
use serde_json::{Value, json};

use super::job::ObservedJob;
use crate::cache::Object;
use crate::context::{Context, Scope};
use crate::error::{Error, timely};

/// Not the main controller's, so that each keeps its own fields of a cache's status.
const FIELD_MANAGER: &str = "pcache-backup";
/// On a resource whose work must not be left half done.
pub const FINALIZER: &str = "pcache.dev/finish";

pub fn has_finalizer(object: &impl ResourceExt) -> bool {
    object.finalizers().iter().any(|finalizer| finalizer == FINALIZER)
}

pub fn is_owned_by(object: &impl ResourceExt, owner: &impl ResourceExt) -> bool {
    object.owner_references().iter().any(|reference| Some(&reference.uid) == owner.meta().uid.as_ref())
}

pub struct Cluster {
    pub context: Arc<Context>,
    scope: Scope,
    namespace: String,
}

impl Cluster {
    pub fn new(context: Arc<Context>, scope: Scope, namespace: String) -> Self {
        Self { context, scope, namespace }
    }

    /// An object that cannot be decoded counts as absent.
    pub async fn get<K: Object>(&self, name: &str) -> Result<Option<K>, Error> {
        Ok(timely(self.api::<DeserializeGuard<K>>().get_opt(name)).await?.and_then(|guard| guard.0.ok()))
    }

    /// The CacheBackups or CacheRestores of one cache.
    pub async fn of_cache<K: Object>(&self, cache: &str) -> Result<Vec<K>, Error> {
        let params = ListParams::default().fields(&format!("spec.cacheName={cache}"));
        let list = timely(self.api::<DeserializeGuard<K>>().list(&params)).await?;
        Ok(list.into_iter().filter_map(|guard| guard.0.ok()).collect())
    }

    /// One component's objects.
    pub async fn labelled<K: Object>(&self, cache: &str, component: &str) -> Result<Vec<K>, Error> {
        let labels: Vec<_> =
            names::labels(cache, component).iter().map(|(key, value)| format!("{key}={value}")).collect();
        self.selected(&labels.join(",")).await
    }

    async fn selected<K: Object>(&self, selector: &str) -> Result<Vec<K>, Error> {
        Ok(timely(self.api().list(&ListParams::default().labels(selector))).await?.items)
    }

    pub async fn job(&self, name: &str) -> Result<Option<ObservedJob>, Error> {
        let Some(job) = self.get::<Job>(name).await? else { return Ok(None) };
        self.with_pods(job).await.map(Some)
    }

    pub async fn with_pods(&self, job: Job) -> Result<ObservedJob, Error> {
        let selector = format!("batch.kubernetes.io/controller-uid={}", job.uid().unwrap_or_default());
        Ok(ObservedJob { pods: self.selected(&selector).await?, job })
    }

    /// From every namespace that this set of controllers watches.
    pub async fn jobs_everywhere(&self, selector: &str) -> Result<Vec<Job>, Error> {
        let selector = format!("{}={},{selector}", names::MANAGED_BY_LABEL, names::OPERATOR);
        let api = self.scope.api::<Job>(&self.context.client);
        Ok(timely(api.list(&ListParams::default().labels(&selector))).await?.items)
    }

    /// Succeeds if one of that name exists already.
    pub async fn create<K: Object + Serialize>(&self, object: &K) -> Result<(), Error> {
        let params = PostParams { field_manager: Some(FIELD_MANAGER.to_owned()), ..PostParams::default() };
        ignoring(409, timely(self.api().create(&params, object)).await)
    }

    pub async fn apply<K: Object + Serialize>(&self, object: &K) -> Result<(), Error> {
        let params = PatchParams::apply(FIELD_MANAGER).force();
        timely(self.api::<K>().patch(&object.name_any(), &params, &Patch::Apply(object))).await.map(drop)
    }

    /// Takes the object's pods with it.
    pub async fn delete<K: Object>(&self, object: &K) -> Result<(), Error> {
        let same = Preconditions { uid: object.uid(), resource_version: None };
        let params = DeleteParams::background().preconditions(same);
        ignoring(404, timely(self.api::<K>().delete(&object.name_any(), &params)).await)
    }

    /// Replaces this manager's fields of the status, unless the object has changed since it was read.
    pub async fn apply_status<K: Object>(&self, object: &K, status: impl Serialize) -> Result<(), Error> {
        let patch = Patch::Apply(json!({
            "apiVersion": K::api_version(&()),
            "kind": K::kind(&()),
            "metadata": {"resourceVersion": object.resource_version()},
            "status": status,
        }));
        let params = PatchParams::apply(FIELD_MANAGER).force();
        timely(self.api::<K>().patch_status(&object.name_any(), &params, &patch)).await.map(drop)
    }

    /// Sets single fields of the status, or with `null` removes them, on the same condition.
    pub async fn merge_status<K: Object>(&self, object: &K, status: Value) -> Result<(), Error> {
        let patch = json!({"metadata": {"resourceVersion": object.resource_version()}, "status": status});
        let params = PatchParams::apply(FIELD_MANAGER);
        timely(self.api::<K>().patch_status(&object.name_any(), &params, &Patch::Merge(patch)))
            .await
            .map(drop)
    }

    /// Adds or removes [`FINALIZER`], on the same condition.
    pub async fn set_finalizer<K: Object>(&self, object: &K, is_wanted: bool) -> Result<(), Error> {
        let others = object.finalizers().iter().map(String::as_str).filter(|&name| name != FINALIZER);
        let finalizers: Vec<_> = others.chain(is_wanted.then_some(FINALIZER)).collect();
        let patch =
            json!({"metadata": {"resourceVersion": object.resource_version(), "finalizers": finalizers}});
        let params = PatchParams::apply(FIELD_MANAGER);
        timely(self.api::<K>().patch(&object.name_any(), &params, &Patch::Merge(patch))).await.map(drop)
    }

    fn api<K: Object>(&self) -> Api<K> {
        self.context.api(&self.namespace)
    }
}

fn ignoring<T>(code: u16, outcome: Result<T, Error>) -> Result<(), Error> {
    outcome.map(drop).or_else(|error| if error.has_code(&[code]) { Ok(()) } else { Err(error) })
}
