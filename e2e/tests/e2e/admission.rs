//! What `kubectl apply` accepts, and what it says about the rest.

use pcache_e2e::{Cache, Namespace, condition};
use serde_json::json;

use crate::support::{small, wait_stalled};

#[test]
fn mistakes_are_refused_with_advice() {
    let namespace = Namespace::new("admission");
    let refused = |name: &str, spec, advice: &str| {
        let refusal = namespace.try_apply(Cache::manifest(name, spec)).expect_err(advice);
        assert!(refusal.contains(advice), "{refusal}");
    };
    for (spec, advice) in [
        (json!({"memory": {"dataPercent": 59}}), "from 60 to 70"),
        (json!({"memory": {"dataPercent": 71}}), "raise memory.limit"),
        (json!({"memory": {"limit": "1GB"}}), "such as 512Mi"),
        (json!({"memory": {"limit": "512m"}}), "at least 64Mi"),
        (json!({"memory": {"limit": 512}}), "at least 64Mi"),
        (json!({"memory": {"evictionPolicy": "lru"}}), "allkeys-lru"),
        (json!({"instances": 10}), "from 1 to 9"),
        (json!({"replication": {"mode": "Sync"}}), "at least 2 instances"),
        (json!({"instances": 0}), "hibernate"),
        (json!({"storage": {"size": 5}}), "with its unit"),
        (json!({"cpu": {"request": 2, "limit": "500m"}}), "no smaller than cpu.request"),
        (json!({"persistence": {"rdb": {"savePoints": []}}}), "at least one save point"),
        (json!({"auth": {"rotationOverlapSeconds": 0}}), "at least 30 seconds"),
        (
            json!({"auth": {"users": [{"name": "default", "secretName": "s", "rules": ""}]}}),
            "choose another name",
        ),
        (
            json!({"auth": {"users": [{"name": "a", "secretName": "s", "rules": "+get\n>x"}]}}),
            "put it in the Secret",
        ),
        (json!({"storage": {"autoGrow": {"maxSize": "1Gi"}}}), "no smaller than storage.size"),
    ] {
        refused("carts", spec, advice);
    }
    for name in ["1st", "a.b", &"n".repeat(41)] {
        refused(name, json!({}), "at most 40 lower-case letters");
    }

    Cache::apply(&namespace, "carts", json!({"suspend": true, "storage": {"size": "2Gi"}}));
    refused("carts", json!({"suspend": true, "storage": {"size": "2047Mi"}}), "cannot shrink");
    refused(
        "carts",
        json!({"suspend": true, "storage": {"storageClassName": "other"}}),
        "cannot change its class",
    );
    assert!(
        namespace.try_kubectl(&["scale", "pcache/carts", "--replicas=0"]).unwrap_err().contains("hibernate")
    );
}

#[test]
fn the_examples_are_accepted_and_defaults_are_filled_in() {
    let namespace = Namespace::new("examples");
    let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples");
    namespace.kubectl(&["apply", "--dry-run=server", "-f", examples]);

    let minimal = format!("{examples}/minimal.yaml");
    let fields = "jsonpath={.spec.instances} {.spec.memory.dataPercent} {.spec.persistence.aof.fsync}";
    assert_eq!(
        namespace.kubectl(&["apply", "--dry-run=server", "-f", &minimal, "-o", fields]),
        "1 65 everysec"
    );
}

#[test]
fn the_longest_name_runs_and_kubectl_get_shows_its_state() {
    let namespace = Namespace::new("long-name");
    let name = "n".repeat(40);
    let cache = Cache::create(&namespace, &name, small(json!({})));
    cache.client().call::<()>(&["SET", "key", "value"]);

    let table = namespace.kubectl(&["get", "pcache", "--no-headers"]);
    let row: Vec<_> = table.split_whitespace().collect();
    assert_eq!(row[..7], [&name, "True", "Serving", "1", &format!("{name}-0"), "128Mi", "RDB+AOF"]);
    let scale = namespace.kubectl(&[
        "get",
        &cache.resource(),
        "--subresource=scale",
        "-o",
        "jsonpath={.status.selector}",
    ]);
    assert_eq!(
        namespace.kubectl(&["get", "pods", "-l", &scale, "-o", "name"]).trim(),
        format!("pod/{name}-0")
    );
}

#[test]
fn what_only_the_operator_can_find_wrong_stalls_that_cache_alone() {
    let namespace = Namespace::new("malformed");
    let huge = Cache::apply(&namespace, "huge", json!({"memory": {"limit": "1e30"}}));
    let label = Cache::apply(&namespace, "label", small(json!({"pod": {"labels": {"not a key": "x"}}})));
    let sound = Cache::create(&namespace, "sound", small(json!({})));

    assert!(wait_stalled(&namespace, &huge, "InvalidSpec").contains("spec.memory.limit"));
    assert!(wait_stalled(&namespace, &label, "InvalidSpec").contains("not a key"));
    assert_eq!(condition(&sound.wait_ready(), "Available")["status"], "True");
}

#[test]
fn the_resources_of_every_release_are_still_accepted() {
    let namespace = Namespace::new("releases");
    let fixtures = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures")).unwrap();
    for release in fixtures.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()) {
        let file = release.join("resources.json").display().to_string();
        namespace.kubectl(&["create", "--dry-run=server", "--validate=strict", "--filename", &file]);
    }
}
