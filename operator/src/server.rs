//! The operator's connection to one server. Every exchange has a deadline, and no error holds a password.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use pcache_api::{TlsStage, names};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, FromRedisValue, RedisConnectionInfo, RedisError};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio_rustls::TlsConnector;

/// Both may do anything and have the cache's password, so a mistake made with one is put right through the other.
pub const OWN_USERS: [&str; 2] = [names::OPERATOR, "default"];

const TIMEOUT: Duration = Duration::from_secs(5);

pub fn pod_ip(pod: &Pod) -> Option<IpAddr> {
    pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()
}

#[derive(Clone, PartialEq, Eq)]
pub struct Password(pub String);

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(password)")
    }
}

/// How to get into a cache's servers.
#[derive(Clone, Default)]
pub struct Access {
    pub passwords: Vec<Password>,
    pub tls: Option<Trust>,
}

#[derive(Clone)]
pub struct Trust {
    pub stage: TlsStage,
    /// In PEM.
    pub authorities: String,
    /// The name that certificates must list.
    pub host: String,
    /// The certificate that the servers were given. It is accepted even when it has expired, or the operator could
    /// not turn TLS off then.
    pub served: Option<Vec<u8>>,
}

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("cannot connect to {0}: {1}")]
    Connect(SocketAddr, String),
    #[error("the server does not accept the cache's password")]
    WrongPassword,
    #[error("{0} failed: {1}")]
    Command(String, RedisError),
    #[error("the server's INFO has no valid field {0}")]
    MissingField(&'static str),
    #[error("after CONFIG SET, the server reports another value for {0}")]
    NotApplied(String),
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub struct Server {
    connection: MultiplexedConnection,
    /// The one that it showed, if the connection uses TLS.
    pub certificate: Option<Vec<u8>>,
    _driver: Arc<Driver>,
}

/// The task that moves a connection's bytes. Left alone, it would wait for ever on a server that has frozen.
struct Driver(AbortHandle);

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Server {
    /// While a cache takes both TLS and plain text, a server that has restarted on old files may take only one.
    pub async fn connect(address: SocketAddr, access: &Access) -> Result<Self, ServerError> {
        let tls = access.tls.as_ref();
        let (first, second) = match tls.map(|tls| tls.stage) {
            None | Some(TlsStage::Required) => (tls, None),
            Some(TlsStage::Offered) => (None, Some(tls)),
            Some(TlsStage::Preferred) => (tls, Some(None)),
        };
        match (Self::sign_in(address, first, &access.passwords).await, second) {
            (Err(error), Some(second)) => {
                Self::sign_in(address, second, &access.passwords).await.or(Err(error))
            }
            (outcome, _) => outcome,
        }
    }

    async fn sign_in(
        address: SocketAddr,
        tls: Option<&Trust>,
        passwords: &[Password],
    ) -> Result<Self, ServerError> {
        let opened = tokio::time::timeout(TIMEOUT, Self::open(address, tls)).await;
        let server = opened
            .unwrap_or_else(|_| Err("timed out".into()))
            .map_err(|error| ServerError::Connect(address, error.to_string()))?;
        for user in OWN_USERS {
            for password in passwords {
                match server.call::<()>(&["AUTH", user, &password.0]).await {
                    Err(ServerError::Command(_, error)) if error.code() == Some("WRONGPASS") => {}
                    outcome => return outcome.map(|()| server),
                }
            }
        }
        Err(ServerError::WrongPassword)
    }

    async fn open(address: SocketAddr, tls: Option<&Trust>) -> Result<Self, Failure> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let Some(tls) = tls else { return Self::over(stream, None).await };
        let connector = TlsConnector::from(crate::tls::client_config(&tls.authorities, tls.served.clone())?);
        let stream = connector.connect(ServerName::try_from(tls.host.clone())?, stream).await?;
        let certificate =
            stream.get_ref().1.peer_certificates().and_then(|chain| Some(chain.first()?.to_vec()));
        Self::over(stream, certificate).await
    }

    async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        certificate: Option<Vec<u8>>,
    ) -> Result<Self, Failure> {
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(TIMEOUT));
        let anonymous = RedisConnectionInfo::default().set_skip_set_lib_name();
        let (connection, driver) = MultiplexedConnection::new_with_config(&anonymous, stream, config).await?;
        let task = Arc::new(Driver(tokio::spawn(driver).abort_handle()));
        Ok(Self { connection, certificate, _driver: task })
    }

    pub async fn call<T: FromRedisValue>(&self, words: &[&str]) -> Result<T, ServerError> {
        let reply = redis::cmd(words[0]).arg(&words[1..]).query_async(&mut self.connection.clone()).await;
        reply.map_err(|error| ServerError::Command(words[0].to_owned(), error))
    }

    pub async fn info(&self) -> Result<Info, ServerError> {
        self.info_of(&[]).await
    }

    pub async fn info_of(&self, sections: &[&str]) -> Result<Info, ServerError> {
        self.call(&[&["INFO"], sections].concat()).await.map(Info)
    }

    /// Sends a `PCACHE.FENCE` command, which only the process with this `run_id` obeys.
    pub async fn fence(
        &self,
        verb: &str,
        run_id: &str,
        epoch: i64,
        arguments: &[&str],
    ) -> Result<(), ServerError> {
        self.call(&[&["PCACHE.FENCE", verb, run_id, &epoch.to_string()], arguments].concat()).await
    }

    /// The values of those of the named settings that the server has.
    pub async fn settings(&self, names: &[&str]) -> Result<BTreeMap<String, String>, ServerError> {
        let settings: BTreeMap<String, Vec<u8>> = self.call(&[&["CONFIG", "GET"], names].concat()).await?;
        Ok(settings.into_iter().map(|(name, value)| (name, String::from_utf8_lossy(&value).into())).collect())
    }

    /// Sets all the values or none, and reads them back. Each must be spelled as CONFIG GET shows it.
    pub async fn configure(&self, wanted: &BTreeMap<String, String>) -> Result<(), ServerError> {
        let pairs = wanted.iter().flat_map(|(name, value)| [name.as_str(), value]);
        self.call::<()>(&["CONFIG", "SET"].into_iter().chain(pairs).collect::<Vec<_>>()).await?;
        let actual = self.settings(&wanted.keys().map(String::as_str).collect::<Vec<_>>()).await?;
        match wanted.iter().find(|(name, value)| actual.get(*name) != Some(value)) {
            Some((name, _)) => Err(ServerError::NotApplied(name.clone())),
            None => Ok(()),
        }
    }

    /// Makes sure that an AOF rewrite is running or will run.
    pub async fn rewrite_aof(&self) -> Result<(), ServerError> {
        match self.call(&["BGREWRITEAOF"]).await {
            Err(ServerError::Command(_, error)) if error.to_string().contains("already in progress") => {
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Each user's line in ACL LIST, by name.
    pub async fn users(&self) -> Result<BTreeMap<String, String>, ServerError> {
        let lines: Vec<Vec<u8>> = self.call(&["ACL", "LIST"]).await?;
        let lines = lines.iter().map(|line| String::from_utf8_lossy(line).into_owned());
        Ok(lines.filter_map(|line| Some((line.split(' ').nth(1)?.to_owned(), line))).collect())
    }

    /// Replaces all of a user's rules and passwords in one step. Its clients stay connected.
    pub async fn define_user(&self, name: &str, rules: &[String]) -> Result<(), ServerError> {
        let rules = rules.iter().map(String::as_str);
        self.call(&["ACL", "SETUSER", name, "reset"].into_iter().chain(rules).collect::<Vec<_>>()).await
    }
}

/// One INFO reply, so all of its fields were true at the same instant.
pub struct Info(String);

impl Info {
    pub fn get<T: FromStr>(&self, field: &'static str) -> Result<T, ServerError> {
        let value = self.0.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.and_then(|value| value.parse().ok()).ok_or(ServerError::MissingField(field))
    }

    pub fn has_keys(&self) -> bool {
        self.0.lines().any(|line| line.starts_with("db") && line.contains(":keys="))
    }

    /// A field that is 0 or 1.
    pub fn flag(&self, field: &'static str) -> Result<bool, ServerError> {
        Ok(self.get::<u8>(field)? != 0)
    }

    /// Whether a field that is `ok` or `err` is `err`.
    pub fn failed(&self, field: &'static str) -> Result<bool, ServerError> {
        Ok(self.get::<String>(field)? != "ok")
    }
}

#[cfg(test)]
mod tests {
    use pcache_testkit::{Authority, Issued, free_port};
    use rustls::pki_types::CertificateDer;
    use rustls::pki_types::pem::PemObject;

    use super::*;

    /// A Redis with the password `secret`, and its TLS port.
    fn serving(issued: &Issued) -> (pcache_testkit::Server, u16) {
        let tls_port = free_port();
        let settings = format!(
            "--bind 127.0.0.1 ::1 --requirepass secret --tls-port {tls_port} --tls-auth-clients no \
             --tls-cert-file tls.crt --tls-key-file tls.key"
        );
        let mut redis = pcache_testkit::Server::new("redis-server", &settings.split(' ').collect::<Vec<_>>());
        issued.files().iter().for_each(|(name, text)| std::fs::write(redis.file(name), text).unwrap());
        redis.start();
        (redis, tls_port)
    }

    #[tokio::test]
    async fn an_expired_certificate_is_accepted_only_if_it_is_the_one_that_the_servers_were_given() {
        let authority = Authority::new("ours");
        let (other, expired) = (authority.issue("DNS:carts"), authority.issue_expired("DNS:carts"));
        let (_redis, port) = serving(&expired);
        let connect = async |given: &Issued| {
            let served =
                CertificateDer::from_pem_slice(given.certificate.as_bytes()).ok().map(|leaf| leaf.to_vec());
            let trust = Trust {
                stage: TlsStage::Required,
                authorities: given.authority.clone(),
                host: "carts".into(),
                served,
            };
            let access = Access { passwords: vec![Password("secret".into())], tls: Some(trust) };
            Server::connect(([127, 0, 0, 1], port).into(), &access).await.map(drop)
        };
        connect(&expired).await.unwrap();
        assert!(connect(&other).await.unwrap_err().to_string().contains("expired"));
    }

    #[tokio::test]
    async fn plain_text_is_tried_only_while_the_cache_allows_it_and_ipv6_works() {
        let issued = Authority::new("ours").issue("DNS:carts.shop.svc");
        let (redis, tls_port) = serving(&issued);
        let uses_tls = async |port, stage, host: &str| {
            let tls =
                Some(Trust { stage, authorities: issued.authority.clone(), host: host.into(), served: None });
            let access = Access { passwords: vec![Password("old".into()), Password("secret".into())], tls };
            let server = Server::connect((std::net::Ipv6Addr::LOCALHOST, port).into(), &access).await;
            server.ok().map(|server| server.certificate.is_some())
        };
        for stage in [TlsStage::Offered, TlsStage::Preferred, TlsStage::Required] {
            assert_eq!(uses_tls(tls_port, stage, "carts.shop.svc").await, Some(true));
            assert_eq!(uses_tls(tls_port, stage, "other.shop.svc").await, None);
            let in_plain_text = (stage != TlsStage::Required).then_some(false);
            assert_eq!(uses_tls(redis.port, stage, "carts.shop.svc").await, in_plain_text);
        }
    }
}
