//! Data outlives the server, the pod and the resource.

use pcache_e2e::{Cache, Ledger, Namespace, assert_keys, condition, operator, write_keys};
use serde_json::json;

use crate::support::{aof, small, uid, wait_event, wait_gone, wait_reason, wait_stalled};

#[test]
fn keys_survive_pod_deletion_and_kill_9() {
    let namespace = Namespace::new("survive");
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    write_keys(&mut cache.client().connection, 0..100_000);

    namespace.delete("pod/carts-0");
    let mut client = cache.client();
    assert_keys(&mut client.connection, 0..100_000);

    // A clean stop takes a snapshot. These can only come back from the AOF.
    write_keys(&mut client.connection, 100_000..110_000);
    namespace.crash("carts-0");
    let mut client = cache.client();
    assert_keys(&mut client.connection, 0..110_000);
    assert_eq!(client.call::<u32>(&["DBSIZE"]), 110_000);
}

#[test]
#[ignore = "needs the operator to itself"]
fn a_deleted_pod_serves_again_while_the_operator_is_away() {
    let namespace = Namespace::new("unattended");
    let cache = Cache::create(&namespace, "carts", small(aof(false)));
    write_keys(&mut cache.client().connection, 0..1000);

    let _stopped = operator::stop();
    namespace.delete("pod/carts-0");
    assert_keys(&mut cache.client().connection, 0..1000);
}

#[test]
fn deleting_the_resource_and_applying_it_again_brings_the_data_back() {
    let namespace = Namespace::new("reapply");
    let aof_only = small(json!({"persistence": {"rdb": {"enabled": false}}}));
    let cache = Cache::create(&namespace, "carts", aof_only.clone());
    write_keys(&mut cache.client().connection, 0..10_000);
    let (claim, password) = (uid(&namespace, "pvc/data-carts-0"), cache.password());

    namespace.delete(&cache.resource());
    for child in
        ["statefulset/carts", "pod/carts-0", "service/carts", "configmap/carts-config", "secret/carts-server"]
    {
        wait_gone(&namespace, child);
    }
    Cache::create(&namespace, "carts", aof_only.clone());
    assert_keys(&mut cache.client().connection, 0..10_000);
    assert_eq!((uid(&namespace, "pvc/data-carts-0"), cache.password()), (claim, password));

    // Again, before the old children have gone.
    namespace.delete(&cache.resource());
    Cache::create(&namespace, "carts", aof_only);
    assert_keys(&mut cache.client().connection, 0..10_000);
}

#[test]
fn a_volume_with_only_a_snapshot_is_adopted_by_a_cache_with_the_aof_on() {
    let namespace = Namespace::new("adopt");
    let cache = Cache::create(&namespace, "carts", small(aof(false)));
    write_keys(&mut cache.client().connection, 0..1000);
    namespace.delete(&cache.resource());

    Cache::create(&namespace, "carts", small(aof(true)));
    wait_event(&namespace, "carts", "EnablingAof");
    namespace.crash("carts-0");
    assert_keys(&mut cache.client().connection, 0..1000);
}

#[test]
fn when_deleted_decides_whether_the_volume_goes() {
    let namespace = Namespace::new("when-deleted");
    let policy = |policy| json!({"storage": {"whenDeleted": policy}});
    let kept = Cache::create(&namespace, "kept", small(policy("Delete")));
    let gone = Cache::create(&namespace, "gone", small(policy("Retain")));
    for (cache, changed) in [(&kept, "Retain"), (&gone, "Delete")] {
        cache.patch_spec(policy(changed));
        cache.wait_ready();
        namespace.delete(&cache.resource());
    }

    for resource in ["pod/kept-0", "pvc/data-gone-0", "secret/gone-auth"] {
        wait_gone(&namespace, resource);
    }
    for resource in ["pvc/data-kept-0", "secret/kept-auth"] {
        assert!(namespace.get(resource)["metadata"]["deletionTimestamp"].is_null());
    }
}

#[test]
fn hibernating_stops_the_pod_and_keeps_the_data_even_if_the_limit_is_lowered_meanwhile() {
    let namespace = Namespace::new("hibernate");
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    let mut client = cache.client();
    for key in 0..45 {
        client.call::<()>(&["SETRANGE", &key.to_string(), "1048576", "x"]);
    }

    let ledger = Ledger::during(&cache, |_| {
        cache.patch_spec(json!({"hibernate": true}));
        let asleep = wait_reason(&namespace, &cache, "Hibernated");
        assert_eq!(condition(&asleep, "Available")["status"], "False");
        assert!(namespace.list("pods").is_empty());

        cache.patch_spec(json!({"memory": {"limit": "64Mi"}}));
        wait_reason(&namespace, &cache, "Hibernated");
        cache.patch_spec(json!({"hibernate": false}));
        wait_stalled(&namespace, &cache, "MemoryTooSmall");
        assert_eq!(
            namespace.get("pod/carts-0")["spec"]["containers"][0]["resources"]["limits"]["memory"],
            "128Mi"
        );
        cache.patch_spec(json!({"memory": {"limit": "128Mi"}}));
    });
    cache.wait_ready();
    assert_eq!(ledger.lost(&cache), [""; 0]);
    assert_eq!(cache.client().call::<u64>(&["STRLEN", "44"]), 1_048_577);
}
