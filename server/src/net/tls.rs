//! TLS on one connection: plain bytes on one side, records on a socket that never blocks on the other.

use std::io::{self, BufRead, ErrorKind, IoSlice, Read, Write};
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::net::{RecvFlags, SendFlags, recv, sendmsg};
use rustls::{ClientConnection, ServerConfig, ServerConnection};

use super::Received;

pub struct Session {
    records: rustls::Connection,
    /// How much of what the caller has yet to send is already encrypted. Bytes count as sent only once the
    /// socket has them, so that the caller keeps waiting for it.
    encrypted_bytes: usize,
}

impl From<ClientConnection> for Session {
    fn from(records: ClientConnection) -> Self {
        Self { records: records.into(), encrypted_bytes: 0 }
    }
}

impl Session {
    pub fn new(config: Arc<ServerConfig>) -> io::Result<Self> {
        Ok(Self {
            records: ServerConnection::new(config).map_err(io::Error::other)?.into(),
            encrypted_bytes: 0,
        })
    }

    /// Records, perhaps of the handshake, wait for the socket to take more.
    pub fn is_stalled(&self) -> bool {
        self.records.wants_write()
    }

    /// Appends to `buffer`, within its capacity.
    pub fn receive(&mut self, socket: BorrowedFd, buffer: &mut Vec<u8>) -> io::Result<Received> {
        // A peer that sends only empty records must not keep the thread.
        for _ in 0..64 {
            let mut reader = self.records.reader();
            match reader.fill_buf() {
                Ok([]) => return Ok(Received::End),
                Ok(_) if buffer.len() == buffer.capacity() => break,
                Ok(plain) => {
                    let len = plain.len().min(buffer.capacity() - buffer.len());
                    buffer.extend_from_slice(&plain[..len]);
                    reader.consume(len);
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Many clients close without saying so. A request that was cut short is never run.
                Err(_) => return Ok(Received::End),
            }
            match self.records.read_tls(&mut Socket(socket)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Received::All),
                other => other?,
            };
            let processed = self.records.process_new_packets();
            // After a failure, this tells the peer why.
            self.flush(socket)?;
            processed.map_err(io::Error::other)?;
        }
        Ok(Received::Part)
    }

    /// Returns how much was sent. The next call must start with the rest.
    pub fn send(&mut self, socket: BorrowedFd, bytes: &[u8]) -> io::Result<usize> {
        let mut sent = 0;
        while self.flush(socket)? {
            sent += std::mem::take(&mut self.encrypted_bytes);
            self.encrypted_bytes = self.records.writer().write(&bytes[sent..])?;
            if self.encrypted_bytes == 0 {
                break;
            }
        }
        Ok(sent)
    }

    pub fn close(&mut self, socket: BorrowedFd) {
        self.records.send_close_notify();
        let _ = self.flush(socket);
    }

    /// False if the socket is full.
    fn flush(&mut self, socket: BorrowedFd) -> io::Result<bool> {
        while self.records.wants_write() {
            match self.records.write_tls(&mut Socket(socket)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                other => other?,
            };
        }
        Ok(true)
    }
}

struct Socket<'a>(BorrowedFd<'a>);

impl Read for Socket<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(recv(self.0, buffer, RecvFlags::empty())?.0)
    }
}

impl Write for Socket<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        Ok(sendmsg(self.0, parts, &mut Default::default(), SendFlags::NOSIGNAL)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
