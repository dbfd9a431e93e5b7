//! Writes docs/api.md from the schemas, and fails on a field that has no description.

use serde_json::{Value, json};

/// Fields whose types are Kubernetes's own, and are documented there.
const FOREIGN: [&str; 7] = [
    "affinity",
    "clients",
    "conditions",
    "imagePullSecrets",
    "scrapers",
    "tolerations",
    "topologySpreadConstraints",
];

pub fn page() -> String {
    let mut page = "# API reference\n\nAll resources are namespaced and have `apiVersion: pcache.dev/v1`. \
                    `kubectl explain` shows the same text.\n"
        .to_owned();
    for crd in pcache_api::crds() {
        let schema = &json!(crd.spec.versions[0].schema)["openAPIV3Schema"];
        page += &format!("\n## {}\n\n{}\n", crd.spec.names.kind, text(&schema["description"]));
        for part in ["spec", "status"] {
            page += &format!("\n| Field of `{part}` | Type | Default | Meaning |\n|---|---|---|---|\n");
            rows(&mut page, "", &schema["properties"][part]);
        }
    }
    page
}

fn rows(page: &mut String, prefix: &str, schema: &Value) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{prefix}{name}");
        let meaning = text(&field["description"]).replace('\n', " ").replace('|', "\\|");
        assert!(!meaning.is_empty(), "{path} needs a doc comment");
        let is_required = schema["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
        let default = match &field["default"] {
            _ if is_required => "required".to_owned(),
            Value::Null | Value::Object(_) => String::new(),
            Value::String(default) => format!("`{default}`"),
            default => {
                format!("`{}`", default.to_string().replace('"', "").replace(':', ": ").replace(',', ", "))
            }
        };
        *page += &format!("| `{path}` | {} | {default} | {meaning} |\n", type_name(field));
        if !FOREIGN.contains(&name.as_str()) {
            rows(page, &format!("{path}."), field);
            rows(page, &format!("{path}[]."), &field["items"]);
        }
    }
}

fn type_name(field: &Value) -> String {
    if let Some(values) = field["enum"].as_array() {
        return values.iter().map(|value| format!("`{}`", text(value))).collect::<Vec<_>>().join(", ");
    }
    match text(&field["type"]) {
        "" => "quantity",
        "array" => "list",
        "object" if field["additionalProperties"].is_object() => "map",
        other => other,
    }
    .to_owned()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
