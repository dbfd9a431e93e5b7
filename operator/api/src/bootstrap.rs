//! `spec.bootstrap`: where a new cache's first data comes from.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{PersistentCache, RestoreSource};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.follow), has(self.backup), self.latest, has(self.time), self.endOfArchive, self.beforeLastFlush, has(self.files)].exists_one(given, given)",
    "message": "give exactly one of follow, backup, latest, time, endOfArchive, beforeLastFlush and files",
}, {
    "rule": "!self.rdbOnly || has(self.backup) || self.latest",
    "message": "rdbOnly goes with backup or latest",
}]))]
pub struct Bootstrap {
    /// A running Redis, Valkey or pcache-server to copy and follow, until you cut over.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub follow: Option<Follow>,
    #[serde(flatten)]
    pub restore: RestoreSource,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Follow {
    /// Its name or address. It must allow replication, without TLS.
    #[schemars(length(max = 253), pattern(r"^[-.:_a-zA-Z0-9]+$"))]
    pub host: String,
    /// Its port.
    #[serde(default = "default_port")]
    #[schemars(range(min = 1, max = 65535))]
    pub port: i32,
    /// The ACL user to sign in as; the default user if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    /// A Secret in this namespace with its password under the key `password`, if it needs one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub secret_name: Option<String>,
    /// Stops following once the data is copied, and starts taking writes. It cannot be undone.
    #[serde(default)]
    pub cut_over: bool,
}

fn default_port() -> i32 {
    crate::names::PORT.into()
}

impl PersistentCache {
    /// The stored data that `spec.bootstrap` asks for.
    pub fn bootstrap_source(&self) -> Option<&RestoreSource> {
        self.spec
            .bootstrap
            .as_ref()
            .filter(|bootstrap| bootstrap.follow.is_none())
            .map(|bootstrap| &bootstrap.restore)
    }

    /// The server that `spec.bootstrap` asks to follow.
    pub fn bootstrap_follow(&self) -> Option<&Follow> {
        self.spec.bootstrap.as_ref()?.follow.as_ref()
    }
}
