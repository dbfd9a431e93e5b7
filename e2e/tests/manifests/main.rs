//! Tests of the shipped rules and scripts that need no cluster.

mod alerts;
mod argocd;

use std::path::{Path, PathBuf};

use serde_json::Value;

fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(relative)
}

fn read(relative: &str) -> String {
    std::fs::read_to_string(path(relative)).unwrap()
}

fn yaml(relative: &str) -> Value {
    serde_yaml::from_str(&read(relative)).unwrap()
}
