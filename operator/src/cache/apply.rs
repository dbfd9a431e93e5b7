//! Carries out a plan, and publishes a report.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::api::{DeleteParams, DynamicObject, Patch, PatchParams, Preconditions};
use kube::{Api, Resource, ResourceExt};
use pcache_api::conditions::reason;
use pcache_api::{PersistentCache, Quantity, names};
use serde_json::json;

use super::accounts::Account;
use super::children::{FILES_ANNOTATION, MAX_GRACE_SECONDS};
use super::observe::Servers;
use super::plan::{Command, Plan, Step};
use super::report::Report;
use super::settings::yes_no;
use super::watch::Object;
use crate::context::{Context, Note};
use crate::error::{Error, timely};
use crate::server::{Server, ServerError};

/// Takes the plan's steps in order. If one fails, the plan is amended to say so.
pub async fn apply(
    context: &Context,
    cache: &PersistentCache,
    servers: &Servers,
    plan: &mut Plan,
) -> Result<(), Error> {
    while !plan.steps.is_empty() {
        let step = plan.steps.remove(0);
        if let Err(error) = take(context, cache, servers, &step).await {
            plan.amend(step, error)?;
        }
    }
    Ok(())
}

async fn take(
    context: &Context,
    cache: &PersistentCache,
    servers: &Servers,
    step: &Step,
) -> Result<(), Error> {
    let namespace = &cache.namespace().unwrap_or_default();
    let pods = context.api::<Pod>(namespace);
    match step {
        Step::Apply(change) => {
            let api =
                Api::<DynamicObject>::namespaced_with(context.client.clone(), namespace, &change.resource);
            timely(api.patch(&change.name, &as_operator().force(), &Patch::Apply(&change.manifest))).await?;
            tracing::info!(kind = change.resource.kind, name = change.name, "applied");
        }
        Step::Server(pod, command) => send(&servers[pod], command).await?,
        Step::MarkPod { pod, role, files } => {
            let mut marks = json!({"annotations": {FILES_ANNOTATION: files}});
            if let Some(role) = role {
                marks["labels"][names::ROLE_LABEL] = json!(role.label());
            }
            timely(pods.patch_metadata(pod, &as_operator(), &Patch::Merge(json!({"metadata": marks}))))
                .await?;
        }
        Step::ResizePod { pod, version, limit, may_stop } => match resize(&pods, pod, version, limit).await {
            Err(error) if *may_stop && error.rules_out_resize_in_place() => {
                delete_pod(&pods, pod, version).await?;
                let message = format!("replacing {pod}, which cannot be resized in place: {error}");
                context.event(cache, Note::normal(reason::REPLACING_POD, message)).await;
            }
            outcome => outcome?,
        },
        Step::DeletePod { pod, version } => delete_pod(&pods, pod, version).await?,
        Step::RequestPromotion { pod } => {
            let patch =
                Patch::Merge(json!({"metadata": {"annotations": {names::PROMOTE_ANNOTATION: "true"}}}));
            timely(pods.patch_metadata(pod, &as_operator(), &patch)).await?;
        }
        Step::DeleteVolume { claim, version } => {
            delete(&context.api::<PersistentVolumeClaim>(namespace), claim, version).await?;
        }
        Step::DeleteNetworkPolicy { name, version } => {
            match delete(&context.api::<NetworkPolicy>(namespace), name, version).await {
                Err(error) if error.has_code(&[404]) => {}
                outcome => outcome?,
            }
        }
        Step::GrowVolume { claim, size } => {
            let patch = Patch::Merge(json!({"spec": {"resources": {"requests": {"storage": size}}}}));
            timely(context.api::<PersistentVolumeClaim>(namespace).patch(claim, &as_operator(), &patch))
                .await?;
        }
        Step::Announce(note) => context.event(cache, note.clone()).await,
    }
    Ok(())
}

async fn send(server: &Server, command: &Command) -> Result<(), ServerError> {
    match command {
        Command::Configure(settings) | Command::ConfigureTransport(settings) => {
            server.configure(settings).await
        }
        Command::AcceptOnly(passwords) => {
            for own in Account::own(passwords) {
                server.define_user(&own.name, &own.rules).await?;
            }
            Ok(())
        }
        Command::DefineUser(account) => server.define_user(&account.name, &account.rules).await,
        Command::RemoveUser(name) => server.call(&["ACL", "DELUSER", name]).await,
        Command::SetAppendOnly(on) => {
            server.configure(&[("appendonly".to_owned(), yes_no(*on))].into()).await
        }
        Command::RewriteAof => server.rewrite_aof().await,
        Command::LeadAlone { run_id, epoch } => {
            server.fence("PROMOTE", run_id, *epoch, &["0", "ASYNC"]).await
        }
        Command::SignInAs { username, password } => {
            let password = password.as_ref().map_or("", |password| &password.0);
            server.call(&["CONFIG", "SET", "masteruser", username, "masterauth", password]).await
        }
        Command::Import { run_id, epoch, host, port } => {
            server.fence("IMPORT", run_id, *epoch, &[host, &port.to_string()]).await
        }
        Command::Snapshot => server.call(&["BGSAVE"]).await,
    }
}

async fn resize(pods: &Api<Pod>, pod: &str, version: &Preconditions, limit: &Quantity) -> Result<(), Error> {
    let resources = json!({"requests": {"memory": limit}, "limits": {"memory": limit}});
    let patch = json!({
        "metadata": {"resourceVersion": version.resource_version},
        "spec": {"containers": [{"name": names::SERVER_CONTAINER, "resources": resources}]},
    });
    timely(pods.patch_resize(pod, &as_operator(), &Patch::Strategic(patch))).await.map(drop)
}

/// Gives it the longest time to stop, whatever it was made with.
async fn delete_pod(pods: &Api<Pod>, name: &str, version: &Preconditions) -> Result<(), Error> {
    let how = DeleteParams::default().preconditions(version.clone()).grace_period(MAX_GRACE_SECONDS);
    timely(pods.delete(name, &how)).await.map(drop)
}

async fn delete<K: Object>(api: &Api<K>, name: &str, version: &Preconditions) -> Result<(), Error> {
    timely(api.delete(name, &DeleteParams::default().preconditions(version.clone()))).await.map(drop)
}

/// Writes the status if it has changed, and then the Event that tells of the change.
pub async fn publish(
    context: &Context,
    cache: &PersistentCache,
    report: Option<Report>,
) -> Result<(), Error> {
    let Some(Report { status, announcement }) = report else { return Ok(()) };
    let patch = Patch::Apply(json!({
        "apiVersion": PersistentCache::api_version(&()),
        "kind": PersistentCache::kind(&()),
        "metadata": {"resourceVersion": cache.resource_version()},
        "status": status,
    }));
    let api = context.api::<super::Guarded>(&cache.namespace().unwrap_or_default());
    timely(api.patch_status(&cache.name_any(), &as_operator().force(), &patch)).await?;
    if let Some(note) = announcement {
        context.event(cache, note).await;
    }
    Ok(())
}

fn as_operator() -> PatchParams {
    PatchParams::apply(names::OPERATOR)
}
