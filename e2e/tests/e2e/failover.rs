//! The primary dies, or comes back with less than it had.

use std::time::Duration;

use pcache_e2e::replicas::{
    self, pod, primary, record, replicated, switch_over, wait_for_epoch_after, wait_settled,
};
use pcache_e2e::{
    Cache, Client, Ledger, Namespace, Toolbox, assert_keys, condition, eventually, operator, write_keys,
};
use serde_json::json;

use crate::support::{small, uid, wait_event, wait_message, wait_reason, wait_stalled};

const DAMAGE: &str = "for base in /volume/appendonlydir/*.base.*; do
    printf damage | dd of=$base bs=1 seek=20 conv=notrunc 2>/dev/null; done";

/// Runs `script` on some instances' volumes while all pods are stopped.
fn tamper(namespace: &Namespace, cache: &Cache, ordinals: &[u32], script: &str) {
    cache.patch_spec(json!({"hibernate": true}));
    wait_reason(namespace, cache, "Hibernated");
    for ordinal in ordinals {
        Toolbox::mount(namespace, &format!("data-carts-{ordinal}")).sh(script);
    }
    cache.patch_spec(json!({"hibernate": false}));
}

#[test]
fn a_killed_primary_is_replaced_and_sync_loses_nothing() {
    let namespace = Namespace::new("killed-primary");
    let cache = replicated(&namespace, "Sync");
    let ledger = Ledger::during(&cache, |ledger| {
        for _ in 0..2 {
            let epoch = &record(&namespace)["epoch"];
            namespace.crash(&format!("carts-{}", primary(&namespace)));
            wait_for_epoch_after(&namespace, epoch);
            ledger.wait_for_writes();
            wait_settled(&cache);
        }
    });
    ledger.assert_nothing_lost(&cache, "primary killed");
    wait_event(&namespace, "carts", "FailingOver");

    let read_only = || {
        Client::connect_impatiently(
            &namespace,
            "service/carts-ro",
            &cache.password(),
            Duration::from_secs(10),
        )
    };
    let mut replica = eventually("a replica behind the read-only Service", read_only);
    assert_eq!(replica.info("replication")["fence_role"], "replica");
}

#[test]
fn a_primary_that_returns_with_an_empty_or_stale_volume_is_not_copied() {
    let namespace = Namespace::new("blank-primary");
    let cache = replicated(&namespace, "Sync");
    let copy = "cd /volume; mkdir old; cp -a appendonlydir dump.rdb pcache.fence old";
    let stale = "cd /volume; rm -r appendonlydir; cp -a old/* .";
    write_keys(&mut cache.client().connection, 0..1000);
    let first = primary(&namespace);
    tamper(&namespace, &cache, &[first], copy);
    cache.wait_ready();
    assert_eq!(primary(&namespace), first, "hibernation keeps the primary");

    for (script, keys) in [(stale, 2000), ("rm -rf /volume/*", 3000)] {
        write_keys(&mut cache.client().connection, keys - 1000..keys);
        let old = primary(&namespace);
        tamper(&namespace, &cache, &[old], script);
        cache.wait_ready();
        assert_ne!(primary(&namespace), old);
        (0..3).for_each(|ordinal| assert_keys(&mut cache.pod_client(ordinal).connection, 0..keys));
    }
}

#[test]
fn when_all_start_afresh_the_most_current_volume_wins_even_if_it_comes_last() {
    let namespace = Namespace::new("cold-start");
    let cache = replicated(&namespace, "Async");
    switch_over(&namespace, 2);
    wait_settled(&cache);
    // The operator would put the replicas' password back.
    cache.patch_spec(json!({"suspend": true}));
    cache.wait_ready();
    let mut client = cache.pod_client(2);
    write_keys(&mut client.connection, 0..1000);
    assert_eq!(client.call::<u32>(&["WAIT", "2", "0"]), 2);
    // The replicas cannot sign in again, so the last ordinal alone gets the newest keys.
    (0..2).for_each(|ordinal| cache.pod_client(ordinal).call(&["CONFIG", "SET", "masterauth", "wrong"]));
    assert_eq!(client.call::<u32>(&["CLIENT", "KILL", "TYPE", "replica"]), 2);
    write_keys(&mut client.connection, 1000..1100);
    let toolbox = Toolbox::mount(&namespace, "data-carts-2");
    namespace.kubectl(&["delete", &cache.resource(), "--cascade=foreground", "--timeout=5m"]);

    toolbox.sh("chmod 0 /volume/pcache.fence");
    let cache = Cache::apply(&namespace, "carts", replicas::spec("Async"));
    wait_message(&namespace, &cache, "not all have started");
    // In this order, so that the pod cannot have become the primary by the time it is deleted.
    namespace.delete(&pod(2));
    toolbox.sh("chmod 644 /volume/pcache.fence");
    cache.wait_ready();
    assert_eq!(primary(&namespace), 2);
    assert_keys(&mut cache.pod_client(0).connection, 0..1100);
}

#[test]
fn sync_waits_when_a_write_may_be_missing_until_a_person_forces_it() {
    let namespace = Namespace::new("forced");
    let cache = replicated(&namespace, "Sync");
    write_keys(&mut cache.client().connection, 0..1000);
    let old = primary(&namespace);
    let survivor = (old + 2) % 3;
    tamper(&namespace, &cache, &[old, (old + 1) % 3], "rm -rf /volume/*");

    let waiting = wait_message(&namespace, &cache, "lost their data");
    assert_eq!(condition(&waiting, "Available")["status"], "False");

    namespace.kubectl(&["annotate", &pod(survivor), "pcache.dev/promote=force"]);
    cache.wait_ready();
    assert_eq!(primary(&namespace), survivor);
    assert_keys(&mut cache.pod_client(old).connection, 0..1000);
}

#[test]
fn an_instance_with_damaged_files_is_rebuilt_from_the_primary() {
    let namespace = Namespace::new("rebuild");
    let cache = replicated(&namespace, "Sync");
    write_keys(&mut cache.client().connection, 0..1000);
    let damaged = (primary(&namespace) + 1) % 3;
    let claim = format!("pvc/data-carts-{damaged}");
    let before = uid(&namespace, &claim);

    Toolbox::mount(&namespace, &format!("data-carts-{damaged}")).sh(DAMAGE);
    namespace.delete(&pod(damaged));
    wait_event(&namespace, "carts", "Rebuilding");
    namespace.wait_for(&claim, "to be replaced", |claim| claim["metadata"]["uid"] != before);
    cache.wait_ready();
    assert_keys(&mut cache.pod_client(damaged).connection, 0..1000);
}

#[test]
fn a_lone_instance_with_damaged_files_keeps_them_and_says_so() {
    let namespace = Namespace::new("damaged");
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    let claim = uid(&namespace, "pvc/data-carts-0");
    tamper(&namespace, &cache, &[0], DAMAGE);

    let message = wait_stalled(&namespace, &cache, "DamagedFiles");
    assert!(message.contains("appendonly.aof") && message.contains("CacheRestore"), "{message}");
    assert_eq!(uid(&namespace, "pvc/data-carts-0"), claim);
}

/// The steps last milliseconds, so the test stands in for an operator that has taken them and died.
#[test]
#[ignore = "needs the operator to itself"]
fn a_new_operator_finishes_a_failover_from_any_step() {
    let namespace = Namespace::new("resume");
    let cache = replicated(&namespace, "Sync");
    let store = |fields| {
        let patch = json!({"status": {"replication": fields}}).to_string();
        namespace.kubectl(&["patch", "pcache/carts", "--subresource=status", "--type=merge", "-p", &patch]);
    };
    let ledger = Ledger::during(&cache, |ledger| {
        for steps_taken in 1..=4 {
            let stopped = operator::stop();
            let (old, led) = (primary(&namespace), record(&namespace)["epoch"].as_i64().unwrap());
            let mut servers = [0, 1, 2].map(|ordinal| cache.pod_client(ordinal));
            let run_ids = servers.each_mut().map(|server| server.info("server")["run_id"].clone());
            let mut order = |at: usize, verb, terms: &[&str]| {
                servers[at].call::<()>(
                    &[&["PCACHE.FENCE", verb, &run_ids[at], &(led + 1).to_string()], terms].concat(),
                );
                servers[at].info("replication")["fence_data_offset"].parse::<u64>().unwrap()
            };
            let election =
                json!({"since": "2020-01-01T00:00:00Z", "previousEpoch": led, "witnesses": run_ids});
            store(json!({"epoch": led + 1, "election": election}));
            if steps_taken >= 2 {
                let replicas = [(old + 1) % 3, (old + 2) % 3].map(|at| at as usize);
                order(old as usize, "STOP", &[]);
                let (_, best) = replicas.map(|at| (order(at, "STOP", &[]), at)).into_iter().max().unwrap();
                if steps_taken >= 3 {
                    store(json!({"primary": best, "runId": run_ids[best], "election": null}));
                }
                if steps_taken >= 4 {
                    order(best, "PROMOTE", &["1", "SYNC"]);
                }
            }
            drop(stopped);
            wait_for_epoch_after(&namespace, &json!(led));
            ledger.wait_for_writes();
            wait_settled(&cache);
        }
    });
    ledger.assert_nothing_lost(&cache, "operator replaced during a failover");
}
