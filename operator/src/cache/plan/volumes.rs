//! Grows volumes online. One that is larger than the spec asks, as an adopted one may be, is left as it is.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use pcache_api::Quantity;
use pcache_api::conditions::reason;

use super::{Plan, Step};
use crate::cache::children::requested_size;
use crate::cache::observed::Observed;
use crate::cache::validate::Valid;

/// The size that every volume should have. Growth is recorded nowhere but in the claims, and all follow the largest,
/// since each instance holds the same data.
pub fn size(valid: &Valid, observed: &Observed) -> Quantity {
    let storage = &valid.cache.spec.storage;
    let Some(growth) = &storage.auto_grow else { return storage.size.clone() };
    let needs = observed.instances.iter().filter_map(|instance| {
        let claim = instance.claim.as_deref()?;
        let limit = growth.at_percent.unsigned_abs().into();
        let is_filling = |has: &u64| {
            // A figure from before the last growth is of a file system a third smaller. Overhead takes less than that.
            let server = instance.server().filter(|server| server.disk_bytes > has / 10 * 7);
            server.is_some_and(|server| server.disk_used_percent >= limit)
        };
        // From what it has and not what it has asked for, so that a slow resize is not asked for twice.
        let grown = capacity(claim).and_then(|has| has.units()).filter(is_filling);
        requested_size(claim)?.units().max(grown.map(|bytes| bytes.saturating_add(bytes / 2)))
    });
    match needs.max().filter(|bytes| *bytes > valid.storage_bytes) {
        None => storage.size.clone(),
        Some(bytes) => {
            let rounded = Quantity::from(&*format!("{}Mi", bytes.div_ceil(1 << 20)));
            std::cmp::min_by_key(growth.max_size.clone(), rounded, Quantity::millis)
        }
    }
}

fn capacity(claim: &PersistentVolumeClaim) -> Option<Quantity> {
    Some(claim.status.as_ref()?.capacity.as_ref()?.get("storage")?.into())
}

pub fn grow(plan: &mut Plan, valid: &Valid, observed: &Observed, size: &Quantity) {
    let is_smaller = |other: Quantity| other.units().is_some_and(|bytes| Some(bytes) < size.units());
    for claim in observed.instances.iter().filter_map(|instance| instance.claim.as_deref()) {
        // Only a bound claim has a capacity, and only a bound claim can be resized.
        let Some(status) = &claim.status else { continue };
        if !capacity(claim).is_some_and(is_smaller) {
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
