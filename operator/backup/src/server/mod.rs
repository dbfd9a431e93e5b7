//! A blocking client for the few commands that get data out of a server.

mod pinned;
mod relay;
mod save;
mod socket;
mod standing;
mod stream;

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::time::Duration;

use jiff::Timestamp;
use pcache_protocol::{Frame, FrameError, encode_request};

pub(crate) use pinned::{Aof, File, Pinned};
pub use socket::{Socket, Tls};
pub(crate) use standing::Standing;
pub(crate) use stream::SnapshotStream;

use crate::{Error, Reason, Result};

const REPLY_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REPLY_BYTES: usize = 16 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Server {
    pub host: String,
    pub port: u16,
    pub password: Option<Vec<u8>>,
    /// Whom to sign in as, with the same password, if the server is full.
    pub reserve_user: Option<String>,
    pub tls: Option<Tls>,
}

impl std::fmt::Display for Server {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{host}:{port}") }
    }
}

pub(crate) struct Connection {
    stream: Socket,
    unread: Vec<u8>,
}

/// A reply, or the text of the server's refusal.
pub(crate) type Reply<T = Frame> = std::result::Result<T, String>;

pub(crate) struct Info(HashMap<String, String>);

impl Info {
    pub fn is(&self, field: &str, value: &str) -> bool {
        self.get(field) == Some(value)
    }

    pub fn get(&self, field: &str) -> Option<&str> {
        self.0.get(field).map(String::as_str)
    }

    pub fn number(&self, field: &str) -> Result<u64> {
        let number = self.get(field).and_then(|value| value.parse().ok());
        number.ok_or_else(|| failed(format!("INFO has no {field}")))
    }
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Reason::ServerFailed.because(cause)
}

fn lost(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::WouldBlock => failed("the server has stopped answering"),
        _ => failed(format!("the connection to the server was lost: {error}")),
    }
}

fn unexpected(command: &str) -> Error {
    failed(format!("the reply to {command} has an unexpected form"))
}

fn text(frame: &Frame) -> Option<&str> {
    match frame {
        Frame::Bulk(bytes) | Frame::Status(bytes) => str::from_utf8(bytes).ok(),
        _ => None,
    }
}

impl Server {
    /// How a server that has `maxclients` connections refuses another.
    pub const FULL: &str = "ERR max number of clients reached";

    pub(crate) fn connect(&self) -> Result<Connection> {
        let outcome = match (self.connect_as(None)?, self.reserve_user.as_deref()) {
            (Err(refusal), Some(user)) if refusal == Self::FULL => self.connect_as(Some(user))?,
            (outcome, _) => outcome,
        };
        outcome.map_err(|refusal| failed(format!("{self} refused the password: {refusal}")))
    }

    fn connect_as(&self, user: Option<&str>) -> Result<Reply<Connection>> {
        let stream =
            self.open(REPLY_TIMEOUT).map_err(|error| failed(format!("cannot connect to {self}: {error}")))?;
        let mut connection = Connection { stream, unread: Vec::new() };
        let Some(request) = self.auth_request(user) else { return Ok(Ok(connection)) };
        Ok(connection.ask(&request)?.map(|_| connection))
    }

    /// The words that sign in as `user`, or as the default user. `None` without a password.
    pub fn auth_request<'a>(&'a self, user: Option<&'a str>) -> Option<Vec<&'a [u8]>> {
        let words = [Some(&b"AUTH"[..]), user.map(str::as_bytes), Some(self.password.as_deref()?)];
        Some(words.into_iter().flatten().collect())
    }

    /// The default owner of its backups. Every machine has the same loopback address, so that gives way to the
    /// machine's name.
    pub fn identity(&self) -> String {
        let is_local = self.host == "localhost" || self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        let machine = rustix::system::uname();
        let host = if is_local { machine.nodename().to_string_lossy() } else { self.host.as_str().into() };
        format!("{host}:{}", self.port)
    }
}

impl Connection {
    pub fn set_timeout(&self, timeout: Duration) -> Result<()> {
        self.stream.set_read_timeout(Some(timeout)).map_err(lost)
    }

    pub fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Reply> {
        self.send(words)?;
        loop {
            match Frame::parse(&self.unread) {
                Ok((frame, length)) => {
                    self.unread.drain(..length);
                    return Ok(match frame {
                        Frame::Error(refusal) => Err(String::from_utf8_lossy(&refusal).into_owned()),
                        frame => Ok(frame),
                    });
                }
                Err(FrameError::Incomplete) => self.receive()?,
                Err(error) => return Err(failed(error)),
            }
        }
    }

    /// Like [`Self::ask`], where a refusal is a failure.
    pub fn call(&mut self, words: &[&str]) -> Result<Frame> {
        self.ask(words)?.map_err(|refusal| failed(format!("{}: {refusal}", words.join(" "))))
    }

    pub fn info(&mut self, section: &str) -> Result<Info> {
        let reply = self.call(&["INFO", section])?;
        let fields =
            text(&reply).ok_or_else(|| unexpected("INFO"))?.lines().filter_map(|line| line.split_once(':'));
        Ok(Info(fields.map(|(field, value)| (field.to_owned(), value.to_owned())).collect()))
    }

    /// Polls INFO persistence until `is_reached`. The server ends every save and load, or the connection.
    pub fn wait_until(&mut self, is_reached: impl Fn(&Info) -> bool) -> Result<Info> {
        loop {
            let info = self.info("persistence")?;
            if is_reached(&info) {
                return Ok(info);
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// `None` if the server will not say.
    pub fn setting(&mut self, name: &str) -> Result<Option<String>> {
        Ok(match self.ask(&["CONFIG", "GET", name])? {
            Ok(Frame::Array(pair)) => pair.get(1).and_then(text).map(str::to_owned),
            _ => None,
        })
    }

    /// The current second on the clock that dates the AOF.
    pub fn time(&mut self) -> Result<Timestamp> {
        let Frame::Array(parts) = self.call(&["TIME"])? else { return Err(unexpected("TIME")) };
        let second = parts.first().and_then(text).and_then(|second| second.parse().ok());
        second.and_then(|second| Timestamp::from_second(second).ok()).ok_or_else(|| unexpected("TIME"))
    }

    fn send(&mut self, words: &[impl AsRef<[u8]>]) -> Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.stream.write_all(&request).map_err(lost)
    }

    fn receive(&mut self) -> Result<()> {
        if self.unread.len() > MAX_REPLY_BYTES {
            return Err(failed(format!("a reply is longer than {MAX_REPLY_BYTES} bytes")));
        }
        let mut chunk = [0; 64 * 1024];
        match self.stream.read(&mut chunk).map_err(lost)? {
            0 => Err(failed("the server closed the connection")),
            count => {
                self.unread.extend_from_slice(&chunk[..count]);
                Ok(())
            }
        }
    }
}
