//! `kubectl pcache switchover`: asks the operator to promote a replica, and waits until that takes writes.

use std::ops::ControlFlow::{Break, Continue};
use std::process::ExitCode;

use anyhow::{Context, bail};
use jiff::SignedDuration;
use pcache_api::conditions::{self, AVAILABLE};
use pcache_api::names::{PROMOTE_ANNOTATION, Role};
use serde_json::json;

use crate::plugin::kubectl::Kubectl;
use crate::plugin::pod::{self, Pod};
use crate::plugin::resource;
use crate::plugin::terminal::Output;
use crate::plugin::wait;

#[derive(clap::Args)]
pub struct Args {
    cache: String,
    /// The replica to promote [default: a ready one, on another node if there is one]
    #[arg(long, value_name = "POD")]
    to: Option<String>,
    /// Withdraw the request after this long
    #[arg(long, value_name = "DURATION", default_value = "2m")]
    timeout: SignedDuration,
}

pub fn run(args: &Args, kubectl: &Kubectl, output: &Output) -> anyhow::Result<ExitCode> {
    let cache = kubectl.cache(&args.cache)?;
    if cache.spec.instances == 1 {
        bail!("{} has no replica to switch to: raise spec.instances", args.cache);
    }
    let pods = pod::of_cache(kubectl, &cache)?;
    let Some(old) = pods.iter().find(|pod| Some(pod.name()) == resource::primary(&cache)) else {
        bail!("{} has no primary: {}", args.cache, resource::state(cache.conditions()));
    };
    let (old, new) = (old.name(), successor(&pods, old, args.to.as_deref())?.name());
    if old != new {
        let annotate = |change: &str| kubectl.run(&["annotate", "--overwrite", "pod", new, change]);
        annotate(&format!("{PROMOTE_ANNOTATION}=true"))?;
        if let Err(error) = await_promotion(args, kubectl, new) {
            // Left in place, the request would be granted at some later and unexpected time.
            annotate(&format!("{PROMOTE_ANNOTATION}-")).with_context(|| {
                format!("{error:#}; the annotation {PROMOTE_ANNOTATION} is still on {new}")
            })?;
            bail!("{error:#}. The request is withdrawn; a switchover that has begun will be finished");
        }
    }
    let text = format!("{new} is the primary{}\n", if old == new { " already" } else { "" });
    output.print(&json!({"previousPrimary": old, "primary": new}), &text)
}

fn successor<'a>(pods: &'a [Pod], primary: &Pod, wanted: Option<&str>) -> anyhow::Result<&'a Pod> {
    let Some(wanted) = wanted else {
        let replicas = pods.iter().filter(|pod| pod.name() != primary.name() && pod.is_ready());
        return replicas.min_by_key(|pod| pod.node() == primary.node()).context("no replica is ready");
    };
    match pods.iter().find(|pod| pod.name() == wanted) {
        Some(pod) if pod.is_ready() => Ok(pod),
        Some(_) => bail!("{wanted} is not ready"),
        None => bail!(
            "{wanted} is not among the cache's pods: {}",
            Vec::from_iter(pods.iter().map(Pod::name)).join(", ")
        ),
    }
}

fn await_promotion(args: &Args, kubectl: &Kubectl, new: &str) -> anyhow::Result<()> {
    wait::until(Some(args.timeout), || {
        let cache = kubectl.cache(&args.cache)?;
        // The Service follows the label.
        let leads = resource::primary(&cache) == Some(new)
            && conditions::is_true(cache.conditions(), AVAILABLE)
            && kubectl.get::<Pod>("pods", new)?.role() == Some(Role::Primary);
        Ok(if leads { Break(()) } else { Continue(format!("waiting for the operator to promote {new}")) })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pod(name: &str, node: &str, is_ready: bool) -> Pod {
        let status = json!({"containerStatuses": [{"name": "server", "ready": is_ready}]});
        serde_json::from_value(
            json!({"metadata": {"name": name}, "spec": {"nodeName": node}, "status": status}),
        )
        .unwrap()
    }

    #[test]
    fn the_successor_is_ready_and_if_possible_on_another_node() {
        let pods =
            [pod("c-0", "a", true), pod("c-1", "a", true), pod("c-2", "b", false), pod("c-3", "b", true)];
        let chosen = |count, wanted| {
            successor(&pods[..count], &pods[0], wanted)
                .map_or_else(|error| error.to_string(), |pod| pod.name().into())
        };
        assert_eq!(chosen(4, None), "c-3");
        assert_eq!(chosen(3, None), "c-1");
        assert_eq!(chosen(1, None), "no replica is ready");
        assert_eq!(chosen(4, Some("c-2")), "c-2 is not ready");
        assert_eq!(chosen(2, Some("d-1")), "d-1 is not among the cache's pods: c-0, c-1");
    }
}
