//! One client's socket.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send, sockopt};

use super::tls::Session;

/// How TLS begins, and no request does.
const TLS_HANDSHAKE_RECORD: u8 = 0x16;

pub struct Connection {
    socket: OwnedFd,
    tls: Option<Box<Session>>,
    /// The peer's first byte will tell whether `tls` is used.
    is_undecided: bool,
    /// As CLIENT LIST shows them.
    pub peer: String,
    pub local: String,
    /// On loopback or the Unix socket.
    pub is_local: bool,
    pub is_unix: bool,
    /// The peer has closed its side, and no further event will say so.
    pub is_hung_up: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    /// All there is for now. The event loop will say when more comes.
    All,
    /// There may be more, and no event will say so.
    Part,
    End,
}

impl Connection {
    pub fn tcp(
        stream: mio::net::TcpStream,
        tls: Option<Session>,
        keepalive_seconds: u64,
    ) -> io::Result<Self> {
        let (peer, local) = (stream.peer_addr()?, stream.local_addr()?);
        stream.set_nodelay(true)?;
        if keepalive_seconds > 0 {
            // The kernel takes at most 32,767 s.
            let idle = Duration::from_secs(keepalive_seconds.min(32_767));
            sockopt::set_socket_keepalive(&stream, true)?;
            sockopt::set_tcp_keepidle(&stream, idle)?;
            sockopt::set_tcp_keepintvl(&stream, (idle / 3).max(Duration::from_secs(1)))?;
            sockopt::set_tcp_keepcnt(&stream, 3)?;
        }
        let is_local = peer.ip().to_canonical().is_loopback();
        let (peer, local) = (peer.to_string(), local.to_string());
        Ok(Self {
            socket: stream.into(),
            tls: tls.map(Box::new),
            is_undecided: false,
            peer,
            local,
            is_local,
            is_unix: false,
            is_hung_up: false,
        })
    }

    pub fn unix(stream: mio::net::UnixStream, path: &std::path::Path) -> Self {
        let name = format!("{}:0", path.display());
        Self {
            socket: stream.into(),
            tls: None,
            is_undecided: false,
            peer: name.clone(),
            local: name,
            is_local: true,
            is_unix: true,
            is_hung_up: false,
        }
    }

    /// Lets a peer on the TLS port choose plain text instead.
    pub fn allow_plaintext(&mut self) {
        self.is_undecided = self.tls.is_some();
    }

    /// Whether it came in on `port`, and is not known to use TLS.
    pub fn is_plaintext_on(&self, port: u16) -> bool {
        (self.tls.is_none() || self.is_undecided)
            && self.local.parse().is_ok_and(|local: SocketAddr| local.port() == port)
    }

    /// Socket buffers count against a cgroup's limit, and those of held writers fill up. Left alone, each grows to
    /// several megabytes.
    pub fn limit_kernel_buffers(&self, memory_limit_bytes: u64) {
        let bytes = (memory_limit_bytes / 4096).clamp(64 << 10, 1 << 20) as usize;
        let _ = sockopt::set_socket_recv_buffer_size(&self.socket, bytes);
        let _ = sockopt::set_socket_send_buffer_size(&self.socket, bytes);
    }

    pub fn fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register(&mut SourceFd(&self.fd()), token, Interest::READABLE | Interest::WRITABLE)
    }

    /// A forked child may hold the socket too, so closing it would neither end its events nor tell the peer.
    pub fn close(mut self, registry: &Registry) {
        if let Some(tls) = self.tls.as_mut().filter(|_| !self.is_undecided) {
            tls.close(self.socket.as_fd());
        }
        let _ = registry.deregister(&mut SourceFd(&self.fd()));
        let _ = rustix::net::shutdown(&self.socket, rustix::net::Shutdown::Write);
    }

    /// TLS has something of its own to send, once the socket takes more.
    pub fn is_stalled(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_stalled())
    }

    /// Appends to `buffer`, within its capacity.
    pub fn receive(&mut self, buffer: &mut Vec<u8>) -> Received {
        if self.is_undecided {
            let mut first = [0];
            match recv(self.socket.as_fd(), &mut first, RecvFlags::PEEK) {
                Err(Errno::AGAIN) => return Received::All,
                Err(Errno::INTR) => return Received::Part,
                _ => self.is_undecided = false,
            }
            self.tls.take_if(|_| first != [TLS_HANDSHAKE_RECORD]);
        }
        if let Some(tls) = &mut self.tls {
            return tls.receive(self.socket.as_fd(), buffer).unwrap_or_else(|error| {
                verbose!("TLS with {} failed: {error}", self.peer);
                Received::End
            });
        }
        let room = buffer.capacity() - buffer.len();
        match recv(self.socket.as_fd(), spare_capacity(buffer), RecvFlags::empty()).map_err(io::Error::from) {
            Ok((0, _)) => Received::End,
            // A short read has emptied the socket, which saves the call that would only say so.
            Ok((len, _)) if len < room && !self.is_hung_up => Received::All,
            Ok(_) => Received::Part,
            Err(error) if error.kind() == ErrorKind::WouldBlock => Received::All,
            Err(error) if error.kind() == ErrorKind::Interrupted => Received::Part,
            Err(_) => Received::End,
        }
    }

    /// Sends as much as the socket takes. If that is not all, the event loop will say when it takes more.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(tls) = self.tls.as_mut().filter(|_| !self.is_undecided) {
            return tls.send(self.socket.as_fd(), bytes);
        }
        let mut sent = 0;
        while sent < bytes.len() {
            match send(self.socket.as_fd(), &bytes[sent..], SendFlags::NOSIGNAL).map_err(io::Error::from) {
                Ok(len) => sent += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(sent)
    }
}
