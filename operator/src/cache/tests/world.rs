//! Observations that follow a plan's steps, so that a test can run many reconciles in a row.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{Pod, Secret};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use pcache_api::names::Role;
use pcache_api::{PersistentCache, PersistentCacheStatus};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::cache::accounts::Account;
use crate::cache::children::{CONFIG_KEY, Change, FILES_ANNOTATION, secret_text};
use crate::cache::observed::{Contact, Instance, Observed, ServerState};
use crate::cache::plan::{Command, Plan, Step, plan};
use crate::cache::report::report;
use crate::cache::settings::Staged;
use crate::failover::Report;
use crate::server::Password;

pub struct World {
    pub cache: PersistentCache,
    pub observed: Observed,
    pub image: &'static str,
}

fn decode<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

/// `object` with the fields of `patch`.
pub fn merged<T: Serialize + DeserializeOwned>(object: &T, patch: Value) -> T {
    fn merge(target: &mut Value, patch: Value) {
        match patch {
            Value::Object(fields) => {
                fields.into_iter().for_each(|(key, value)| merge(&mut target[key], value))
            }
            other => *target = other,
        }
    }
    let mut value = json!(object);
    merge(&mut value, patch);
    decode(value)
}

impl World {
    /// A cache that has just been applied.
    pub fn new(spec: Value) -> Self {
        let metadata = json!({"name": "carts", "namespace": "shop", "uid": "first", "generation": 1});
        let instance = Instance {
            ordinal: 0,
            name: "carts-0".into(),
            claim: None,
            pod: None,
            contact: Contact::NotRunning,
        };
        let observed = Observed {
            now: Timestamp::UNIX_EPOCH,
            spare_password: Password("generated".into()),
            own_secret: None,
            import_secret: None,
            named_secrets: Default::default(),
            auth_secret: None,
            server_secret: None,
            config_map: None,
            services: Vec::new(),
            stateful_set: None,
            budget: None,
            network_policy: None,
            operator_namespace: "pcache-system".into(),
            instances: vec![instance],
        };
        Self { cache: decode(json!({"metadata": metadata, "spec": spec})), observed, image: "pcache:1" }
    }

    pub fn running(spec: Value) -> Self {
        let mut world = Self::new(spec);
        world.settle();
        world.start_pod();
        world.settle();
        world
    }

    pub fn edit(&mut self, spec: Value) {
        let generation = self.cache.metadata.generation.unwrap() + 1;
        self.cache = merged(&self.cache, json!({"metadata": {"generation": generation}, "spec": spec}));
    }

    pub fn plan(&self) -> Plan {
        plan(&self.cache, &self.observed, self.image)
    }

    /// Reconciles once, and returns the plan that was carried out.
    pub fn reconcile(&mut self) -> Plan {
        let (plan, instances) = (self.plan(), self.observed.instances.clone());
        plan.steps.iter().for_each(|step| self.take(step));
        if let Some(report) = report(&self.cache, &instances, &plan, self.observed.now) {
            let replication = self.cache.replication().cloned();
            self.cache.status = Some(PersistentCacheStatus { replication, ..report.status });
        }
        plan
    }

    /// Reconciles until only others can make progress, and returns all steps taken.
    pub fn settle(&mut self) -> Vec<Step> {
        let mut steps = Vec::new();
        for _ in 0..10 {
            match self.reconcile().steps {
                more if more.is_empty() => return steps,
                more => steps.extend(more),
            }
        }
        panic!("never settles: {steps:?}");
    }

    /// The reason of the Ready condition.
    pub fn reason(&self) -> &str {
        &self.cache.conditions()[0].reason
    }

    pub fn config_file(&self) -> &str {
        &self.observed.config_map.as_ref().unwrap().data.as_ref().unwrap()[CONFIG_KEY]
    }

    pub fn config(&self) -> Staged {
        Staged::read(self.config_file()).unwrap()
    }

    pub fn instance(&mut self) -> &mut Instance {
        &mut self.observed.instances[0]
    }

    pub fn server(&mut self) -> &mut ServerState {
        match &mut self.instance().contact {
            Contact::Serving(server) => server,
            other => panic!("{other:?}"),
        }
    }

    pub fn patch_pod(&mut self, patch: Value) {
        let pod = self.instance().pod.as_mut().unwrap();
        *pod = Arc::new(merged(&**pod, patch));
    }

    /// Does the work of the StatefulSet and the kubelet.
    pub fn start_pod(&mut self) {
        let template = &self.observed.stateful_set.as_ref().unwrap().spec.as_ref().unwrap().template;
        let pod: Pod = decode(json!(template));
        self.instance().pod = Some(Arc::new(pod));
        self.patch_pod(json!({
            "metadata": {"name": "carts-0"}, "status": {"conditions": [{"type": "Ready", "status": "True"}]},
        }));
        self.impose_limit();
        let fence = Report { role: Some(Role::Primary), is_writable: true, ..Report::default() };
        let aof_enabled = self.config().append_only;
        self.instance().contact =
            Contact::Serving(Box::new(ServerState { aof_enabled, fence, ..ServerState::default() }));
        self.server().users = self.users_at_start();
    }

    /// The users of a server that starts on the recorded file, by the server's own parsers.
    pub fn users_at_start(&self) -> BTreeMap<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &file,
            secret_text(self.observed.server_secret.as_ref().unwrap(), "users.conf").unwrap(),
        )
        .unwrap();
        let mut users = pcache_acl::Users::new(pcache_acl::command_names());
        for line in pcache_config::load([file.path()]).unwrap().config.user {
            users.define(&line.name, &line.rules).unwrap();
        }
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        users.iter().map(|user| (text(user.name()), text(&user.line()))).collect()
    }

    /// Gives the Secret of this name, which the spec may name, these keys.
    pub fn set_secret(&mut self, name: &str, keys: &[(&str, &str)]) {
        let data = keys.iter().map(|(key, text)| (key.to_string(), ByteString(text.as_bytes().into())));
        self.observed
            .named_secrets
            .insert(name.into(), Secret { data: Some(data.collect()), ..Secret::default() });
    }

    pub fn pass_the_overlap(&mut self) {
        self.observed.now += SignedDuration::from_secs(self.cache.spec.auth.rotation_overlap_seconds.into());
    }

    pub fn impose_limit(&mut self) {
        let resources = json!(self.instance().pod.as_deref())["spec"]["containers"][0]["resources"].take();
        self.patch_pod(
            json!({"status": {"containerStatuses": [{"name": "server", "resources": resources}]}}),
        );
    }

    pub fn take(&mut self, step: &Step) {
        match step {
            Step::Apply(change) => self.store(change),
            Step::Server(_, command) => obey(self.server(), command),
            Step::MarkPod { files, .. } => {
                self.patch_pod(json!({"metadata": {"annotations": {FILES_ANNOTATION: files}}}))
            }
            Step::ResizePod { limit, .. } => {
                self.patch_pod(json!({"spec": {"containers": [{"name": "server", "resources": {"limits": {"memory": limit}}}]}}));
            }
            Step::DeletePod { .. } => {
                (self.instance().pod, self.instance().contact) = (None, Contact::NotRunning)
            }
            Step::DeleteNetworkPolicy { .. } => self.observed.network_policy = None,
            Step::GrowVolume { .. }
            | Step::RequestPromotion { .. }
            | Step::DeleteVolume { .. }
            | Step::Announce(_) => {}
        }
    }

    fn store(&mut self, change: &Change) {
        let mut object = change.manifest.clone();
        let version = object["metadata"]["resourceVersion"].as_str().unwrap_or_default();
        object["metadata"]["resourceVersion"] = json!(format!("{version}+"));
        object["status"] = json!({});
        let observed = &mut self.observed;
        match (change.resource.kind.as_str(), change.name.as_str()) {
            ("Secret", "carts-auth") => observed.auth_secret = decode(object),
            ("Secret", _) => observed.server_secret = decode(object),
            ("ConfigMap", _) => observed.config_map = Some(Arc::new(decode(object))),
            ("PodDisruptionBudget", _) => observed.budget = Some(Arc::new(decode(object))),
            ("NetworkPolicy", _) => observed.network_policy = Some(Arc::new(decode(object))),
            ("StatefulSet", _) => observed.stateful_set = Some(Arc::new(decode(object))),
            ("PersistentVolumeClaim", _) => observed.instances[0].claim = Some(Arc::new(decode(object))),
            (_, name) => {
                observed.services.retain(|service| service.name_any() != name);
                observed.services.push(Arc::new(decode(object)));
            }
        }
    }
}

fn obey(server: &mut ServerState, command: &Command) {
    match command {
        Command::Configure(settings) | Command::ConfigureTransport(settings) => {
            server.settings.extend(settings.clone())
        }
        Command::AcceptOnly(passwords) => {
            server.users.extend(Account::own(passwords).map(|own| (own.name.clone(), own.listed())))
        }
        Command::DefineUser(account) => drop(server.users.insert(account.name.clone(), account.listed())),
        Command::RemoveUser(name) => drop(server.users.remove(name)),
        Command::SignInAs { username, password } => {
            server.overrides_sign_in = !username.is_empty() || password.is_some()
        }
        Command::Import { .. } => {}
        Command::LeadAlone { .. } => {
            (server.fence.role, server.fence.is_writable) = (Some(Role::Primary), true)
        }
        Command::SetAppendOnly(on) => {
            (server.aof_enabled, server.rewriting, server.rewrite_scheduled) =
                (*on, *on && !server.saving, *on && server.saving);
        }
        Command::RewriteAof => (server.rewriting, server.rewrite_scheduled) = (!server.saving, server.saving),
        Command::Snapshot => (server.saving, server.saves_since_start) = (true, server.saves_since_start + 1),
    }
}

pub fn commands(steps: &[Step]) -> Vec<&Command> {
    steps
        .iter()
        .filter_map(|step| if let Step::Server(_, command) = step { Some(command) } else { None })
        .collect()
}
