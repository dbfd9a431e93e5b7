//! The chart's PodMonitors, alerts and dashboard against what the real programs serve.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use pcache_e2e::{Cache, Namespace, eventually, scrape, try_kubectl};
use serde_json::{Value, json};

use crate::gitops::{ROOT, of_kind, output, rendered};
use crate::stores::{assert_completed, back_up, on_volume};
use crate::support::small;

type Series = BTreeMap<String, f64>;

/// Scrapes as a PodMonitor says to, but of the servers only those in `namespace`.
fn follow(monitor: &Value, namespace: &Namespace) -> Result<Series, String> {
    let labels = monitor["spec"]["selector"]["matchLabels"].as_object().unwrap();
    let selector: Vec<_> =
        labels.iter().map(|(key, value)| format!("{key}={}", value.as_str().unwrap())).collect();
    let scope = if monitor["spec"]["namespaceSelector"].is_null() {
        "-A"
    } else {
        &format!("-n={}", namespace.name())
    };
    let pods = try_kubectl(&["get", "pods", scope, "-l", &selector.join(","), "-o", "json"])?;
    let (endpoint, mut all) = (&monitor["spec"]["podMetricsEndpoints"][0], Series::new());
    for pod in serde_json::from_str::<Value>(&pods).unwrap()["items"].as_array().unwrap() {
        let meta = &pod["metadata"];
        let mut added = vec![("namespace", &meta["namespace"]), ("pod", &meta["name"])];
        for rule in endpoint["relabelings"].as_array().into_iter().flatten() {
            let discovered =
                |key: &str| format!("__meta_kubernetes_pod_label_{}", key.replace(['.', '/', '-'], "_"));
            let source = meta["labels"]
                .as_object()
                .unwrap()
                .iter()
                .find(|(key, _)| rule["sourceLabels"][0] == discovered(key));
            added.push((rule["targetLabel"].as_str().unwrap(), source.expect("the pod has the label").1));
        }
        for (series, value) in scrape(pod, endpoint["port"].as_str().unwrap())? {
            let (name, own) = series.trim_end_matches('}').split_once('{').unwrap_or((&series, ""));
            let is_kept = |key: &str| endpoint["honorLabels"] == true && own.contains(&format!("{key}="));
            let added: String = added
                .iter()
                .filter(|(key, _)| !is_kept(key))
                .map(|(key, value)| format!("{key}={value},"))
                .collect();
            all.insert(format!("{name}{{{added}{own}}}"), value);
        }
    }
    Ok(all)
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| word.starts_with("pcache_") && !word.ends_with('_')).collect()
}

#[test]
fn the_alerts_the_dashboard_and_the_manual_use_only_metrics_that_are_served() {
    let namespace = Namespace::new("monitoring");
    let backup = json!({"destination": on_volume(&namespace), "schedule": "@yearly", "continuous": true});
    let cache = Cache::create(&namespace, "carts", small(json!({"instances": 2, "backup": backup})));
    assert_completed(&back_up(&namespace, "carts", "first"));

    let chart = rendered(&[]);
    let dashboard = of_kind(&chart, "ConfigMap")[0]["data"]["pcache.json"].as_str().unwrap();
    let alerts = of_kind(&chart, "PrometheusRule")[0]["spec"].to_string();
    let manual = std::fs::read_to_string(format!("{ROOT}/docs/monitoring.md")).unwrap();
    let everything = [dashboard, &alerts, &manual].join(" ");
    let ours = format!(r#"namespace="{}",cache="carts"}}"#, namespace.name());
    let served = || -> Result<Series, String> {
        let monitors = of_kind(&chart, "PodMonitor").into_iter().map(|monitor| follow(monitor, &namespace));
        let mut series: Series = monitors.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect();
        series.retain(|name, _| !name.starts_with("pcache_cache_") || name.ends_with(&ours));
        Ok(series)
    };
    let value = |series: &Series, metric: &str| {
        series.iter().find(|(name, _)| name.starts_with(&format!("{metric}{{"))).map(|(_, value)| *value)
    };
    let series = eventually("every metric to be served", || {
        let series = served()?;
        let mut missing = metrics_in(&everything);
        // A histogram is named without the endings of its series.
        missing.retain(|name| value(&series, name).or(value(&series, &format!("{name}_count"))).is_none());
        if missing.is_empty() { Ok(series) } else { Err(format!("{missing:?}")) }
    });
    for (metric, wanted) in
        [("available", 1.0), ("instances", 2.0), ("last_backup_ok", 1.0), ("backup_overdue_seconds", 0.0)]
    {
        assert_eq!(value(&series, &format!("pcache_cache_{metric}")), Some(wanted), "{metric}");
    }
    assert_every_panel_has_data(dashboard, &series, namespace.name());

    cache.patch_spec(json!({"config": {"no-such-setting": "1"}}));
    eventually("the stall to show", || match value(&served()?, "pcache_cache_stalled") {
        Some(1.0) => Ok(()),
        other => Err(format!("{other:?}")),
    });
}

fn assert_every_panel_has_data(dashboard: &str, series: &Series, namespace: &str) {
    let chosen = dashboard
        .replace("$namespace", namespace)
        .replace("$cache", "carts")
        .replace("$__rate_interval", "5m");
    let dashboard: Value = serde_json::from_str(&chosen).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let checks = panels.flat_map(|panel| panel["targets"].as_array().unwrap()).map(|target| {
        let has_data = format!("count({}) > bool 0", target["expr"].as_str().unwrap());
        json!({"expr": has_data, "eval_time": "5m", "exp_samples": [{"labels": "{}", "value": 1}]})
    });
    let input = series.iter().map(|(name, value)| json!({"series": name, "values": format!("{value}x5")}));
    let test = json!({"interval": "1m", "input_series": Vec::from_iter(input), "promql_expr_test": Vec::from_iter(checks)});
    let file = tempfile::NamedTempFile::new().unwrap();
    serde_json::to_writer(&file, &json!({"tests": [test]})).unwrap();
    output(Command::new("promtool").args(["test", "rules"]).arg(file.path()));
}
