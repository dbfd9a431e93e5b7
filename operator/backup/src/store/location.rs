//! Turns the address of a store into a client for it. Credentials come from the provider's usual variables.

use std::path::PathBuf;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, Certificate, ClientOptions, ObjectStore, RetryConfig};

use crate::{Error, Reason, Result};

#[derive(Clone, Debug, Default)]
pub struct Location {
    /// A folder, `s3://BUCKET/PATH`, `gs://BUCKET/PATH` or `az://CONTAINER/PATH`.
    pub url: String,
    /// Replaces the provider's own address. Plain HTTP is used only if this asks for it.
    pub endpoint: Option<String>,
    /// For S3: name the bucket in the host instead of the path.
    pub virtual_hosted: bool,
    /// Certificates to trust besides the system's.
    pub ca_file: Option<PathBuf>,
}

/// Rides out about 15 seconds of refusals. Waiting longer would keep the server's old files pinned on its disk.
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_secs(1),
        max_backoff: Duration::from_secs(4),
        base: 3.0,
    },
    max_retries: 7,
    retry_timeout: Duration::from_secs(180),
};

/// Limits silence, not the whole transfer, which takes as long as the file is big.
const READ_TIMEOUT: Duration = Duration::from_secs(90);

fn invalid(message: impl std::fmt::Display) -> Error {
    Reason::InvalidSettings.because(message)
}

impl Location {
    /// `None` for a bucket. A bucket's mistyped address must not become a folder on this machine, where backups
    /// would succeed.
    pub(super) fn folder(&self) -> Result<Option<PathBuf>> {
        let path = match self.url.split_once("://") {
            None => &self.url,
            Some(("file", path)) => path,
            Some(_) => return Ok(None),
        };
        let has_scheme = path.split('/').next().is_some_and(|first| first.contains(':'));
        if path.is_empty() || has_scheme {
            return Err(self.unknown_form());
        }
        if self.endpoint.is_some() {
            return Err(invalid(format!(
                "'{path}' is a folder: with an endpoint, begin it with s3://, gs:// or az://"
            )));
        }
        Ok(Some(path.into()))
    }

    fn unknown_form(&self) -> Error {
        invalid(format!("'{}': give a folder, or an s3://, gs:// or az:// address", self.url))
    }

    pub(super) fn client(&self) -> Result<Box<dyn ObjectStore>> {
        if let Some(folder) = self.folder()? {
            if !folder.is_dir() {
                return Err(Reason::NotFound.because(format!("there is no folder {}", folder.display())));
            }
            return Ok(Box::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)));
        }
        let (scheme, rest) = self.url.split_once("://").expect("any other address is a folder");
        let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
        if bucket.is_empty()
            || !bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        {
            return Err(invalid(format!("{}: '{bucket}' is not the name of a bucket", self.url)));
        }
        let prefix = Path::parse(path).map_err(|error| invalid(format!("{}: {error}", self.url)))?;
        let client = match scheme {
            "s3" => self.s3(bucket),
            "gs" => self.gcs(bucket),
            "az" => self.azure(bucket),
            _ => Err(self.unknown_form()),
        };
        Ok(Box::new(PrefixStore::new(client?, prefix)))
    }

    fn s3(&self, bucket: &str) -> Result<Box<dyn ObjectStore>> {
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(RETRY);
        if let Some(endpoint) = self.endpoint()? {
            let with_bucket = endpoint.replacen("://", &format!("://{bucket}."), 1);
            let endpoint = if self.virtual_hosted { &with_bucket } else { endpoint };
            // This key outranks every endpoint variable in the environment.
            builder = builder.with_config(object_store::aws::AmazonS3ConfigKey::S3Endpoint, endpoint);
        }
        let builder = builder.with_virtual_hosted_style_request(self.virtual_hosted);
        Ok(Box::new(builder.with_client_options(self.client_options()?).build().map_err(invalid)?))
    }

    fn gcs(&self, bucket: &str) -> Result<Box<dyn ObjectStore>> {
        let mut builder = GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket).with_retry(RETRY);
        if let Some(endpoint) = self.endpoint()? {
            builder = builder.with_base_url(endpoint);
        }
        Ok(Box::new(builder.with_client_options(self.client_options()?).build().map_err(invalid)?))
    }

    fn azure(&self, container: &str) -> Result<Box<dyn ObjectStore>> {
        let mut builder = MicrosoftAzureBuilder::from_env().with_container_name(container).with_retry(RETRY);
        if let Some(endpoint) = self.endpoint()? {
            builder = builder.with_endpoint(endpoint.to_owned());
        }
        Ok(Box::new(builder.with_client_options(self.client_options()?).build().map_err(invalid)?))
    }

    fn endpoint(&self) -> Result<Option<&str>> {
        let Some(endpoint) = &self.endpoint else { return Ok(None) };
        let host = endpoint.strip_prefix("https://").or(endpoint.strip_prefix("http://")).unwrap_or_default();
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:/[]".contains(&byte);
        if host.is_empty() || !host.bytes().all(is_plain) {
            return Err(invalid(format!("the endpoint '{endpoint}' is not like https://HOST[:PORT]")));
        }
        Ok(Some(endpoint.trim_end_matches('/')))
    }

    fn client_options(&self) -> Result<ClientOptions> {
        let mut options = ClientOptions::new()
            .with_timeout_disabled()
            .with_read_timeout(READ_TIMEOUT)
            .with_allow_http(self.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://")));
        if let Some(path) = &self.ca_file {
            let unusable = |cause: &dyn std::fmt::Display| invalid(format!("{}: {cause}", path.display()));
            let pem = pcache_config::read_pem(path).map_err(|error| unusable(&error))?;
            let certificates = Certificate::from_pem_bundle(&pem).map_err(|error| unusable(&error))?;
            if certificates.is_empty() {
                return Err(unusable(&"it holds no PEM certificate"));
            }
            options = certificates.into_iter().fold(options, ClientOptions::with_root_certificate);
        }
        Ok(options)
    }
}
