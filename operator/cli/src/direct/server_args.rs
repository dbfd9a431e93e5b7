//! The flags that say how to reach a server.

use std::path::PathBuf;

use anyhow::{Context, anyhow};

#[derive(clap::Args)]
pub struct ServerArgs {
    /// The server's name or address
    #[arg(long, default_value = "127.0.0.1", value_parser = host)]
    host: String,
    /// The server's port
    #[arg(long, default_value_t = 6379)]
    port: u16,
    /// A file that holds the password; a final line break is not part of it
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// If the server is full, sign in with the same password as this user, its maxclients-reserve-user
    #[arg(long, value_name = "NAME")]
    reserve_user: Option<String>,
    /// Use TLS, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_ca_file: Option<PathBuf>,
    /// The name that the server's certificate must have, if not that in --host
    #[arg(long, value_name = "NAME", requires = "tls_ca_file")]
    tls_name: Option<String>,
    /// A certificate to show the server, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["tls_ca_file", "tls_key_file"])]
    tls_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    tls_key_file: Option<PathBuf>,
}

/// An IPv6 address may come in the brackets of a URL.
fn host(text: &str) -> Result<String, std::convert::Infallible> {
    Ok(text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text).to_owned())
}

impl ServerArgs {
    pub fn server(&self) -> anyhow::Result<pcache_backup::Server> {
        let tls = self.tls_ca_file.clone().map(|authorities| pcache_backup::Tls {
            authorities,
            name: self.tls_name.clone(),
            identity: self.tls_cert_file.clone().zip(self.tls_key_file.clone()),
        });
        Ok(pcache_backup::Server {
            host: self.host.clone(),
            port: self.port,
            password: self.password()?,
            reserve_user: self.reserve_user.clone(),
            tls,
        })
    }

    fn password(&self) -> anyhow::Result<Option<Vec<u8>>> {
        let Some(path) = &self.password_file else { return Ok(None) };
        let contents = std::fs::read(path)
            .with_context(|| format!("cannot read the password file {}", path.display()))?;
        // As the server reads `requirepass-file`, so that one file serves both.
        let contents =
            pcache_config::decode(&contents).map_err(|cause| anyhow!("{}: {cause}", path.display()))?;
        let line = contents.strip_suffix(b"\r\n").or(contents.strip_suffix(b"\n")).unwrap_or(&contents);
        Ok(Some(line.to_vec()))
    }
}
