//! Who may reach a cache: its password, its users, TLS and the NetworkPolicy.

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::names;

const SECRET_NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Auth {
    /// A Secret of your own in this namespace, with the password under the key `password`. If unset, a password
    /// is generated. Either way clients find it in the Secret `NAME-auth`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub secret_name: Option<String>,
    /// How long clients have to follow a change: of a password, of the certificate authority, or between plain
    /// text and TLS. Until then the old way still works. At least 30.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self >= 30",
        "message": "allow at least 30 seconds, so that the new password reaches the pods first",
    }]))]
    pub rotation_overlap_seconds: i32,
    /// ACL users besides `default`. Any other user is removed from the servers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub users: Vec<User>,
}

impl Default for Auth {
    fn default() -> Self {
        Self { secret_name: None, rotation_overlap_seconds: 600, users: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// The name that clients sign in with.
    #[schemars(length(max = 128), pattern(r"^[-_.:@a-zA-Z0-9]+$"), extend("x-kubernetes-validations" = [{
        "rule": "self != 'default' && self != 'pcache-operator'",
        "message": "the operator keeps the users default and pcache-operator: choose another name",
    }]))]
    pub name: String,
    /// A Secret in this namespace that holds the user's password.
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub secret_name: String,
    /// The password's key in that Secret.
    #[serde(default = "password_key")]
    #[schemars(length(max = 253), pattern(r"^[-._a-zA-Z0-9]+$"))]
    pub secret_key: String,
    /// What the user may do, as ACL SETUSER takes it, such as `~cart:* +@all -@dangerous`. Commands that change
    /// users, settings or roles are always denied.
    #[schemars(length(max = 4096), extend("x-kubernetes-validations" = [{
        "rule": "!self.matches('(^|[[:space:]])[<>#!]')",
        "message": "rules must hold no password: put it in the Secret that secretName names",
    }]))]
    pub rules: String,
}

fn password_key() -> String {
    names::PASSWORD_KEY.to_owned()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret in this namespace with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager writes it. The certificate
    /// must list `NAME.NAMESPACE.svc`. Renewals take effect with no restart.
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub secret_name: String,
    /// Also accepts clients that do not use TLS, on the same port.
    #[serde(default)]
    pub allow_plaintext: bool,
}

// Instances at neighbouring stages can talk to each other, so a cache passes through each in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum TlsStage {
    Offered,
    Preferred,
    Required,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct NetworkPolicyOptions {
    /// Creates the NetworkPolicy `NAME`. It always admits the operator, and the cache's own servers and Jobs.
    pub enabled: bool,
    /// Who else may connect, as in a NetworkPolicy's `from`. If empty, every pod of this namespace.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clients: Vec<NetworkPolicyPeer>,
    /// Who may read the servers' metrics, in the same form. If empty, anyone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub scrapers: Vec<NetworkPolicyPeer>,
}
