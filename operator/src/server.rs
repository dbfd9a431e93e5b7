//! The operator's connection to one server. Every exchange has a deadline, and no error holds a password.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, FromRedisValue, RedisError};

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq, Eq)]
pub struct Password(pub String);

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(password)")
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("cannot connect to {0}: {1}")]
    Connect(SocketAddr, RedisError),
    #[error("the server does not accept the cache's password")]
    WrongPassword,
    #[error("{0} failed: {1}")]
    Command(String, RedisError),
    #[error("the server's INFO has no valid field {0}")]
    MissingField(&'static str),
    #[error("after CONFIG SET, the server reports another value for {0}")]
    NotApplied(String),
}

#[derive(Clone)]
pub struct Server(MultiplexedConnection);

impl Server {
    /// Connects and signs in with the first of `passwords` that the server accepts.
    pub async fn connect(address: SocketAddr, passwords: &[Password]) -> Result<Self, ServerError> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT));
        let open = async {
            let client = redis::Client::open((address.ip().to_string(), address.port()))?;
            client.get_multiplexed_async_connection_with_config(&config).await
        };
        let server = Self(open.await.map_err(|error| ServerError::Connect(address, error))?);
        for password in passwords {
            match server.call::<()>(&["AUTH", &password.0]).await {
                Err(ServerError::Command(_, error)) if error.code() == Some("WRONGPASS") => {}
                outcome => return outcome.map(|()| server),
            }
        }
        Err(ServerError::WrongPassword)
    }

    pub async fn call<T: FromRedisValue>(&self, words: &[&str]) -> Result<T, ServerError> {
        let reply = redis::cmd(words[0]).arg(&words[1..]).query_async(&mut self.0.clone()).await;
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

    /// Makes these the only passwords of the default user. Connected clients stay connected.
    pub async fn accept_only(&self, passwords: &[Password]) -> Result<(), ServerError> {
        let rules: Vec<String> = passwords.iter().map(|password| format!(">{}", password.0)).collect();
        let mut words = vec!["ACL", "SETUSER", "default", "resetpass"];
        words.extend(rules.iter().map(String::as_str));
        self.call(&words).await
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
