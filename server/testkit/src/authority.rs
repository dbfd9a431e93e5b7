//! Certificates made by OpenSSL.

use std::process::Command;

use tempfile::TempDir;

/// A certificate authority of its own, valid for 30 days.
pub struct Authority(TempDir);

/// The files of a TLS Secret as cert-manager writes it, in PEM.
#[derive(Clone, Debug, PartialEq)]
pub struct Issued {
    pub certificate: String,
    pub key: String,
    pub authority: String,
}

impl Issued {
    /// Each file's name and content.
    pub fn files(&self) -> [(&'static str, &str); 3] {
        [("tls.crt", &self.certificate), ("tls.key", &self.key), ("ca.crt", &self.authority)]
    }
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let authority = Self(tempfile::tempdir().expect("a temporary directory"));
        authority.request(&format!("-subj /CN={name} -keyout ca.key -out ca.crt"));
        authority
    }

    /// `names` are as in `DNS:example.test,IP:::1`.
    pub fn issue(&self, names: &str) -> Issued {
        self.request(&format!(
            "-subj /CN=leaf -keyout tls.key -out tls.crt -CA ca.crt -CAkey ca.key \
             -addext basicConstraints=CA:FALSE -addext subjectAltName={names}"
        ));
        Issued {
            certificate: self.read("tls.crt"),
            key: self.read("tls.key"),
            authority: self.read("ca.crt"),
        }
    }

    /// The same, with a certificate that has just expired.
    pub fn issue_expired(&self, names: &str) -> Issued {
        let issued = self.issue(names);
        self.openssl("x509 -x509toreq -in tls.crt -signkey tls.key -copy_extensions copy -out tls.csr");
        self.openssl(
            "x509 -req -in tls.csr -copy_extensions copy -CA ca.crt -CAkey ca.key -days 0 -out expired.crt",
        );
        // It is valid for the rest of this second.
        std::thread::sleep(std::time::Duration::from_secs(1));
        Issued { certificate: self.read("expired.crt"), ..issued }
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).expect("OpenSSL wrote it")
    }

    fn request(&self, flags: &str) {
        self.openssl(&format!(
            "req -x509 -days 30 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes {flags}"
        ));
    }

    fn openssl(&self, flags: &str) {
        let made = Command::new("openssl").args(flags.split(' ')).current_dir(self.0.path()).output();
        let made = made.expect("openssl is installed");
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
    }
}
