//! Objects in, plans out.

mod restoring;
mod scheduling;
mod taking;

use std::collections::BTreeMap;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use pcache_api::{CacheBackup, CacheRestore, PersistentCache, Phase, RestoreStep};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::job::ObservedJob;
use super::restore::plan::{self as restore, Act};
use super::take::plan as take;
use super::upkeep::plan::{self as upkeep, Step};

const IMAGE: &str = "pcache:1";
const CREATED: &str = "2026-12-20T10:00:00Z";

fn after(minutes: i64) -> Timestamp {
    CREATED.parse::<Timestamp>().unwrap() + SignedDuration::from_mins(minutes)
}

fn object<K: DeserializeOwned>(name: &str, spec: Value, status: Value) -> K {
    let metadata = json!({"name": name, "namespace": "shop", "uid": format!("uid-{name}"), "creationTimestamp": CREATED});
    serde_json::from_value(json!({"metadata": metadata, "spec": spec, "status": status})).unwrap()
}

fn condition(type_: &str, status: &str, reason: &str) -> Value {
    json!({"type": type_, "status": status, "reason": reason, "message": "why", "lastTransitionTime": CREATED})
}

fn cache(mut backup: Value) -> PersistentCache {
    if backup["destination"].is_null() {
        backup["destination"] = json!({"volume": {"claimName": "backups"}});
    }
    object(
        "carts",
        json!({"backup": backup}),
        json!({"primary": "carts-0", "conditions": [condition("Available", "True", "Serving")]}),
    )
}

fn backup(name: &str, phase: &str) -> CacheBackup {
    object(name, json!({"cacheName": "carts"}), json!({"phase": phase}))
}

/// A Job whose only pod's container is in this state.
fn job(state: Value) -> Option<ObservedJob> {
    let container = json!({"name": "pcache", "image": "", "imageID": "", "ready": false, "restartCount": 0, "state": state});
    let pod = object("job-abcde", Value::Null, json!({"containerStatuses": [container]}));
    Some(ObservedJob { job: object("job", Value::Null, json!({})), pods: vec![pod] })
}

fn reported(exit_code: i32, report: Value) -> Option<ObservedJob> {
    job(json!({"terminated": {"exitCode": exit_code, "message": report.to_string()}}))
}

fn args(job: &Job) -> Vec<String> {
    serde_json::from_value(json!(job)["spec"]["template"]["spec"]["containers"][0]["args"].clone()).unwrap()
}
