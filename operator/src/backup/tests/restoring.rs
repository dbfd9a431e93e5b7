//! Restores and bootstraps.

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
    let set = object("carts", json!({"replicas": 0, "selector": {}, "template": {}}), json!({"replicas": 0}));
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
        restore::Observed { cache: Some(cache(json!({}))), jobs: named("stage", job), ..Default::default() },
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
    assert!(args(&job).contains(&"--nothing".to_owned()) && json!(job).to_string().contains("data-carts-1"));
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
        let observed =
            restore::Observed { cache: Some(cache(json!({}))), loaded_keys: loaded, ..Default::default() };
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
    let Some(Step::CreateRestore(bootstrap)) = upkeep::plan(&cache, &new_cache, IMAGE, after(0)).steps.pop()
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
    assert!(matches!(&plan(Some(0)).steps[..], [Step::CreateRestore(restore)] if restore.spec.only_if_empty));
}
