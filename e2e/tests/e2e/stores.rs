//! What the tests of backups and restores share.

use std::net::Ipv4Addr;
use std::process::Command;

use pcache_e2e::{Cache, Client, Namespace, Toolbox, condition, eventually, is_local};
use pcache_testkit::{Relay, S3};
use serde_json::{Map, Value, json};

/// Where the local cluster's pods find the namespaces that the tests run in.
pub const HUB: Ipv4Addr = Ipv4Addr::new(10, 200, 0, 1);

/// Makes the claim `backups`, and returns it as a destination.
pub fn on_volume(namespace: &Namespace) -> Value {
    namespace.create_claim("backups", "300Mi");
    json!({"volume": {"claimName": "backups"}})
}

/// An S3 server outside the cluster.
pub struct Bucket {
    pub relay: Relay,
    _server: S3,
}

impl Bucket {
    /// `None`, with a message, on a cluster whose pods cannot reach this machine.
    pub fn start() -> Option<Self> {
        if !is_local() {
            eprintln!("skipped: only the local cluster can reach an S3 server on this machine");
            return None;
        }
        let server = S3::start();
        Some(Self { relay: Relay::start(HUB, server.port), _server: server })
    }

    /// Applies the Secret `s3`, and returns the bucket as a destination.
    pub fn destination(&self, namespace: &Namespace) -> Value {
        let data: Map<_, _> =
            S3::CREDENTIALS.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        namespace.apply(
            json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s3"}, "stringData": data}),
        );
        json!({"s3": {"bucket": "backups", "endpoint": self.relay.url(), "secretName": "s3"}, "prefix": "tests"})
    }
}

#[track_caller]
pub fn create(namespace: &Namespace, kind: &str, name: &str, spec: Value) {
    namespace.apply(
        json!({"apiVersion": "pcache.dev/v1", "kind": kind, "metadata": {"name": name}, "spec": spec}),
    );
}

#[track_caller]
pub fn wait_ended(namespace: &Namespace, resource: &str) -> Value {
    namespace.wait_for(resource, "to end", |object| {
        ["Completed", "Failed"].iter().any(|end| object["status"]["phase"] == *end)
    })
}

/// Returns the CacheBackup once it has ended.
#[track_caller]
pub fn back_up(namespace: &Namespace, cache: &str, name: &str) -> Value {
    create(namespace, "CacheBackup", name, json!({"cacheName": cache}));
    wait_ended(namespace, &format!("cachebackup/{name}"))
}

/// Returns the CacheRestore once it has ended.
#[track_caller]
pub fn restore(namespace: &Namespace, cache: &str, name: &str, source: Value) -> Value {
    create(namespace, "CacheRestore", name, json!({"cacheName": cache, "source": source}));
    wait_ended(namespace, &format!("cacherestore/{name}"))
}

#[track_caller]
pub fn assert_completed(object: &Value) {
    assert_eq!(object["status"]["phase"], "Completed", "{:#}", object["status"]);
}

#[track_caller]
pub fn assert_failed(object: &Value, reason: &str, cause: &str) {
    let stalled = condition(object, "Stalled");
    let names_the_cause = stalled["message"].as_str().is_some_and(|message| message.contains(cause));
    assert!(
        object["status"]["phase"] == "Failed" && stalled["reason"] == reason && names_the_cause,
        "{object:#}"
    );
}

pub fn output_of(command: &mut Command) -> String {
    String::from_utf8(command.output().unwrap().stdout).unwrap().trim().to_owned()
}

/// Lets the server's current second end, and returns it.
pub fn end_of_second(client: &mut Client) -> String {
    let mut now = || client.call::<(u64, u64)>(&["TIME"]).0;
    let second = now();
    eventually("the next second", || if now() > second { Ok(()) } else { Err(second.to_string()) });
    output_of(Command::new("date").args(["-u", "+%FT%TZ", &format!("--date=@{second}")]))
}

pub fn wait_archiving(namespace: &Namespace, cache: &Cache, windows: usize) -> Value {
    let mut cache = namespace.wait_for(&cache.resource(), "to have an open window", |cache| {
        let archive = &cache["status"]["backup"]["archive"];
        let last = &archive["recoveryWindows"][windows - 1];
        archive["problem"].is_null() && last["from"].is_string() && last["until"].is_null()
    });
    cache["status"]["backup"]["archive"]["recoveryWindows"].take()
}

/// The status does not say how far an open window reaches, but the store does.
pub fn wait_shipped(store: &Toolbox, second: &str) {
    eventually("the archive to reach the second", || {
        let ends = store.sh("grep -h until /volume/*/carts/archive/*/timeline.json");
        let is_reached = ends.split('"').any(|word| word.ends_with('Z') && word >= second);
        if is_reached { Ok(()) } else { Err(ends) }
    });
}
