//! The StatefulSet and the volume claims.
//!
//! The StatefulSet only keeps pods running: with `OnDelete` it never replaces one, and it finds the claims
//! already made.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, PodSpec};
use pcache_api::Quantity;
use pcache_api::names::{self, Role};
use serde_json::{Value, json};

use super::{CONFIG_KEY, Change, Lifetime, change, digest, labels};
use crate::cache::observed::Instance;
use crate::cache::settings::{PASSWORD_FILE, SECRET_DIR, yes_no};
use crate::cache::validate::Valid;
use crate::restricted;

/// On a pod: [`pod_revision`] at the time it was made.
pub const REVISION_ANNOTATION: &str = "pcache.dev/revision";
/// On a pod: the versions of its ConfigMap and Secret. Changing it makes the kubelet refresh the mounted files.
pub const FILES_ANNOTATION: &str = "pcache.dev/files";
/// On a claim: whether the data on it is in a complete AOF. It outlives the ConfigMap, which says the same.
pub const APPEND_ONLY_ANNOTATION: &str = "pcache.dev/append-only";

/// On a claim: it was made to be filled from an outside server, and has not been promoted since.
pub const IMPORTING_ANNOTATION: &str = "pcache.dev/importing";

const CONFIG_DIR: &str = "/etc/pcache/config";
/// Time for the last snapshot of a large cache.
pub const MAX_GRACE_SECONDS: u32 = 600;
/// Time for a primary that is being deleted to hand over, before it is told to stop.
const LINGER_SECONDS: u32 = 5;

/// A digest of the choices that only a new pod can follow. What a release of the operator chooses by itself, such
/// as its image or the probes, is left out, so that an upgrade restarts no cache.
pub fn pod_revision(valid: &Valid) -> String {
    let spec = &valid.cache.spec;
    let cpu = [Some(&spec.cpu.request), spec.cpu.limit.as_ref()].map(|cpu| Some(cpu?.millis()?.to_string()));
    digest(&json!([spec.image, cpu, spec.pod, valid.settings.fixed_at_start()]))
}

/// Whether the StatefulSet is that of a lone instance.
pub fn is_alone(set: &StatefulSet) -> bool {
    let labels = set.spec.as_ref().and_then(|spec| spec.template.metadata.as_ref()?.labels.as_ref());
    labels.is_some_and(|labels| labels.contains_key(names::ROLE_LABEL))
}

pub fn memory_limit(pod: &PodSpec) -> Option<Quantity> {
    let server = pod.containers.iter().find(|container| container.name == names::SERVER_CONTAINER)?;
    Some(server.resources.as_ref()?.limits.as_ref()?.get("memory")?.into())
}

pub fn requested_size(claim: &PersistentVolumeClaim) -> Option<Quantity> {
    Some(claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")?.into())
}

pub fn claim(
    valid: &Valid,
    instance: &Instance,
    size: &Quantity,
    append_only: bool,
    is_importing: bool,
) -> Option<Change> {
    let existing = instance.claim.as_deref();
    if existing.is_some_and(|claim| claim.metadata.deletion_timestamp.is_some()) {
        return None;
    }
    let body = json!({
        "metadata": {"annotations": {
            APPEND_ONLY_ANNOTATION: yes_no(append_only),
            IMPORTING_ANNOTATION: (is_importing && instance.ordinal == 0).then_some("yes"),
        }},
        "spec": claim_spec(valid, size, existing),
    });
    change(valid, names::volume_claim(&valid.name, instance.ordinal), Lifetime::Data, body, existing)
}

/// What exists keeps its values: most cannot change, and growing is a step of its own, which may be refused.
fn claim_spec(valid: &Valid, size: &Quantity, existing: Option<&PersistentVolumeClaim>) -> Value {
    let storage = &valid.cache.spec.storage;
    let kept = existing.and_then(|claim| claim.spec.as_ref());
    json!({
        "accessModes": kept.map_or(json!(["ReadWriteOnce"]), |spec| json!(spec.access_modes)),
        "storageClassName": kept.map_or(&storage.storage_class_name, |spec| &spec.storage_class_name),
        "resources": {"requests": {"storage": existing.and_then(requested_size).as_ref().unwrap_or(size)}},
    })
}

pub fn stateful_set(
    valid: &Valid,
    replicas: i32,
    image: &str,
    limit: &Quantity,
    existing: Option<&StatefulSet>,
) -> Option<Change> {
    let spec = &valid.cache.spec;
    let claim_template = existing.and_then(|set| set.spec.as_ref()?.volume_claim_templates.as_ref()?.first());
    let body = json!({"spec": {
        "replicas": replicas,
        "serviceName": names::pods_service(&valid.name),
        "podManagementPolicy": "Parallel",
        "updateStrategy": {"type": "OnDelete"},
        "selector": {"matchLabels": names::selector(&valid.name, names::SERVER_COMPONENT)},
        "template": pod_template(valid, spec.image.as_deref().unwrap_or(image), limit),
        "volumeClaimTemplates": [{
            "metadata": {"name": names::DATA_VOLUME, "labels": labels(valid)},
            "spec": claim_spec(valid, &spec.storage.size, claim_template),
        }],
    }});
    change(valid, valid.name.clone(), Lifetime::Cache, body, existing)
}

fn pod_template(valid: &Valid, image: &str, limit: &Quantity) -> Value {
    let options = &valid.cache.spec.pod;
    let mut pod_labels = options.labels.clone();
    pod_labels.extend(labels(valid));
    pod_labels.remove(names::ROLE_LABEL);
    if valid.is_alone {
        // Born with the label, it serves even while the operator is away.
        pod_labels.insert(names::ROLE_LABEL.into(), Role::Primary.label().into());
    }
    // A preference for each key: a constraint would rule out every node that lacks one of the labels.
    let apart =
        [(100, "kubernetes.io/hostname"), (50, "topology.kubernetes.io/zone")].map(|(weight, key)| {
            let pods = json!({"matchLabels": names::selector(&valid.name, names::SERVER_COMPONENT)});
            json!({"weight": weight, "podAffinityTerm": {"topologyKey": key, "labelSelector": pods}})
        });
    let mut affinity = json!(options.affinity);
    if affinity["podAntiAffinity"].is_null() {
        affinity["podAntiAffinity"] = json!({"preferredDuringSchedulingIgnoredDuringExecution": apart});
    }
    let mut annotations = options.annotations.clone();
    // On every new pod, it would force a promotion each time.
    annotations.remove(names::PROMOTE_ANNOTATION);
    annotations.insert(REVISION_ANNOTATION.into(), pod_revision(valid));
    json!({
        "metadata": {"labels": pod_labels, "annotations": annotations},
        "spec": {
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": grace_seconds(valid, limit),
            "securityContext": restricted::pod(),
            "nodeSelector": options.node_selector,
            "affinity": affinity,
            "tolerations": options.tolerations,
            "topologySpreadConstraints": options.topology_spread_constraints,
            "priorityClassName": options.priority_class_name,
            "imagePullSecrets": options.image_pull_secrets,
            "containers": [container(valid, image, limit)],
            "volumes": [
                {"name": "config", "configMap": {"name": names::config_map(&valid.name)}},
                {"name": "auth", "secret": {"secretName": names::server_secret(&valid.name), "defaultMode": 0o440}},
            ],
        },
    })
}

/// How long a server has to stop. Kubernetes sleeps half of it before it goes on deleting a namespace, however soon
/// the pods have gone, so it is no longer than needed: a minute, and another for each GiB. Without the AOF the last
/// snapshot is all that keeps the latest writes, and the pod may have grown since it was made, so it gets the most.
fn grace_seconds(valid: &Valid, limit: &Quantity) -> u32 {
    limit.units().filter(|_| !stops_with_snapshot(valid)).map_or(MAX_GRACE_SECONDS, seconds_to_stop)
}

fn seconds_to_stop(limit_bytes: u64) -> u32 {
    (60 + (limit_bytes >> 20) * 60 / 1024).min(MAX_GRACE_SECONDS.into()) as u32
}

fn stops_with_snapshot(valid: &Valid) -> bool {
    let persistence = &valid.cache.spec.persistence;
    persistence.rdb.enabled && !persistence.aof.enabled
}

/// A pod's time to stop is fixed, and may be far too short once it has grown in place and lost its AOF.
pub fn has_time_to_stop(valid: &Valid, pod: &Pod) -> bool {
    let seconds = pod.spec.as_ref().and_then(|spec| spec.termination_grace_period_seconds).unwrap_or(0);
    !stops_with_snapshot(valid) || 2 * seconds >= seconds_to_stop(valid.limit_bytes).into()
}

fn container(valid: &Valid, image: &str, limit: &Quantity) -> Value {
    let cpu = &valid.cache.spec.cpu;
    json!({
        "name": names::SERVER_CONTAINER,
        "image": image,
        "command": ["/usr/local/bin/pcache-server", format!("{CONFIG_DIR}/{CONFIG_KEY}")],
        "ports": [
            {"name": "redis", "containerPort": names::PORT},
            {"name": "metrics", "containerPort": names::METRICS_PORT},
        ],
        "resources": {
            "requests": {"memory": limit, "cpu": cpu.request},
            "limits": {"memory": limit, "cpu": cpu.limit},
        },
        "securityContext": restricted::container(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        // Never gives up, so no load is too long. It is frequent so that the end of one is noticed soon.
        "startupProbe": probe(2, i32::MAX, &[]),
        "readinessProbe": if valid.is_alone { probe(10, 3, &[]) } else { probe(3, 5, &["--caught-up"]) },
        "lifecycle": (!valid.is_alone).then(|| json!({"preStop": {"sleep": {"seconds": LINGER_SECONDS}}})),
        // Patient, as a restart can cost data: five minutes without an answer.
        "livenessProbe": probe(30, 10, &["--allow-loading"]),
        "volumeMounts": [
            {"name": names::DATA_VOLUME, "mountPath": names::DATA_DIR},
            {"name": "config", "mountPath": CONFIG_DIR, "readOnly": true},
            {"name": "auth", "mountPath": SECRET_DIR, "readOnly": true},
        ],
    })
}

fn probe(period_seconds: i32, failure_threshold: i32, flags: &[&str]) -> Value {
    // The plugin signs in with the startup probe's flags.
    let sign_in = ["--password-file", PASSWORD_FILE, "--reserve-user", names::OPERATOR];
    let command = [&["/usr/local/bin/pcache", "ping"][..], &sign_in, flags].concat();
    json!({
        "exec": {"command": command},
        "periodSeconds": period_seconds,
        "timeoutSeconds": 10,
        "failureThreshold": failure_threshold,
    })
}
