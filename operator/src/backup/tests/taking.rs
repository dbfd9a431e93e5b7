//! One backup.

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
        let cache = PersistentCache { status: serde_json::from_value(status).unwrap(), ..cache(json!({})) };
        let primary = object("carts-0", Value::Null, json!({"conditions": [condition("Ready", "True", "")]}));
        outcome(&take::Observed { servers: vec![primary], ..serving(cache) }, 0).1
    };
    assert_eq!(reason(Value::Null), "Starting");
    assert_eq!(reason(json!({"since": CREATED, "previousEpoch": 1, "witnesses": []})), "CacheUnavailable");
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
