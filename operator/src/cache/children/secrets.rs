//! The two Secrets: `NAME-auth` for clients, and `NAME-server`, which records what the servers accept.
//!
//! Keeping them apart means that the operator can still sign in after someone has changed or deleted the first.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use pcache_api::names::{self, PASSWORD_KEY, Role, URI_KEY};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use super::{Change, Lifetime, change};
use crate::cache::validate::Valid;
use crate::server::Password;

const PREVIOUS_KEY: &str = "previous-password";
const ROTATED_AT_KEY: &str = "rotated-at";

#[derive(Clone, Debug, PartialEq)]
pub struct Passwords {
    pub current: Password,
    /// During an overlap: the password before, and when it was succeeded.
    pub previous: Option<(Password, Timestamp)>,
}

impl Passwords {
    pub fn read(secret: &Secret) -> Option<Self> {
        let password = |key| secret_text(secret, key).map(|text| Password(text.to_owned()));
        let rotated_at = secret_text(secret, ROTATED_AT_KEY).and_then(|text| text.parse().ok());
        Some(Self { current: password(PASSWORD_KEY)?, previous: password(PREVIOUS_KEY).zip(rotated_at) })
    }

    pub fn accepted(&self) -> Vec<Password> {
        let previous = self.previous.iter().map(|(password, _)| password);
        [&self.current].into_iter().chain(previous).cloned().collect()
    }
}

pub fn secret_text<'a>(secret: &'a Secret, key: &str) -> Option<&'a str> {
    str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok()
}

pub fn server_secret(valid: &Valid, passwords: &Passwords, existing: Option<&Secret>) -> Option<Change> {
    let previous = passwords.previous.as_ref();
    let body = json!({"data": {
        PASSWORD_KEY: bytes(&passwords.current.0),
        PREVIOUS_KEY: previous.map(|(password, _)| bytes(&password.0)),
        ROTATED_AT_KEY: previous.map(|(_, since)| bytes(&since.to_string())),
    }});
    change(valid, names::server_secret(&valid.name), Lifetime::Cache, body, existing)
}

/// It lives as long as the data, so that clients still work after the cache is deleted and applied again.
pub fn auth_secret(valid: &Valid, password: &Password, existing: Option<&Secret>) -> Option<Change> {
    let uri = format!(
        "redis://default:{}@{}.{}.svc:{}",
        utf8_percent_encode(&password.0, NON_ALPHANUMERIC),
        names::service(&valid.name, Role::Primary),
        valid.cache.namespace().unwrap_or_default(),
        names::PORT,
    );
    let body = json!({"data": {PASSWORD_KEY: bytes(&password.0), URI_KEY: bytes(&uri)}});
    change(valid, names::auth_secret(&valid.name), Lifetime::Data, body, existing)
}

fn bytes(text: &str) -> ByteString {
    ByteString(text.into())
}
