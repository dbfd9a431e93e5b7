//! Planned changes to a cache with replicas. They lose nothing, even in Async mode.

use pcache_e2e::replicas::{
    pod, primary, record, replicated, switch_over, wait_for_epoch_after, wait_settled,
};
use pcache_e2e::{Cache, Ledger, Namespace, assert_keys, condition, eventually, is_local, write_keys};
use pcache_testkit::{Relay, Server};
use serde_json::{Value, json};

use crate::stores::HUB;
use crate::support::{poke, small, uid, wait_event, wait_gone, wait_message, wait_reason};

fn evict(namespace: &Namespace, ordinal: u32) -> Result<String, String> {
    let name = format!("carts-{ordinal}");
    let file = tempfile::NamedTempFile::new().unwrap();
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}});
    std::fs::write(&file, eviction.to_string()).unwrap();
    let path = format!("/api/v1/namespaces/{}/pods/{name}/eviction", namespace.name());
    pcache_e2e::try_kubectl(&["create", "--raw", &path, "-f", file.path().to_str().unwrap()])
}

#[test]
fn a_switchover_and_the_eviction_of_a_drain_lose_nothing() {
    let namespace = Namespace::new("switchover");
    let cache = replicated(&namespace, "Async");
    let ledger = Ledger::during(&cache, |ledger| {
        let next = (primary(&namespace) + 1) % 3;
        switch_over(&namespace, next);
        ledger.wait_for_writes();
        wait_settled(&cache);

        let (old, epoch) = (primary(&namespace), &record(&namespace)["epoch"]);
        eventually("the eviction to be allowed", || evict(&namespace, old));
        assert!(evict(&namespace, (old + 1) % 3).unwrap_err().contains("disruption budget"));
        assert_ne!(wait_for_epoch_after(&namespace, epoch), old);
    });
    ledger.assert_nothing_lost(&cache, "switchover and eviction");
}

#[test]
fn a_rolling_change_takes_replicas_first_and_a_bad_image_stops_at_the_first() {
    let namespace = Namespace::new("rolling");
    let cache = replicated(&namespace, "Async");
    let pods = || [0, 1, 2].map(|ordinal| uid(&namespace, &pod(ordinal)));
    let ledger = Ledger::during(&cache, |ledger| {
        let (before, first) = (pods(), primary(&namespace));
        // The name is malformed, so no registry is asked for it.
        cache.patch_spec(json!({"image": "localhost/NO:such:image"}));
        let failing = wait_reason(&namespace, &cache, "InstanceFailing");
        assert_eq!(condition(&failing, "Available")["status"], "True");
        ledger.wait_for_writes();
        let replaced: Vec<_> =
            (0..3).zip(pods()).filter(|(at, uid)| *uid != before[*at as usize]).map(|(at, _)| at).collect();
        assert!(replaced.len() == 1 && replaced != [first], "{replaced:?}");

        cache.patch_spec(json!({"image": null, "pod": {"labels": {"round": "2"}}}));
        cache.wait_ready();
        let created =
            |at| namespace.get(&pod(at))["metadata"]["creationTimestamp"].as_str().unwrap().to_owned();
        assert_eq!((0..3).max_by_key(|&at| created(at)), Some(first));
        assert!(namespace.list("pods").iter().all(|pod| pod["metadata"]["labels"]["round"] == "2"));
    });
    ledger.assert_nothing_lost(&cache, "rolling change");
}

#[test]
fn scaling_from_one_to_three_and_back_loses_nothing() {
    let namespace = Namespace::new("scale");
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    let ledger = Ledger::during(&cache, |_| {
        namespace.kubectl(&["scale", &cache.resource(), "--replicas=3"]);
        assert_eq!(cache.wait_ready()["status"]["readyInstances"], 3);
        assert_ne!(primary(&namespace), 0, "the lone pod hands over and is replaced");

        namespace.kubectl(&["scale", &cache.resource(), "--replicas=1"]);
        assert_eq!(cache.wait_ready()["status"]["replication"], Value::Null);
        wait_gone(&namespace, &pod(1));
    });
    ledger.assert_nothing_lost(&cache, "scaling");
    namespace.crash("carts-0");
    ledger.assert_nothing_lost(&cache, "scaling");
}

#[test]
fn the_aof_the_mode_and_the_password_change_on_every_instance() {
    let namespace = Namespace::new("replicated-changes");
    let spec = json!({"instances": 2, "persistence": {"aof": {"enabled": false}}, "auth": {"rotationOverlapSeconds": 30}});
    let cache = Cache::create(&namespace, "carts", small(spec));
    let ledger = Ledger::during(&cache, |_| {
        let replication = json!({"mode": "Sync", "snapshotOnPrimary": false});
        cache.patch_spec(json!({"persistence": {"aof": {"enabled": true}}, "replication": replication}));
        cache.wait_ready();
        let leader = primary(&namespace);
        assert_eq!(cache.client().info("replication")["fence_mode"], "sync");
        for ordinal in 0..2 {
            let mut server = cache.pod_client(ordinal);
            assert_eq!(server.config("appendonly"), "yes");
            assert_eq!(server.config("save").is_empty(), ordinal == leader);
        }
        namespace.patch("secret/carts-auth", json!({"stringData": {"password": "chosen"}}));
        poke(&namespace, &cache);
        wait_event(&namespace, "carts", "OldPasswordRetired");
    });
    // After a switchover the replica must sign in anew.
    switch_over(&namespace, 1 - primary(&namespace));
    ledger.assert_nothing_lost(&cache, "mode and password");
}

#[test]
fn a_new_cache_follows_a_live_redis_until_the_cut_over() {
    if !is_local() {
        return eprintln!("skipped: only the local cluster can reach a Redis on this machine");
    }
    let namespace = Namespace::new("import");
    let redis = Server::redis(&["--requirepass", "outside", "--repl-diskless-sync-delay", "0"]);
    let relay = Relay::start(HUB, redis.port);
    let url = format!("redis://:outside@127.0.0.1:{}", redis.port);
    let mut old = redis::Client::open(url).unwrap().get_connection().unwrap();
    write_keys(&mut old, 0..1000);
    namespace.kubectl(&["create", "secret", "generic", "old", "--from-literal=password=outside"]);
    let follow = json!({"host": HUB.to_string(), "port": relay.address.port(), "secretName": "old"});
    let spec = json!({"instances": 2, "replication": {"mode": "Sync"}, "bootstrap": {"follow": follow}});
    let cache = Cache::apply(&namespace, "carts", small(spec));
    let following = wait_message(&namespace, &cache, "last heard from");
    assert_eq!(condition(&following, "Available")["status"], "False");

    namespace.crash("carts-0");
    write_keys(&mut old, 1000..2000);
    eventually("the newer keys", || {
        let keys: u32 = cache.pod_client(0).try_call(&["DBSIZE"])?;
        if keys == 2000 { Ok(()) } else { Err(keys.to_string()) }
    });
    assert!(cache.pod_client(0).try_call::<()>(&["SET", "early", "1"]).unwrap_err().contains("only"));

    cache.patch_spec(json!({"bootstrap": {"follow": {"cutOver": true}}}));
    cache.wait_ready();
    redis::cmd("FLUSHALL").exec(&mut old).unwrap();
    write_keys(&mut cache.client().connection, 2000..2100);
    cache.patch_spec(json!({"bootstrap": {"follow": {"cutOver": false}}}));
    cache.wait_ready();
    assert_keys(&mut cache.client().connection, 0..2100);
}
