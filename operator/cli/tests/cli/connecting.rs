//! Reaching a server over TLS and over IPv6.

use pcache_testkit::{Authority, Server, free_port};

use crate::support::{Store, WITH_AOF, add_bulk, assert_fails, contents, fill, new_server};

/// A server whose TLS port, which is returned, asks for a certificate. Its own is for `cache.test` and `::1`.
fn tls_server(settings: &[&str]) -> (Server, u16) {
    let port = free_port();
    let mut server = new_server(&[settings, &["--bind", "127.0.0.1 ::1"]].concat());
    let files = "--tls-cert-file tls.crt --tls-key-file tls.key --tls-ca-cert-file ca.crt";
    server.args.extend(format!("--tls-port {port} {files}").split(' ').map(String::from));
    for (name, text) in Authority::new("ours").issue("DNS:cache.test,IP:::1").files() {
        // As an editor on Windows saves it.
        std::fs::write(server.file(name), format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    }
    server.start();
    fill(&mut server.client(), 1000);
    (server, port)
}

fn tls_flags(server: &Server, authority: &str) -> [String; 3] {
    [("ca", authority), ("cert", "tls.crt"), ("key", "tls.key")]
        .map(|(flag, name)| format!("--tls-{flag}-file={}", server.file(name).display()))
}

#[test]
fn a_backup_travels_over_tls_and_ipv6() {
    for settings in [WITH_AOF, &[]] {
        let (server, port) = tls_server(settings);
        add_bulk(&mut server.client(), 2);
        let [authority, certificate, key] = tls_flags(&server, "ca.crt");
        let store = Store::folder();
        store.back_up(port, &[&authority, &certificate, &key, "--host=::1"]).unwrap();
        assert_eq!(store.restored(&["--latest"]), contents(&server));
    }
}

#[test]
fn a_server_is_trusted_only_with_the_right_authority_and_name() {
    let (server, port) = tls_server(&[]);
    std::fs::write(server.file("other.crt"), Authority::new("other").issue("DNS:cache.test").authority)
        .unwrap();
    let ping = |authority: &str, flag: &str| {
        let mut command = crate::pcache();
        let output =
            command.args(["ping", &format!("--port={port}"), flag]).args(tls_flags(&server, authority));
        let output = output.output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert_eq!(ping("ca.crt", "--tls-name=cache.test"), "PONG\n");
    assert_eq!(ping("ca.crt", "--host=[::1]"), "PONG\n");
    for (authority, flag, cause) in [
        ("ca.crt", "--host=127.0.0.1", "not valid for name"),
        (
            "other.crt",
            "--host=::1",
            &format!("[::1]:{port}: TLS failed: invalid peer certificate: UnknownIssuer"),
        ),
        ("tls.key", "--host=::1", "tls.key: it holds no certificate"),
        ("absent", "--host=::1", "absent"),
    ] {
        let complaint = ping(authority, flag);
        assert!(complaint.contains(cause), "{complaint}");
    }
    let [authority, ..] = tls_flags(&server, "ca.crt");
    assert_fails(Store::folder().back_up(server.port, &[&authority]), "ServerFailed", "TLS failed");
}

#[test]
fn a_ping_or_a_backup_gets_into_a_full_server_only_as_the_reserve_user() {
    let mut server = new_server(&["--maxclients-reserve-user", "keeper"]);
    server.start();
    let mut only = server.client();
    only.check(
        "acl setuser keeper on >secret +@all => +OK\n config set requirepass secret maxclients 1 => +OK",
    );
    std::fs::write(server.file("password"), "secret").unwrap();
    let ping = |flags: &[&str]| {
        let mut command = crate::pcache();
        command.args(["ping", "--caught-up", &format!("--port={}", server.port), "--password-file"]);
        command.arg(server.file("password")).args(flags).output().unwrap()
    };
    assert!(String::from_utf8_lossy(&ping(&[]).stderr).contains("max number of clients"));
    assert_eq!(ping(&["--reserve-user=keeper"]).stdout, b"PONG\n");

    let password = format!("--password-file={}", server.file("password").display());
    assert_fails(Store::folder().back_up(server.port, &[&password]), "ServerFailed", "max number of clients");
    Store::folder().back_up(server.port, &[&password, "--reserve-user=keeper"]).unwrap();
}
