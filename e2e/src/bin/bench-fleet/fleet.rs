//! Many caches in one namespace, applied together and followed through one watch.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use pcache_e2e::{Cache, Namespace, eventually, kubectl, try_kubectl};
use serde_json::{Value, json};

const DEADLINE: Duration = Duration::from_secs(600);
const FIELDS: &str = r#"jsonpath={.metadata.name} {.metadata.generation} {.status.observedGeneration} {.status.conditions[?(@.type=="Ready")].reason}{"\n"}"#;

pub struct Fleet {
    pub namespace: Namespace,
    pub names: Vec<String>,
    spec: Value,
    /// How often the spec has been applied, which is each cache's generation.
    generation: u32,
    watch: Child,
    lines: Receiver<(String, Instant)>,
    /// Each cache's latest line, and since when it has been that.
    states: HashMap<String, (String, Instant)>,
}

impl Fleet {
    pub fn new(size: usize, spec: Value) -> Self {
        let namespace = Namespace::new("fleet");
        let mut command = Command::new("kubectl");
        command
            .args(["get", "pcache", "--watch", "-n", namespace.name(), "-o", FIELDS])
            .stdout(Stdio::piped());
        let mut watch = command.spawn().expect("kubectl starts");
        let (output, (sender, lines)) =
            (BufReader::new(watch.stdout.take().expect("it is piped")), channel());
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send((line, Instant::now())))
        });
        let names = (0..size).map(|number| format!("cache-{number:03}")).collect();
        Self { namespace, names, spec, generation: 0, watch, lines, states: HashMap::new() }
    }

    /// One `kubectl apply`, which also changes a live setting of every cache. Returns when it began.
    pub fn apply(&mut self) -> Instant {
        self.generation += 1;
        self.spec["config"] = json!({"slowlog-max-len": (200 + self.generation).to_string()});
        let items: Vec<_> = self.names.iter().map(|name| Cache::manifest(name, self.spec.clone())).collect();
        let start = Instant::now();
        self.namespace.apply(json!({"apiVersion": "v1", "kind": "List", "items": items}));
        start
    }

    /// Waits until each of `names` has one of `reasons` for the latest spec. Returns when the last came to have it.
    pub fn wait(&mut self, names: &[String], reasons: &[&str]) -> Instant {
        let (start, generation) = (Instant::now(), self.generation);
        let wanted: Vec<_> =
            reasons.iter().map(|reason| format!("{generation} {generation} {reason}")).collect();
        loop {
            let reached = |name| self.states.get(name).filter(|(state, _)| wanted.contains(state));
            let Some(laggard) = names.iter().find(|name| reached(*name).is_none()) else {
                return names.iter().map(|name| self.states[name].1).max().expect("there is a name");
            };
            let Ok((line, seen)) = self.lines.recv_timeout(DEADLINE.saturating_sub(start.elapsed())) else {
                panic!("{laggard} did not come to report {reasons:?}: {:?}", self.states.get(laggard));
            };
            let (name, state) = line.split_once(' ').expect("the line has its fields");
            if self.states.get(name).is_none_or(|(known, _)| known != state) {
                self.states.insert(name.to_owned(), (state.to_owned(), seen));
            }
        }
    }

    /// Returns once the caches and their children are gone, so that they burden nothing that follows.
    pub fn remove(self) {
        let name = self.namespace.name();
        // A namespace that still has pods is left alone for half their grace period, which is five minutes.
        let collections = [
            format!("/apis/pcache.dev/v1/namespaces/{name}/persistentcaches"),
            format!("/apis/apps/v1/namespaces/{name}/statefulsets"),
            format!("/api/v1/namespaces/{name}/pods"),
        ];
        eventually("the pods to go", || {
            collections.iter().try_for_each(|path| try_kubectl(&["delete", "--raw", path]).map(drop))?;
            let pods = self.namespace.try_kubectl(&["get", "pods", "-o", "name"])?;
            if pods.is_empty() { Ok(()) } else { Err(pods) }
        });
        let namespace = format!("namespace/{name}");
        drop(self);
        kubectl(&["delete", &namespace, "--ignore-not-found", "--timeout=10m"]);
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        let _ = self.watch.kill();
        let _ = self.watch.wait();
    }
}

pub fn seconds(start: Instant, end: Instant) -> f64 {
    end.saturating_duration_since(start).as_secs_f64()
}
