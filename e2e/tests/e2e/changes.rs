//! Changes to a running cache.

use std::time::Duration;

use pcache_e2e::{
    Cache, Client, Ledger, Namespace, assert_keys, condition, eventually, is_local, operator, write_keys,
};
use serde_json::{Value, json};

use crate::support::{
    Inside, Writer, aof, config_file, poke, poke_until, set_secret, small, uid, wait_event, wait_gone,
    wait_reason, wait_stalled,
};

#[test]
fn settings_change_live_unless_suspended_and_drift_is_put_back() {
    let namespace = Namespace::new("settings");
    let cache = Cache::create(&namespace, "carts", small(json!({"config": {"timeout": "900"}})));
    let writer = Writer::start(cache.client());
    cache.patch_spec(json!({
        "suspend": true,
        "memory": {"evictionPolicy": "volatile-ttl"},
        "persistence": {
            "rdb": {"savePoints": [{"seconds": 77, "changes": 7}]},
            "aof": {"fsync": "no", "autoRewriteMinSize": "1Mi"},
        },
        "config": {"timeout": null, "Proto-Max-Bulk-Len": "2mb"},
    }));
    wait_stalled(&namespace, &cache, "Suspended");
    assert_eq!(cache.client().config("timeout"), "900");
    cache.patch_spec(json!({"suspend": false}));
    cache.wait_ready();
    let expected = [
        ("maxmemory-policy", "volatile-ttl"),
        ("save", "77 7"),
        ("appendfsync", "no"),
        ("auto-aof-rewrite-min-size", "1048576"),
        ("timeout", "0"),
        ("proto-max-bulk-len", "2097152"),
        ("slowlog-max-len", "128"),
        ("appendonly", "yes"),
        ("masterauth", ""),
    ];
    let check = || {
        let mut client = cache.client();
        let actual = expected.map(|(name, _)| client.config(name));
        if actual == expected.map(|(_, value)| value) { Ok(()) } else { Err(format!("{actual:?}")) }
    };
    check().unwrap();

    cache.client().call::<()>(&[
        "CONFIG",
        "SET",
        "save",
        "",
        "slowlog-max-len",
        "1",
        "appendonly",
        "no",
        "masterauth",
        "other",
    ]);
    eventually("the drift to be put back", check);
    cache.wait_ready();
    writer.finish();

    // With the operator held back, the values can only come from the config file.
    cache.patch_spec(json!({"suspend": true}));
    cache.wait_ready();
    namespace.delete("pod/carts-0");
    check().unwrap();
}

#[test]
fn the_operator_and_the_probes_get_into_a_server_that_is_full() {
    let namespace = Namespace::new("full");
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    let (writer, password) = (Writer::start(cache.client()), cache.password());
    let connect =
        || Client::connect_impatiently(&namespace, "pod/carts-0", &password, Duration::from_secs(60));

    cache.patch_spec(json!({"config": {"maxclients": "1"}}));
    cache.wait_ready();
    assert!(connect().is_err());
    let probe =
        namespace.get("pod/carts-0")["spec"]["containers"][0]["readinessProbe"]["exec"]["command"].take();
    let probe = probe.as_array().unwrap().iter().map(|word| word.as_str().unwrap());
    assert_eq!(
        namespace.kubectl(&Vec::from_iter(["exec", "carts-0", "--"].into_iter().chain(probe))),
        "PONG\n"
    );

    cache.patch_spec(json!({"config": null}));
    cache.wait_ready();
    connect().unwrap();
    writer.finish();
}

#[test]
fn a_bad_setting_stalls_the_resource_and_the_cache_runs_on() {
    let namespace = Namespace::new("bad-config");
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    let writer = Writer::start(cache.client());
    let file = config_file(&namespace, "carts");

    for (name, value, advice) in [
        ("slowlog-max-length", "1", "slowlog-max-len'"),
        ("timeout", "1\nappendonly no", "timeout"),
        ("appendonly", "no", "spec.persistence.aof.enabled"),
        ("dir", "/", "only the operator"),
    ] {
        cache.patch_spec(json!({"config": {name: value, "hz": "50"}}));
        let message = wait_stalled(&namespace, &cache, "InvalidConfig");
        assert!(message.contains(name) && message.contains(advice), "{message}");
        assert_eq!(condition(&namespace.get(&cache.resource()), "Available")["status"], "True");
        assert_eq!(
            (config_file(&namespace, "carts"), cache.client().config("hz")),
            (file.clone(), "10".into())
        );
        cache.patch_spec(json!({"config": null}));
    }
    assert_eq!(*condition(&cache.wait_ready(), "Stalled"), Value::Null);
    wait_event(&namespace, "carts", "InvalidConfig");
    writer.finish();
}

#[test]
fn what_cannot_change_live_replaces_the_pod_and_a_bad_image_can_be_taken_back() {
    let namespace = Namespace::new("replace");
    let cache = Cache::create(&namespace, "carts", small(aof(false)));
    write_keys(&mut cache.client().connection, 0..1000);

    let changes = json!({
        "config": {"databases": "4"},
        "cpu": {"request": "0.05", "limit": 2},
        "pod": {
            "labels": {"team": "checkout", "pcache.dev/cache": "other"},
            "annotations": {"note": "kept"},
            "nodeSelector": {"kubernetes.io/os": "linux"},
            "tolerations": [{"key": "dedicated", "operator": "Exists"}],
            "imagePullSecrets": [{"name": "registry"}],
            "topologySpreadConstraints": [{"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}],
        },
        "service": {"type": "NodePort", "labels": {"team": "checkout", "pcache.dev/cache": "other"}, "annotations": {"note": "kept"}},
    });
    let ledger = Ledger::during(&cache, |_| {
        cache.patch_spec(changes);
        cache.wait_ready();
    });
    assert_eq!(ledger.lost(&cache), [""; 0]);
    let pod = namespace.get("pod/carts-0");
    assert_eq!(pod["metadata"]["labels"]["team"], "checkout");
    assert_eq!(pod["metadata"]["annotations"]["note"], "kept");
    assert_eq!(pod["spec"]["nodeSelector"], json!({"kubernetes.io/os": "linux"}));
    assert_eq!(pod["spec"]["tolerations"][0]["key"], "dedicated");
    assert_eq!(pod["spec"]["containers"][0]["resources"]["limits"]["cpu"], "2");
    assert_eq!(pod["spec"]["imagePullSecrets"][0]["name"], "registry");
    assert_eq!(pod["spec"]["topologySpreadConstraints"][0]["topologyKey"], "zone");
    let service = namespace.get("service/carts");
    assert_eq!(service["spec"]["type"], "NodePort");
    assert_eq!(service["metadata"]["labels"]["team"], "checkout");
    assert_eq!(cache.client().config("databases"), "4");

    // The name is malformed, so no registry is asked for it.
    cache.patch_spec(json!({"image": "localhost/NO:such:image", "service": null}));
    let failing = wait_reason(&namespace, &cache, "InstanceFailing");
    assert!(condition(&failing, "Ready")["message"].as_str().unwrap().contains("NO:such:image"));
    cache.patch_spec(json!({"image": null}));
    cache.wait_ready();
    assert_keys(&mut cache.client().connection, 0..1000);
    let service = namespace.get("service/carts");
    assert_eq!(
        (&service["spec"]["type"], &service["metadata"]["annotations"]["note"]),
        (&json!("ClusterIP"), &Value::Null)
    );
}

#[test]
fn the_volume_grows_online_even_while_a_resize_is_refused_or_its_own_refusal_is_reported() {
    let namespace = Namespace::new("grow");
    namespace.kubectl(&["create", "quota", "storage", "--hard=requests.storage=1Gi,limits.memory=200Mi"]);
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    let writer = Writer::start(cache.client());

    cache.patch_spec(json!({"memory": {"limit": "256Mi"}}));
    assert!(wait_stalled(&namespace, &cache, "MemoryUnavailable").contains("exceeded quota"));
    cache.patch_spec(json!({"storage": {"size": "1Gi"}}));
    namespace
        .wait_for("pvc/data-carts-0", "to grow", |claim| claim["status"]["capacity"]["storage"] == "1Gi");
    cache.patch_spec(json!({"memory": {"limit": "128Mi"}}));
    cache.wait_ready();
    let blocks =
        Inside::enter(&namespace, "carts-0").sh("echo $(($(stat -f -c '%b * %S' /proc/1/root/data/)))");
    assert!(blocks.trim().parse::<u64>().unwrap() > 900 << 20, "{blocks}");

    cache.patch_spec(json!({"storage": {"size": "2Gi"}, "config": {"hz": "20"}}));
    assert!(wait_stalled(&namespace, &cache, "VolumeNotExpandable").contains("exceeded quota"));
    assert_eq!(cache.client().config("hz"), "20");
    writer.finish();
}

#[test]
fn a_class_that_cannot_expand_is_reported_and_holds_up_nothing_else() {
    if !is_local() {
        return eprintln!("skipped: only the local cluster is known to have such a class");
    }
    let namespace = Namespace::new("fixed-class");
    let cache = Cache::create(&namespace, "carts", small(json!({"storage": {"storageClassName": "fixed"}})));
    let writer = Writer::start(cache.client());

    cache.patch_spec(json!({"storage": {"size": "1Gi"}, "config": {"hz": "20"}}));
    let message = wait_stalled(&namespace, &cache, "VolumeNotExpandable");
    assert!(message.contains("must support resize"), "{message}");
    assert_eq!(cache.client().config("hz"), "20");
    writer.finish();
}

#[test]
fn a_filling_volume_grows_by_itself_up_to_its_cap() {
    let namespace = Namespace::new("auto-grow");
    let storage = json!({"size": "300Mi", "autoGrow": {"maxSize": "500Mi", "atPercent": 60}});
    let cache = Cache::create(&namespace, "carts", small(json!({"storage": storage})));
    let (writer, inside) = (Writer::start(cache.client()), Inside::enter(&namespace, "carts-0"));
    let has = || namespace.get("pvc/data-carts-0")["status"]["capacity"]["storage"].take();
    assert_eq!(has(), "300Mi");

    for size in ["450Mi", "500Mi"] {
        inside.sh(&format!("fallocate -l 145M /proc/1/root/data/until-{size}"));
        poke_until(&namespace, &cache, "the volume to grow", || has() == size);
    }
    poke(&namespace, &cache);
    let grown = cache.wait_ready();
    assert_eq!(
        (&grown["spec"]["storage"]["size"], &grown["metadata"]["generation"]),
        (&json!("300Mi"), &json!(1))
    );
    assert_eq!(namespace.get("pvc/data-carts-0")["spec"]["resources"]["requests"]["storage"], "500Mi");
    writer.finish();
}

#[test]
fn deleted_and_edited_children_are_put_back() {
    let namespace = Namespace::new("repair");
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    let writer = Writer::start(cache.pod_client(0));
    let (file, password) = (config_file(&namespace, "carts"), cache.password());

    for child in ["secret/carts-auth", "configmap/carts-config", "service/carts"] {
        namespace.delete(child);
        poke(&namespace, &cache);
        namespace.wait_for(child, "to come back", |_| true);
    }
    namespace.patch("service/carts", json!({"spec": {"selector": {"pcache.dev/role": "nobody"}}}));
    namespace.kubectl(&["label", "pod/carts-0", "pcache.dev/role-"]);
    namespace.wait_for("service/carts", "to be put back", |service| {
        service["spec"]["selector"]["pcache.dev/role"] == "primary"
    });
    namespace.wait_for("pod/carts-0", "to have its role", |pod| {
        pod["metadata"]["labels"]["pcache.dev/role"] == "primary"
    });

    assert_eq!((config_file(&namespace, "carts"), cache.password()), (file, password));
    let acknowledged = writer.finish();
    assert_eq!(cache.client().call::<u64>(&["GET", "counter"]), acknowledged);
}

#[test]
fn an_object_that_is_not_ours_is_left_alone() {
    let namespace = Namespace::new("conflict");
    namespace.kubectl(&["create", "service", "clusterip", "carts-ro", "--tcp=80"]);
    let theirs = namespace.get("service/carts-ro");

    let cache = Cache::apply(&namespace, "carts", small(json!({})));
    assert!(wait_stalled(&namespace, &cache, "NameConflict").contains("Service carts-ro"));
    assert_eq!(namespace.get("service/carts-ro"), theirs);

    namespace.delete("service/carts-ro");
    poke(&namespace, &cache);
    cache.wait_ready();
    assert_ne!(uid(&namespace, "service/carts-ro"), theirs["metadata"]["uid"]);
}

#[test]
fn a_settled_cache_causes_no_writes() {
    assert_settles(&Namespace::new("settled"), json!({}));
}

#[test]
fn a_settled_cache_with_replicas_users_and_tls_causes_no_writes_and_goes_with_its_namespace() {
    let namespace = Namespace::new("settled-fully");
    let issued = pcache_testkit::Authority::new("ours").issue(&format!("DNS:carts.{}.svc", namespace.name()));
    set_secret(&namespace, "tls", &issued.files());
    set_secret(&namespace, "shop", &[("password", "secret")]);
    assert_settles(
        &namespace,
        json!({
            "instances": 3, "tls": {"secretName": "tls", "allowPlaintext": true}, "networkPolicy": {"enabled": true},
            "auth": {"users": [{"name": "shop", "secretName": "shop", "rules": "ALLKEYS +GET (&a +publish)"}]},
        }),
    );
    let itself = format!("namespace/{}", namespace.name());
    namespace.kubectl(&["delete", &itself, "--wait=false"]);
    wait_gone(&namespace, &itself);
}

fn assert_settles(namespace: &Namespace, features: Value) {
    // Spellings that the API server and the server change.
    let mut spec = json!({
        "memory": {"limit": "0.125Gi"}, "cpu": {"request": "0.1"}, "storage": {"size": "1024Mi"},
        "config": {"client-output-buffer-limit": "pubsub 1mb 1mb 5", "loglevel": "WARNING"},
    });
    spec.as_object_mut().unwrap().extend(features.as_object().unwrap().clone());
    let cache = Cache::create(namespace, "carts", spec);
    let mut client = cache.client();
    let mut looks = || {
        client
            .info("commandstats")
            .get("cmdstat_config|get")
            .map(|stats| stats.split(',').next().unwrap().to_owned())
    };
    let mut let_the_operator_look = || {
        for _ in 0..2 {
            let before = looks();
            poke(namespace, &cache);
            eventually("a reconcile", || if looks() == before { Err(format!("{before:?}")) } else { Ok(()) });
        }
    };
    let traces = || {
        let children =
            namespace.list("secrets,configmaps,services,statefulsets,pvc,pods,pdb,networkpolicies");
        let versions: Vec<_> =
            children.iter().map(|child| child["metadata"]["resourceVersion"].clone()).collect();
        (versions, namespace.get(&cache.resource())["status"].take(), namespace.event_reasons("carts"))
    };
    namespace.wait_for("statefulset/carts", "to settle", |set| {
        set["status"]["availableReplicas"] == set["spec"]["replicas"]
    });
    let_the_operator_look();

    // A write that changes nothing leaves no trace but in the log.
    let logged = || {
        let log = eventually("the leader's log", || {
            operator::kubectl(&["logs", operator::leader()?["metadata"]["name"].as_str().unwrap()])
        });
        log.lines().filter(|line| line.contains(namespace.name())).map(str::to_owned).collect()
    };
    let (before, logged_before): (_, Vec<String>) = (traces(), logged());
    let_the_operator_look();
    assert_eq!(traces(), before);
    let news: Vec<_> = logged().into_iter().filter(|line| !logged_before.contains(line)).collect();
    assert_eq!(news, Vec::<String>::new());
}
