//! TLS towards a primary. As in Redis, its certificate must come from one of the configured authorities, and its
//! name is not compared: replicas are pointed at addresses, which certificates seldom list.

use std::sync::Arc;

use anyhow::{Result, ensure};
use pcache_config::Config;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificates::{authorities, identity, provider, versions};

/// Reads the files as they are now.
pub fn client_config(config: &Config) -> Result<Arc<ClientConfig>> {
    let (provider, roots) = (Arc::new(provider(config)), authorities(config)?);
    ensure!(!roots.is_empty(), "tls-replication needs an authority in tls-ca-cert-file or tls-ca-cert-dir");
    let verifier = SignedByAuthority { roots, algorithms: provider.signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_protocol_versions(&versions(config))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let files = match (&config.tls_client_cert_file, &config.tls_client_key_file) {
        (None, None) if config.tls_cert_file.is_none() => return Ok(Arc::new(builder.with_no_client_auth())),
        (None, None) => [&config.tls_cert_file, &config.tls_key_file],
        (certificate, key) => [certificate, key],
    };
    ensure!(files.iter().all(|file| file.is_some()), "a certificate and its key must be set together");
    let identity = SingleCertAndKey::from(identity(config, files, &provider)?);
    Ok(Arc::new(builder.with_client_cert_resolver(Arc::new(identity))))
}

#[derive(Debug)]
struct SignedByAuthority {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = certificate.try_into()?;
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, self.algorithms.all)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
