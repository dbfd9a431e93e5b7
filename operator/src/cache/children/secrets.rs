//! The two Secrets: `NAME-auth` for clients, and `NAME-server`, which records what the servers accept.
//!
//! Keeping them apart means that the operator can still sign in after someone has changed or deleted the first.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use pcache_api::names::{self, CA_KEY, PASSWORD_KEY, URI_KEY};
use pcache_api::{PersistentCache, TlsStage};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use super::{Change, Lifetime, change, is_ours};
use crate::cache::accounts::{Account, is_hash};
use crate::cache::settings::{CERTIFICATE_KEY, PRIVATE_KEY, transport};
use crate::cache::validate::Valid;
use crate::server::{Access, Password, Trust};
use crate::tls::Certificate;

const PREVIOUS_KEY: &str = "previous-password";
const ROTATED_AT_KEY: &str = "rotated-at";
const USERS_KEY: &str = "users.json";
const TLS_KEY: &str = "tls.json";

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

/// The hashes of each user's passwords, the newest first. The others have the second at which they were succeeded.
#[derive(Debug, Default)]
pub struct UserRecord(pub BTreeMap<String, Vec<(String, Option<i64>)>>);

impl UserRecord {
    pub fn read(secret: &Secret) -> Option<Self> {
        let record = Self(serde_json::from_str(secret_text(secret, USERS_KEY)?).ok()?);
        let is_sound = record.0.values().flatten().all(|(hash, _)| is_hash(hash));
        is_sound.then_some(record)
    }

    pub fn accounts(&self, valid: &Valid) -> impl Iterator<Item = Account> {
        valid.users.iter().map(|user| {
            let hashes = self.0.get(user.name).into_iter().flatten().map(|(hash, _)| hash.clone());
            Account::new(user.name, &user.permissions, hashes)
        })
    }
}

/// Times are in seconds of Unix time.
#[derive(Clone, Debug, PartialEq)]
pub struct TlsRecord {
    pub stage: TlsStage,
    pub stage_since: i64,
    pub served: Certificate,
    /// The served certificate's authority, and during a change of authority the other one too.
    pub trusted: String,
    /// When an authority last joined `trusted`, or took over.
    pub trust_since: i64,
}

impl TlsRecord {
    pub fn read(secret: &Secret) -> Option<Self> {
        let (stage, stage_since, authority, trust_since) =
            serde_json::from_str(secret_text(secret, TLS_KEY)?).ok()?;
        let file = |key| secret_text(secret, key).map(str::to_owned);
        let served = Certificate { chain: file(CERTIFICATE_KEY)?, key: file(PRIVATE_KEY)?, authority };
        Some(Self { stage, stage_since, served, trusted: file(CA_KEY)?, trust_since })
    }
}

pub fn secret_text<'a>(secret: &'a Secret, key: &str) -> Option<&'a str> {
    str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok()
}

/// How to get into the servers, given the Secret `NAME-server`. Someone else's Secret takes no part in that.
pub fn access(cache: &PersistentCache, secret: Option<&Secret>) -> Access {
    let Some(secret) = secret.filter(|secret| is_ours(&secret.metadata, &cache.name_any())) else {
        return Access::default();
    };
    let host = names::host(&cache.name_any(), &cache.namespace().unwrap_or_default());
    Access {
        passwords: Passwords::read(secret).map(|passwords| passwords.accepted()).unwrap_or_default(),
        tls: TlsRecord::read(secret).map(|tls| Trust {
            stage: tls.stage,
            served: tls.served.leaf(),
            authorities: tls.trusted,
            host,
        }),
    }
}

/// The servers include `*.conf` from it. Those settings are not in the ConfigMap, so that they reach a pod at the
/// same instant as the files that they name.
pub fn server_secret(
    valid: &Valid,
    passwords: &Passwords,
    (users, tls): (&UserRecord, Option<&TlsRecord>),
    existing: Option<&Secret>,
) -> Option<Change> {
    let previous = passwords.previous.as_ref();
    let accounts = Account::own(&passwords.accepted()).into_iter().chain(users.accounts(valid));
    let mut data = json!({
        PASSWORD_KEY: bytes(&passwords.current.0),
        PREVIOUS_KEY: previous.map(|(password, _)| bytes(&password.0)),
        ROTATED_AT_KEY: previous.map(|(_, since)| bytes(&since.to_string())),
        USERS_KEY: bytes(&json!(users.0).to_string()),
        "users.conf": bytes(&accounts.map(|account| account.config_line()).collect::<String>()),
    });
    if let Some(tls) = tls {
        let lines = transport(Some(tls.stage), valid.is_importing).into_iter();
        let notes = json!([tls.stage, tls.stage_since, tls.served.authority, tls.trust_since]);
        data["tls.conf"] =
            json!(bytes(&lines.map(|(name, value)| format!("{name} {value}\n")).collect::<String>()));
        data[TLS_KEY] = json!(bytes(&notes.to_string()));
        for (key, text) in
            [(CERTIFICATE_KEY, &tls.served.chain), (PRIVATE_KEY, &tls.served.key), (CA_KEY, &tls.trusted)]
        {
            data[key] = json!(bytes(text));
        }
    }
    change(valid, names::server_secret(&valid.name), Lifetime::Cache, json!({"data": data}), existing)
}

/// It lives as long as the data, so that clients still work after the cache is deleted and applied again.
pub fn auth_secret(
    valid: &Valid,
    password: &Password,
    tls: Option<&TlsRecord>,
    existing: Option<&Secret>,
) -> Option<Change> {
    let uri = format!(
        "{}://default:{}@{}:{}",
        if tls.is_some_and(|tls| tls.stage >= TlsStage::Preferred) { "rediss" } else { "redis" },
        utf8_percent_encode(&password.0, NON_ALPHANUMERIC),
        valid.host(),
        names::PORT,
    );
    let authorities = tls.map(|tls| bytes(&tls.trusted));
    let body = json!({"data": {PASSWORD_KEY: bytes(&password.0), URI_KEY: bytes(&uri), CA_KEY: authorities}});
    change(valid, names::auth_secret(&valid.name), Lifetime::Data, body, existing)
}

fn bytes(text: &str) -> ByteString {
    ByteString(text.into())
}
