//! Objects in, plans out.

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
use super::take;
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

mod taking {
    use super::*;

    fn serving(cache: PersistentCache) -> take::Observed {
        let primary = object("carts-0", json!({"containers": [], "nodeName": "node-1"}), Value::Null);
        take::Observed { cache: Some(cache), servers: vec![primary], ..Default::default() }
    }

    fn outcome(observed: &take::Observed, minutes: i64) -> (Phase, String) {
        let plan = take::plan(&backup("manual", "Pending"), observed, IMAGE, after(minutes));
        (plan.state.phase, plan.state.reason)
    }

    #[test]
    fn a_missing_cache_is_waited_for_but_not_for_ever() {
        assert_eq!(outcome(&take::Observed::default(), 1), (Phase::Pending, "CacheNotFound".into()));
        assert_eq!(outcome(&take::Observed::default(), 11), (Phase::Failed, "CacheNotFound".into()));
    }

    #[test]
    fn a_node_takes_one_backup_at_a_time_and_a_job_that_cannot_start_loses_its_turn() {
        let with_other = |status| take::Observed {
            jobs_of_node: vec![object("other", Value::Null, status)],
            ..serving(cache(json!({})))
        };
        assert_eq!(outcome(&with_other(json!({"ready": 1})), 600), (Phase::Pending, "Queued".into()));
        assert_eq!(outcome(&with_other(json!({"ready": 0})), 0).1, "Queued");
        assert_eq!(outcome(&with_other(json!({"ready": 0})), 2).1, "Starting");
        assert_eq!(
            outcome(&with_other(json!({"conditions": [condition("Failed", "True", "")]})), 0).1,
            "Starting"
        );
    }

    #[test]
    fn only_a_readable_report_of_success_completes_a_backup() {
        let ends = |job, minutes| outcome(&take::Observed { job, ..Default::default() }, minutes);
        let report = json!({
            "id": "x", "startedAt": CREATED, "completedAt": CREATED, "keys": 1, "sizeBytes": 9, "aof": false, "pruned": [],
        });
        assert_eq!(ends(reported(0, report), 0), (Phase::Completed, "Verified".into()));
        assert_eq!(ends(reported(0, json!({})), 0), (Phase::Failed, "JobFailed".into()));
        let refusal = json!({"error": {"reason": "AccessDenied", "message": "403"}});
        assert_eq!(ends(reported(1, refusal), 0), (Phase::Failed, "AccessDenied".into()));
        // Kubernetes runs a killed pod again.
        assert_eq!(ends(job(json!({"terminated": {"exitCode": 137}})), 60).0, Phase::Running);
        let stuck = || job(json!({"waiting": {"message": "secret \"s3\" not found"}}));
        assert_eq!(ends(stuck(), 1).0, Phase::Pending);
        assert_eq!(ends(stuck(), 6), (Phase::Failed, "JobDidNotStart".into()));
    }

    #[test]
    fn a_ready_replica_is_preferred() {
        let replica_flag = |ready| {
            let mut replica: Pod =
                object("carts-1", Value::Null, json!({"conditions": [condition("Ready", ready, "")]}));
            replica.labels_mut().insert("pcache.dev/role".into(), "replica".into());
            let mut observed = serving(cache(json!({})));
            observed.servers.push(replica);
            let job = take::plan(&backup("manual", "Pending"), &observed, IMAGE, after(0)).create.unwrap();
            args(&job).into_iter().find(|arg| arg.starts_with("--replica"))
        };
        assert_eq!(replica_flag("True").unwrap(), "--replica=carts-1.carts-pods");
        assert_eq!(replica_flag("False"), None);
    }

    #[test]
    fn a_primary_without_quorum_is_backed_up_but_not_during_an_election() {
        let reason = |election| {
            let record = json!({
                "epoch": 1, "primary": 0, "runId": "", "mode": "Sync", "quorum": 1, "members": [0, 1],
                "settling": false, "election": election,
            });
            let status = json!({"primary": "carts-0", "replication": record});
            let cache =
                PersistentCache { status: serde_json::from_value(status).unwrap(), ..cache(json!({})) };
            let primary =
                object("carts-0", Value::Null, json!({"conditions": [condition("Ready", "True", "")]}));
            outcome(&take::Observed { servers: vec![primary], ..serving(cache) }, 0).1
        };
        assert_eq!(reason(Value::Null), "Starting");
        assert_eq!(
            reason(json!({"since": CREATED, "previousEpoch": 1, "witnesses": []})),
            "CacheUnavailable"
        );
    }

    #[test]
    fn nothing_is_pruned_while_a_restore_may_be_reading_it() {
        let prunes = |phase| {
            let spec = json!({"cacheName": "carts", "source": {"backup": "oldest"}});
            let restores = vec![object("undo", spec, json!({"phase": phase}))];
            let observed = take::Observed { restores, ..serving(cache(json!({}))) };
            let job = take::plan(&backup("manual", "Pending"), &observed, IMAGE, after(0)).create.unwrap();
            !args(&job).contains(&"--prune-at-most=0".to_owned())
        };
        assert_eq!(["Pending", "Running", "Completed", "Failed"].map(prunes), [false, false, true, true]);
    }

    #[test]
    fn a_users_text_reaches_the_job_as_text() {
        let s3 = json!({"bucket": "b", "secretName": "s3"});
        let cache =
            cache(json!({"destination": {"s3": s3, "prefix": "$(AWS_SECRET_ACCESS_KEY) --keep-last=1/"}}));
        let job = take::plan(&backup("manual", "Pending"), &serving(cache), IMAGE, after(0)).create.unwrap();
        let wanted = "--to=s3://b/$$(AWS_SECRET_ACCESS_KEY) --keep-last=1/shop/carts";
        assert!(args(&job).iter().any(|arg| arg == wanted), "{:?}", args(&job));
    }
}

mod scheduling {
    use super::*;

    fn created(cache: &PersistentCache, backups: Vec<CacheBackup>, minutes: i64) -> Vec<String> {
        let plan =
            upkeep::plan(cache, &upkeep::Observed { backups, ..Default::default() }, IMAGE, after(minutes));
        let name =
            |step: &Step| if let Step::CreateBackup(backup) = step { Some(backup.name_any()) } else { None };
        plan.steps.iter().filter_map(name).collect()
    }

    #[test]
    fn an_outage_is_followed_by_one_backup() {
        let mut cache = cache(json!({"schedule": "30 * * * *"}));
        assert_eq!(created(&cache, vec![], 20), [""; 0]);
        assert_eq!(created(&cache, vec![], 5 * 60), ["carts-20261220-1430"]);

        let plan = upkeep::plan(&cache, &upkeep::Observed::default(), IMAGE, after(5 * 60));
        cache.status.as_mut().unwrap().backup = plan.backup.clone();
        let again = upkeep::plan(&cache, &upkeep::Observed::default(), IMAGE, after(5 * 60 + 1));
        assert_eq!((again.steps, again.backup), (vec![], plan.backup));
    }

    #[test]
    fn nothing_starts_while_one_runs_or_the_schedule_is_suspended() {
        let hourly = cache(json!({"schedule": "@hourly"}));
        assert_eq!(created(&hourly, vec![backup("manual", "Running")], 70), [""; 0]);
        assert_eq!(created(&hourly, vec![backup("manual", "Failed")], 70), ["carts-20261220-1100"]);
        assert_eq!(created(&cache(json!({"schedule": "@hourly", "suspend": true})), vec![], 70), [""; 0]);
    }

    #[test]
    fn the_archiver_of_a_replicated_cache_does_not_share_the_primarys_fate() {
        let mut cache = cache(json!({"continuous": true, "destination": {"s3": {"bucket": "b"}}}));
        cache.spec.instances = 3;
        let deployment =
            crate::backup::archiver::deployment(&cache, cache.spec.backup.as_ref().unwrap(), IMAGE, None);
        let pod = &json!(deployment)["spec"]["template"]["spec"];
        assert!(pod["affinity"]["podAntiAffinity"].to_string().contains(r#""pcache.dev/role":"primary""#));
        assert_eq!(pod["tolerations"][1]["tolerationSeconds"], 15);
    }

    #[test]
    fn a_settled_archiver_is_not_written_again() {
        let cache = cache(json!({"continuous": true}));
        let mut observed =
            upkeep::Observed { archive: Some(Err("not running".into())), ..Default::default() };
        let Some(Step::ApplyArchiver(first)) = upkeep::plan(&cache, &observed, IMAGE, after(0)).steps.pop()
        else {
            panic!("no archiver is made");
        };
        observed.archiver = Some(*first);
        assert_eq!(upkeep::plan(&cache, &observed, IMAGE, after(1)).steps, []);
        assert!(matches!(
            upkeep::plan(&cache, &observed, "pcache:2", after(1)).steps[..],
            [Step::ApplyArchiver(_)]
        ));
    }
}

mod restoring {
    use super::*;

    fn restore_at(step: &str) -> CacheRestore {
        let staged = json!({"source": "a backup", "keys": 10, "expiringKeys": 2});
        let status = json!({"phase": "Running", "step": step, "staged": staged});
        object("undo", json!({"cacheName": "carts", "source": {"latest": true}}), status)
    }

    fn named(purpose: &str, job: Option<ObservedJob>) -> BTreeMap<String, ObservedJob> {
        [(format!("carts-{purpose}-uid-undo"), job.unwrap())].into()
    }

    fn held() -> PersistentCache {
        let mut cache = cache(json!({}));
        cache.status.as_mut().unwrap().restoring = Some("undo".into());
        cache
    }

    fn stopped() -> restore::Observed {
        let set =
            object("carts", json!({"replicas": 0, "selector": {}, "template": {}}), json!({"replicas": 0}));
        restore::Observed { cache: Some(held()), stateful_set: Some(set), ..Default::default() }
    }

    fn plan(step: &str, observed: restore::Observed) -> restore::Plan {
        restore::plan(&restore_at(step), &observed, IMAGE, after(2))
    }

    #[test]
    fn a_failure_while_staging_never_stops_the_server() {
        let job = reported(1, json!({"error": {"reason": "ChecksumDiffers", "message": "changed"}}));
        let plan = plan(
            "Staging",
            restore::Observed {
                cache: Some(cache(json!({}))),
                jobs: named("stage", job),
                ..Default::default()
            },
        );
        assert_eq!((plan.state.phase, plan.act), (Phase::Failed, None));
    }

    #[test]
    fn files_are_swapped_only_while_the_cache_is_held_and_has_no_pod() {
        let with_pod =
            || restore::Observed { servers: vec![object("carts-2", Value::Null, Value::Null)], ..stopped() };
        let not_held = || restore::Observed { cache: Some(cache(json!({}))), ..stopped() };
        for step in ["Stopping", "Swapping"] {
            assert_eq!(plan(step, with_pod()).step, Some(RestoreStep::Stopping));
            assert_eq!(plan(step, not_held()).step, Some(RestoreStep::Stopping));
        }
        assert_eq!(plan("Stopping", not_held()).act, Some(Act::Hold));
        let Some(Act::Create(job)) = plan("Swapping", stopped()).act else { panic!("no Job is made") };
        assert!(args(&job).contains(&"--finish".to_owned()));
    }

    #[test]
    fn every_other_volume_is_emptied_before_a_server_starts() {
        let after_jobs = |done: &[&str]| {
            let claims =
                [("data-carts-0", json!("a")), ("data-carts-1", json!("b")), ("data-carts-2", Value::Null)];
            let claims =
                claims.map(|(name, volume)| object(name, json!({"volumeName": volume}), Value::Null)).into();
            let jobs = done.iter().flat_map(|purpose| named(purpose, reported(0, json!({})))).collect();
            plan("Swapping", restore::Observed { claims, jobs, ..stopped() })
        };
        let Some(Act::Create(job)) = after_jobs(&["swap-0"]).act else { panic!("no Job is made") };
        assert!(
            args(&job).contains(&"--nothing".to_owned()) && json!(job).to_string().contains("data-carts-1")
        );
        assert_eq!(after_jobs(&["swap-0", "swap-1"]).step, Some(RestoreStep::Starting));
    }

    #[test]
    fn a_swap_that_failed_midway_is_repeated_and_no_server_starts_on_it() {
        let job = reported(1, json!({"error": {"reason": "DiskFailed", "message": "I/O error"}}));
        let plan = plan("Swapping", restore::Observed { jobs: named("swap-0", job), ..stopped() });
        assert_eq!((plan.state.phase, plan.step), (Phase::Running, Some(RestoreStep::Swapping)));
        assert!(matches!(plan.act, Some(Act::Delete(_))));
    }

    #[test]
    fn the_server_must_have_loaded_every_key_that_cannot_have_expired() {
        let phase = |loaded| {
            let observed = restore::Observed {
                cache: Some(cache(json!({}))),
                loaded_keys: loaded,
                ..Default::default()
            };
            plan("Starting", observed).state.phase
        };
        assert_eq!([None, Some(7), Some(11)].map(phase), [Phase::Running, Phase::Failed, Phase::Failed]);
        assert_eq!([Some(8), Some(10)].map(phase), [Phase::Completed; 2]);
    }

    #[test]
    fn deleting_waits_only_while_files_may_be_half_replaced() {
        let must_finish = |step, is_held: bool| {
            let mut restore = restore_at(step);
            restore.finalizers_mut().extend(is_held.then(|| crate::backup::cluster::FINALIZER.to_owned()));
            restore::must_finish(&restore)
        };
        let steps = ["Staging", "Stopping", "Swapping", "Starting"];
        assert_eq!(steps.map(|step| must_finish(step, false)), [false, false, true, false]);
        assert_eq!(steps.map(|step| must_finish(step, true)), [false, true, true, false]);
        let mut failed = restore_at("Swapping");
        failed.status.as_mut().unwrap().phase = Some(Phase::Failed);
        assert!(!restore::must_finish(&failed));
    }

    #[test]
    fn a_deleted_restore_does_not_keep_the_cache_stopped() {
        let steps = |restores| {
            upkeep::plan(&held(), &upkeep::Observed { restores, ..Default::default() }, IMAGE, after(0)).steps
        };
        assert_eq!(steps(vec![restore_at("Swapping")]), []);
        assert_eq!(steps(vec![]), [Step::Release]);
    }

    #[test]
    fn a_restore_that_arrives_with_a_new_cache_neither_blocks_nor_undoes_its_bootstrap() {
        let left_in_git = CacheRestore { status: None, ..restore_at("Staging") };
        let mut cache = cache(json!({}));
        cache.spec.bootstrap =
            Some(pcache_api::Bootstrap { follow: None, restore: left_in_git.spec.source.clone() });
        let new_cache = upkeep::Observed { replicas: Some(0), ..Default::default() };
        let Some(Step::CreateRestore(bootstrap)) =
            upkeep::plan(&cache, &new_cache, IMAGE, after(0)).steps.pop()
        else {
            panic!("no bootstrap is made");
        };
        let outcome = |restore: &CacheRestore, observed| {
            let observed = restore::Observed { cache: Some(cache.clone()), ..observed };
            let state = restore::plan(restore, &observed, IMAGE, after(0)).state;
            (state.phase, state.reason)
        };

        let refused = (Phase::Failed, "BootstrapPending".to_owned());
        assert_eq!(outcome(&left_in_git, stopped()), refused);
        let behind_it = restore::Observed { running: Some(bootstrap.name_any()), ..stopped() };
        assert_eq!(outcome(&left_in_git, behind_it), refused);
        assert_eq!(outcome(&bootstrap, stopped()).0, Phase::Running);
        // A cache that runs has no use for a bootstrap that was just added to it.
        let server = object("carts-0", json!({"containers": [], "nodeName": "node-1"}), Value::Null);
        assert_eq!(
            outcome(&left_in_git, restore::Observed { servers: vec![server], ..stopped() }).0,
            Phase::Running
        );
    }

    #[test]
    fn a_bootstrap_added_to_a_running_cache_does_nothing() {
        let mut cache = cache(json!({}));
        cache.spec.bootstrap =
            Some(pcache_api::Bootstrap { follow: None, restore: restore_at("Staging").spec.source });
        let plan = |replicas| {
            upkeep::plan(&cache, &upkeep::Observed { replicas, ..Default::default() }, IMAGE, after(0))
        };
        assert_eq!((plan(Some(1)).steps, plan(Some(1)).bootstrap.unwrap().phase), (vec![], Phase::Completed));
        assert!(
            matches!(&plan(Some(0)).steps[..], [Step::CreateRestore(restore)] if restore.spec.only_if_empty)
        );
    }
}
