//! Keeps the pods stopped while a restore replaces their files, or has yet to give a new cache its data.

use pcache_api::conditions::reason;
use pcache_api::{PersistentCache, Phase};

use super::Plan;
use crate::cache::Cause;
use crate::cache::observed::Observed;

/// A held cache is planned as if it were hibernating.
pub fn hold(
    cache: &PersistentCache,
    observed: &Observed,
    plan: impl FnOnce(&PersistentCache) -> Plan,
) -> Plan {
    let is_running = observed.pods_wanted() > 0;
    let cause = match (cache.restoring(), cache.bootstrap_status()) {
        (Some(restore), _) => Cause::new(reason::RESTORING, format!("stopped for CacheRestore {restore}")),
        _ if is_running || !cache.awaits_bootstrap() => return plan(cache),
        (None, Some(status)) if status.phase == Phase::Failed => {
            Cause::new(reason::BOOTSTRAP_FAILED, &status.message)
        }
        (None, Some(status)) => Cause::new(reason::RESTORING, &status.message),
        (None, None) => Cause::new(reason::RESTORING, "waiting for the data of spec.bootstrap"),
    };
    let mut held = cache.clone();
    held.spec.hibernate = true;
    let mut plan = plan(&held);
    let causes = if cause.reason == reason::BOOTSTRAP_FAILED { &mut plan.stalls } else { &mut plan.waits };
    causes.insert(0, cause);
    plan
}
