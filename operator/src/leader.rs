//! Leader election on a Lease.
//!
//! Every write names the resourceVersion it read, so two replicas cannot both win. Clocks are never compared: a
//! lease has expired when this process has seen it unchanged for its duration. The leader gives up well before
//! that, counting from when it sent its last successful renewal.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::Error;

const LEASE_SECONDS: u16 = 15;
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(2);
/// Short enough that one lost request leaves time for another before the deadline.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    /// The Lease's last known resourceVersion, and when it was first seen.
    seen: (Option<String>, Instant),
    /// Until when this replica may act.
    deadline: watch::Sender<Instant>,
}

/// Tells whether this replica leads at this very moment, even if the process has just woken from a long freeze.
pub struct Leadership(watch::Receiver<Instant>);

impl Leadership {
    pub fn holds(&self) -> bool {
        Instant::now() < *self.0.borrow()
    }
}

impl Election {
    pub fn new(client: Client, name: &str, identity: &str) -> Self {
        let now = Instant::now();
        let api = Api::default_namespaced(client);
        Self {
            api,
            name: name.to_owned(),
            identity: identity.to_owned(),
            seen: (None, now),
            deadline: watch::Sender::new(now),
        }
    }

    pub fn leadership(&self) -> Leadership {
        Leadership(self.deadline.subscribe())
    }

    /// Returns once this replica leads.
    pub async fn win(&mut self) {
        tracing::info!(lease = self.name, "waiting to lead");
        while self.attempt().await != Some(true) {
            sleep(RETRY).await;
        }
        tracing::info!(lease = self.name, "leading");
    }

    /// Returns once this replica must stop acting as the leader.
    pub async fn hold(&mut self) {
        loop {
            let deadline = *self.deadline.borrow();
            let renewal = async {
                sleep(RETRY).await;
                self.attempt().await
            };
            if matches!(timeout_at(deadline, renewal).await, Err(_) | Ok(Some(false))) {
                return;
            }
        }
    }

    /// Lets another replica take over at once. If this fails, it takes over when the lease expires.
    pub async fn resign(&self) {
        self.deadline.send_replace(Instant::now());
        let release = async {
            let mut lease = self.api.get(&self.name).await?;
            let spec = lease.spec.get_or_insert_default();
            if spec.holder_identity.take().as_ref() == Some(&self.identity) {
                self.api.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            kube::Result::<()>::Ok(())
        };
        if !matches!(timeout(ATTEMPT_TIMEOUT, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot release the lease");
        }
    }

    /// Whether this replica holds the lease now; `None` if that is not known.
    async fn attempt(&mut self) -> Option<bool> {
        let outcome = timeout(ATTEMPT_TIMEOUT, self.claim()).await.unwrap_or(Err(Error::Timeout));
        outcome.inspect_err(|error| tracing::warn!(%error, "cannot claim the lease")).ok()
    }

    async fn claim(&mut self) -> Result<bool, Error> {
        let started = Instant::now();
        let mut lease = self.api.get_opt(&self.name).await?.unwrap_or_default();
        if lease.metadata.resource_version != self.seen.0 {
            self.seen = (lease.metadata.resource_version.clone(), Instant::now());
        }
        let current = lease.spec.take().unwrap_or_default();
        lease.spec = claimed(current, &self.identity, self.seen.1.elapsed(), Timestamp::now());
        if lease.spec.is_none() {
            return Ok(false);
        }
        if lease.metadata.resource_version.is_some() {
            self.api.replace(&self.name, &PostParams::default(), &lease).await?;
        } else {
            lease.metadata.name = Some(self.name.clone());
            self.api.create(&PostParams::default(), &lease).await?;
        }
        self.deadline.send_replace(started + RENEW_DEADLINE);
        Ok(true)
    }
}

/// The lease as `identity` should write it, or `None` while it is another's.
fn claimed(
    mut lease: LeaseSpec,
    identity: &str,
    unchanged_for: Duration,
    now: Timestamp,
) -> Option<LeaseSpec> {
    let holder = lease.holder_identity.as_deref().unwrap_or_default();
    if holder != identity {
        let seconds = lease.lease_duration_seconds.unwrap_or(LEASE_SECONDS.into());
        if !holder.is_empty() && unchanged_for.as_secs() < seconds.unsigned_abs().into() {
            return None;
        }
        lease.holder_identity = Some(identity.to_owned());
        lease.acquire_time = Some(MicroTime(now));
        lease.lease_transitions = Some(lease.lease_transitions.map_or(0, |count| count.saturating_add(1)));
    }
    lease.lease_duration_seconds = Some(LEASE_SECONDS.into());
    lease.renew_time = Some(MicroTime(now));
    Some(lease)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(lease: &LeaseSpec, identity: &str, unchanged_seconds: u64) -> Option<LeaseSpec> {
        claimed(lease.clone(), identity, Duration::from_secs(unchanged_seconds), Timestamp::now())
    }

    #[test]
    fn a_held_lease_passes_on_only_after_its_whole_duration() {
        let mut held = claim(&LeaseSpec::default(), "a", 0).unwrap();
        // The holder's clock is far behind, which must not matter.
        held.renew_time = Some(MicroTime(Timestamp::UNIX_EPOCH));
        assert_eq!(claim(&held, "b", 14), None);
        assert_eq!(claim(&held, "a", 0).unwrap().lease_transitions, Some(0));
        let taken = claim(&held, "b", 15).unwrap();
        assert_eq!((taken.holder_identity.as_deref(), taken.lease_transitions), (Some("b"), Some(1)));
    }
}
