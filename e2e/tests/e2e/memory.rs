//! `maxmemory` and the container's cgroup follow `spec.memory`.

use pcache_e2e::{Cache, Namespace, assert_keys, write_keys};
use serde_json::json;

use crate::support::{Inside, Writer, small, wait_stalled};

const MIB: u64 = 1 << 20;

/// The cgroup's limit and `maxmemory`.
fn limits(cache: &Cache, inside: &Inside) -> (u64, u64) {
    let cgroup =
        inside.sh("cd /proc/1/root/sys/fs/cgroup; cat memory.max || cat memory/memory.limit_in_bytes");
    (cgroup.trim().parse().unwrap(), cache.client().config("maxmemory").parse().unwrap())
}

#[test]
fn maxmemory_and_the_cgroup_agree_with_the_spec_and_change_in_place() {
    let namespace = Namespace::new("memory");
    let cache = Cache::create(&namespace, "carts", small(json!({"memory": {"limit": "256Mi"}})));
    let inside = Inside::enter(&namespace, "carts-0");
    assert_eq!(limits(&cache, &inside), (256 * MIB, 256 * MIB * 65 / 100));
    write_keys(&mut cache.client().connection, 0..10_000);
    let writer = Writer::start(cache.client());

    for (mebibytes, percent) in [(512, 70), (128, 60)] {
        cache.patch_spec(json!({"memory": {"limit": format!("{mebibytes}Mi"), "dataPercent": percent}}));
        cache.wait_ready();
        assert_eq!(limits(&cache, &inside), (mebibytes * MIB, mebibytes * MIB * percent / 100));
        let resources = &namespace.get("pod/carts-0")["spec"]["containers"][0]["resources"];
        assert_eq!(resources["requests"]["memory"], resources["limits"]["memory"]);
    }
    writer.finish();

    namespace.delete("pod/carts-0");
    assert_keys(&mut cache.client().connection, 0..10_000);
    assert_eq!(limits(&cache, &Inside::enter(&namespace, "carts-0")), (128 * MIB, 128 * MIB * 60 / 100));
}

#[test]
fn a_limit_too_small_for_the_data_or_too_large_for_the_node_changes_nothing() {
    let namespace = Namespace::new("memory-refused");
    let cache = Cache::create(&namespace, "carts", small(json!({"memory": {"limit": "256Mi"}})));
    let inside = Inside::enter(&namespace, "carts-0");
    let before = limits(&cache, &inside);
    let mut client = cache.client();
    for key in 0..50 {
        client.call::<()>(&["SETRANGE", &key.to_string(), &MIB.to_string(), "x"]);
    }
    let writer = Writer::start(client);

    for (limit, reason) in [("64Mi", "MemoryTooSmall"), ("100Ti", "MemoryUnavailable")] {
        cache.patch_spec(json!({"memory": {"limit": limit}}));
        wait_stalled(&namespace, &cache, reason);
        assert_eq!(limits(&cache, &inside), before);
    }

    cache.patch_spec(json!({"memory": {"limit": "256Mi"}}));
    cache.wait_ready();
    writer.finish();
}
