//! What the coordinator sees in one round, and what it may decide.

use std::net::IpAddr;
use std::time::Duration;

use k8s_openapi::api::core::v1;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use pcache_api::names::{PROMOTE_ANNOTATION, Role};
use pcache_api::{ReplicationMode, ReplicationStatus};
use pcache_fence::Position;

use crate::context::Note;
use crate::server::{Info, ServerError};

pub struct View {
    pub now: Timestamp,
    /// `None` while the spec must not be acted on.
    pub wanted: Option<Wanted>,
    /// Whether the StatefulSet is that of a lone instance; `None` if there is none.
    pub was_alone: Option<bool>,
    pub is_restoring: bool,
    /// Whether all pods have been told to stop, as for hibernation.
    pub is_stopping: bool,
    /// Since the last moment at which any operator may have confirmed a primary.
    pub since_confirmation: Duration,
    /// The pods that exist.
    pub pods: Vec<Pod>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wanted {
    pub instances: i32,
    pub mode: ReplicationMode,
}

#[derive(Clone, Debug, Default)]
pub struct Pod {
    pub ordinal: i32,
    pub name: String,
    pub ip: Option<IpAddr>,
    pub is_terminating: bool,
    pub label: Option<Role>,
    pub request: Option<Request>,
    /// `None` if it did not answer.
    pub server: Option<Report>,
}

/// Someone's wish that a pod become the primary.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Switchover,
    /// Also if that may lose writes.
    Force,
}

impl Request {
    /// Any other value, such as `false`, asks for nothing.
    pub fn of(pod: &v1::Pod) -> Option<Self> {
        match pod.annotations().get(PROMOTE_ANNOTATION)?.as_str() {
            "true" => Some(Self::Switchover),
            "force" => Some(Self::Force),
            _ => None,
        }
    }
}

/// A server's account of itself. docs/replication.md explains the fields.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub run_id: String,
    pub uptime: Duration,
    pub is_loading: bool,
    pub role: Option<Role>,
    pub epoch: i64,
    pub position: Position,
    pub has_keys: bool,
    pub has_caught_up: bool,
    pub promise: Duration,
    pub clock_ms: u64,
    /// As the primary it refuses writes, or would, because it cannot write its files.
    pub is_disk_failing: bool,
    /// On a primary: how many replicas vouch for it.
    pub followers: i32,
    /// On a primary: whether it may acknowledge writes.
    pub is_writable: bool,
    /// On a replica: whom it was told to follow.
    pub source: Option<IpAddr>,
    /// On a replica: whether it has synced and is receiving the stream.
    pub is_linked: bool,
}

impl Report {
    pub fn read(info: &Info) -> Result<Self, ServerError> {
        Ok(Self {
            run_id: info.get("run_id")?,
            uptime: Duration::from_secs(info.get("uptime_in_seconds")?),
            is_loading: info.flag("loading")?,
            role: Role::from_label(&info.get::<String>("fence_role")?),
            epoch: info.get("fence_epoch")?,
            position: Position {
                epoch: info.get("fence_data_epoch")?,
                offset: info.get("fence_data_offset")?,
            },
            has_keys: info.has_keys(),
            has_caught_up: info.flag("fence_caught_up")?,
            promise: Duration::from_millis(info.get("fence_promise_ms")?),
            clock_ms: info.get("fence_clock_ms")?,
            is_disk_failing: info.flag("fence_disk_failing").unwrap_or(false),
            followers: info.get("fence_followers").unwrap_or(0),
            is_writable: info.flag("fence_writable").unwrap_or(false),
            source: info.get("master_host").ok(),
            is_linked: info.get::<String>("master_link_status").is_ok_and(|status| status == "up"),
        })
    }

    pub fn has_role(&self, role: Role, epoch: i64) -> bool {
        self.role == Some(role) && self.epoch == epoch
    }

    /// Whether its data has all that the primary of `epoch` began with.
    pub fn has_reached(&self, epoch: i64) -> bool {
        !self.is_loading && self.position.epoch >= epoch.unsigned_abs()
    }

    /// Whether it is a replica that is keeping up with the primary of `epoch`.
    pub fn follows(&self, epoch: i64) -> bool {
        self.has_role(Role::Replica, epoch) && self.is_linked && self.has_reached(epoch)
    }
}

impl View {
    pub fn pod(&self, ordinal: i32) -> Option<&Pod> {
        self.pods.iter().find(|pod| pod.ordinal == ordinal)
    }

    pub fn answering(&self) -> impl Iterator<Item = (&Pod, &Report)> + Clone {
        self.pods.iter().filter_map(|pod| Some((pod, pod.server.as_ref()?)))
    }

    /// The members of `record` that answer.
    pub fn members(&self, record: &ReplicationStatus) -> impl Iterator<Item = (&Pod, &Report)> {
        self.answering().filter(|(pod, _)| record.members.contains(&pod.ordinal))
    }

    /// An epoch that neither the record nor any server that answers has seen.
    pub fn next_epoch(&self, record: &ReplicationStatus) -> i64 {
        self.answering().map(|(_, server)| server.epoch).fold(record.epoch, i64::max) + 1
    }

    /// Whether a pod is neither being deleted nor about to be scaled away.
    pub fn stays(&self, pod: &Pod) -> bool {
        !pod.is_terminating && self.wanted.is_none_or(|wanted| pod.ordinal < wanted.instances)
    }
}

/// A `PCACHE.FENCE` command, in the epoch of the record that it was decided from.
#[derive(Clone, Debug, PartialEq)]
pub enum Order {
    Stop,
    Promote,
    Follow(IpAddr),
    Confirm { clock_ms: u64 },
}

/// The orders and labels rest on the present record, and come first. A new record is acted on in a later round,
/// once it is known to be stored.
#[derive(Debug, Default)]
pub struct Decision {
    pub orders: Vec<(i32, Order)>,
    /// In order, so that two pods are never labelled as the primary. That one's request is removed with it.
    pub labels: Vec<(i32, Role)>,
    pub update: Option<Update>,
}

#[derive(Debug)]
pub struct Update {
    /// `None` once a lone instance is left.
    pub record: Option<ReplicationStatus>,
    pub note: Option<Note>,
}

impl Update {
    pub fn quiet(record: ReplicationStatus) -> Self {
        Self { record: Some(record), note: None }
    }

    pub fn noted(record: ReplicationStatus, note: Note) -> Self {
        Self { record: Some(record), note: Some(note) }
    }
}
