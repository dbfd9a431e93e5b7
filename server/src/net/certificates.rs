//! The TLS settings and the files that they name, as rustls wants them. New connections get the latest that
//! loaded without a fault; open ones keep what they began with.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use pcache_config::{Config, TlsAuthClients, TlsCiphersuite, TlsProtocol, read_pem};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CipherSuite, InconsistentKeys, RootCertStore, ServerConfig, SupportedProtocolVersion, version};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The inode, size and change time of each file.
type Stamps = Vec<Option<[i64; 4]>>;

pub struct Certificates {
    pub current: Arc<ServerConfig>,
    stamps: Stamps,
    checked_at: Instant,
}

impl Certificates {
    /// `None` while TLS is off.
    pub fn load(config: &Config) -> Result<Option<Self>> {
        if config.tls_port == 0 {
            return Ok(None);
        }
        // Taken first, so that a change in the middle of loading is seen later.
        let stamps = stamps(config);
        Ok(Some(Self { current: server_config(config)?, stamps, checked_at: Instant::now() }))
    }

    /// Picks up files that were replaced, as a renewal does.
    pub fn reload_if_changed(&mut self, config: &Config, now: Instant) {
        if now < self.checked_at + CHECK_INTERVAL {
            return;
        }
        self.checked_at = now;
        let stamps = stamps(config);
        if stamps != self.stamps {
            self.stamps = stamps;
            match server_config(config) {
                Ok(loaded) => {
                    self.current = loaded;
                    notice!("Reloaded the TLS files");
                }
                Err(error) => warning!("The TLS files have changed, but the old ones stay in use: {error:#}"),
            }
        }
    }
}

fn stamps(config: &Config) -> Stamps {
    let paths =
        [&config.tls_cert_file, &config.tls_key_file, &config.tls_ca_cert_file, &config.tls_ca_cert_dir];
    let stamp = |path: &Option<PathBuf>| {
        let file = std::fs::metadata(config.dir.join(path.as_ref()?)).ok()?;
        Some([file.ino() as i64, file.size() as i64, file.ctime(), file.ctime_nsec()])
    };
    paths.map(stamp).into()
}

fn server_config(config: &Config) -> Result<Arc<ServerConfig>> {
    let provider = Arc::new(provider(config));
    let mut server = ServerConfig::builder_with_provider(Arc::clone(&provider))
        .with_protocol_versions(&versions(config))?
        .with_client_cert_verifier(client_verifier(config, &provider)?)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity(
            config,
            [&config.tls_cert_file, &config.tls_key_file],
            &provider,
        )?)));
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    server.session_storage = match config.tls_session_cache_size {
        size @ 1.. if config.tls_session_caching => ServerSessionMemoryCache::new(size),
        _ => Arc::new(NoServerSessionStorage {}),
    };
    Ok(Arc::new(server))
}

pub(super) fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    let allowed = &config.tls_protocols;
    [(TlsProtocol::V1_2, &version::TLS12), (TlsProtocol::V1_3, &version::TLS13)]
        .into_iter()
        .filter_map(|(name, version)| (allowed.is_empty() || allowed.contains(&name)).then_some(version))
        .collect()
}

pub(super) fn provider(config: &Config) -> CryptoProvider {
    let id = |suite: &TlsCiphersuite| match suite {
        TlsCiphersuite::Aes128GcmSha256 => CipherSuite::TLS13_AES_128_GCM_SHA256,
        TlsCiphersuite::Aes256GcmSha384 => CipherSuite::TLS13_AES_256_GCM_SHA384,
        TlsCiphersuite::Chacha20Poly1305Sha256 => CipherSuite::TLS13_CHACHA20_POLY1305_SHA256,
    };
    let mut provider = rustls::crypto::aws_lc_rs::default_provider();
    if !config.tls_ciphersuites.is_empty() {
        let rank = |suite: CipherSuite| config.tls_ciphersuites.iter().position(|named| id(named) == suite);
        provider.cipher_suites.retain(|suite| suite.tls13().is_none() || rank(suite.suite()).is_some());
        provider.cipher_suites.sort_by_key(|suite| rank(suite.suite()));
    }
    provider
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = || {
        let certificates = CertificateDer::pem_slice_iter(&read_pem(path)?).collect::<Result<Vec<_>, _>>()?;
        ensure!(!certificates.is_empty(), "it holds no certificate in PEM form");
        Ok(certificates)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

pub(super) fn identity(
    config: &Config,
    files: [&Option<PathBuf>; 2],
    provider: &CryptoProvider,
) -> Result<CertifiedKey> {
    let [Some(cert_path), Some(key_path)] = files else {
        bail!("tls-port needs tls-cert-file and tls-key-file");
    };
    let (cert_path, key_path) = (config.dir.join(cert_path), config.dir.join(key_path));
    let read_key = || {
        anyhow::Ok(
            provider.key_provider.load_private_key(PrivateKeyDer::from_pem_slice(&read_pem(&key_path)?)?)?,
        )
    };
    let key =
        read_key().with_context(|| format!("cannot read an unencrypted key from {}", key_path.display()))?;
    let identity = CertifiedKey::new(read_certificates(&cert_path)?, key);
    // Other faults are for clients to judge: rustls cannot parse a version 1 certificate, which many accept.
    if identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
        bail!("{} is not the key of {}", key_path.display(), cert_path.display());
    }
    Ok(identity)
}

fn client_verifier(config: &Config, provider: &Arc<CryptoProvider>) -> Result<Arc<dyn ClientCertVerifier>> {
    if config.tls_auth_clients == TlsAuthClients::No {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let roots = authorities(config)?;
    ensure!(
        !roots.is_empty(),
        "checking clients needs an authority in tls-ca-cert-file or tls-ca-cert-dir; or set tls-auth-clients no"
    );
    let mut verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), Arc::clone(provider));
    if config.tls_auth_clients == TlsAuthClients::Optional {
        verifier = verifier.allow_unauthenticated();
    }
    Ok(verifier.build()?)
}

pub(super) fn authorities(config: &Config) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &config.tls_ca_cert_file {
        for certificate in read_certificates(&config.dir.join(path))? {
            roots
                .add(certificate)
                .with_context(|| format!("cannot use an authority in {}", path.display()))?;
        }
    }
    if let Some(dir) = &config.tls_ca_cert_dir {
        let entries =
            config.dir.join(dir).read_dir().with_context(|| format!("cannot read {}", dir.display()))?;
        for entry in entries {
            // Such a directory holds other things too.
            roots.add_parsable_certificates(read_certificates(&entry?.path()).unwrap_or_default());
        }
    }
    Ok(roots)
}
