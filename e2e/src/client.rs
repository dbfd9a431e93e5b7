//! A Redis client's connection into the cluster: direct on the local one, through kubectl on any other.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader};
use std::process::{Child, Stdio};
use std::time::Duration;

use redis::{Connection, FromRedisValue};

use crate::Namespace;
use crate::cluster::{self, or_panic};

const PORT: u16 = 6379;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Client {
    pub connection: Connection,
    /// Where another client can connect while this one lives.
    pub address: String,
    _tunnel: Option<Tunnel>,
}

impl Client {
    /// Connects to `service/NAME` or `pod/NAME`.
    pub(crate) fn connect(namespace: &Namespace, target: &str, password: &str) -> Result<Self, String> {
        Self::connect_impatiently(namespace, target, password, REPLY_TIMEOUT)
    }

    /// The same, for a client that gives up on a reply after `patience`.
    pub fn connect_impatiently(
        namespace: &Namespace,
        target: &str,
        password: &str,
        patience: Duration,
    ) -> Result<Self, String> {
        let tunnel = if cluster::is_local() { None } else { Some(Tunnel::open(namespace, target)?) };
        let address = match (&tunnel, target.strip_prefix("service/")) {
            (Some(tunnel), _) => tunnel.address.clone(),
            (None, Some(service)) => format!("{service}.{}.svc.cluster.local:{PORT}", namespace.name()),
            (None, None) => {
                let pod = namespace.try_get(target)?;
                format!("{}:{PORT}", pod["status"]["podIP"].as_str().ok_or("the pod has no address yet")?)
            }
        };
        let open = || -> redis::RedisResult<Connection> {
            let client = redis::Client::open(format!("redis://{address}"))?;
            let mut connection = client.get_connection_with_timeout(CONNECT_TIMEOUT.min(patience))?;
            connection.set_read_timeout(Some(patience))?;
            redis::cmd("AUTH").arg(password).exec(&mut connection)?;
            // DBSIZE is refused until the data has loaded.
            redis::cmd("DBSIZE").exec(&mut connection)?;
            Ok(connection)
        };
        Ok(Self {
            connection: open().map_err(|error| format!("{address}: {error}"))?,
            address,
            _tunnel: tunnel,
        })
    }

    pub fn try_call<T: FromRedisValue>(&mut self, words: &[&str]) -> Result<T, String> {
        let reply = redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connection);
        reply.map_err(|error| format!("{}: {error}", words.join(" ")))
    }

    #[track_caller]
    pub fn call<T: FromRedisValue>(&mut self, words: &[&str]) -> T {
        or_panic(self.try_call(words))
    }

    #[track_caller]
    pub fn info(&mut self, section: &str) -> HashMap<String, String> {
        let text: String = self.call(&["INFO", section]);
        text.lines().filter_map(|line| line.split_once(':')).map(|(k, v)| (k.into(), v.into())).collect()
    }

    #[track_caller]
    pub fn config(&mut self, setting: &str) -> String {
        self.call::<(String, String)>(&["CONFIG", "GET", setting]).1
    }
}

struct Tunnel {
    kubectl: Child,
    address: String,
}

impl Tunnel {
    fn open(namespace: &Namespace, target: &str) -> Result<Self, String> {
        let mut kubectl = cluster::kubectl_command()
            .args([
                "port-forward",
                "-n",
                namespace.name(),
                "--address=127.0.0.1",
                target,
                &format!(":{PORT}"),
            ])
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .map_err(|error| format!("cannot start kubectl: {error}"))?;
        let mut output = BufReader::new(kubectl.stdout.take().expect("stdout is piped"));
        let mut tunnel = Self { kubectl, address: String::new() };
        // "Forwarding from 127.0.0.1:40123 -> 6379"
        let mut line = String::new();
        output.read_line(&mut line).map_err(|error| error.to_string())?;
        tunnel.address = line.split(' ').nth(2).ok_or(format!("cannot forward a port to {target}"))?.into();
        // kubectl prints a line for each connection, and would die of a closed pipe.
        std::thread::spawn(move || io::copy(&mut output, &mut io::sink()));
        Ok(tunnel)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        // It has already ended if the pod has.
        let _ = self.kubectl.kill();
        let _ = self.kubectl.wait();
    }
}
