use serde_json::json;

use super::world::{World, commands, merged};
use crate::cache::observed::Link;
use crate::cache::plan::Command;
use crate::cache::report::report;
use crate::failover::Report;

#[test]
fn a_settled_cache_needs_no_step_and_no_status_update() {
    let mut world = World::running(json!({}));
    world.observed.now += k8s_openapi::jiff::SignedDuration::from_hours(1);
    let plan = world.plan();
    assert!(plan.steps.is_empty());
    assert!(report(&world.cache, &world.observed.instances, &plan, world.observed.now).is_none());
    let types: Vec<_> =
        world.cache.conditions().iter().map(|c| (c.type_.as_str(), c.status.as_str())).collect();
    assert_eq!(types, [("Ready", "True"), ("Available", "True"), ("AppendOnly", "True")]);
}

#[test]
fn the_server_reads_the_generated_file_as_intended() {
    let world = World::running(json!({
        "memory": {"limit": "100Mi", "dataPercent": 70},
        "persistence": {"rdb": {"enabled": false}, "aof": {"fsync": "always"}},
        "config": {"hash-max-ziplist-entries": "7", "notify-keyspace-events": "", "client-output-buffer-limit": "pubsub 1 2 3"},
    }));
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("redis.conf");
    // Loading checks that the pod's paths exist.
    let lines = world.config_file().lines().filter(|line| !line.contains(" /"));
    std::fs::write(&path, lines.collect::<Vec<_>>().join("\n")).unwrap();

    let config = pcache_config::load([path.into_os_string()]).unwrap().config;
    assert_eq!((config.maxmemory, config.appendonly, config.hash_max_listpack_entries), (70 << 20, true, 7));
    assert_eq!((config.appendfsync, config.save.len()), (pcache_config::AppendFsync::Always, 0));
    let started_with = config.get(&[b"*"]).into_iter();
    let mut world = world;
    world.server().settings =
        started_with.map(|(name, value)| (name.into(), String::from_utf8(value).unwrap())).collect();
    assert!(world.settle().is_empty());
}

#[test]
fn a_removed_setting_returns_to_its_default() {
    let mut world = World::running(json!({"config": {"hz": "50"}}));
    world.cache.spec.config.clear();
    assert_eq!(commands(&world.settle()), [&Command::Configure([("hz".into(), "10".into())].into())]);
}

#[test]
fn a_low_limit_on_open_files_lowers_the_default_maxclients_and_holds_back_no_other_setting() {
    let mut world = World::running(json!({}));
    world.server().maxclients_ceiling = Some(4048);
    world.server().settings.insert("maxclients".into(), "4048".into());
    assert!(world.settle().is_empty());
    assert_eq!(world.reason(), "Serving");

    world.edit(json!({"config": {"maxclients": "5000", "hz": "50"}}));
    assert_eq!(commands(&world.settle()), [&Command::Configure([("hz".into(), "50".into())].into())]);
    assert_eq!(world.reason(), "InvalidSpec");
    assert!(world.plan().stalls[0].message.ends_with("only 4048"));
}

#[test]
fn a_setting_that_cannot_be_used_stalls_everything_and_is_named() {
    for (config, advice) in [
        (json!({"MaxMemory": "1"}), "remove 'maxmemory' and use spec.memory.limit"),
        (json!({"save": ""}), "spec.persistence.rdb.savePoints"),
        (json!({"tls-port": "1"}), "only the operator"),
        (json!({"include": "/etc/passwd"}), "'include'"),
        (json!({"hz 1\nport": "1"}), "unknown setting"),
        (json!({"hz": "1\nport 1"}), "bad value for 'hz'"),
        (json!({"lua-time-limit": "1", "busy-reply-threshold": "2"}), "given twice"),
    ] {
        let mut world = World::running(json!({}));
        world.edit(json!({"config": config, "memory": {"limit": "2Gi"}}));
        let plan = world.reconcile();
        assert!(plan.steps.is_empty() && plan.stalls[0].message.contains(advice), "{plan:?}");
        assert_eq!(world.reason(), "InvalidConfig");
    }
}

#[test]
fn no_label_or_annotation_of_the_cache_reaches_a_child() {
    let mut world = World::new(json!({}));
    world.cache = merged(
        &world.cache,
        json!({"metadata": {"labels": {"tracked": "x"}, "annotations": {"tracked": "x"}}}),
    );
    let steps = world.settle();
    let manifests = steps.iter().filter_map(|step| match step {
        crate::cache::plan::Step::Apply(change) => Some(change.manifest.to_string()),
        _ => None,
    });
    assert_eq!(manifests.inspect(|manifest| assert!(!manifest.contains("tracked"))).count(), 9);
}

#[test]
fn children_of_an_earlier_cache_of_the_name_are_waited_out() {
    let mut world = World::running(json!({}));
    world.cache.metadata.uid = Some("second".into());
    assert!(world.settle().is_empty());
    assert_eq!(world.reason(), "AwaitingDeletion");
}

#[test]
fn a_masterauth_set_by_hand_is_cleared_unless_an_import_needs_it() {
    for (spec, stays) in [(json!({}), false), (json!({"bootstrap": {"follow": {"host": "old"}}}), true)] {
        let mut world = World::new(spec);
        world.settle();
        world.start_pod();
        world.server().overrides_sign_in = true;
        let link = Link { source: "old:6379".into(), offset: 0, silent_seconds: 0 };
        (world.server().link, world.server().fence) =
            (Some(link), Report { is_linked: true, ..Report::default() });
        world.settle();
        assert_eq!(world.server().overrides_sign_in, stays);
    }
}
