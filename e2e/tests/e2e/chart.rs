//! A second release of the chart, limited to one namespace.

use std::process::Command;

use pcache_e2e::{Cache, Namespace, assert_keys, eventually, operator, write_keys};
use serde_json::{Value, json};

use crate::support::{Inside, Writer, small};

fn helm(namespace: &Namespace, args: &[&str]) {
    let output = Command::new("helm").args(["--namespace", namespace.name()]).args(args).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn image_flag(image: &str) -> String {
    let (repository, tag) = image.rsplit_once(':').unwrap();
    format!("--set-string=image.repository={repository},image.tag={tag}")
}

fn leader(namespace: &Namespace) -> String {
    let lease = namespace.wait_for("lease/pcache-limited", "to have a holder", |lease| {
        lease["spec"]["holderIdentity"].is_string()
    });
    lease["spec"]["holderIdentity"].as_str().unwrap().to_owned()
}

#[test]
#[ignore = "needs the local cluster to itself"]
fn a_limited_release_elects_a_leader_and_leaves_caches_alone_when_upgraded_or_uninstalled() {
    let (watched, unwatched) = (Namespace::new("watched"), Namespace::new("unwatched"));
    let image = image_flag(&operator::image());
    let _stopped = operator::stop();
    let chart = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/pcache-operator");
    let values = format!("--set=crds.install=false,watchNamespaces={{{}}}", watched.name());
    helm(&watched, &["install", "pcache-limited", chart, &image, &values, "--wait"]);

    let ignored = Cache::apply(&unwatched, "carts", json!({"suspend": true}));
    let cache = Cache::create(&watched, "carts", small(json!({})));
    write_keys(&mut cache.client().connection, 0..1000);
    let writer = Writer::start(cache.client());
    assert_eq!(unwatched.get(&ignored.resource())["status"], Value::Null);
    let account = format!("--as=system:serviceaccount:{}:pcache-limited", watched.name());
    assert!(unwatched.try_kubectl(&["get", "secret/any", &account]).unwrap_err().contains("Forbidden"));

    let first = leader(&watched);
    let inside = Inside::enter(&watched, "carts-0");
    for replica in
        watched.list("pods").iter().filter(|pod| pod["spec"]["containers"][0]["name"] == "operator")
    {
        let ip = replica["status"]["podIP"].as_str().unwrap();
        let host = if ip.contains(':') { format!("[{ip}]") } else { ip.to_owned() };
        let metrics =
            eventually("metrics", || inside.try_sh(&format!("wget -qO- http://{host}:8080/metrics")));
        let leads = replica["metadata"]["name"] == *first;
        assert!(metrics.contains(&format!("\npcache_operator_leader {}\n", u8::from(leads))), "{metrics}");
        let reconciled = "pcache_operator_reconciles_total{kind=\"PersistentCache\",result=\"ok\"}";
        assert_eq!(metrics.contains(reconciled), leads, "{metrics}");
    }

    // By its digest, the same image is another to the operator.
    let digest = watched.get("pod/carts-0")["status"]["containerStatuses"][0]["imageID"].take();
    helm(&watched, &["upgrade", "pcache-limited", chart, &image_flag(digest.as_str().unwrap()), &values]);
    watched.wait_for("statefulset/carts", "to name the new image", |set| {
        set["spec"]["template"]["spec"]["containers"][0]["image"] == digest
    });
    cache.patch_spec(json!({"config": {"hz": "20"}}));
    cache.wait_ready();

    helm(&watched, &["uninstall", "pcache-limited", "--wait", "--cascade=foreground"]);
    writer.finish();
    assert_keys(&mut cache.client().connection, 0..1000);
}
