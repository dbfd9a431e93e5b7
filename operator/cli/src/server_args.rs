//! The flags that say how to reach a server.

use std::path::PathBuf;

use anyhow::{Context, anyhow};

#[derive(clap::Args)]
pub struct ServerArgs {
    /// The server's name or address
    #[arg(long, default_value = "127.0.0.1")]
    pub host: String,
    /// The server's port
    #[arg(long, default_value_t = 6379)]
    pub port: u16,
    /// A file that holds the password; a final line break is not part of it
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl ServerArgs {
    pub fn server(&self) -> anyhow::Result<pcache_backup::Server> {
        Ok(pcache_backup::Server { host: self.host.clone(), port: self.port, password: self.password()? })
    }

    pub fn password(&self) -> anyhow::Result<Option<Vec<u8>>> {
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
