//! The fields of a resource that several commands read.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, ObjectMeta};
use pcache_api::conditions::{self, READY};
use pcache_api::{ArchiveStatus, PersistentCache};

pub fn name(meta: &ObjectMeta) -> &str {
    meta.name.as_deref().unwrap_or_default()
}

pub fn namespace(meta: &ObjectMeta) -> &str {
    meta.namespace.as_deref().unwrap_or_default()
}

/// The pod that the operator last saw taking writes.
pub fn primary(cache: &PersistentCache) -> Option<&str> {
    cache.status.as_ref()?.primary.as_deref()
}

pub fn archive(cache: &PersistentCache) -> Option<&ArchiveStatus> {
    cache.status.as_ref()?.backup.as_ref()?.archive.as_ref()
}

/// The reason and the message of `Ready`.
pub fn state(conditions: &[Condition]) -> String {
    let ready = conditions::find(conditions, READY);
    ready
        .map_or("waiting for the operator".to_owned(), |ready| format!("{}: {}", ready.reason, ready.message))
}
