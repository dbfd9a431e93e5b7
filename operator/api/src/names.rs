//! The names and labels of a cache's children. Clients and retained volumes depend on them: they never change.

use std::collections::BTreeMap;

/// The longest name of a cache. It leaves room in a 63-character label for what children append.
pub const MAX_NAME_LEN: usize = 40;
pub(crate) const NAME_PATTERN: &str = "^[a-z][-a-z0-9]*$";
pub const PORT: u16 = 6379;
/// Where each server serves Prometheus metrics. The container calls it `metrics`.
pub const METRICS_PORT: u16 = 9121;
/// Where the archiver tells the operator how the archive stands.
pub const ARCHIVE_STATUS_PORT: u16 = 8080;
pub const SERVER_CONTAINER: &str = "server";
pub const DATA_VOLUME: &str = "data";
pub const DATA_DIR: &str = "/data";
/// The user and group that the image runs as.
pub const USER_ID: i64 = 65532;

/// Keys of the Secret [`auth_secret`].
pub const PASSWORD_KEY: &str = "password";
pub const URI_KEY: &str = "uri";
/// With TLS: the authorities to trust. [`server_secret`] has it too.
pub const CA_KEY: &str = "ca.crt";

pub const CACHE_LABEL: &str = "pcache.dev/cache";
pub const ROLE_LABEL: &str = "pcache.dev/role";
/// On a replica's pod, asks for a switchover to it. The value `force` also allows a promotion that may lose writes.
pub const PROMOTE_ANNOTATION: &str = "pcache.dev/promote";
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
/// The value of [`MANAGED_BY_LABEL`], and the operator's name as a field manager and in Events.
pub const OPERATOR: &str = "pcache-operator";
/// The value of [`COMPONENT_LABEL`] on the servers' pods and what they need.
pub const SERVER_COMPONENT: &str = "server";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Replica,
}

impl Role {
    pub fn from_label(label: &str) -> Option<Self> {
        [Self::Primary, Self::Replica].into_iter().find(|role| role.label() == label)
    }

    /// The value of [`ROLE_LABEL`].
    pub fn label(self) -> &'static str {
        match self {
            Self::Primary => "primary",
            Self::Replica => "replica",
        }
    }
}

/// The Service that leads to the instances with `role`.
pub fn service(cache: &str, role: Role) -> String {
    match role {
        Role::Primary => cache.to_owned(),
        Role::Replica => format!("{cache}-ro"),
    }
}

/// The primary's name in DNS, which its certificate must list.
pub fn host(cache: &str, namespace: &str) -> String {
    format!("{}.{namespace}.svc", service(cache, Role::Primary))
}

/// The headless Service that gives each pod a DNS name.
pub fn pods_service(cache: &str) -> String {
    format!("{cache}-pods")
}

/// The Secret that clients read.
pub fn auth_secret(cache: &str) -> String {
    format!("{cache}-auth")
}

/// The Secret that the servers mount, which only the operator writes.
pub fn server_secret(cache: &str) -> String {
    format!("{cache}-server")
}

pub fn config_map(cache: &str) -> String {
    format!("{cache}-config")
}

pub fn pod(cache: &str, ordinal: i32) -> String {
    format!("{cache}-{ordinal}")
}

/// The name under which a StatefulSet looks for the pod's claim.
pub fn volume_claim(cache: &str, ordinal: i32) -> String {
    format!("{DATA_VOLUME}-{}", pod(cache, ordinal))
}

/// The labels that pick out one component of a cache.
pub fn selector(cache: &str, component: &str) -> BTreeMap<String, String> {
    [(CACHE_LABEL, cache), (COMPONENT_LABEL, component)].map(owned).into()
}

/// The labels of every child. None is copied from the cache, so that GitOps tools do not claim its children.
pub fn labels(cache: &str, component: &str) -> BTreeMap<String, String> {
    let mut labels = selector(cache, component);
    labels.extend([("app.kubernetes.io/name", "pcache"), (MANAGED_BY_LABEL, OPERATOR)].map(owned));
    labels
}

fn owned((key, value): (&str, &str)) -> (String, String) {
    (key.to_owned(), value.to_owned())
}
