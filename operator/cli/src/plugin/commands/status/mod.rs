//! `kubectl pcache status`: the resource's status, joined with what the servers say now.

mod exposure;
mod reading;
mod summary;
mod text;

use std::process::ExitCode;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use jiff::SignedDuration;
use k8s_openapi::jiff::Timestamp;
use pcache_api::PersistentCache;

use crate::plugin::kubectl::{CACHES, Kubectl};
use crate::plugin::pod::{self, Pod};
use crate::plugin::resource;
use crate::plugin::terminal::Output;
use reading::Reading;
use summary::Summary;

const SERVERS_AT_ONCE: usize = 12;

#[derive(clap::Args)]
pub struct Args {
    /// The cache to show in full
    #[arg(conflicts_with_all = ["all_namespaces", "selector"])]
    cache: Option<String>,
    /// The caches of every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// Only the caches with these labels, such as team=checkout
    #[arg(short = 'l', long, value_name = "LABELS")]
    selector: Option<String>,
    /// How long to wait for a server
    #[arg(long, value_name = "DURATION", default_value = "15s")]
    timeout: SignedDuration,
}

/// A server that was not asked has no answer.
type Answer = Option<Result<Reading, String>>;

pub fn run(args: &Args, kubectl: &Kubectl, output: &Output) -> anyhow::Result<ExitCode> {
    if let Some(name) = &args.cache {
        let cache = kubectl.cache(name)?;
        let pods = pod::of_cache(kubectl, &cache)?;
        let answers = ask(args, kubectl, &pods, |_| true);
        let (servers, now) = (Vec::from_iter(pods.iter().zip(&answers)), Timestamp::now());
        let summary = Summary::new(&cache, &servers, now);
        return output.print(&summary, &text::in_full(&summary, now));
    }
    let scope = format!("--all-namespaces={}", args.all_namespaces);
    let selector = format!("--selector={}", args.selector.as_deref().unwrap_or_default());
    let caches: Vec<PersistentCache> = kubectl.list(CACHES, &[&scope, &selector])?;
    let pods = pod::of_all_caches(kubectl, &scope)?;
    // A primary knows its replicas' lag, so one answer a cache is enough.
    let leads = |pod: &Pod| {
        caches.iter().any(|cache| pod.belongs_to(cache) && resource::primary(cache) == Some(pod.name()))
    };
    let (answers, now) = (ask(args, kubectl, &pods, leads), Timestamp::now());
    let summarize = |cache| {
        let servers: Vec<_> = pods.iter().zip(&answers).filter(|(pod, _)| pod.belongs_to(cache)).collect();
        Summary::new(cache, &servers, now)
    };
    let summaries: Vec<_> = caches.iter().map(summarize).collect();
    output.print(&serde_json::json!({"items": summaries}), &text::fleet(&summaries, args.all_namespaces, now))
}

fn ask(args: &Args, kubectl: &Kubectl, pods: &[Pod], is_wanted: impl Fn(&Pod) -> bool + Sync) -> Vec<Answer> {
    let answers: Vec<_> = pods.iter().map(|_| OnceLock::new()).collect();
    let next = AtomicUsize::new(0);
    let work = || {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for index in turns.take_while(|&index| index < pods.len()).filter(|&index| is_wanted(&pods[index])) {
            let reading = Reading::take(kubectl, &pods[index], args.timeout.unsigned_abs());
            answers[index].get_or_init(|| reading.map_err(|error| format!("{error:#}")));
        }
    };
    std::thread::scope(|scope| (0..SERVERS_AT_ONCE).for_each(|_| drop(scope.spawn(work))));
    answers.into_iter().map(OnceLock::into_inner).collect()
}
