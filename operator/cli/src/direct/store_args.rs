//! The flags that say how to reach a backup store.

use std::path::PathBuf;

use pcache_backup::{Location, Repository, Result};

pub const URL_HELP: &str = "A folder, s3://BUCKET/PATH, gs://BUCKET/PATH or az://CONTAINER/PATH. Credentials come \
                            from the AWS_*, GOOGLE_* or AZURE_* variables";

#[derive(clap::Args)]
#[command(next_help_heading = "Store")]
pub struct StoreArgs {
    /// The address of a compatible service, such as https://s3.example.com
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
    /// Name an S3 bucket in the host instead of the path
    #[arg(long)]
    virtual_hosted: bool,
    /// More CA certificates to trust, in PEM
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// An age identity file, which encrypts what is stored and decrypts what is read
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl StoreArgs {
    pub fn open(&self, url: &str) -> Result<Repository> {
        Repository::open(&self.location(url), self.key_file.as_deref())
    }

    pub fn create(&self, url: &str) -> Result<Repository> {
        Repository::create(&self.location(url), self.key_file.as_deref())
    }

    fn location(&self, url: &str) -> Location {
        let (endpoint, ca_file) = (self.endpoint.clone(), self.ca_file.clone());
        Location { url: url.to_owned(), endpoint, virtual_hosted: self.virtual_hosted, ca_file }
    }
}
