//! Reads a cache's children and asks its servers. It changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use futures::future::join_all;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::Timestamp;
use kube::runtime::reflector::{ObjectRef, Store};
use kube::{Resource, ResourceExt};
use pcache_api::{PersistentCache, names};

use super::children;
use super::observed::{Contact, Instance, Link, Observed, ServerState};
use super::settings;
use super::slots::Slot;
use super::watch::{Object, Stores};
use crate::context::Context;
use crate::error::{Error, timely};
use crate::failover::Report;
use crate::server::{Access, Info, Password, Server, ServerError, pod_ip};

/// The connections that the observations came through, by pod name. Steps use the same ones, so a step cannot
/// reach a server that has restarted since it was observed.
pub type Servers = BTreeMap<String, Server>;

pub async fn observe(
    cache: &PersistentCache,
    stores: &Stores,
    context: &Context,
    slot: &mut Slot<'_>,
) -> Result<(Observed, Servers), Error> {
    let name = cache.name_any();
    let reader = Reader { context, namespace: &cache.namespace().unwrap_or_default() };
    let mut observed = Observed {
        now: Timestamp::now(),
        spare_password: random_password()?,
        own_secret: None,
        import_secret: None,
        named_secrets: BTreeMap::new(),
        auth_secret: reader.secret(&names::auth_secret(&name)).await?,
        server_secret: reader.secret(&names::server_secret(&name)).await?,
        config_map: reader.child(&stores.config_maps, &names::config_map(&name)).await?,
        services: Vec::new(),
        stateful_set: reader.child(&stores.stateful_sets, &name).await?,
        budget: reader.child(&stores.budgets, &name).await?,
        network_policy: match cache.spec.network_policy.enabled {
            true => reader.child(&stores.network_policies, &name).await?,
            // Only one of our own matters then, to be removed.
            false => stores.network_policies.get(&ObjectRef::new(&name).within(reader.namespace)),
        },
        operator_namespace: context.client.default_namespace().to_owned(),
        instances: Vec::new(),
    };
    let of_users = cache.spec.auth.users.iter().map(|user| &user.secret_name);
    let named: BTreeSet<_> = of_users.chain(cache.spec.tls.as_ref().map(|tls| &tls.secret_name)).collect();
    for secret in named {
        observed.named_secrets.extend(reader.secret(secret).await?.map(|found| (secret.clone(), found)));
    }
    if let Some(secret) = &cache.spec.auth.secret_name {
        observed.own_secret = reader.secret(secret).await?;
    }
    if let Some(secret) = cache.bootstrap_follow().and_then(|follow| follow.secret_name.as_ref()) {
        observed.import_secret = reader.secret(secret).await?;
    }
    for service in children::service_names(&name) {
        observed.services.extend(reader.child(&stores.services, &service).await?);
    }
    for ordinal in 0..cache.instance_span() {
        let pod_name = names::pod(&name, ordinal);
        observed.instances.push(Instance {
            ordinal,
            claim: reader.child(&stores.claims, &names::volume_claim(&name, ordinal)).await?,
            pod: reader.child(&stores.pods, &pod_name).await?,
            name: pod_name,
            contact: Contact::NotRunning,
        });
    }
    let access = observed.access(cache);
    // Someone else's pod must not be given the password.
    let ours = observed
        .instances
        .iter_mut()
        .filter(|instance| instance.staying_pod().is_some_and(|pod| children::is_ours(pod.meta(), &name)));
    let servers = slot.give_up_if_slow(join_all(ours.map(|instance| contact(instance, &access)))).await;
    Ok((observed, servers.into_iter().flatten().collect()))
}

struct Reader<'a> {
    context: &'a Context,
    namespace: &'a str,
}

impl Reader<'_> {
    async fn secret(&self, name: &str) -> Result<Option<Secret>, Error> {
        timely(self.context.api(self.namespace).get_opt(name)).await
    }

    /// An object missing from the store may be too new for it, or be someone else's, so the API server is asked.
    async fn child<K: Object>(&self, store: &Store<K>, name: &str) -> Result<Option<Arc<K>>, Error> {
        if let Some(object) = store.get(&ObjectRef::new(name).within(self.namespace)) {
            return Ok(Some(object));
        }
        Ok(timely(self.context.api(self.namespace).get_opt(name)).await?.map(Arc::new))
    }
}

async fn contact(instance: &mut Instance, access: &Access) -> Option<(String, Server)> {
    instance.container()?.state.as_ref()?.running.as_ref()?;
    let ip = pod_ip(instance.staying_pod()?)?;
    match ask(SocketAddr::new(ip, names::PORT), access).await {
        Ok((server, contact)) => {
            instance.contact = contact;
            Some((instance.name.clone(), server))
        }
        Err(error) => {
            instance.contact = Contact::Failed(error.to_string());
            None
        }
    }
}

async fn ask(address: SocketAddr, access: &Access) -> Result<(Server, Contact), ServerError> {
    let server = Server::connect(address, access).await?;
    let info = server.info().await?;
    if info.flag("loading")? {
        return Ok((server, Contact::Loading));
    }
    let sign_in = server.settings(&["masteruser", "masterauth"]).await?;
    let state = ServerState {
        settings: server.settings(&settings::live_names()).await?,
        overrides_sign_in: sign_in.values().any(|value| !value.is_empty()),
        users: server.users().await?,
        certificate: server.certificate.clone(),
        maxclients_ceiling: info.get("maxclients_ceiling").ok(),
        disk_used_percent: disk_used_percent(&info).unwrap_or(0),
        disk_bytes: info.get("disk_total_bytes").unwrap_or(0),
        used_bytes: info.get("used_memory")?,
        resident_bytes: info.get("used_memory_rss")?,
        saving: info.flag("rdb_bgsave_in_progress")?,
        saves_since_start: info.get("rdb_saves")?,
        save_failed: info.failed("rdb_last_bgsave_status")?,
        aof_enabled: info.flag("aof_enabled")?,
        rewriting: info.flag("aof_rewrite_in_progress")?,
        rewrite_scheduled: info.flag("aof_rewrite_scheduled")?,
        rewrite_failed: info.failed("aof_last_bgrewrite_status")?,
        aof_write_failed: info.failed("aof_last_write_status")?,
        fence: Report::read(&info)?,
        link: link(&info).ok(),
    };
    Ok((server, Contact::Serving(Box::new(state))))
}

fn disk_used_percent(info: &Info) -> Option<u64> {
    let (total, available): (u64, u64) =
        (info.get("disk_total_bytes").ok()?, info.get("disk_available_bytes").ok()?);
    (total.saturating_sub(available) * 100).checked_div(total)
}

fn link(info: &Info) -> Result<Link, ServerError> {
    Ok(Link {
        source: Link::address(&info.get::<String>("master_host")?, info.get("master_port")?),
        offset: info.get("master_repl_offset")?,
        silent_seconds: info.get("master_last_io_seconds_ago")?,
    })
}

/// 192 random bits in hexadecimal, which needs no quoting anywhere.
fn random_password() -> Result<Password, Error> {
    let mut bytes = [0u8; 24];
    // The kernel fills a request this small completely or not at all.
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())
        .map_err(|error| Error::Setup("generate a password".into(), error.into()))?;
    Ok(Password(bytes.iter().map(|byte| format!("{byte:02x}")).collect()))
}
