//! Creating a CacheBackup or a CacheRestore, and following it to its end.

use std::ops::ControlFlow::{Break, Continue};
use std::process::ExitCode;

use anyhow::ensure;
use jiff::SignedDuration;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, ObjectMeta};
use pcache_api::{CacheBackup, CacheRestore, Phase};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::kubectl::{BACKUPS, Kubectl, RESTORES};
use super::resource;
use super::terminal::Output;
use super::wait;

pub trait Task: Serialize + DeserializeOwned {
    const KIND: &str;

    fn progress(&self) -> (Phase, &[Condition]);
}

impl Task for CacheBackup {
    const KIND: &str = BACKUPS;

    fn progress(&self) -> (Phase, &[Condition]) {
        (self.phase(), self.status.as_ref().map_or(&[], |status| &status.conditions))
    }
}

impl Task for CacheRestore {
    const KIND: &str = RESTORES;

    fn progress(&self) -> (Phase, &[Condition]) {
        (self.phase(), self.status.as_ref().map_or(&[], |status| &status.conditions))
    }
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
    pub fn carry_out<T: Task>(
        &self,
        task: &T,
        kubectl: &Kubectl,
        output: &Output,
    ) -> anyhow::Result<ExitCode> {
        let name = kubectl.create(task)?;
        let resource = format!("{}/{name}", T::KIND);
        if self.no_wait {
            return output.print(&kubectl.get::<T>(T::KIND, &name)?, &format!("{resource} created\n"));
        }
        eprintln!("{resource} created; it goes on if you stop waiting");
        let ended = wait::until(self.timeout, || {
            let task: T = kubectl.get(T::KIND, &name)?;
            let (phase, conditions) = task.progress();
            Ok(if phase.has_ended() { Break(task) } else { Continue(resource::state(conditions)) })
        })?;
        let (phase, conditions) = ended.progress();
        let (state, has_completed) = (resource::state(conditions), phase == Phase::Completed);
        output.print(&ended, &if has_completed { format!("{state}\n") } else { String::new() })?;
        ensure!(has_completed, "{resource} failed: {state}");
        Ok(ExitCode::SUCCESS)
    }
}
