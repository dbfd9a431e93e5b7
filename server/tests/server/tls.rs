//! TLS, with OpenSSL on the other side: it makes the certificates, and redis-cli is the client.

use std::io::Write;
use std::process::{Child, Command, Stdio};

use pcache_testkit::{Server, free_port, wait_until};

use crate::PROGRAM;

struct Site {
    server: Server,
    tls_port: u16,
}

impl Site {
    /// Not yet started. Authority `ca` has signed `server` and `client`, and `other-ca` has signed `other`.
    fn new(args: &[&str]) -> Self {
        let tls_port = free_port();
        let mut server = Server::new(PROGRAM, args);
        let settings = format!(
            "--tls-port {tls_port} --tls-cert-file server.crt --tls-key-file server.key --tls-ca-cert-file ca.crt"
        );
        server.args.splice(..0, settings.split(' ').map(String::from));
        let site = Self { server, tls_port };
        for (name, signer) in
            [("ca", ""), ("other-ca", ""), ("server", "ca"), ("client", "ca"), ("other", "other-ca")]
        {
            site.issue(name, signer);
        }
        site
    }

    fn issue(&self, name: &str, signer: &str) {
        let mut args = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.crt"
        );
        if !signer.is_empty() {
            args += &format!(" -CA {signer}.crt -CAkey {signer}.key -addext basicConstraints=CA:FALSE");
        }
        let made =
            Command::new("openssl").args(args.split(' ')).current_dir(self.server.dir()).output().unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
    }

    fn started(args: &[&str]) -> Self {
        let mut site = Self::new(args);
        site.server.start();
        site
    }

    fn spawn_cli(&self, args: &str) -> Child {
        let mut command = Command::new("redis-cli");
        command
            .args(["--tls", "-p", &self.tls_port.to_string()])
            .args(args.split(' '))
            .current_dir(self.server.dir());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
    }

    fn answers(&self, args: &str) -> bool {
        output(self.spawn_cli(&format!("{args} ping"))) == b"PONG\n"
    }
}

fn output(cli: Child) -> Vec<u8> {
    cli.wait_with_output().unwrap().stdout
}

const ANONYMOUS: &str = "--cacert ca.crt";
const TRUSTED: &str = "--cacert ca.crt --cert client.crt --key client.key";
const STRANGER: &str = "--cacert ca.crt --cert other.crt --key other.key";

#[test]
fn a_replica_links_up_only_with_a_primary_that_its_authority_has_signed() {
    let site = Site::started(&[]);
    let mut primary = site.server.client();
    primary.check("DEBUG POPULATE 20000 => +OK");
    let file = |name: &str| site.server.file(name).to_str().unwrap().to_owned();
    let mut replica = Server::new(PROGRAM, &["--tls-replication", "yes"]);
    for (setting, name) in
        [("client-cert", "client.crt"), ("client-key", "client.key"), ("ca-cert", "other-ca.crt")]
    {
        replica.args.extend([format!("--tls-{setting}-file"), file(name)]);
    }
    replica.start();
    let mut client = replica.client();
    client.check(&format!("REPLICAOF 127.0.0.1 {} => +OK", site.tls_port));
    wait_until("the primary is refused", || client.text("INFO replication").contains("UnknownIssuer"));
    client.check(&format!("CONFIG SET tls-ca-cert-file {} => +OK", file("ca.crt")));
    client.wait_for_info("master_link_status:up");
    primary.check("SETRANGE large 5000000 x => :5000001");
    primary.call(&["SET", "larger", &"x".repeat(6_000_000)]);
    crate::replication::assert_converge(&site.server, &replica);

    let (cert, key, ca) = (file("client.crt"), file("client.key"), file("ca.crt"));
    let tls = [
        "--tls-replication",
        "yes",
        "--tls-cert-file",
        &cert,
        "--tls-key-file",
        &key,
        "--tls-ca-cert-file",
        &ca,
    ];
    let redis = Server::redis(&tls);
    redis.client().check(&format!("REPLICAOF 127.0.0.1 {} => +OK", site.tls_port));
    crate::replication::assert_converge(&site.server, &redis);
}

#[test]
fn client_certificates_are_required_optional_or_ignored() {
    let site = Site::started(&[]);
    let mut admin = site.server.client();
    for (mode, expected) in
        [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])]
    {
        admin.check(&format!("CONFIG SET tls-auth-clients {mode} => +OK"));
        assert_eq!([TRUSTED, ANONYMOUS, STRANGER].map(|client| site.answers(client)), expected, "{mode}");
    }
    std::fs::create_dir(site.server.file("more")).unwrap();
    std::fs::copy(site.server.file("other-ca.crt"), site.server.file("more/a.pem")).unwrap();
    admin.check("CONFIG SET tls-auth-clients yes tls-ca-cert-dir more => +OK");
    assert!(site.answers(STRANGER) && !site.answers(ANONYMOUS));
}

#[test]
fn values_larger_than_any_buffer_pass_both_ways() {
    let site = Site::started(&[]);
    let mut random = fastrand::Rng::with_seed(1);
    let value: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(12 << 20).collect();
    let mut writer = site.spawn_cli(&format!("{TRUSTED} -x set big"));
    writer.stdin.take().unwrap().write_all(&value).unwrap();
    assert_eq!(output(writer), b"OK\n");
    assert!(output(site.spawn_cli(&format!("{TRUSTED} get big"))).strip_suffix(b"\n") == Some(&value[..]));

    let mut piped = site.spawn_cli(&format!("{TRUSTED} --pipe"));
    piped.stdin.take().unwrap().write_all(&b"INCR n\r\n".repeat(20_000)).unwrap();
    assert!(output(piped).ends_with(b"errors: 0, replies: 20000\n"));
}

#[test]
fn new_certificates_are_used_without_dropping_a_connection() {
    let site = Site::started(&["--tls-auth-clients", "no"]);
    let mut admin = site.server.client();
    let waiting = site.spawn_cli(&format!("{ANONYMOUS} blpop list 0"));
    admin.wait_for_info("blocked_clients:1");

    assert!(admin.run("CONFIG SET tls-cert-file other.crt").contains("server.key is not the key of"));
    assert!(site.answers(ANONYMOUS));
    admin.check("CONFIG SET tls-cert-file other.crt tls-key-file other.key => +OK");
    assert!(site.answers("--cacert other-ca.crt") && !site.answers(ANONYMOUS));

    std::fs::write(site.server.file("other.crt"), "half written").unwrap();
    wait_until("the damage is noticed", || site.server.log().contains("the old ones stay in use"));
    assert!(site.answers("--cacert other-ca.crt"));
    site.issue("other", "ca");
    wait_until("the renewed files are in use", || site.answers(ANONYMOUS));

    admin.check("RPUSH list kept => :1");
    assert_eq!(output(waiting), b"list\nkept\n");
}

#[test]
fn versions_and_cipher_suites_can_be_restricted() {
    let site = Site::started(&["--tls-auth-clients", "no", "--tls-ciphersuites", "TLS_AES_128_GCM_SHA256"]);
    let offering = |suite: &str| site.answers(&format!("{ANONYMOUS} --tls-ciphersuites {suite}"));
    assert!(offering("TLS_AES_128_GCM_SHA256") && !offering("TLS_AES_256_GCM_SHA384"));
    site.server.client().check("CONFIG SET tls-protocols TLSv1.2 => +OK");
    assert!(offering("TLS_AES_256_GCM_SHA384"));
    assert!(!site.answers(&format!("{ANONYMOUS} --tls-ciphers AES128-SHA")));
}

#[test]
fn the_port_moves_live_and_never_speaks_plain_text() {
    let mut site = Site::started(&[]);
    site.tls_port = free_port();
    site.server.client().check(&format!("CONFIG SET tls-port {} => +OK", site.tls_port));
    let mut plain = pcache_testkit::Client::connect(site.tls_port).unwrap();
    assert!(plain.try_call(&["SET", "a", "1"]).is_err());
    assert!(site.answers(TRUSTED));
    site.server.client().check("EXISTS a => :0");
}

#[test]
fn one_port_takes_both_kinds_of_client_while_plain_text_is_allowed() {
    let mut site = Site::started(&[]);
    let mut early = site.server.client();
    site.tls_port = site.server.port;
    early.check(&format!("CONFIG SET port 0 tls-port {} tls-allow-plaintext local => +OK", site.tls_port));
    let mut late = site.server.client();
    late.check("INCR n => :1");
    let waiting = site.spawn_cli(&format!("{TRUSTED} blpop list 0"));
    early.wait_for_info("blocked_clients:1");

    assert_eq!(output(site.spawn_cli(&format!("{TRUSTED} config set tls-allow-plaintext no"))), b"OK\n");
    for mut plain in [early, late, site.server.client()] {
        assert!(plain.try_call(&["INCR", "n"]).is_err());
    }
    assert_eq!(output(site.spawn_cli(&format!("{TRUSTED} get n"))), b"1\n");
    output(site.spawn_cli(&format!("{TRUSTED} rpush list kept")));
    assert_eq!(output(waiting), b"list\nkept\n");
}

#[test]
fn a_connection_that_waits_while_its_port_turns_to_tls_and_back_is_served() {
    let site = Site::started(&[]);
    let (mut admin, port) = (site.server.client(), site.server.port);
    admin.check("CONFIG SET tls-port 0 tls-allow-plaintext local => +OK");
    for (plain, tls) in [(0, port), (port, 0)] {
        admin.check(&format!(
            "MULTI => +OK\n DEBUG SLEEP 0.3 => +QUEUED\n CONFIG SET port {plain} tls-port {tls} => +QUEUED"
        ));
        admin.send("EXEC");
        std::thread::sleep(std::time::Duration::from_millis(100));
        site.server.client().check("PING => +PONG");
        assert_eq!(admin.read(), "[+OK, +OK]");
    }
}

#[test]
fn a_replica_follows_over_ipv6() {
    let site = Site::started(&["--bind", "127.0.0.1 ::1", "--tls-auth-clients", "no"]);
    let mut primary = site.server.client();
    primary.check("DEBUG POPULATE 100 => +OK");
    let authority = site.server.file("ca.crt").display().to_string();
    for (tls, port) in [("no", site.server.port), ("yes", site.tls_port)] {
        let port = port.to_string();
        let replica = crate::start(&[
            "--tls-replication",
            tls,
            "--tls-ca-cert-file",
            &authority,
            "--replicaof",
            "::1",
            &port,
        ]);
        replica.client().wait_for_info("master_link_status:up master_host:::1");
        crate::replication::assert_converge(&site.server, &replica);
        assert!(primary.text("INFO replication").contains(&format!("ip=::1,port={},", replica.port)));
    }
}

#[test]
fn files_that_cannot_be_used_stop_the_start() {
    for (name, value, reason) in [
        ("--tls-cert-file", "absent.crt", "absent.crt"),
        ("--tls-key-file", "server.crt", "cannot read an unencrypted key"),
        ("--tls-ca-cert-file", "", "or set tls-auth-clients no"),
    ] {
        let mut server = Site::new(&[name, value]).server;
        assert!(server.try_start().is_err() && server.log().contains(reason), "{}", server.log());
    }
}
