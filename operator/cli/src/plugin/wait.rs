//! Waiting for the cluster to do what it was asked.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use jiff::SignedDuration;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, ObjectMeta};
use pcache_api::Phase;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::kubectl::Kubectl;
use super::terminal::{self, Output};

const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// Looks in a row that may fail, so that a long wait survives a hiccup of the API server.
const TOLERATED_FAILURES: u32 = 5;

/// Looks until `look` breaks. What it continues with is the state, which is shown whenever it changes.
pub fn until<T>(
    timeout: Option<SignedDuration>,
    mut look: impl FnMut() -> anyhow::Result<ControlFlow<T, String>>,
) -> anyhow::Result<T> {
    let (start, mut shown, mut failures) = (Instant::now(), String::new(), 0);
    loop {
        match look() {
            Ok(Break(outcome)) => return Ok(outcome),
            Ok(Continue(state)) => {
                if state != shown {
                    eprintln!("{state}");
                }
                (shown, failures) = (state, 0);
            }
            Err(error) if failures == TOLERATED_FAILURES => return Err(error),
            Err(_) => failures += 1,
        }
        if let Some(timeout) =
            timeout.filter(|timeout| start.elapsed().as_secs_f64() >= timeout.as_secs_f64())
        {
            bail!("gave up after {timeout:#}: {shown}");
        }
        std::thread::sleep((start.elapsed() / 20).clamp(PAUSE, LONGEST_PAUSE));
    }
}

/// A CacheBackup or a CacheRestore.
pub trait Task: Serialize + DeserializeOwned {
    const KIND: &str;

    fn progress(&self) -> (Phase, &[Condition]);
}

#[derive(clap::Args)]
pub struct TaskArgs {
    /// The name of the resource to create [default: the cache's, with a random ending]
    #[arg(long)]
    name: Option<String>,
    /// Return once the resource is created
    #[arg(long)]
    no_wait: bool,
    /// Stop waiting after this long, such as 10m. The work goes on
    #[arg(long, value_name = "DURATION", conflicts_with = "no_wait")]
    timeout: Option<SignedDuration>,
}

impl TaskArgs {
    pub fn metadata(&self, cache: &str) -> ObjectMeta {
        let generate_name = self.name.is_none().then(|| format!("{cache}-"));
        ObjectMeta { name: self.name.clone(), generate_name, ..ObjectMeta::default() }
    }

    /// Creates `task`, follows it to its end, and prints that.
    pub fn carry_out<T: Task>(&self, task: &T, kubectl: &Kubectl, output: &Output) -> anyhow::Result<()> {
        let name = kubectl.create(task)?;
        let resource = format!("{}/{name}", T::KIND);
        if self.no_wait {
            return output
                .print(&kubectl.get::<T>(T::KIND, &name)?, &format!("{resource} created\n"))
                .map(drop);
        }
        eprintln!("{resource} created; it goes on if you stop waiting");
        let ended = until(self.timeout, || {
            let task: T = kubectl.get(T::KIND, &name)?;
            let (phase, conditions) = task.progress();
            Ok(if phase.has_ended() { Break(task) } else { Continue(terminal::state(conditions)) })
        })?;
        let (phase, conditions) = ended.progress();
        let (state, has_completed) = (terminal::state(conditions), phase == Phase::Completed);
        output.print(&ended, &if has_completed { format!("{state}\n") } else { String::new() })?;
        ensure!(has_completed, "{resource} failed: {state}");
        Ok(())
    }
}
