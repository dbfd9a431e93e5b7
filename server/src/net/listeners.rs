//! The sockets on which clients connect.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use mio::net::{TcpListener, UnixListener};
use mio::{Interest, Registry};
use pcache_config::{BindAddress, Config};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};

use super::tls::Session;
use super::{Certificates, Connection};
use crate::event_loop::LISTENERS;

/// A server that is killed just after a fork leaves its port to the child until that next runs, which
/// on a busy machine can take seconds.
const PORT_PATIENCE: Duration = Duration::from_secs(5);

pub struct Listeners {
    /// Each with whether it is for TLS.
    tcp: Vec<(TcpListener, bool)>,
    /// The `bind` and the ports that `tcp` was opened with.
    bound: Option<(Vec<BindAddress>, Vec<u16>)>,
    /// There while `tls-port` is set.
    pub certificates: Option<Certificates>,
    unix: Option<(UnixListener, PathBuf)>,
}

impl Listeners {
    pub fn open(config: &Config, registry: &Registry) -> anyhow::Result<Self> {
        let mut listeners =
            Self { tcp: Vec::new(), bound: None, certificates: Certificates::load(config)?, unix: None };
        let (deadline, mut has_waited) = (Instant::now() + PORT_PATIENCE, false);
        while let Err(error) = listeners.reopen_tcp(config, registry) {
            let is_taken =
                error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::AddrInUse);
            if !is_taken || Instant::now() >= deadline {
                return Err(error);
            }
            if !std::mem::replace(&mut has_waited, true) {
                notice!("Waiting for the port to become free: {error}");
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        if let Some(path) = &config.unixsocket {
            let path = config.dir.join(path);
            let listener = listen_unix(&path, config, registry)
                .with_context(|| format!("cannot listen on {}", path.display()))?;
            listeners.unix = Some((listener, path));
        }
        if listeners.tcp.is_empty() && listeners.unix.is_none() {
            bail!("the settings leave nothing to listen on: set port and bind, or unixsocket");
        }
        Ok(listeners)
    }

    /// The old sockets close first, since the new ones may overlap them. On an error, call again with the old settings.
    pub fn reopen_tcp(&mut self, config: &Config, registry: &Registry) -> anyhow::Result<()> {
        let ports = [config.port, config.tls_port].into_iter().filter(|&port| port != 0).collect();
        let wanted = Some((config.bind.clone(), ports));
        // A port that only turns to or from TLS stays open, as closing it would reset the connections that wait.
        if self.bound == wanted {
            for (listener, is_tls) in &mut self.tcp {
                *is_tls = listener.local_addr()?.port() == config.tls_port;
            }
            return Ok(());
        }
        self.bound = None;
        for (mut listener, _) in self.tcp.drain(..) {
            registry.deregister(&mut listener)?;
            // Frees the port even while a forked child holds the socket.
            let _ = rustix::net::shutdown(&listener, rustix::net::Shutdown::Read);
        }
        for (port, is_tls) in [(config.port, false), (config.tls_port, true)] {
            for listener in listen_on_all(config, port)? {
                listener.set_nonblocking(true)?;
                let mut listener = TcpListener::from_std(listener);
                registry.register(&mut listener, LISTENERS, Interest::READABLE)?;
                self.tcp.push((listener, is_tls));
            }
        }
        self.bound = wanted;
        Ok(())
    }

    /// The next waiting connection.
    pub fn accept(&self, config: &Config) -> Option<Connection> {
        let tcp = self.tcp.iter().find_map(|(listener, is_tls)| {
            retry_accept(|| {
                let (stream, _) = listener.accept()?;
                let certificates =
                    is_tls.then(|| self.certificates.as_ref().expect("a TLS port has certificates"));
                let session = certificates.map(|certificates| Session::new(certificates.current.clone()));
                let mut connection = Connection::tcp(stream, session.transpose()?, config.tcp_keepalive)?;
                if config.tls_allow_plaintext.allows(connection.is_local) {
                    connection.allow_plaintext();
                }
                Ok(connection)
            })
        });
        tcp.or_else(|| {
            let (listener, path) = self.unix.as_ref()?;
            retry_accept(|| Ok(Connection::unix(listener.accept()?.0, path)))
        })
    }
}

fn retry_accept(accept: impl Fn() -> io::Result<Connection>) -> Option<Connection> {
    loop {
        match accept().map_err(|error| (error.kind(), error)) {
            Ok(connection) => return Some(connection),
            Err((ErrorKind::WouldBlock, _)) => return None,
            // The peer left before we got to it, but others may wait behind it.
            Err((ErrorKind::Interrupted | ErrorKind::ConnectionAborted | ErrorKind::NotConnected, _)) => {}
            Err((_, error)) => {
                warning!("Cannot accept a client: {error}");
                return None;
            }
        }
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT | Errno::PROTONOSUPPORT)
    )
}

/// A blocking listener on each address of `bind`, or none if `port` is 0.
pub fn listen_on_all(config: &Config, port: u16) -> anyhow::Result<Vec<std::net::TcpListener>> {
    let mut listeners = Vec::new();
    for address in config.bind.iter().filter(|_| port != 0) {
        match listen_tcp(address, port, config.tcp_backlog) {
            Ok(listener) => listeners.push(listener),
            Err(error) if address.optional && is_absent(&error) => {}
            Err(error) => {
                let text = format!("cannot listen on {}:{port}: {error}", address.host);
                return Err(io::Error::new(error.kind(), text).into());
            }
        }
    }
    Ok(listeners)
}

fn listen_tcp(address: &BindAddress, port: u16, backlog: u32) -> io::Result<std::net::TcpListener> {
    let host = match address.host.as_str() {
        "*" => "0.0.0.0",
        "::*" => "::",
        host => host,
    };
    let resolved = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    let address = resolved.ok_or(ErrorKind::AddrNotAvailable)?;
    let family = if address.is_ipv6() { AddressFamily::INET6 } else { AddressFamily::INET };
    let socket = rustix::net::socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    sockopt::set_socket_reuseaddr(&socket, true)?;
    if address.is_ipv6() {
        sockopt::set_ipv6_v6only(&socket, true)?;
    }
    rustix::net::bind(&socket, &address)?;
    rustix::net::listen(&socket, backlog as i32)?;
    Ok(socket.into())
}

fn listen_unix(path: &std::path::Path, config: &Config, registry: &Registry) -> io::Result<UnixListener> {
    // Only a socket that a dead server left is replaced, never a live one or another kind of file.
    let is_socket = std::fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let mut listener = UnixListener::bind(path)?;
    if config.unixsocketperm != 0 {
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(config.unixsocketperm))?;
    }
    registry.register(&mut listener, LISTENERS, Interest::READABLE)?;
    Ok(listener)
}

impl Drop for Listeners {
    fn drop(&mut self) {
        if let Some((_, path)) = &self.unix {
            let _ = std::fs::remove_file(path);
        }
    }
}

impl std::fmt::Display for Listeners {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let tcp = self.tcp.iter().filter_map(|(listener, is_tls)| {
            Some(format!("{}{}", listener.local_addr().ok()?, if *is_tls { " (TLS)" } else { "" }))
        });
        let unix = self.unix.iter().map(|(_, path)| path.display().to_string());
        out.write_str(&tcp.chain(unix).collect::<Vec<_>>().join(", "))
    }
}
