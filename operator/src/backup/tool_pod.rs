//! The pod that runs `pcache` for a backup, a restore or the archive. Only such pods get a store's credentials.

use std::collections::BTreeMap;
use std::fmt::Display;

use kube::ResourceExt;
use pcache_api::{Destination, PersistentCache, names};
use serde_json::{Value, json};

use crate::restricted;

const STORE_DIR: &str = "/store";
const SECRETS_DIR: &str = "/etc/pcache";
/// What `pcache` needs besides the data that it may have to hold: a test load, or one huge command.
const OVERHEAD_BYTES: u64 = 192 << 20;
/// Instead of Kubernetes' five minutes on a node that has stopped answering.
const LOST_NODE_SECONDS: u32 = 15;

pub struct ToolPod<'a> {
    cache: &'a PersistentCache,
    labels: BTreeMap<String, String>,
    args: Vec<String>,
    env: Vec<Value>,
    mounts: Vec<Value>,
    volumes: Vec<Value>,
    service_account: Option<String>,
    affinity: Value,
    tolerations: Vec<Value>,
}

/// Kubernetes expands `$(NAME)` in arguments and variables. A user's text must stay text.
fn literal(text: impl Display) -> String {
    text.to_string().replace('$', "$$")
}

/// A cache's folder in a store.
pub fn folder(namespace: &str, cache: &str) -> String {
    format!("{namespace}/{cache}")
}

impl<'a> ToolPod<'a> {
    pub fn new(cache: &'a PersistentCache, subcommand: &str) -> Self {
        Self {
            cache,
            labels: names::labels(&cache.name_any(), subcommand),
            args: vec![subcommand.to_owned()],
            env: Vec::new(),
            mounts: Vec::new(),
            volumes: Vec::new(),
            service_account: None,
            affinity: Value::Null,
            tolerations: cache.spec.pod.tolerations.iter().map(|toleration| json!(toleration)).collect(),
        }
    }

    pub fn labels(&self) -> BTreeMap<String, String> {
        self.labels.clone()
    }

    pub fn flag(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.args.push(format!("--{name}={}", literal(value)));
        self
    }

    pub fn option(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        value.into_iter().fold(self, |pod, value| pod.flag(name, value))
    }

    pub fn switch(&mut self, name: &str, is_on: bool) -> &mut Self {
        self.args.extend(is_on.then(|| format!("--{name}")));
        self
    }

    /// Passes the pod's own address as a flag.
    pub fn own_address(&mut self, name: &str) -> &mut Self {
        self.env.push(json!({"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}));
        self.args.push(format!("--{name}=$(POD_IP)"));
        self
    }

    /// Copies from the server at `host` into the cache's own folder of the store. The owner is this very
    /// resource, so a cache that was recreated empty never prunes what the earlier one left.
    pub fn copy_from(&mut self, host: &str, destination: &Destination) -> &mut Self {
        let (cache, namespace) = (self.cache, self.cache.namespace().unwrap_or_default());
        if cache.uses_tls() {
            self.flag("tls-name", names::host(&cache.name_any(), &namespace));
            self.secret_file("tls-ca-file", &names::server_secret(&cache.name_any()), names::CA_KEY);
        }
        self.flag("host", host)
            .flag("owner", cache.uid().unwrap_or_default())
            .secret_file("password-file", &names::auth_secret(&cache.name_any()), names::PASSWORD_KEY)
            .store("to", destination, &folder(&namespace, &cache.name_any()))
    }

    /// Names `folder` of the store in the flag `name`, and gives access to it.
    pub fn store(&mut self, name: &str, destination: &Destination, folder: &str) -> &mut Self {
        let root = self.connect(destination);
        let prefix = destination.prefix.as_deref().unwrap_or_default().trim_end_matches('/');
        let parts: Vec<_> = [&root, prefix, folder].into_iter().filter(|part| !part.is_empty()).collect();
        self.flag(name, parts.join("/"));
        if let Some(encryption) = &destination.encryption {
            self.secret_file("key-file", &encryption.secret_name, "identity");
        }
        if let Some(secret) = &destination.ca_secret_name {
            self.secret_file("ca-file", secret, "ca.crt");
        }
        self.service_account = destination.service_account_name.clone();
        self
    }

    /// Mounts an instance's volume as `--dir`, on the node that has it attached.
    pub fn data_volume(&mut self, ordinal: i32, node: Option<&str>) -> &mut Self {
        self.affinity = match node {
            Some(node) => json!({"nodeAffinity": {
                "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [node_term(node)]},
            }}),
            // A new volume is made where its first pod runs, which must be somewhere the server may run.
            None => {
                json!({"nodeAffinity": self.cache.spec.pod.affinity.as_ref().map(|all| &all.node_affinity)})
            }
        };
        self.claim(&names::volume_claim(&self.cache.name_any(), ordinal), names::DATA_DIR);
        self.flag("dir", names::DATA_DIR)
    }

    /// Keeps the copy off the network, and a new store volume where a restore can mount it beside the cache's.
    pub fn prefer_server_node(&mut self) -> &mut Self {
        let servers = names::selector(&self.cache.name_any(), names::SERVER_COMPONENT);
        self.affinity = json!({"podAffinity": node_preference(&servers)});
        self
    }

    /// For a pod that must go on after a failover: it keeps off the primary's node, and soon leaves a lost one.
    pub fn outlive_primary_node(&mut self) -> &mut Self {
        let mut primary = names::selector(&self.cache.name_any(), names::SERVER_COMPONENT);
        primary.insert(names::ROLE_LABEL.into(), names::Role::Primary.label().into());
        self.affinity = json!({"podAntiAffinity": node_preference(&primary)});
        self.tolerations.extend(["node.kubernetes.io/not-ready", "node.kubernetes.io/unreachable"].map(|key| {
            json!({"key": key, "operator": "Exists", "effect": "NoExecute", "tolerationSeconds": LOST_NODE_SECONDS})
        }));
        self
    }

    pub fn template(&self, image: &str, restart_policy: &str) -> Value {
        let options = &self.cache.spec.pod;
        let limit = self.cache.spec.memory.limit.units().unwrap_or_default().saturating_add(OVERHEAD_BYTES);
        json!({
            "metadata": {"labels": self.labels},
            "spec": {
                "restartPolicy": restart_policy,
                // It may stop at any instant, so there is nothing to wait for.
                "terminationGracePeriodSeconds": 1,
                "serviceAccountName": self.service_account,
                "automountServiceAccountToken": false,
                "enableServiceLinks": false,
                "securityContext": restricted::pod(),
                "nodeSelector": options.node_selector,
                "tolerations": self.tolerations,
                "imagePullSecrets": options.image_pull_secrets,
                "affinity": self.affinity,
                "volumes": self.volumes,
                "containers": [{
                    "name": "pcache",
                    "image": image,
                    "command": ["/usr/local/bin/pcache"],
                    "args": self.args,
                    "env": self.env,
                    "volumeMounts": self.mounts,
                    "resources": {
                        "requests": {"cpu": "50m", "memory": "64Mi"},
                        "limits": {"memory": limit.to_string()},
                    },
                    "securityContext": restricted::container(),
                    "terminationMessagePolicy": "FallbackToLogsOnError",
                }],
            },
        })
    }

    /// Returns the address of the volume or bucket.
    fn connect(&mut self, destination: &Destination) -> String {
        if let Some(s3) = &destination.s3 {
            self.option("endpoint", s3.endpoint.as_ref()).switch("virtual-hosted", !s3.path_style);
            self.env.extend(s3.region.as_ref().map(|region| variable("AWS_REGION", region)));
            if let Some(secret) = &s3.secret_name {
                let keys = [
                    ("AWS_ACCESS_KEY_ID", false),
                    ("AWS_SECRET_ACCESS_KEY", false),
                    ("AWS_SESSION_TOKEN", true),
                ];
                self.env
                    .extend(keys.map(|(key, is_optional)| secret_variable(key, secret, key, is_optional)));
            }
            return format!("s3://{}", s3.bucket);
        }
        if let Some(gcs) = &destination.gcs {
            let key =
                |secret| secret_variable("GOOGLE_SERVICE_ACCOUNT_KEY", secret, "credentials.json", false);
            self.env.extend(gcs.secret_name.as_deref().map(key));
            return format!("gs://{}", gcs.bucket);
        }
        if let Some(azure) = &destination.azure {
            const KEY: &str = "AZURE_STORAGE_ACCOUNT_KEY";
            self.option("endpoint", azure.endpoint.as_ref());
            self.env.push(variable("AZURE_STORAGE_ACCOUNT_NAME", &azure.account));
            match &azure.secret_name {
                Some(secret) => self.env.push(secret_variable(KEY, secret, KEY, false)),
                None => drop(self.labels.insert("azure.workload.identity/use".into(), "true".into())),
            }
            return format!("az://{}", azure.container);
        }
        if let Some(volume) = &destination.volume {
            self.claim(&volume.claim_name, STORE_DIR);
        }
        STORE_DIR.to_owned()
    }

    /// A pod can name a claim only once, but may mount it twice.
    fn claim(&mut self, claim: &str, path: &str) {
        let existing =
            self.volumes.iter().position(|volume| volume["persistentVolumeClaim"]["claimName"] == claim);
        let name = format!("claim-{}", existing.unwrap_or(self.volumes.len()));
        if existing.is_none() {
            self.volumes.push(json!({"name": name, "persistentVolumeClaim": {"claimName": claim}}));
        }
        self.mounts.push(json!({"name": name, "mountPath": path}));
    }

    fn secret_file(&mut self, flag: &str, secret: &str, key: &str) -> &mut Self {
        let source =
            json!({"secretName": secret, "items": [{"key": key, "path": key}], "defaultMode": 0o440});
        self.volumes.push(json!({"name": flag, "secret": source}));
        self.mounts
            .push(json!({"name": flag, "mountPath": format!("{SECRETS_DIR}/{flag}"), "readOnly": true}));
        self.flag(flag, format!("{SECRETS_DIR}/{flag}/{key}"))
    }
}

fn node_preference(pods: &BTreeMap<String, String>) -> Value {
    json!({"preferredDuringSchedulingIgnoredDuringExecution": [{
        "weight": 100,
        "podAffinityTerm": {"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": pods}},
    }]})
}

fn node_term(node: &str) -> Value {
    json!({"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]})
}

fn variable(name: &str, value: &str) -> Value {
    json!({"name": name, "value": literal(value)})
}

fn secret_variable(name: &str, secret: &str, key: &str, is_optional: bool) -> Value {
    json!({"name": name, "valueFrom": {"secretKeyRef": {"name": secret, "key": key, "optional": is_optional}}})
}
