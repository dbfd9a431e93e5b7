//! One cache's loop: ask the servers, decide, send the orders, store the record.
//!
//! Every call has a short deadline, so that a frozen server or API server delays a round but does not end it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::api::core::v1;
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::runtime::reflector::ObjectRef;
use kube::{Api, Resource, ResourceExt};
use pcache_api::names::{self, PROMOTE_ANNOTATION, ROLE_LABEL, Role};
use pcache_api::{PersistentCache, ReplicationMode, ReplicationStatus};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::Brief;
use super::decide::decide;
use super::view::{Decision, Order, Pod, Report, Request, Update, View};
use crate::cache::{Stores, is_alone, is_ours};
use crate::context::Context;
use crate::error::{Error, within};
use crate::server::{Access, Server, ServerError, pod_ip};

const ROUND: Duration = Duration::from_millis(250);
/// Between rounds while writers may be waiting.
const HURRIED_ROUND: Duration = Duration::from_millis(25);
/// How long rounds stay hurried after the record has changed.
const HURRY: Duration = Duration::from_secs(3);
const ASK_TIMEOUT: Duration = Duration::from_millis(750);
/// In hurried rounds, for a server that has just been silent. It would otherwise hold up every step of its failover.
const HURRIED_ASK_TIMEOUT: Duration = Duration::from_millis(150);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

struct Coordinator {
    context: Arc<Context>,
    stores: Arc<Stores>,
    /// As last read from the API server itself, which only ever happens in this task. So its record never goes back.
    cache: PersistentCache,
    api: Api<PersistentCache>,
    connections: BTreeMap<i32, (SocketAddr, Server)>,
    confirmed_at: Instant,
    changed_at: Instant,
}

pub async fn run(
    context: Arc<Context>,
    stores: Arc<Stores>,
    cache: PersistentCache,
    briefs: watch::Receiver<Brief>,
) {
    let key = ObjectRef::new(&cache.name_any()).within(&cache.namespace().unwrap_or_default());
    let uid = cache.uid();
    let api = context.api(&cache.namespace().unwrap_or_default());
    // An earlier operator may have confirmed the primary until now.
    let now = Instant::now();
    let connections = BTreeMap::new();
    let mut this =
        Coordinator { context, stores, cache, api, connections, confirmed_at: now, changed_at: now };
    let mut has_read = false;
    while let Some(watched) = this.stores.caches.get(&key).filter(|watched| watched.uid() == uid) {
        let Ok(watched) = &watched.0 else { return };
        if !has_read || watched.replication() != this.cache.replication() {
            has_read |= this
                .read()
                .await
                .inspect_err(|error| tracing::warn!(%error, "cannot read the record"))
                .is_ok();
        }
        if has_read {
            if this.cache.replication().is_none() && watched.spec.instances == 1 {
                return;
            }
            let brief = briefs.borrow().clone();
            let view = this.look(watched, &brief).await;
            let decision = decide(this.cache.replication(), &view);
            match this.carry_out(decision, &view).await {
                Err(error) if !error.is_stale() => {
                    tracing::warn!(%error, "a step failed and will be tried again")
                }
                _ => {}
            }
        }
        sleep(if this.changed_at.elapsed() < HURRY { HURRIED_ROUND } else { ROUND }).await;
    }
}

impl Coordinator {
    async fn read(&mut self) -> Result<(), Error> {
        let cache = within(CALL_TIMEOUT, self.api.get(&self.cache.name_any())).await?;
        if cache.uid() == self.cache.uid() {
            self.cache = cache;
        }
        Ok(())
    }

    async fn look(&mut self, watched: &PersistentCache, brief: &Brief) -> View {
        let (name, namespace) = (watched.name_any(), watched.namespace().unwrap_or_default());
        let set = self.stores.stateful_sets.get(&ObjectRef::new(&name).within(&namespace));
        let set = set.filter(|set| {
            set.owner_references().iter().any(|owner| Some(&owner.uid) == watched.meta().uid.as_ref())
        });
        let count = self.cache.instance_span().max(watched.spec.instances);
        let mut pods: Vec<_> = (0..count)
            .filter_map(|ordinal| {
                let pod =
                    self.stores.pods.get(&ObjectRef::new(&names::pod(&name, ordinal)).within(&namespace))?;
                is_ours(pod.meta(), &name).then(|| describe(ordinal, &pod))
            })
            .collect();

        // Read before asking: a lease that had run out by then has certainly run out when the answers are judged.
        let since_confirmation = self.confirmed_at.elapsed();
        let mut open = std::mem::take(&mut self.connections);
        let is_hurried = self.changed_at.elapsed() < HURRY && !open.is_empty();
        let asking = pods.iter_mut().map(|pod| {
            let connection = open.remove(&pod.ordinal);
            let patience = if is_hurried && connection.is_none() { HURRIED_ASK_TIMEOUT } else { ASK_TIMEOUT };
            async move {
                let address = SocketAddr::new(pod.ip?, names::PORT);
                let connection = connection.filter(|(to, _)| *to == address).map(|(_, server)| server);
                let (server, report) =
                    timeout(patience, ask(connection, address, &brief.access)).await.ok()?.ok()?;
                pod.server = Some(report);
                Some((pod.ordinal, (address, server)))
            }
        });
        self.connections = join_all(asking).await.into_iter().flatten().collect();
        View {
            now: Timestamp::now(),
            wanted: brief.wanted,
            was_alone: set.map(|set| is_alone(&set)),
            is_restoring: watched.restoring().is_some(),
            is_stopping: brief.is_stopping,
            since_confirmation,
            pods,
        }
    }

    async fn carry_out(&mut self, decision: Decision, view: &View) -> Result<(), Error> {
        // Checked after the servers' clocks were read: then no other operator can have begun a failover before that.
        if !self.context.leadership.holds() {
            return Ok(());
        }
        if decision.orders.iter().any(|(_, order)| matches!(order, Order::Confirm { .. })) {
            self.confirmed_at = Instant::now();
        }
        join_all(decision.orders.iter().map(|(ordinal, order)| self.send(view, *ordinal, order))).await;
        // A label that cannot be set must not hold up a failover.
        let labelled = self.label(&decision.labels).await;
        if let Some(update) = decision.update {
            self.store(update).await?;
        }
        labelled
    }

    /// A failure shows in the next round, which repeats the order.
    async fn send(&self, view: &View, ordinal: i32, order: &Order) {
        let target = view.answering().find(|(pod, _)| pod.ordinal == ordinal);
        let Some(((pod, report), record)) = target.zip(self.cache.replication()) else { return };
        let (verb, arguments) = words(order, record, pod);
        let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
        let (_, server) = &self.connections[&ordinal];
        match timeout(CALL_TIMEOUT, server.fence(verb, &report.run_id, record.epoch, &arguments)).await {
            Ok(Ok(())) if matches!(order, Order::Confirm { .. }) => {}
            Ok(Ok(())) => tracing::info!(pod = pod.name, epoch = record.epoch, "sent {verb}"),
            Ok(Err(error)) => tracing::warn!(pod = pod.name, %error, "{verb} was refused"),
            Err(_) => tracing::warn!(pod = pod.name, "{verb} was not answered in time"),
        }
    }

    async fn label(&self, labels: &[(i32, Role)]) -> Result<(), Error> {
        let pods = self.context.api::<v1::Pod>(&self.cache.namespace().unwrap_or_default());
        for &(ordinal, role) in labels {
            let mut patch = json!({"metadata": {"labels": {ROLE_LABEL: role.label()}}});
            if role == Role::Primary {
                patch["metadata"]["annotations"][PROMOTE_ANNOTATION] = Value::Null;
            }
            let name = names::pod(&self.cache.name_any(), ordinal);
            within(
                CALL_TIMEOUT,
                pods.patch_metadata(&name, &PatchParams::apply(names::OPERATOR), &Patch::Merge(patch)),
            )
            .await?;
        }
        Ok(())
    }

    /// Stores a record, unless the stored one is no longer the one that it was decided from.
    async fn store(&mut self, update: Update) -> Result<(), Error> {
        let decided_from = self.cache.replication().cloned();
        self.read().await?;
        if self.cache.replication() != decided_from.as_ref() {
            return Ok(());
        }
        let patch = Patch::Merge(json!({
            "metadata": {"resourceVersion": self.cache.resource_version()},
            "status": {"replication": update.record},
        }));
        let params = PatchParams::apply("pcache-coordinator");
        self.cache =
            within(CALL_TIMEOUT, self.api.patch_status(&self.cache.name_any(), &params, &patch)).await?;
        self.changed_at = Instant::now();
        if let Some(note) = update.note {
            let (context, cache) = (self.context.clone(), self.cache.clone());
            // Writers are waiting for the next step, and the Event can take its time.
            tokio::spawn(tracing::Instrument::in_current_span(
                async move { context.event(&cache, note).await },
            ));
        }
        Ok(())
    }
}

fn describe(ordinal: i32, pod: &v1::Pod) -> Pod {
    Pod {
        ordinal,
        name: pod.name_any(),
        ip: pod_ip(pod),
        is_terminating: pod.metadata.deletion_timestamp.is_some(),
        label: pod.labels().get(ROLE_LABEL).and_then(|label| Role::from_label(label)),
        request: Request::of(pod),
        server: None,
    }
}

async fn ask(
    open: Option<Server>,
    address: SocketAddr,
    access: &Access,
) -> Result<(Server, Report), ServerError> {
    let server = match open {
        Some(server) => server,
        None => Server::connect(address, access).await?,
    };
    let report = Report::read(&server.info_of(&["server", "persistence", "replication", "keyspace"]).await?)?;
    Ok((server, report))
}

fn words(order: &Order, record: &ReplicationStatus, pod: &Pod) -> (&'static str, Vec<String>) {
    let mode = if record.mode == ReplicationMode::Sync { "SYNC" } else { "ASYNC" };
    match order {
        Order::Stop => ("STOP", Vec::new()),
        Order::Promote => ("PROMOTE", vec![record.quorum.to_string(), mode.to_owned()]),
        Order::Follow(ip) => ("FOLLOW", vec![ip.to_string(), names::PORT.to_string(), pod.name.clone()]),
        Order::Confirm { clock_ms } => ("CONFIRM", vec![clock_ms.to_string()]),
    }
}
