//! A blocking connection to a primary, for the thread that sets up the link. Each wait can be cancelled.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Weak;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use pcache_config::{Address, Config};
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, Stream};

use crate::net::{self, Connection};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const CANCEL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

pub struct Transport {
    socket: Socket,
    tls: Option<ClientConnection>,
}

struct Socket {
    stream: TcpStream,
    timeout: Duration,
    /// Dead once nobody wants the connection.
    wanted: Weak<()>,
}

impl Transport {
    pub fn connect(address: &Address, config: &Config, wanted: Weak<()>) -> anyhow::Result<Self> {
        let tls = config.tls_replication.then(|| {
            let name = ServerName::try_from(address.host.clone())?;
            anyhow::Ok(ClientConnection::new(net::client_config(config)?, name)?)
        });
        let tls = tls.transpose().context("cannot set up TLS")?;
        let mut outcome = Err(anyhow!("the host has no address"));
        for candidate in
            (address.host.as_str(), address.port).to_socket_addrs().context("cannot find the host")?
        {
            outcome = TcpStream::connect_timeout(&candidate, CONNECT_TIMEOUT).context("cannot connect");
            if outcome.is_ok() {
                break;
            }
        }
        let stream = outcome?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(CANCEL_CHECK_INTERVAL))?;
        stream.set_write_timeout(Some(CANCEL_CHECK_INTERVAL))?;
        Ok(Self { socket: Socket { stream, timeout: CONNECT_TIMEOUT, wanted }, tls })
    }

    /// How long one read or write may wait.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.socket.timeout = timeout;
    }

    /// For the event loop.
    pub fn into_connection(self, config: &Config) -> io::Result<Connection> {
        self.socket.stream.set_nonblocking(true)?;
        let stream = mio::net::TcpStream::from_std(self.socket.stream);
        Connection::tcp(stream, self.tls.map(Into::into), config.tcp_keepalive)
    }
}

impl Read for Transport {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Write for Transport {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => Stream::new(tls, &mut self.socket).write(bytes),
            None => self.socket.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| Stream::new(tls, &mut self.socket).flush())
    }
}

impl Socket {
    fn patiently(&mut self, mut call: impl FnMut(&mut TcpStream) -> io::Result<usize>) -> io::Result<usize> {
        let deadline = Instant::now() + self.timeout;
        while self.wanted.strong_count() > 0 {
            match call(&mut self.stream) {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                outcome => return outcome,
            }
            if Instant::now() >= deadline {
                return Err(io::Error::other(format!("it was silent for {} s", self.timeout.as_secs())));
            }
        }
        Err(io::Error::other("the link is no longer wanted"))
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.patiently(|stream| stream.read(buffer))
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.patiently(|stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
