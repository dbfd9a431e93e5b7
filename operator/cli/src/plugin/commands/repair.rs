//! `kubectl pcache repair`: runs `pcache check-aof` on the volume of a lone instance that cannot start.
//!
//! The server's pod stays, and keeps trying. The lock on the data directory keeps it and the repair apart.

use std::ops::ControlFlow::{Break, Continue};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use jiff::SignedDuration;
use pcache_api::PersistentCache;
use pcache_api::conditions::{self, AVAILABLE};
use pcache_api::names::{self, DATA_DIR, DATA_VOLUME};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::plugin::kubectl::Kubectl;
use crate::plugin::pod::{self, Pod};
use crate::plugin::resource;
use crate::plugin::terminal::{Consent, Output};
use crate::plugin::wait;
use crate::report::size;

const RESTORE: &str = "Restore a backup with `kubectl pcache restore`";

#[derive(clap::Args)]
pub struct Args {
    cache: String,
    /// Only show what would be cut
    #[arg(long)]
    dry_run: bool,
    /// How long to wait for each of the check, the repair and the server's start
    #[arg(long, value_name = "DURATION", default_value = "30m")]
    timeout: SignedDuration,
    #[command(flatten)]
    consent: Consent,
}

/// What `pcache check-aof --json` prints.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Report {
    cause: Option<String>,
    parts: Vec<Part>,
    changes: Vec<Change>,
}

#[derive(Deserialize)]
struct Part {
    name: String,
    size_bytes: u64,
    intact_bytes: u64,
    damage: Option<Damage>,
}

#[derive(Deserialize)]
struct Damage {
    offset: u64,
    cause: String,
}

#[derive(Deserialize)]
struct Change {
    kept_in: String,
}

pub fn run(args: &Args, kubectl: &Kubectl, output: &Output) -> anyhow::Result<ExitCode> {
    let (name, cache) = (&args.cache, kubectl.cache(&args.cache)?);
    ensure!(
        cache.instance_span() == 1,
        "{name} has replicas, and the operator rebuilds a damaged one from the primary. If no instance can start, \
         restore a backup"
    );
    let state = resource::state(cache.conditions());
    let server = pod::of_cache(kubectl, &cache)?.into_iter().find(|pod| pod.node().is_some());
    let server = server.with_context(|| format!("{name} has no pod on a node. It reports {state}"))?;
    ensure!(!server.is_ready(), "{} is serving, so its files have loaded and need no repair", server.name());

    let check = |flags: &[&str]| check_aof(args, kubectl, &tool_pod(&cache, &server, flags));
    let found = assess(&check(&[])?).with_context(|| format!("{name} reports {state}.\nNothing was changed"));
    let (damage, cut_bytes) = found?;
    let cut = format!(
        "cut off the last {} of the AOF, with the writes in them, and keep them aside",
        size(cut_bytes)
    );
    let mut outcome = json!({"damage": damage, "cutBytes": cut_bytes, "keptIn": []});
    if args.dry_run {
        return output.print(&outcome, &format!("{damage}\nA repair would {cut}.\n"));
    }
    eprintln!("{damage}");
    args.consent.obtain(&cut)?;
    let Report { cause, changes, .. } = check(&["--fix"])?;
    if let Some(cause) = cause {
        bail!("the repair failed: {cause}");
    }
    let kept: Vec<_> = changes.iter().map(|change| format!("{}/{}", aof_dir(), change.kept_in)).collect();
    outcome["keptIn"] = json!(kept);
    output.print(&outcome, &format!("Cut {}, which are kept in {}\n", size(cut_bytes), kept.join(", ")))?;
    restart(args, kubectl, &server).context("the files are repaired, but the server has not started")?;
    Ok(ExitCode::SUCCESS)
}

fn aof_dir() -> String {
    format!("{DATA_DIR}/appendonlydir")
}

/// Describes the first damage, and says how many bytes cutting there removes.
fn assess(report: &Report) -> anyhow::Result<(String, u64)> {
    if let Some(cause) = &report.cause {
        bail!("the AOF cannot be repaired: {cause}. {RESTORE}");
    }
    let mut parts = report.parts.iter();
    let damaged = parts.find_map(|part| Some((part, part.damage.as_ref()?)));
    let (part, Damage { offset, cause }) =
        damaged.context("the AOF is sound, so the trouble lies elsewhere")?;
    let damage = format!("{} is damaged at offset {offset}: {cause}", part.name);
    ensure!(!part.name.ends_with(".rdb"), "{damage}. A snapshot cannot be cut. {RESTORE}");
    Ok((damage, part.size_bytes - part.intact_bytes + parts.map(|later| later.size_bytes).sum::<u64>()))
}

/// It is placed, and confined, as the server is.
fn tool_pod(cache: &PersistentCache, server: &Pod, flags: &[&str]) -> Value {
    let (name, container, dir) = (resource::name(&cache.metadata), server.container(), aof_dir());
    let owner = json!({"apiVersion": "pcache.dev/v1", "kind": "PersistentCache", "name": name, "uid": cache.metadata.uid});
    let mut spec = json!({
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 1,
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "volumes": [{"name": DATA_VOLUME, "persistentVolumeClaim": {"claimName": names::volume_claim(name, 0)}}],
        "containers": [{
            "name": "pcache",
            "image": container["image"],
            "command": ([&["/usr/local/bin/pcache", "check-aof", "--json", &dir], flags].concat()),
            "resources": {"requests": {"cpu": "50m", "memory": "64Mi"}, "limits": container["resources"]["limits"]},
            "securityContext": container["securityContext"],
            "volumeMounts": [{"name": DATA_VOLUME, "mountPath": DATA_DIR}],
        }],
    });
    for field in ["nodeName", "tolerations", "imagePullSecrets", "securityContext"] {
        spec[field] = server.spec[field].clone();
    }
    let labels = names::selector(name, "repair");
    let metadata =
        json!({"generateName": format!("{name}-repair-"), "labels": labels, "ownerReferences": [owner]});
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})
}

fn check_aof(args: &Args, kubectl: &Kubectl, manifest: &Value) -> anyhow::Result<Report> {
    let name = kubectl.create(manifest)?;
    let ended = wait::until(Some(args.timeout), || {
        let status = kubectl.get::<Pod>("pods", &name)?.status;
        let has_ended = status["phase"] == "Succeeded" || status["phase"] == "Failed";
        Ok(if has_ended {
            Break(status)
        } else {
            Continue(format!("waiting for pod {name} to go through the AOF"))
        })
    });
    let report = ended.and_then(|status| {
        let end = &status["containerStatuses"][0]["state"]["terminated"]["reason"];
        let why = status["message"].as_str().or(end.as_str()).unwrap_or_default();
        let log = kubectl.run(&["logs", &name]).unwrap_or_else(|error| error.to_string());
        serde_json::from_str(&log)
            .with_context(|| format!("pod {name} ended without a report ({why}): {log}"))
    });
    // An interrupted repair leaves no hole in the log. A pod that is left over goes with the cache.
    let _ = kubectl.run(&["delete", "pod", &name, "--wait=false"]);
    report
}

/// The kubelet would take up to five minutes to try again.
fn restart(args: &Args, kubectl: &Kubectl, server: &Pod) -> anyhow::Result<()> {
    kubectl.run(&["delete", "pod", server.name(), "--ignore-not-found"])?;
    wait::until(Some(args.timeout), || {
        let cache = kubectl.cache(&args.cache)?;
        let is_back = conditions::is_true(cache.conditions(), AVAILABLE);
        Ok(if is_back { Break(()) } else { Continue(resource::state(cache.conditions())) })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assessed(damaged: &str) -> Result<u64, String> {
        let parts = ["1.base.rdb", "1.incr.aof", "2.incr.aof"].map(|name| {
            let damage = (name == damaged).then(|| json!({"offset": 35, "cause": "garbage"}));
            json!({"name": name, "size_bytes": 100, "intact_bytes": 30, "damage": damage})
        });
        let report = serde_json::from_value(json!({"parts": parts})).unwrap();
        assess(&report).map(|(_, bytes)| bytes).map_err(|error| error.to_string())
    }

    #[test]
    fn a_cut_takes_the_later_parts_too_and_never_a_snapshot() {
        assert_eq!(assessed("2.incr.aof"), Ok(70));
        assert_eq!(assessed("1.incr.aof"), Ok(170));
        assert!(assessed("1.base.rdb").unwrap_err().contains("Restore a backup"));
        assert!(assessed("none").unwrap_err().contains("is sound"));
    }
}
