//! Judges certificates, as the operator's own connections and any careful client will.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

/// The three files of a TLS Secret, in PEM.
#[derive(Clone, PartialEq)]
pub struct Certificate {
    pub chain: String,
    pub key: String,
    pub authority: String,
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(certificate and key)")
    }
}

impl Certificate {
    /// Whether a server can use it and a client of `host` would accept it. The error names the file at fault.
    pub fn check(&self, host: &str, now: Timestamp) -> Result<(), String> {
        let chain = certificates("tls.crt", &self.chain)?;
        // The parser's own words might quote the key.
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes())
            .map_err(|_| "tls.key holds no unencrypted key in PEM form")?;
        let name = ServerName::try_from(host).map_err(|error| format!("{host}: {error}"))?;
        let now = UnixTime::since_unix_epoch(Duration::from_secs(now.as_second().unsigned_abs()));
        let verifier = verifier(&self.authority)?;
        verifier.verify_server_cert(&chain[0], &chain[1..], &name, &[], now).map_err(
            |error| match error {
                rustls::Error::InvalidCertificate(
                    CertificateError::UnknownIssuer | CertificateError::BadSignature,
                ) => "tls.crt is not signed by an authority in ca.crt".to_owned(),
                // Without the present time, which would make each report differ from the last.
                rustls::Error::InvalidCertificate(CertificateError::ExpiredContext { .. }) => {
                    "tls.crt has expired: renew it".to_owned()
                }
                rustls::Error::InvalidCertificate(CertificateError::NotValidYetContext { .. }) => {
                    "tls.crt is not valid yet".to_owned()
                }
                error => format!("clients of {host} would refuse tls.crt: {error}"),
            },
        )?;
        CertifiedKey::from_der(chain, key, &provider())
            .map(drop)
            .map_err(|error| format!("tls.key cannot be used with tls.crt: {error}"))
    }

    /// What a server that uses it shows first.
    pub fn leaf(&self) -> Option<Vec<u8>> {
        CertificateDer::from_pem_slice(self.chain.as_bytes()).ok().map(|leaf| leaf.to_vec())
    }
}

/// Accepts what `authorities` have signed, and the certificate `known` whatever its dates.
pub fn client_config(authorities: &str, known: Option<Vec<u8>>) -> Result<Arc<ClientConfig>, String> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.expect("the provider has the default versions").dangerous();
    let verifier = Arc::new(KnownOrSigned { known, signed: verifier(authorities)? });
    Ok(Arc::new(builder.with_custom_certificate_verifier(verifier).with_no_client_auth()))
}

/// Either way, the server must prove that it has the certificate's key.
#[derive(Debug)]
struct KnownOrSigned {
    known: Option<Vec<u8>>,
    signed: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for KnownOrSigned {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.known.as_deref() == Some(&leaf[..]) {
            return Ok(ServerCertVerified::assertion());
        }
        self.signed.verify_server_cert(leaf, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.signed.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.signed.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.signed.supported_verify_schemes()
    }
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn verifier(authorities: &str) -> Result<Arc<WebPkiServerVerifier>, String> {
    let mut roots = RootCertStore::empty();
    for authority in certificates("ca.crt", authorities)? {
        roots.add(authority).map_err(|error| format!("ca.crt cannot be used: {error}"))?;
    }
    let builder = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider());
    Ok(builder.build().expect("there is an authority"))
}

/// At least one.
fn certificates(file: &str, pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    all.ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| format!("{file} is not a list of certificates in PEM form"))
}
