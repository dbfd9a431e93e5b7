//! TLS comes, changes and goes under load. The client is redis-cli, so OpenSSL judges the certificates.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use pcache_e2e::{Cache, Namespace, eventually, is_local};
use pcache_testkit::{Authority, Issued};
use serde_json::json;

use crate::stores::{assert_completed, back_up, on_volume, restore};
use crate::support::{Writer, poke, poke_until, set_secret, small, wait_gone, wait_stalled};

/// What a client knows from `NAME-auth`.
#[derive(Clone)]
struct Credentials {
    uri: String,
    authorities: String,
}

impl Credentials {
    fn read(namespace: &Namespace, name: &str) -> Self {
        let template =
            r#"go-template={{.data.uri | base64decode}} {{or (index .data "ca.crt") "" | base64decode}}"#;
        let both = namespace.kubectl(&["get", &format!("secret/{name}-auth"), "-o", template]);
        let (uri, authorities) = both.split_once(' ').unwrap();
        Self { uri: uri.replace(".svc:", ".svc.cluster.local:"), authorities: authorities.to_owned() }
    }

    fn trusting(&self, issued: &Issued) -> Self {
        Self { authorities: issued.authority.clone(), ..self.clone() }
    }

    fn with_scheme(&self, scheme: &str) -> Self {
        Self { uri: format!("{scheme}:{}", self.uri.split_once(':').unwrap().1), ..self.clone() }
    }

    /// The reply, or the complaint, over a new connection.
    fn call(&self, request: &str) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, &self.authorities).unwrap();
        let mut command = Command::new("timeout");
        command.args(["60", "redis-cli", "--no-auth-warning", "-u", &self.uri, "--cacert"]).arg(file.path());
        let output = command.args(request.split(' ')).output().unwrap();
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).trim().to_owned()
    }

    fn works(&self) -> bool {
        self.call("PING") == "PONG"
    }
}

/// Runs `events` beside a client that follows `NAME-auth` a few seconds late, and fails if one of its writes does.
/// Returns the last value of `followed`.
fn followed_by_a_client(namespace: &Namespace, name: &str, events: impl FnOnce()) -> u64 {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let client = scope.spawn(|| {
            let (mut credentials, mut read_at) = (Credentials::read(namespace, name), Instant::now());
            let mut count = eventually("the Service", || {
                let reply = credentials.call("INCR followed");
                reply.parse::<u64>().or(Err(reply))
            });
            while !is_over.load(Ordering::Relaxed) {
                if read_at.elapsed() > Duration::from_secs(3) {
                    (credentials, read_at) = (Credentials::read(namespace, name), Instant::now());
                }
                count += 1;
                assert_eq!(credentials.call("INCR followed"), count.to_string());
                thread::sleep(Duration::from_millis(200));
            }
            count
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(events));
        is_over.store(true, Ordering::Relaxed);
        let count = client.join().expect("every write succeeds");
        outcome.map_or_else(|panic| std::panic::resume_unwind(panic), |()| count)
    })
}

fn reachable_namespace(purpose: &str) -> Option<Namespace> {
    if !is_local() {
        eprintln!("skipped: through a forwarded port every client is local, and may speak plain text");
    }
    is_local().then(|| Namespace::new(purpose))
}

fn wait_stage(namespace: &Namespace, cache: &Cache, stage: Option<&str>) {
    poke_until(namespace, cache, "the stage of TLS", || {
        namespace.get(&cache.resource())["status"]["tls"].as_str() == stage
    });
    cache.wait_ready();
}

fn processes(namespace: &Namespace) -> String {
    let fields = "jsonpath={.items[*].status.containerStatuses[0].containerID}";
    namespace.kubectl(&["get", "pods", "-l", "app.kubernetes.io/component=server", "-o", fields])
}

#[test]
fn a_cache_with_replicas_turns_tls_on_fails_over_and_turns_it_off() {
    let Some(namespace) = reachable_namespace("tls-switch") else { return };
    let spec =
        json!({"instances": 3, "replication": {"mode": "Sync"}, "auth": {"rotationOverlapSeconds": 30}});
    let cache = Cache::create(&namespace, "carts", small(spec));
    let issued = Authority::new("ours").issue(&format!("DNS:carts.{}.svc", namespace.name()));
    set_secret(&namespace, "tls", &issued.files());
    let (before, plain) = (processes(&namespace), Credentials::read(&namespace, "carts"));
    let secure = plain.with_scheme("rediss").trusting(&issued);

    let count = followed_by_a_client(&namespace, "carts", || {
        let writer = Writer::start(cache.client());
        cache.patch_spec(json!({"tls": {"secretName": "tls", "allowPlaintext": true}}));
        wait_stage(&namespace, &cache, Some("Preferred"));
        assert!(plain.works() && secure.works());
        writer.finish();

        cache.patch_spec(json!({"tls": {"allowPlaintext": false}}));
        wait_stage(&namespace, &cache, Some("Required"));
        assert!(!plain.works() && secure.works());
    });
    assert_eq!(processes(&namespace), before);

    let status = namespace.get(&cache.resource())["status"].take();
    namespace.crash(status["primary"].as_str().unwrap());
    namespace.wait_for(&cache.resource(), "to fail over", |cache| {
        cache["status"]["replication"]["epoch"].as_i64() > status["replication"]["epoch"].as_i64()
    });
    eventually("both replicas", || {
        let info = secure.call("INFO replication");
        if info.matches("state=online").count() == 2 { Ok(()) } else { Err(info) }
    });
    cache.wait_ready();
    assert_eq!(secure.call("GET followed"), count.to_string());

    let before = processes(&namespace);
    let count = followed_by_a_client(&namespace, "carts", || {
        cache.patch_spec(json!({"tls": null}));
        wait_stage(&namespace, &cache, None);
        assert!(plain.works() && !secure.works());
    });
    assert_eq!(processes(&namespace), before);
    for ordinal in 0..3 {
        let mut client = cache.pod_client(ordinal);
        eventually("the last write", || {
            let reached: u64 = client.try_call(&["GET", "followed"])?;
            if reached == count { Ok(()) } else { Err(reached.to_string()) }
        });
    }
}

#[test]
fn certificates_and_authorities_change_and_jobs_use_tls_under_the_longest_name() {
    let Some(namespace) = reachable_namespace("tls-renewal") else { return };
    let name = &"n".repeat(40);
    let host = format!("DNS:{name}.{}.svc", namespace.name());
    let authority = Authority::new("old");
    set_secret(&namespace, "tls", &authority.issue("DNS:elsewhere").files());
    let spec = json!({
        "tls": {"secretName": "tls"}, "auth": {"rotationOverlapSeconds": 30},
        "backup": {"destination": on_volume(&namespace), "continuous": true},
    });
    let cache = Cache::apply(&namespace, name, small(spec));
    assert!(wait_stalled(&namespace, &cache, "InvalidTlsSecret").contains(&host[4..]));
    let install = |issued: &Issued| {
        set_secret(&namespace, "tls", &issued.files());
        poke(&namespace, &cache);
    };
    install(&authority.issue(&host));
    cache.wait_ready();
    let (before, client) = (processes(&namespace), Credentials::read(&namespace, name));
    assert!(client.uri.starts_with("rediss://") && !client.with_scheme("redis").works());

    let (old, new) = (authority.issue(&host), Authority::new("new").issue(&host));
    let count = followed_by_a_client(&namespace, name, || {
        install(&old);
        let address = format!("{name}.{}.svc.cluster.local:6379", namespace.name());
        eventually("the renewed certificate", || {
            let shown =
                Command::new("openssl").args(["s_client", "-connect", &address]).output().unwrap().stdout;
            let shown = String::from_utf8_lossy(&shown).into_owned();
            if shown.contains(&old.certificate) { Ok(()) } else { Err(shown) }
        });

        install(&new);
        poke_until(&namespace, &cache, "the old authority to go", || {
            Credentials::read(&namespace, name).authorities == new.authority
        });
        assert!(client.trusting(&new).works() && !client.trusting(&old).works());
    });
    assert_eq!(processes(&namespace), before);

    let client = client.trusting(&new);
    assert_completed(&back_up(&namespace, name, &"b".repeat(200)));
    namespace.wait_for(&cache.resource(), "to be archived", |cache| {
        let archive = &cache["status"]["backup"]["archive"];
        archive["problem"].is_null() && archive["recoveryWindows"][0].is_object()
    });
    assert_eq!(client.call("FLUSHALL"), "OK");
    assert_completed(&restore(&namespace, name, &"r".repeat(200), json!({"beforeLastFlush": true})));
    eventually("the restored data", || {
        let reply = client.call("GET followed");
        if reply == count.to_string() { Ok(()) } else { Err(reply) }
    });

    let itself = format!("namespace/{}", namespace.name());
    namespace.kubectl(&["delete", &itself, "--wait=false"]);
    wait_gone(&namespace, &itself);
}
