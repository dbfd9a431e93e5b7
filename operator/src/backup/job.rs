//! The Jobs that run `pcache`, and what has become of one. A Job reports through its termination message.

use k8s_openapi::api::batch::v1::{Job, JobStatus};
use k8s_openapi::api::core::v1::{ContainerState, Pod};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::{Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::state::age;
use super::tool_pod::ToolPod;

/// Long enough for a new node and a first pull of the image.
const START_TIMEOUT: SignedDuration = SignedDuration::from_mins(5);
const DEADLINE_SECONDS: u32 = 12 * 3600;
/// A Job that succeeds is deleted at once. One that fails stays this long, for its log.
const KEEP_SECONDS: u32 = 24 * 3600;
/// The exit codes of a failure that `pcache` itself reports, which is final: of the work, and of its flags.
const FINAL_EXIT_CODES: [i32; 2] = [1, 2];

/// Unique to its owner, and short enough for a label whatever the owner is called.
pub fn name(cache: &str, purpose: &str, owner: &impl ResourceExt) -> String {
    let uid = owner.uid().unwrap_or_default();
    format!("{cache}-{purpose}-{}", uid.get(..8).unwrap_or(&uid))
}

pub fn manifest(
    name: &str,
    owner: &impl Resource<DynamicType = ()>,
    pod: &mut ToolPod<'_>,
    image: &str,
) -> Job {
    pod.flag("report-file", "/dev/termination-log");
    let job = json!({
        "metadata": {"name": name, "labels": pod.labels(), "ownerReferences": [owner.controller_owner_ref(&())]},
        "spec": {
            "template": pod.template(image, "Never"),
            // A pod that was killed or evicted is run again.
            "backoffLimit": 3,
            "podFailurePolicy": {"rules": [{"action": "FailJob", "onExitCodes": {"operator": "In", "values": FINAL_EXIT_CODES}}]},
            "activeDeadlineSeconds": DEADLINE_SECONDS,
            "ttlSecondsAfterFinished": KEEP_SECONDS,
        },
    });
    serde_json::from_value(job).expect("this is the form of a Job")
}

#[derive(Debug)]
pub struct ObservedJob {
    pub job: Job,
    pub pods: Vec<Pod>,
}

#[derive(Debug, PartialEq)]
pub enum Progress<T> {
    /// With what it is waiting for.
    Starting(String),
    Running,
    Succeeded(T),
    Failed {
        reason: String,
        message: String,
    },
}

/// `Complete` or `Failed`, with its message.
pub fn ending(job: &Job) -> Option<(&str, &str)> {
    let mut conditions = job.status.as_ref()?.conditions.iter().flatten();
    let end =
        conditions.find(|c| c.status == "True" && ["Complete", "Failed"].contains(&c.type_.as_str()))?;
    Some((&end.type_, end.message.as_deref().unwrap_or_default()))
}

impl ObservedJob {
    pub fn progress<T: DeserializeOwned>(&self, now: Timestamp) -> Progress<T> {
        let failed = |reason: &str, message: String| Progress::Failed { reason: reason.to_owned(), message };
        let pod = self.pods.iter().max_by_key(|pod| pod.creation_timestamp());
        let state = pod.and_then(container_state);
        let end = state.and_then(|state| state.terminated.as_ref());
        let last_words = end.and_then(|end| end.message.as_deref()).unwrap_or_default();
        let report: Value = serde_json::from_str(last_words).unwrap_or_default();
        if let (Some(reason), Some(message)) =
            (report["error"]["reason"].as_str(), report["error"]["message"].as_str())
        {
            return failed(reason, message.to_owned());
        }
        if end.is_some_and(|end| end.exit_code == 0) {
            let unreadable = |error| failed("JobFailed", format!("the Job's report cannot be read: {error}"));
            return serde_json::from_value(report).map_or_else(unreadable, Progress::Succeeded);
        }
        if end.is_some_and(|end| end.reason.as_deref() == Some("OOMKilled")) {
            return failed("DoesNotFit", "the data needs more memory than the cache's limit".to_owned());
        }
        match ending(&self.job) {
            Some(("Complete", _)) => {
                failed("JobFailed", "the Job's pod was removed before its report was read".into())
            }
            Some((_, cause)) => failed("JobFailed", format!("{cause} {last_words}").trim().to_owned()),
            None if end.is_some() || state.is_some_and(|state| state.running.is_some()) => Progress::Running,
            // Between an interrupted pod and its replacement.
            None if pod.is_none() && self.job.status.as_ref().is_some_and(has_run) => Progress::Running,
            None if age(pod.map_or(&self.job.metadata, |pod| &pod.metadata), now) > START_TIMEOUT => {
                failed("JobDidNotStart", hindrance(&self.job, pod))
            }
            None => Progress::Starting(hindrance(&self.job, pod)),
        }
    }

    /// A Job that has failed for good is kept for its log. Any other must not go on unwatched.
    pub fn is_worth_keeping(&self) -> bool {
        let report_failed = |pod| {
            container_state(pod)?.terminated.as_ref().map(|end| FINAL_EXIT_CODES.contains(&end.exit_code))
        };
        matches!(ending(&self.job), Some(("Failed", _)))
            || self.pods.iter().any(|pod| report_failed(pod) == Some(true))
    }
}

fn has_run(status: &JobStatus) -> bool {
    status.failed > Some(0) || status.active > Some(0)
}

fn container_state(pod: &Pod) -> Option<&ContainerState> {
    pod.status
        .as_ref()?
        .container_statuses
        .as_ref()?
        .iter()
        .find(|status| status.name == "pcache")?
        .state
        .as_ref()
}

/// Why a pod is not running.
pub fn pod_hindrance(pod: &Pod) -> String {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let unscheduled =
        conditions.find(|condition| condition.type_ == "PodScheduled" && condition.status == "False");
    let waiting = container_state(pod).and_then(|state| state.waiting.as_ref()?.message.as_ref());
    match unscheduled.and_then(|condition| condition.message.as_ref()).or(waiting) {
        Some(cause) => format!("pod {} cannot start: {cause}", pod.name_any()),
        None => {
            format!("pod {} has not started yet; if this lasts, see its events for the cause", pod.name_any())
        }
    }
}

fn hindrance(job: &Job, pod: Option<&Pod>) -> String {
    pod.map_or_else(
        || format!("Job {} has no pod; its events tell of any refusal", job.name_any()),
        pod_hindrance,
    )
}
