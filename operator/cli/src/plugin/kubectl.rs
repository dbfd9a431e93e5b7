//! Runs the user's kubectl, with the flags that the plugin was given.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, anyhow, ensure};
use pcache_api::PersistentCache;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub const CACHES: &str = "persistentcaches.pcache.dev";
pub const BACKUPS: &str = "cachebackups.pcache.dev";
pub const RESTORES: &str = "cacherestores.pcache.dev";
pub const NOT_STARTED: &str = "cannot run kubectl, which must be on PATH";

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "As in kubectl")]
pub struct Kubectl {
    /// The namespace [default: the context's]
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The kubeconfig context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file to use
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<String>,
    /// The kubeconfig cluster to use
    #[arg(long, global = true)]
    cluster: Option<String>,
    /// The kubeconfig user to use
    #[arg(long, global = true)]
    user: Option<String>,
    /// A user to impersonate
    #[arg(long = "as", global = true, value_name = "USER")]
    as_user: Option<String>,
    /// A group to impersonate; can be repeated
    #[arg(long, global = true, value_name = "GROUP")]
    as_group: Vec<String>,
    /// How long to wait for one request to the API server, such as 30s
    #[arg(long, global = true, value_name = "DURATION")]
    request_timeout: Option<String>,
}

#[derive(Deserialize)]
struct List {
    items: Vec<Value>,
}

impl Kubectl {
    pub fn within(&self, namespace: &str) -> Self {
        Self { namespace: Some(namespace.to_owned()), ..self.clone() }
    }

    pub fn command(&self) -> Command {
        let single = [
            ("namespace", &self.namespace),
            ("context", &self.context),
            ("kubeconfig", &self.kubeconfig),
            ("cluster", &self.cluster),
            ("user", &self.user),
            ("as", &self.as_user),
            ("request-timeout", &self.request_timeout),
        ];
        let given = single.into_iter().filter_map(|(flag, value)| Some((flag, value.as_ref()?)));
        let groups = self.as_group.iter().map(|group| ("as-group", group));
        let mut command = Command::new("kubectl");
        command.args(given.chain(groups).map(|(flag, value)| format!("--{flag}={value}")));
        command
    }

    /// Returns what it printed. The error is its complaint.
    pub fn run(&self, args: &[&str]) -> anyhow::Result<String> {
        self.run_with_input(args, b"")
    }

    fn run_with_input(&self, args: &[&str], input: &[u8]) -> anyhow::Result<String> {
        let mut command = self.command();
        command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().context(NOT_STARTED)?;
        // If it has failed already, its own message says more than a broken pipe.
        let _ = child.stdin.take().expect("stdin is piped").write_all(input);
        let output = child.wait_with_output()?;
        if !output.status.success() {
            return Err(complaint(&output.stderr).unwrap_or(anyhow!("kubectl ended with {}", output.status)));
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    pub fn get<T: DeserializeOwned>(&self, kind: &str, name: &str) -> anyhow::Result<T> {
        decode(&self.run(&["get", &format!("{kind}/{name}"), "--output=json"])?)
    }

    pub fn list<T: DeserializeOwned>(&self, kind: &str, flags: &[&str]) -> anyhow::Result<Vec<T>> {
        decode_list(&self.run(&[&["get", kind, "--output=json"], flags].concat())?)
    }

    /// Returns the name that the object got.
    pub fn create(&self, object: &impl Serialize) -> anyhow::Result<String> {
        let args = ["create", "--filename=-", "--output=jsonpath={.metadata.name}"];
        self.run_with_input(&args, &serde_json::to_vec(object)?)
    }

    pub fn cache(&self, name: &str) -> anyhow::Result<PersistentCache> {
        ensure!(!name.contains('/'), "give the cache's name alone, and its namespace with -n");
        self.get(CACHES, name)
    }
}

/// What kubectl, or a program that it ran in a pod, wrote about its failure.
pub fn complaint(stderr: &[u8]) -> Option<anyhow::Error> {
    let text = String::from_utf8_lossy(stderr);
    let is_noise = |line: &&str| line.starts_with("command terminated") || line.contains("Unhandled Error");
    let lines: Vec<_> = text.lines().filter(|line| !line.is_empty() && !is_noise(line)).collect();
    (!lines.is_empty()).then(|| anyhow!("{}", lines.join(" ").trim_start_matches("error: ")))
}

fn decode<T: DeserializeOwned>(json: &str) -> anyhow::Result<T> {
    serde_json::from_str(json)
        .context("cannot understand what kubectl printed; is the plugin older than the operator?")
}

/// One malformed resource must not hide the rest of a fleet, so it is left out with a warning.
fn decode_list<T: DeserializeOwned>(json: &str) -> anyhow::Result<Vec<T>> {
    let decoded = decode::<List>(json)?.items.into_iter().filter_map(|item| {
        let [namespace, name] =
            ["namespace", "name"].map(|field| item["metadata"][field].as_str().unwrap_or("?"));
        let warn = |error: &_| {
            eprintln!("warning: {namespace}/{name} cannot be understood, and is left out: {error}")
        };
        T::deserialize(&item).inspect_err(warn).ok()
    });
    Ok(decoded.collect())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_malformed_cache_does_not_hide_the_others() {
        let cache = |name, mode| json!({"metadata": {"name": name}, "spec": {"replication": {"mode": mode}}});
        let list = json!({"items": [cache("newer", "Unheard"), cache("carts", "Sync")]});
        let caches: Vec<PersistentCache> = decode_list(&list.to_string()).unwrap();
        assert_eq!(
            Vec::from_iter(caches.iter().map(|cache| cache.metadata.name.as_deref())),
            [Some("carts")]
        );
    }
}
