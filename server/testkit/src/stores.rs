//! Real object stores on loopback, with their telemetry off: SeaweedFS for S3, and Azurite for Azure.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::{free_port, wait_until};

/// One process and its directory. It is killed when dropped.
struct Process {
    child: Child,
    home: TempDir,
}

impl Process {
    fn spawn(command: &mut Command, home: TempDir) -> Self {
        let log = std::fs::File::create(home.path().join("log")).expect("a log file");
        command
            .current_dir(&home)
            .stdin(Stdio::null())
            .stderr(log.try_clone().expect("a log file"))
            .stdout(log);
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}; run .ci/setup"));
        Self { child, home }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// Whether the answer was 201 Created.
fn put(port: u16, path: &str, headers: &str, body: &str) -> bool {
    let Ok(mut stream) = TcpStream::connect(("127.0.0.1", port)) else { return false };
    let headers =
        format!("Host: 127.0.0.1\r\nConnection: close\r\nContent-Length: {}\r\n{headers}", body.len());
    let mut answer = String::new();
    let _ = stream.write_all(format!("PUT {path} HTTP/1.1\r\n{headers}\r\n{body}").as_bytes());
    let _ = stream.read_to_string(&mut answer);
    answer.starts_with("HTTP/1.1 201")
}

fn shell(home: &TempDir, script: &str, argument: &str) -> String {
    let output =
        Command::new("sh").args(["-ec", script, argument]).current_dir(home).output().expect("a shell");
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

/// Has the bucket `backups`.
pub struct S3 {
    pub port: u16,
    /// Serves a certificate for 127.0.0.1, signed by [`Self::ca_file`].
    pub tls_port: u16,
    filer_port: u16,
    grpc_ports: Vec<(&'static str, u16)>,
    process: Process,
}

impl S3 {
    pub const CREDENTIALS: [(&str, &str); 2] =
        [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "secret")];

    pub fn start() -> Self {
        let home = tempfile::tempdir().expect("a temporary directory");
        let [(_, id), (_, secret)] = Self::CREDENTIALS;
        let credentials = format!(r#"[{{"accessKey": "{id}", "secretKey": "{secret}"}}]"#);
        let users = format!(
            r#"{{"identities": [{{"name": "test", "actions": ["Admin"], "credentials": {credentials}}}]}}"#
        );
        std::fs::write(home.path().join("users.json"), users).expect("a writable directory");
        let certificates = "$0 -subj /CN=ca -keyout ca.key -out ca.crt
            $0 -subj /CN=s3 -keyout s3.key -out s3.crt -CA ca.crt -CAkey ca.key \
                -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
        shell(&home, certificates, "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes");

        let settings = "server -dir=. -ip=127.0.0.1 -master.telemetry=false -master.volumeSizeLimitMB=256 \
            -volume.max=100 -filer.localSocket=filer.sock -s3 -s3.localSocket=s3.sock -s3.config=users.json \
            -s3.cert.file=s3.crt -s3.key.file=s3.key -s3.port.iceberg=0 -s3.port.lance=0";
        let mut command = Command::new("weed");
        command.args(settings.split_whitespace());
        let mut listen = |flag: &str| {
            let port = free_port();
            command.arg(format!("-{flag}={port}"));
            port
        };
        let [port, tls_port, filer_port, _, _] =
            ["s3.port", "s3.port.https", "filer.port", "master.port", "volume.port"].map(&mut listen);
        let grpc_ports = ["master", "volume", "filer", "s3"]
            .map(|part| (part, listen(&format!("{part}.port.grpc"))))
            .into();
        let s3 = Self { port, tls_port, filer_port, grpc_ports, process: Process::spawn(&mut command, home) };
        wait_until("SeaweedFS stores objects", || {
            TcpStream::connect(("127.0.0.1", port)).is_ok()
                && put(filer_port, "/buckets/backups/ready", "", "yes")
        });
        s3
    }

    pub fn ca_file(&self) -> PathBuf {
        self.process.home.path().join("ca.crt")
    }

    /// Writes an object behind the back of S3's clients.
    pub fn put(&self, key: &str, contents: &str) {
        assert!(put(self.filer_port, &format!("/buckets/backups/{key}"), "", contents), "cannot write {key}");
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        // No flag moves these.
        for (part, port) in &self.grpc_ports {
            let _ = std::fs::remove_file(format!("/tmp/seaweedfs-{part}-grpc-{port}.sock"));
        }
    }
}

/// Has the container `backups`, below the path `/test`.
pub struct Azure {
    pub port: u16,
    _process: Process,
}

impl Azure {
    /// The key is `secret` in Base64.
    pub const CREDENTIALS: [(&str, &str); 2] =
        [("AZURE_STORAGE_ACCOUNT_NAME", "test"), ("AZURE_STORAGE_ACCOUNT_KEY", "c2VjcmV0")];

    pub fn start() -> Self {
        let (home, port) = (tempfile::tempdir().expect("a temporary directory"), free_port());
        let signed_headers = "x-ms-date:Thu, 01 Jan 2026 00:00:00 GMT\nx-ms-version:2023-11-03\n";
        let signed = format!("PUT{}{signed_headers}/test/test/backups\nrestype:container", "\n".repeat(12));
        let signature =
            shell(&home, r#"printf %s "$0" | openssl dgst -sha256 -hmac secret -binary | base64"#, &signed);
        let headers =
            format!("{signed_headers}Authorization: SharedKey test:{signature}\n").replace('\n', "\r\n");

        let mut command = Command::new("azurite-blob");
        command.args(["--disableTelemetry", "--skipApiVersionCheck", "--silent", "--location", "."]);
        command.args(["--blobHost", "127.0.0.1", "--blobPort", &port.to_string()]);
        command.env("AZURITE_ACCOUNTS", Self::CREDENTIALS.map(|(_, value)| value).join(":"));
        let azure = Self { port, _process: Process::spawn(&mut command, home) };
        wait_until("Azurite has the container", || {
            put(port, "/test/backups?restype=container", &headers, "")
        });
        azure
    }
}
