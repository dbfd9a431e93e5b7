//! Restores in place and into a new cache, from backups and from the archive.

use std::process::Command;

use pcache_e2e::{Cache, Namespace, Toolbox, assert_keys, eventually, operator, write_keys};
use serde_json::json;

use crate::stores::{
    Bucket, assert_completed, assert_failed, back_up, create, end_of_second, on_volume, output_of, restore,
    wait_archiving, wait_ended, wait_shipped,
};
use crate::support::{Writer, small, uid, wait_gone, wait_stalled};

#[track_caller]
fn assert_only_keys(cache: &Cache, count: u32) {
    let mut client = cache.client();
    assert_keys(&mut client.connection, 0..count);
    assert_eq!(client.call::<u32>(&["DBSIZE"]), count);
}

#[test]
fn a_backup_taken_under_writes_outlives_its_namespace_and_starts_a_cache_elsewhere() {
    let Some(bucket) = Bucket::start() else { return };
    let identity = output_of(&mut Command::new("age-keygen"));
    let destination = |namespace: &Namespace| {
        namespace.kubectl(&[
            "create",
            "secret",
            "generic",
            "key",
            &format!("--from-literal=identity={identity}"),
        ]);
        let mut destination = bucket.destination(namespace);
        destination["encryption"] = json!({"secretName": "key"});
        destination
    };
    let old = Namespace::new("lost");
    let cache = Cache::create(&old, "carts", small(json!({"backup": {"destination": destination(&old)}})));
    let mut client = cache.client();
    write_keys(&mut client.connection, 0..20_000);
    let writer = Writer::start(cache.client());
    let before: u64 = eventually("the writer", || client.try_call(&["GET", "counter"]));
    assert_completed(&back_up(&old, "carts", "last-good"));
    let after = writer.finish();
    old.delete(&format!("namespace/{}", old.name()));

    let new = Namespace::new("elsewhere");
    let source = json!({"backup": "typo", "destination": destination(&new), "cacheName": "carts", "cacheNamespace": old.name()});
    let cache = Cache::apply(&new, "copy", small(json!({"bootstrap": source})));
    assert!(wait_stalled(&new, &cache, "BootstrapFailed").contains("no complete backup named typo"));
    assert!(new.try_get("pod/copy-0").is_err(), "the server started without its data");
    cache.patch_spec(json!({"bootstrap": {"backup": "last-good"}}));
    cache.wait_ready();
    assert_completed(&wait_ended(&new, "cacherestore/copy-bootstrap"));

    let mut client = cache.client();
    assert_keys(&mut client.connection, 0..20_000);
    assert!((before..=after).contains(&client.call(&["GET", "counter"])));
    assert_eq!(client.call::<u32>(&["DBSIZE"]), 20_001);

    // The manifest can be applied again to the volume that it left.
    client.call::<()>(&["SET", "newer", "yes"]);
    let spec = new.get(&cache.resource())["spec"].take();
    new.delete(&cache.resource());
    wait_gone(&new, "pod/copy-0");
    assert_eq!(Cache::create(&new, "copy", spec).client().call::<String>(&["GET", "newer"]), "yes");
}

#[test]
fn a_restore_holds_exactly_the_writes_up_to_its_second_and_a_flush_can_be_undone() {
    let namespace = Namespace::new("point-in-time");
    let backup = json!({"destination": on_volume(&namespace), "continuous": true});
    let cache = Cache::create(&namespace, "carts", small(json!({"backup": backup})));
    wait_archiving(&namespace, &cache, 1);
    let mut client = cache.client();
    write_keys(&mut client.connection, 0..1000);
    client.call::<()>(&["BGREWRITEAOF"]);
    write_keys(&mut client.connection, 1000..2000);
    let second = end_of_second(&mut client);
    write_keys(&mut client.connection, 2000..3000);
    // The first restore ends this history, with whatever has been shipped by then.
    wait_shipped(&Toolbox::mount(&namespace, "backups"), &second);
    client.call::<()>(&["FLUSHALL"]);

    assert_completed(&restore(&namespace, "carts", "undo-flush", json!({"beforeLastFlush": true})));
    assert_only_keys(&cache, 3000);
    // The restore began a new history, and the old one is still there.
    let windows = wait_archiving(&namespace, &cache, 2);
    assert!(windows[0]["until"].is_string(), "{windows}");

    assert_completed(&restore(&namespace, "carts", "to-the-second", json!({"time": second})));
    assert_only_keys(&cache, 2000);

    cache.patch_spec(json!({"backup": {"continuous": false}}));
    wait_gone(&namespace, "deployment/carts-archive");
}

#[test]
fn a_bad_source_fails_with_its_cause_and_the_running_cache_is_untouched() {
    let namespace = Namespace::new("bad-source");
    let spec = json!({"backup": {"destination": on_volume(&namespace)}});
    let cache = Cache::create(&namespace, "carts", small(spec));
    write_keys(&mut cache.client().connection, 0..1000);
    assert_completed(&back_up(&namespace, "carts", "only"));
    let (pod, writer) = (uid(&namespace, "pod/carts-0"), Writer::start(cache.client()));
    let toolbox = Toolbox::mount(&namespace, "backups");
    let in_backup = |script: &str| toolbox.sh(&format!("cd /volume/*/carts/backups/*; {script}"));
    let attempt = |name, source| restore(&namespace, "carts", name, source);

    in_backup("printf X | dd of=$(ls appendonlydir/*.incr.aof | tail -n 1) bs=1 seek=2000 conv=notrunc");
    assert_failed(&attempt("flipped", json!({"latest": true})), "ChecksumDiffers", "incr.aof");
    in_backup("rm appendonlydir/*.manifest");
    assert_failed(&attempt("no-manifest", json!({"backup": "only"})), "NotFound", "manifest is missing");
    assert_failed(&attempt("too-early", json!({"time": "2020-01-01T00:00:00Z"})), "OutsideWindow", "2020");
    // Another test may stop the operator just before one of them.
    eventually("Events with different causes", || {
        let events = namespace.try_kubectl(&["events", "--for", &cache.resource()])?;
        let causes = ["ChecksumDiffers", "manifest is missing", "OutsideWindow"];
        if causes.iter().filter(|cause| events.contains(*cause)).count() >= 2 { Ok(()) } else { Err(events) }
    });

    writer.finish();
    assert_eq!(uid(&namespace, "pod/carts-0"), pod);
    assert_completed(&attempt("snapshot", json!({"latest": true, "rdbOnly": true})));
    assert_only_keys(&cache, 1000);
}

#[test]
#[ignore = "needs the operator to itself"]
fn a_restore_resumes_after_the_operator_dies_and_runs_only_once() {
    let namespace = Namespace::new("restore-once");
    let spec =
        json!({"backup": {"destination": on_volume(&namespace)}, "persistence": {"aof": {"enabled": false}}});
    let cache = Cache::create(&namespace, "carts", small(spec));
    write_keys(&mut cache.client().connection, 0..1000);
    assert_completed(&back_up(&namespace, "carts", "wanted"));
    write_keys(&mut cache.client().connection, 1000..2000);

    let spec = json!({"cacheName": "carts", "source": {"backup": "wanted"}});
    create(&namespace, "CacheRestore", "undo", spec.clone());
    namespace.wait_for("cacherestore/undo", "to be past staging", |restore| {
        restore["status"]["staged"].is_object()
    });
    drop(operator::stop());
    assert_completed(&wait_ended(&namespace, "cacherestore/undo"));
    assert_only_keys(&cache, 1000);

    write_keys(&mut cache.client().connection, 1000..1500);
    namespace.delete("cacherestore/undo");
    create(&namespace, "CacheRestore", "undo", spec);
    assert_failed(&wait_ended(&namespace, "cacherestore/undo"), "AlreadyRestored", "another name");
    assert_only_keys(&cache, 1500);

    // The files that were set aside undo the restore.
    let own_volume = json!({"volume": {"claimName": "data-carts-0"}});
    let source = json!({"files": "restore-undo/previous/dump.rdb", "destination": own_volume});
    assert_completed(&restore(&namespace, "carts", "redo", source));
    assert_only_keys(&cache, 2000);
}

#[test]
fn a_restore_that_is_deleted_while_swapping_is_finished_first() {
    let namespace = Namespace::new("restore-deleted");
    let cache =
        Cache::create(&namespace, "carts", small(json!({"backup": {"destination": on_volume(&namespace)}})));
    write_keys(&mut cache.client().connection, 0..1000);
    assert_completed(&back_up(&namespace, "carts", "wanted"));
    write_keys(&mut cache.client().connection, 1000..2000);
    // Room for the Job that stages, and none for the one that swaps.
    namespace.kubectl(&["create", "quota", "one-job", "--hard=count/jobs.batch=1"]);
    namespace.wait_for("quota/one-job", "to be unused", |quota| {
        quota["status"]["used"]["count/jobs.batch"] == "0"
    });
    create(&namespace, "CacheRestore", "undo", json!({"cacheName": "carts", "source": {"latest": true}}));
    namespace.wait_for("cacherestore/undo", "to be swapping", |restore| {
        restore["metadata"]["finalizers"].is_array()
    });

    namespace.kubectl(&["delete", "cacherestore/undo", "--wait=false"]);
    namespace.delete("quota/one-job");

    wait_gone(&namespace, "cacherestore/undo");
    assert_only_keys(&cache, 1000);
}

#[test]
fn data_that_does_not_fit_is_refused_until_the_limit_is_raised() {
    let namespace = Namespace::new("too-big");
    let destination = on_volume(&namespace);
    let spec = json!({"backup": {"destination": destination, "rdbOnly": true}, "memory": {"limit": "256Mi"}});
    let big = Cache::create(&namespace, "big", small(spec));
    let mut client = big.client();
    for key in 0..50 {
        client.call::<()>(&["SETRANGE", &key.to_string(), "1000000", "end"]);
    }
    assert_completed(&back_up(&namespace, "big", "fifty-megabytes"));

    let source = json!({"latest": true, "cacheName": "big", "destination": destination});
    let copy =
        Cache::apply(&namespace, "copy", small(json!({"bootstrap": source, "memory": {"limit": "64Mi"}})));
    wait_stalled(&namespace, &copy, "BootstrapFailed");
    assert_failed(&namespace.get("cacherestore/copy-bootstrap"), "DoesNotFit", "MiB for data");

    copy.patch_spec(json!({"memory": {"limit": "256Mi"}}));
    namespace.delete("cacherestore/copy-bootstrap");
    assert_eq!(copy.client().call::<u32>(&["DBSIZE"]), 50);
}
