//! The NetworkPolicy. The local cluster enforces none, so the API server is asked which pods its rules select.

use pcache_e2e::{Cache, Namespace, eventually, kubectl};
use serde_json::{Value, json};

use crate::stores::{assert_completed, back_up, on_volume};
use crate::support::{Writer, small, wait_gone};

fn selector(selector: &Value) -> String {
    let labels = selector["matchLabels"].as_object().into_iter().flatten();
    let labels: Vec<_> = labels.map(|(key, value)| format!("{key}={}", value.as_str().unwrap())).collect();
    format!("--selector={}", labels.join(","))
}

/// The names of the pods that the policy admits to `port`.
fn admitted(namespace: &Namespace, port: u16) -> String {
    let rules = namespace.get("networkpolicy/carts")["spec"]["ingress"].take();
    let rules = rules.as_array().unwrap().iter().filter(|rule| rule["ports"][0]["port"] == port);
    let names = "-o=jsonpath={range .items[*]}{.metadata.name} {end}";
    let pods_of = |peer: &Value| -> String {
        let namespaces = match &peer["namespaceSelector"] {
            Value::Null => namespace.name().to_owned(),
            chosen => kubectl(&["get", "namespaces", &selector(chosen), names]),
        };
        let pods = |inside| kubectl(&["get", "pods", "-n", inside, &selector(&peer["podSelector"]), names]);
        namespaces.split_whitespace().map(pods).collect()
    };
    rules.flat_map(|rule| rule["from"].as_array().unwrap()).map(pods_of).collect()
}

#[test]
fn the_policy_admits_the_operator_and_the_caches_own_pods_and_goes_when_turned_off() {
    let namespace = Namespace::new("network-policy");
    let backup = json!({"destination": on_volume(&namespace), "continuous": true});
    let cache = Cache::create(&namespace, "carts", small(json!({"backup": backup})));
    let writer = Writer::start(cache.client());
    // It only lends its labels, and is never scheduled.
    let shop = json!({"pod": {"labels": {"app": "shop"}, "nodeSelector": {"no": "node"}}});
    Cache::apply(&namespace, "neighbour", small(shop));
    namespace.wait_for("pod/neighbour-0", "to exist", |_| true);

    let peers = |app: &str| json!([{"podSelector": {"matchLabels": {"app": app}}}]);
    cache.patch_spec(
        json!({"networkPolicy": {"enabled": true, "clients": peers("other"), "scrapers": peers("shop")}}),
    );
    cache.wait_ready();
    let pods = eventually("the archiver", || {
        let pods = admitted(&namespace, 6379);
        if pods.contains("carts-archive-") && pods.contains("pcache-operator-") {
            Ok(pods)
        } else {
            Err(pods)
        }
    });
    assert!(pods.contains("carts-0") && !pods.contains("neighbour"), "{pods}");
    assert_eq!(admitted(&namespace, 9121), "neighbour-0 ");
    assert_completed(&back_up(&namespace, "carts", "through-the-policy"));

    cache.patch_spec(json!({"networkPolicy": {"clients": null}}));
    cache.wait_ready();
    assert!(admitted(&namespace, 6379).contains("neighbour-0"));
    cache.patch_spec(json!({"networkPolicy": {"enabled": false}}));
    wait_gone(&namespace, "networkpolicy/carts");
    writer.finish();
}
