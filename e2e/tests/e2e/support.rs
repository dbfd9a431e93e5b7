//! What the tests of the cache controller share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pcache_e2e::{Cache, Client, Namespace, busybox_image, condition, eventually};
use serde_json::{Value, json};

/// `spec`, with a small limit and volume unless it names its own.
pub fn small(mut spec: Value) -> Value {
    for (section, field, size) in [("memory", "limit", "128Mi"), ("storage", "size", "300Mi")] {
        if spec[section][field].is_null() {
            spec[section][field] = json!(size);
        }
    }
    spec
}

pub fn aof(enabled: bool) -> Value {
    json!({"persistence": {"aof": {"enabled": enabled}}})
}

/// Waits until Ready has this reason for the current spec, and returns the resource.
#[track_caller]
pub fn wait_reason(namespace: &Namespace, cache: &Cache, reason: &str) -> Value {
    namespace.wait_for(&cache.resource(), &format!("to report {reason}"), |cache| {
        let ready = condition(cache, "Ready");
        ready["reason"] == reason && ready["observedGeneration"] == cache["metadata"]["generation"]
    })
}

/// Waits until the message of Ready holds this text, and returns the resource.
#[track_caller]
pub fn wait_message(namespace: &Namespace, cache: &Cache, text: &str) -> Value {
    namespace.wait_for(&cache.resource(), &format!("to say '{text}'"), |cache| {
        condition(cache, "Ready")["message"].as_str().is_some_and(|message| message.contains(text))
    })
}

/// Waits until the cache is stalled as kstatus defines it, and returns the message.
#[track_caller]
pub fn wait_stalled(namespace: &Namespace, cache: &Cache, reason: &str) -> String {
    let object = wait_reason(namespace, cache, reason);
    assert_eq!(condition(&object, "Ready")["status"], "False");
    assert_eq!(condition(&object, "Stalled")["status"], "True");
    assert_eq!(*condition(&object, "Reconciling"), Value::Null);
    condition(&object, "Stalled")["message"].as_str().unwrap().to_owned()
}

#[track_caller]
pub fn wait_event(namespace: &Namespace, name: &str, reason: &str) {
    eventually(&format!("the Event {reason}"), || {
        let reasons = namespace.event_reasons(name);
        if reasons.iter().any(|found| found == reason) { Ok(()) } else { Err(format!("{reasons:?}")) }
    });
}

#[track_caller]
pub fn wait_gone(namespace: &Namespace, resource: &str) {
    eventually(&format!("{resource} to go"), || {
        let found = namespace.try_kubectl(&["get", resource, "--ignore-not-found", "-o", "name"])?;
        if found.is_empty() { Ok(()) } else { Err(found) }
    });
}

/// Makes the operator look at a cache now, rather than at its next resync.
pub fn poke(namespace: &Namespace, cache: &Cache) {
    namespace.patch(
        &cache.resource(),
        json!({"metadata": {"annotations": {"poke": fastrand::u64(..).to_string()}}}),
    );
}

/// Waits for something that the operator does when an overlap has ended, without waiting for its resync too.
#[track_caller]
pub fn poke_until(namespace: &Namespace, cache: &Cache, what: &str, mut is_reached: impl FnMut() -> bool) {
    eventually(what, || {
        if is_reached() {
            return Ok(());
        }
        poke(namespace, cache);
        thread::sleep(Duration::from_secs(1));
        Err(namespace.get(&cache.resource())["status"].to_string())
    });
}

pub fn set_secret(namespace: &Namespace, name: &str, keys: &[(&str, &str)]) {
    let data: serde_json::Map<_, _> = keys.iter().map(|&(key, text)| (key.into(), text.into())).collect();
    namespace
        .apply(json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": data}));
}

pub fn uid(namespace: &Namespace, resource: &str) -> Value {
    namespace.get(resource)["metadata"]["uid"].take()
}

pub fn config_file(namespace: &Namespace, name: &str) -> String {
    namespace.get(&format!("configmap/{name}-config"))["data"]["redis.conf"].as_str().unwrap().to_owned()
}

/// Increments a counter over one connection, so it fails if the server restarts or refuses a single write.
pub struct Writer {
    stop: Arc<AtomicBool>,
    thread: JoinHandle<u64>,
}

impl Writer {
    pub fn start(mut client: Client) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let is_stopped = stop.clone();
        let thread = thread::spawn(move || {
            let mut count = 0;
            loop {
                count += 1;
                assert_eq!(client.call::<u64>(&["INCR", "counter"]), count);
                if is_stopped.load(Ordering::Relaxed) {
                    return count;
                }
                thread::sleep(Duration::from_millis(10));
            }
        });
        Self { stop, thread }
    }

    /// Returns the last value of `counter` that was acknowledged.
    pub fn finish(self) -> u64 {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.join().expect("every write succeeds")
    }
}

/// A shell among the server's processes, in which the server is process 1. It ends when the server does.
pub struct Inside<'a> {
    namespace: &'a Namespace,
    pod: String,
    container: String,
}

impl<'a> Inside<'a> {
    pub fn enter(namespace: &'a Namespace, pod: &str) -> Self {
        let container = format!("inside-{:04x}", fastrand::u16(..));
        let (image, name) = (format!("--image={}", busybox_image()), format!("--container={container}"));
        let idle = "trap exit TERM; sleep 3600 & wait";
        namespace.kubectl(&[
            "debug",
            pod,
            "--target=server",
            "--profile=restricted",
            &image,
            &name,
            "--",
            "sh",
            "-c",
            idle,
        ]);
        let inside = Self { namespace, pod: pod.to_owned(), container };
        eventually("the debug container", || inside.try_sh("true"));
        inside
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.try_sh(script).unwrap()
    }

    pub fn try_sh(&self, script: &str) -> Result<String, String> {
        self.namespace.try_kubectl(&["exec", &self.pod, "-c", &self.container, "--", "sh", "-c", script])
    }
}
