//! Reads the resources that each release has left in `fixtures/`, as an operator does after an upgrade.

use std::fs;
use std::path::Path;

use pcache_api::{CacheBackup, CacheRestore, PersistentCache};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

type PassThrough = fn(&Value) -> Value;

fn read_and_written<K: DeserializeOwned + Serialize>(stored: &Value) -> Value {
    json!(serde_json::from_value::<K>(stored.clone()).unwrap_or_else(|error| panic!("{error} in {stored}")))
}

/// New fields may appear.
fn assert_nothing_lost(path: &str, stored: &Value, now: &Value) {
    match stored {
        Value::Object(fields) => fields
            .iter()
            .for_each(|(name, field)| assert_nothing_lost(&format!("{path}.{name}"), field, &now[name])),
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(index, item)| assert_nothing_lost(path, item, &now[index]))
        }
        _ => assert_eq!(now, stored, "{path}"),
    }
}

#[test]
fn the_resources_of_every_release_keep_each_field() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures");
    assert!(fixtures.join(env!("CARGO_PKG_VERSION")).is_dir(), "see docs/development.md");
    let releases = fs::read_dir(fixtures).unwrap().map(|entry| entry.unwrap().path());
    for release in releases.filter(|path| path.is_dir()) {
        let list: Value = serde_json::from_slice(&fs::read(release.join("resources.json")).unwrap()).unwrap();
        let kinds: [(_, PassThrough); 3] = [
            ("PersistentCache", read_and_written::<PersistentCache>),
            ("CacheBackup", read_and_written::<CacheBackup>),
            ("CacheRestore", read_and_written::<CacheRestore>),
        ];
        for (kind, pass_through) in kinds {
            let items: Vec<_> =
                list["items"].as_array().unwrap().iter().filter(|item| item["kind"] == kind).collect();
            assert!(!items.is_empty(), "{} has no {kind}", release.display());
            items.into_iter().for_each(|stored| assert_nothing_lost(kind, stored, &pass_through(stored)));
        }
    }
}
