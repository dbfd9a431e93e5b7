//! `maxmemory` and the container's cgroup follow `spec.memory`.

use pcache_e2e::replicas::pod;
use pcache_e2e::{Cache, Ledger, Namespace, assert_keys, eventually, write_keys};
use serde_json::json;

use crate::support::{Inside, Writer, small, uid, wait_stalled};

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

/// Makes the API server call every resize in the namespace invalid. The policy goes with the namespace.
fn forbid_resizing(namespace: &Namespace) {
    let name = namespace.name();
    let owner = json!({"apiVersion": "v1", "kind": "Namespace", "name": name, "uid": uid(namespace, &format!("namespace/{name}"))});
    let rule = json!({"apiGroups": [""], "apiVersions": ["v1"], "operations": ["UPDATE"], "resources": ["pods/resize"]});
    let policy = json!({
        "matchConstraints": {"resourceRules": [rule], "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": name}}},
        "validations": [{"expression": "false", "message": "no resizing here", "reason": "Invalid"}],
    });
    let binding = json!({"policyName": name, "validationActions": ["Deny"]});
    for (kind, spec) in [("ValidatingAdmissionPolicy", policy), ("ValidatingAdmissionPolicyBinding", binding)]
    {
        let metadata = json!({"name": name, "ownerReferences": [owner]});
        namespace.apply(json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": metadata, "spec": spec}));
    }
    eventually("the policy to be in force", || {
        match namespace.try_kubectl(&[
            "patch",
            &pod(0),
            "--subresource=resize",
            "--dry-run=server",
            "-p",
            "{}",
        ]) {
            Err(error) if error.contains("no resizing here") => Ok(()),
            other => Err(format!("{other:?}")),
        }
    });
}

#[test]
fn pods_that_cannot_be_resized_are_replaced_in_turn_and_lose_nothing() {
    let namespace = Namespace::new("no-resize");
    let cache = Cache::create(&namespace, "carts", small(json!({"instances": 2})));
    forbid_resizing(&namespace);
    let before = [0, 1].map(|ordinal| uid(&namespace, &pod(ordinal)));

    let ledger = Ledger::during(&cache, |_| {
        cache.patch_spec(json!({"memory": {"limit": "200Mi"}}));
        cache.wait_ready();
    });
    ledger.assert_nothing_lost(&cache, "a resize by replacement");
    for (ordinal, old) in (0..).zip(before) {
        assert_ne!(uid(&namespace, &pod(ordinal)), old);
        assert_eq!(cache.pod_client(ordinal).config("maxmemory"), (130 * MIB).to_string());
    }
}
