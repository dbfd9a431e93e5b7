//! Backups by schedule and by hand, to a volume and to S3.

use pcache_e2e::{Cache, Namespace, Toolbox, assert_keys, condition, eventually, write_keys};
use pcache_testkit::{Fault, Server};
use serde_json::json;

use crate::stores::{Bucket, assert_failed, back_up, on_volume, wait_ended};
use crate::support::{Writer, small, uid, wait_event, wait_gone, wait_stalled};

#[test]
fn a_scheduled_backup_appears_and_stock_redis_starts_from_its_files() {
    let namespace = Namespace::new("schedule");
    let backup = json!({"destination": on_volume(&namespace), "retention": {"last": 1}});
    let cache = Cache::create(&namespace, "carts", small(json!({"backup": backup})));
    write_keys(&mut cache.client().connection, 0..20_000);

    cache.patch_spec(json!({"backup": {"schedule": "* * * * *", "timeZone": "Asia/Kolkata"}}));
    let newest = || {
        let last = namespace.list("cachebackups").pop().ok_or("there is none")?;
        Ok(last["metadata"]["name"].as_str().unwrap().to_owned())
    };
    eventually("a scheduled backup", newest);
    cache.patch_spec(json!({"backup": {"suspend": true}}));
    cache.wait_ready();
    // The next minute's may have come before the suspension.
    let name = eventually("the last scheduled backup", newest);

    let resource = format!("cachebackup/{name}");
    let status = wait_ended(&namespace, &resource)["status"].take();
    assert_eq!(
        (&status["phase"], &status["stored"]["keys"]),
        (&json!("Completed"), &json!(20_000)),
        "{status:#}"
    );
    namespace
        .wait_for(&cache.resource(), "to name it", |cache| cache["status"]["backup"]["lastBackup"] == *name);
    let toolbox = Toolbox::mount(&namespace, "backups");
    let backups = format!("/volume/{}/carts/backups", namespace.name());
    for appendonly in ["no", "yes"] {
        let mut redis = Server::new("redis-server", &["--appendonly", appendonly]);
        toolbox.download(&format!("{backups}/{}", status["stored"]["id"].as_str().unwrap()), &redis.dir());
        redis.start();
        let mut connection =
            redis::Client::open(("127.0.0.1", redis.port)).unwrap().get_connection().unwrap();
        assert_keys(&mut connection, 0..20_000);
        redis.client().check("DBSIZE => :20000");
    }

    // Retention takes the resource of a scheduled backup with its files, and marks that of one made by hand.
    back_up(&namespace, "carts", "first");
    wait_gone(&namespace, &resource);
    let second = back_up(&namespace, "carts", "second");
    assert_eq!(namespace.get("cachebackup/first")["status"]["pruned"], true);
    namespace.delete(&cache.resource());
    assert_eq!(toolbox.sh(&format!("ls {backups}")).trim(), second["status"]["stored"]["id"]);
    eventually("the Jobs to go", || {
        namespace.list("jobs").first().map_or(Ok(()), |job| Err(job.to_string()))
    });
}

#[test]
fn a_wrong_credential_and_a_dying_store_fail_with_nothing_pruned_and_the_cache_untouched() {
    let Some(bucket) = Bucket::start() else { return };
    let namespace = Namespace::new("store-faults");
    let backup = json!({"destination": bucket.destination(&namespace), "retention": {"last": 1}});
    let spec = json!({"backup": backup, "persistence": {"rdb": {"compression": false}}});
    let cache = Cache::create(&namespace, "carts", small(spec));
    cache.client().call::<()>(&["SETRANGE", "multipart", "12000000", "end"]);
    assert_eq!(back_up(&namespace, "carts", "good")["status"]["phase"], "Completed");
    let (pod, writer) = (uid(&namespace, "pod/carts-0"), Writer::start(cache.client()));

    bucket.relay.set(Fault::DieAfter(9 << 20));
    assert_failed(&back_up(&namespace, "carts", "cut-off"), "StoreFailed", "dump.rdb");
    bucket.relay.set(Fault::None);
    namespace.patch("secret/s3", json!({"stringData": {"AWS_SECRET_ACCESS_KEY": "wrong"}}));
    assert_failed(&back_up(&namespace, "carts", "refused"), "AccessDenied", "SignatureDoesNotMatch");

    writer.finish();
    assert_eq!(uid(&namespace, "pod/carts-0"), pod);
    wait_event(&namespace, "carts", "BackupFailed");
    let status = namespace.wait_for(&cache.resource(), "to tell of the failure", |cache| {
        cache["status"]["backup"]["lastFailure"]
            .as_str()
            .is_some_and(|failure| failure.starts_with("refused"))
    });
    assert_eq!(status["status"]["backup"]["lastBackup"], "good");
    // Only a backup that is still in the store can be pruned by the next.
    bucket.destination(&namespace);
    back_up(&namespace, "carts", "next");
    assert_eq!(namespace.get("cachebackup/good")["status"]["pruned"], true);
    assert!(
        !namespace.get("pod/carts-0").to_string().contains("AWS_"),
        "the server's pod has the credentials"
    );
}

#[test]
fn mistakes_are_refused_or_explained() {
    let namespace = Namespace::new("backup-mistakes");
    let volume = json!({"volume": {"claimName": "absent"}});
    let both = json!({"volume": {"claimName": "a"}, "gcs": {"bucket": "b"}});
    let no_aof = json!({"aof": {"enabled": false}});
    for (spec, cause) in [
        (json!({"backup": {"destination": {}}}), "exactly one of volume"),
        (json!({"backup": {"destination": both}}), "exactly one of volume"),
        (json!({"backup": {"destination": {"volume": {"claimName": "a"}, "prefix": "a/../.."}}}), "prefix"),
        (json!({"backup": {"destination": volume, "schedule": "0 3 * *"}}), "five cron fields"),
        (json!({"backup": {"destination": volume, "retention": {"last": 0}}}), "retention.last"),
        (
            json!({"backup": {"destination": volume, "continuous": true}, "persistence": no_aof}),
            "archives the AOF",
        ),
        (json!({"bootstrap": {"latest": true}}), "needs a store"),
        (
            json!({"bootstrap": {"destination": volume, "latest": true, "backup": "b"}}),
            "exactly one of follow, backup",
        ),
        (json!({"bootstrap": {"destination": volume, "time": "yesterday"}}), "date-time"),
    ] {
        let refusal = namespace.try_apply(Cache::manifest("carts", spec)).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }

    let backup = json!({"destination": volume, "schedule": "0 25 * * *"});
    let cache = Cache::apply(&namespace, "carts", small(json!({"backup": backup})));
    assert!(wait_stalled(&namespace, &cache, "InvalidSpec").contains("spec.backup.schedule"));
    cache.patch_spec(json!({"backup": {"schedule": null}}));
    crate::stores::create(&namespace, "CacheBackup", "stuck", json!({"cacheName": "carts"}));
    namespace.wait_for("cachebackup/stuck", "to name the missing claim", |backup| {
        condition(backup, "Reconciling")["message"]
            .as_str()
            .is_some_and(|cause| cause.contains("\"absent\" not found"))
    });
}
