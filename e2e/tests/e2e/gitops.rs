//! The chart's output, the Kustomize base and the fleet example, as a GitOps tool would use them.

use std::process::Command;

use pcache_e2e::{Cache, Namespace, eventually, kubectl};
use serde::Deserialize;
use serde_json::{Value, json};

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const EVERYTHING: &str = "--set=monitoring.podMonitors=true,monitoring.alerts=true,\
                          monitoring.dashboard=true,monitoring.labels.release=main,podLabels.a=b";

#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output = command.current_dir(ROOT).output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{command:?}: {said}{}", String::from_utf8_lossy(&output.stderr));
    said
}

fn objects(yaml: &str) -> Vec<Value> {
    let documents =
        serde_yaml::Deserializer::from_str(yaml).map(|document| Value::deserialize(document).unwrap());
    documents.filter(|object| !object.is_null()).collect()
}

fn template(flags: &[&str]) -> String {
    let chart = ["template", "pcache-operator", "charts/pcache-operator", "--set=image.repository=pcache"];
    output(Command::new("helm").args(chart).args([EVERYTHING, "--namespace=pcache-system"]).args(flags))
}

/// The chart's objects with every option on.
pub fn rendered(flags: &[&str]) -> Vec<Value> {
    objects(&template(flags))
}

pub fn of_kind<'a>(objects: &'a [Value], kind: &str) -> Vec<&'a Value> {
    objects.iter().filter(|object| object["kind"] == kind).collect()
}

#[test]
fn the_chart_renders_the_same_twice_and_a_limited_release_has_nothing_cluster_wide() {
    assert!(template(&[]) == template(&[]));
    // CRDs among the templates are upgraded, unlike those of a chart's crds folder.
    let upgrade = rendered(&["--is-upgrade", "--set=monitoring.runbookUrl=https://wiki.example/pcache"]);
    let policies = of_kind(&upgrade, "CustomResourceDefinition").into_iter();
    let policies = policies.map(|crd| &crd["metadata"]["annotations"]["helm.sh/resource-policy"]);
    assert_eq!(Vec::from_iter(policies), ["keep"; 3]);
    let alert = &of_kind(&upgrade, "PrometheusRule")[0]["spec"]["groups"][0]["rules"][0];
    assert_eq!(alert["annotations"]["runbook_url"], "https://wiki.example/pcache#pcachecacheunavailable");

    let limited = rendered(&["--set=crds.install=false,watchNamespaces={shop}"]);
    assert!(limited.iter().all(|object| object["metadata"]["namespace"].is_string()));
    assert_eq!(
        of_kind(&limited, "PodMonitor")[1]["spec"]["namespaceSelector"],
        json!({"matchNames": ["shop"]})
    );
}

#[test]
fn the_kustomize_base_is_the_chart_and_an_overlay_sets_both_of_its_images() {
    let stored = std::fs::read_to_string(format!("{ROOT}/deploy/kustomize/operator.yaml")).unwrap();
    let current = output(&mut Command::new(format!("{ROOT}/deploy/kustomize/render")));
    assert!(stored == current, "deploy/kustomize/operator.yaml is out of date: run `make kustomize`");

    // Kustomize takes only relative paths.
    let overlay = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(format!("{ROOT}/deploy/kustomize"), overlay.path().join("base")).unwrap();
    let image = json!({"name": "pcache", "newName": "registry.example/pcache", "newTag": "7"});
    let kustomization = json!({"resources": ["base"], "images": [image]});
    std::fs::write(overlay.path().join("kustomization.yaml"), kustomization.to_string()).unwrap();
    let overlay = overlay.path().to_str().unwrap();
    let built = objects(&kubectl(&["kustomize", overlay]));
    assert_eq!(of_kind(&built, "CustomResourceDefinition").len(), 3);
    let container = &of_kind(&built, "Deployment")[0]["spec"]["template"]["spec"]["containers"][0];
    assert_eq!([&container["image"], &container["env"][0]["value"]], ["registry.example/pcache:7"; 2]);
    kubectl(&["apply", "--server-side", "--force-conflicts", "--dry-run=server", "-k", overlay]);
}

#[test]
fn the_fleet_example_is_accepted_with_each_environments_policy() {
    let namespace = Namespace::new("fleet-example");
    for (environment, field, wanted) in [
        ("production", "/instances", json!([3, 3, null])),
        ("staging", "/memory/limit", json!(vec!["256Mi"; 3])),
    ] {
        let mut caches = objects(&kubectl(&["kustomize", &format!("{ROOT}/examples/fleet/{environment}")]));
        assert_eq!(json!(Vec::from_iter(caches.iter().map(|cache| cache["spec"].pointer(field)))), wanted);
        caches.iter_mut().for_each(|cache| cache["metadata"]["namespace"] = json!(namespace.name()));
        let file = tempfile::NamedTempFile::new().unwrap();
        serde_json::to_writer(&file, &json!({"apiVersion": "v1", "kind": "List", "items": caches})).unwrap();
        namespace.kubectl(&["apply", "--dry-run=server", "-f", file.path().to_str().unwrap()]);
    }
}

#[test]
fn kubernetes_own_roles_cover_caches() {
    let namespace = Namespace::new("roles");
    let cache = Cache::apply(&namespace, "carts", json!({"suspend": true})).resource();
    for role in ["view", "edit"] {
        namespace.kubectl(&["create", "rolebinding", role, "--clusterrole", role, "--user", role]);
        eventually("the right to read", || namespace.try_kubectl(&["get", &cache, "--as", role]));
    }
    let scale = |user| namespace.try_kubectl(&["scale", &cache, "--replicas=3", "--as", user]);
    assert!(scale("view").unwrap_err().contains("orbidden"));
    scale("edit").unwrap();
}
