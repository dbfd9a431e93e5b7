//! Grows volumes online. One that is larger than the spec asks, as an adopted one may be, is left as it is.

use kube::ResourceExt;
use pcache_api::Quantity;
use pcache_api::conditions::reason;

use super::{Plan, Step};
use crate::cache::children::requested_size;
use crate::cache::observed::Observed;
use crate::cache::validate::Valid;

pub fn grow(plan: &mut Plan, valid: &Valid, observed: &Observed) {
    let size = &valid.cache.spec.storage.size;
    let is_smaller = |other: Quantity| other.units().is_some_and(|bytes| bytes < valid.storage_bytes);
    for claim in observed.instances.iter().filter_map(|instance| instance.claim.as_deref()) {
        // Only a bound claim has a capacity, and only a bound claim can be resized.
        let Some(status) = &claim.status else { continue };
        if !status
            .capacity
            .as_ref()
            .and_then(|all| all.get("storage"))
            .is_some_and(|has| is_smaller(has.into()))
        {
            continue;
        }
        let name = claim.name_any();
        if requested_size(claim).is_some_and(is_smaller) {
            plan.steps.push(Step::GrowVolume { claim: name.clone(), size: size.clone() });
            plan.announce(reason::GROWING_VOLUME, format!("asked for {name} to grow to {size}"));
        }
        let mut resizes = status.allocated_resource_statuses.iter().flat_map(|statuses| statuses.values());
        if resizes.any(|resize| resize.ends_with("Infeasible")) {
            plan.stall(
                reason::VOLUME_NOT_EXPANDABLE,
                format!("the storage driver cannot grow {name} to {size}: see its Events"),
            );
        } else if !valid.cache.spec.hibernate {
            // A file system grows only while it is mounted.
            plan.wait(reason::GROWING_VOLUME, format!("waiting for {name} to grow to {size}"));
        }
    }
}
