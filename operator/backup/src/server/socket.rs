//! A blocking connection to a server, with or without TLS.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, Stream};

use super::Server;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The files are read for each connection, so that a rotation needs no restart.
#[derive(Clone)]
pub struct Tls {
    pub authorities: PathBuf,
    /// The name that the server's certificate must have, if not its host's.
    pub name: Option<String>,
    /// A certificate and its key, for a server that asks for them.
    pub identity: Option<(PathBuf, PathBuf)>,
}

pub struct Socket {
    stream: TcpStream,
    tls: Option<Box<ClientConnection>>,
}

impl Server {
    /// Connects without signing in. `patience` limits each read and write.
    pub fn open(&self, patience: Duration) -> io::Result<Socket> {
        let mut tls = self.tls.as_ref().map(|tls| tls.begin(&self.host)).transpose()?;
        let addresses = (self.host.as_str(), self.port).to_socket_addrs()?;
        let mut attempts = addresses.map(|address| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
        let first = attempts.next().ok_or_else(|| io::Error::other("the name has no address"))?;
        let mut stream = first.or_else(|error| attempts.find_map(io::Result::ok).ok_or(error))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(patience))?;
        stream.set_write_timeout(Some(patience))?;
        if let Some(tls) = &mut tls {
            tls.complete_io(&mut stream).map_err(|error| io::Error::other(format!("TLS failed: {error}")))?;
        }
        Ok(Socket { stream, tls: tls.map(Box::new) })
    }
}

impl Tls {
    fn begin(&self, host: &str) -> io::Result<ClientConnection> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(&self.authorities)?);
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(io::Error::other)?.with_root_certificates(roots);
        let config = match &self.identity {
            None => builder.with_no_client_auth(),
            Some((certificate, path)) => {
                let key =
                    PrivateKeyDer::from_pem_slice(&read(path)?).map_err(|error| unusable(path, error))?;
                let config = builder.with_client_auth_cert(certificates(certificate)?, key);
                config.map_err(|error| unusable(path, error))?
            }
        };
        let name = ServerName::try_from(self.name.as_deref().unwrap_or(host).to_owned());
        ClientConnection::new(Arc::new(config), name.map_err(io::Error::other)?).map_err(io::Error::other)
    }
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(unusable(path, "it holds no certificate in PEM form")),
        outcome => outcome.map_err(|error| unusable(path, error)),
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    pcache_config::read_pem(path).map_err(|error| unusable(path, error))
}

fn unusable(path: &Path, cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot use {}: {cause}", path.display()))
}

impl Socket {
    pub(crate) fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.stream.set_read_timeout(timeout)
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => Stream::new(&mut **tls, &mut self.stream).read(buffer),
            None => self.stream.read(buffer),
        }
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.stream.write(bytes) };
        let mut stream = Stream::new(&mut **tls, &mut self.stream);
        stream.write(bytes).and_then(|written| stream.flush().map(|()| written))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
