//! `kubectl pcache`, found on PATH by the real kubectl, and run with only the rights of the role `edit`.

use std::io::{BufRead, BufReader, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use pcache_e2e::{Cache, Namespace, Toolbox, assert_keys, eventually, operator, write_keys};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::gitops::output;
use crate::stores::on_volume;
use crate::support::{small, wait_reason};

struct Plugin<'a> {
    namespace: &'a Namespace,
    links: TempDir,
}

impl<'a> Plugin<'a> {
    fn install(namespace: &'a Namespace) -> Self {
        let beside = || Path::new(env!("CARGO_BIN_EXE_bench-fleet")).with_file_name("");
        let program = std::env::var_os("PROGRAMS_DIR").map_or_else(beside, PathBuf::from).join("pcache");
        let program = program.canonicalize().expect("these tests need `cargo build -p pcache`");
        let links = tempfile::tempdir().unwrap();
        for name in ["kubectl-pcache", "kubectl_complete-pcache"] {
            std::os::unix::fs::symlink(&program, links.path().join(name)).unwrap();
        }
        for role in ["view", "edit"] {
            namespace.kubectl(&["create", "rolebinding", role, "--clusterrole", role, "--user", role]);
        }
        Self { namespace, links }
    }

    /// `NS` stands for the test's namespace.
    fn kubectl(&self, line: &str) -> Command {
        let mut command = Command::new("kubectl");
        command.env("PATH", format!("{}:{}", self.links.path().display(), std::env::var("PATH").unwrap()));
        command.args(line.replace("NS", self.namespace.name()).split(' '));
        command
    }

    fn with_input(&self, line: &str, input: &str) -> Command {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_bytes()).and_then(|()| file.rewind()).unwrap();
        let mut command = self.kubectl(&format!("pcache -n NS --as=edit {line}"));
        command.stdin(file);
        command
    }

    fn try_with_input(&self, line: &str, input: &str) -> Result<String, String> {
        let output = self.with_input(line, input).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        self.try_with_input(line, "").unwrap()
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} -o json"))).unwrap()
    }

    #[track_caller]
    fn refuses(&self, line: &str, cause: &str) {
        let complaint = self.try_with_input(line, "").unwrap_err();
        assert!(complaint.contains(cause), "{line}: {complaint}");
    }

    fn completes(&self, line: &str) -> Vec<String> {
        let output = self.kubectl(&format!("__complete pcache {line}")).output().unwrap();
        let lines = String::from_utf8(output.stdout).unwrap();
        let words = lines.lines().take_while(|line| !line.starts_with(':'));
        words.map(|line| line.split('\t').next().unwrap().to_owned()).collect()
    }
}

#[track_caller]
fn assert_has_line(text: &str, words: &[&str]) {
    assert!(text.lines().any(|line| words.iter().all(|word| line.contains(word))), "no {words:?} in\n{text}");
}

#[test]
fn a_cache_is_inspected_backed_up_and_restored() {
    let namespace = Namespace::new("plugin");
    let plugin = Plugin::install(&namespace);
    let spec =
        json!({"backup": {"destination": on_volume(&namespace)}, "persistence": {"aof": {"enabled": false}}});
    let cache = Cache::create(&namespace, "carts", small(spec));
    write_keys(&mut cache.client().connection, 0..9);
    Cache::apply(&namespace, "pages", json!({"config": {"no-such-setting": "1"}}));
    wait_reason(&namespace, &Cache::existing(&namespace, "pages"), "InvalidConfig");

    let status = plugin.json("status carts --timeout=2m");
    assert_eq!(
        (&status["couldLose"]["crash"]["changes"], &status["instances"][0]["keys"]),
        (&json!(9), &json!(9))
    );
    assert_eq!(status["couldLose"]["lostVolume"]["kind"], "Everything");
    let fleet = plugin.run("status --timeout=2m");
    assert_has_line(&fleet, &["carts", "Serving", "1/1", "%", "RDB", "9 changes", "everything"]);
    assert_has_line(&fleet, &["/pages:", "no-such-setting"]);
    let everywhere = output(&mut plugin.kubectl("pcache status -A --timeout=1s"));
    assert_has_line(&everywhere, &[namespace.name(), "pages", "InvalidConfig"]);
    assert_has_line(&plugin.run("status carts --as=view --timeout=2m"), &["Problems:", "pods/exec"]);

    let backup = plugin.json("backup carts --name=first");
    assert_eq!(backup["status"]["stored"]["keys"], 9);
    let id = backup["status"]["stored"]["id"].as_str().unwrap();
    assert_has_line(&plugin.run("backups carts"), &["first", "Completed", id]);
    assert_eq!(plugin.json("backups pages")["backups"], json!([]));
    namespace
        .wait_for("pcache/carts", "to name it", |cache| cache["status"]["backup"]["lastBackup"] == "first");
    let status = plugin.run("status carts --timeout=2m");
    assert_has_line(&status, &["Last backup:", "first"]);
    assert_has_line(&status, &["a lost volume", "since the backup"]);
    assert_has_line(&status, &["carts-0", "primary", "MiB of 83.20 MiB"]);

    assert_eq!(plugin.run("cli carts FLUSHALL"), "OK\n");
    plugin.refuses("restore carts --latest", "give --yes");
    plugin.refuses("restore carts --backup=absent --yes", "NotFound");
    assert!(plugin.run("restore carts --backup=first --yes").contains("restored 9 keys"));
    assert_eq!(namespace.list("cacherestores").len(), 2);
    assert_keys(&mut cache.client().connection, 0..9);

    assert_eq!(plugin.completes("sw"), ["switchover"]);
    assert_eq!(plugin.completes("status -n NS "), ["carts", "pages"]);
    assert_eq!(plugin.completes("restore -n NS carts --backup "), ["first"]);
    for (line, cause) in [
        ("status absent", "\"absent\" not found"),
        ("status --context=absent", "absent"),
        ("status --kubeconfig=/absent", "/absent"),
        ("status --as=nobody", "cannot list"),
        ("backups absent", "neither a cache"),
        ("backup pages", "spec.backup.destination"),
        ("restore pages --latest --yes", "spec.backup.destination"),
        ("cli pages PING", "no-such-setting"),
        ("switchover carts", "no replica"),
    ] {
        plugin.refuses(line, cause);
    }
}

#[test]
#[ignore = "needs the operator to itself"]
fn replicas_are_shown_spoken_to_and_promoted() {
    let namespace = Namespace::new("plugin-replicas");
    let plugin = Plugin::install(&namespace);
    let cache = Cache::create(&namespace, "carts", small(json!({"instances": 2})));
    let status = plugin.json("status carts --timeout=2m");
    let instances = status["instances"].as_array().unwrap();
    let replica = instances.iter().find(|instance| instance["role"] == "replica").unwrap();
    assert!(replica["lagBytes"].is_u64() && replica["diskSizeBytes"].is_u64(), "{status:#}");
    assert_eq!(status["couldLose"]["crash"]["kind"], "Unreplicated");
    let (old, new) = (status["primary"].as_str().unwrap(), replica["pod"].as_str().unwrap());

    let script = "\u{feff}RPUSH list \"two words\" $(x)\r\n\r\nSETRANGE large 3000000 end\r\nINCR list\r\nDEL list\r\n";
    assert!(plugin.try_with_input("cli carts", script).unwrap_err().contains("stopped at line 4"));
    assert_eq!(plugin.json("cli carts LRANGE list 0 -1"), json!(["two words", "$(x)"]));
    assert_eq!(plugin.run("cli carts GET large").len(), 3_000_004);
    let without_reader = |line| {
        let (_, closed) = std::io::pipe().unwrap();
        plugin.with_input(line, "GET large\nDEL large\n").stdout(closed).output().unwrap()
    };
    assert!(without_reader("cli carts GET large").status.success());
    let cut_short = without_reader("cli carts");
    let complaint = String::from_utf8_lossy(&cut_short.stderr);
    assert!(!cut_short.status.success() && complaint.contains("stopped at line 1"), "{complaint}");
    plugin.refuses(&format!("cli carts --pod={new} SET key value"), "READONLY");
    let mut subscriber = plugin.kubectl("pcache -n NS cli carts -o json SUBSCRIBE news");
    let mut subscriber = subscriber.stdout(Stdio::piped()).spawn().unwrap();
    let mut messages = BufReader::new(subscriber.stdout.take().unwrap()).lines();
    assert_eq!(messages.next().unwrap().unwrap(), r#"["subscribe","news",1]"#);
    cache.client().call::<()>(&["PUBLISH", "news", "hello"]);
    assert_eq!(messages.next().unwrap().unwrap(), r#"["message","news","hello"]"#);
    subscriber.kill().and_then(|()| subscriber.wait()).unwrap();
    eventually("the relay to end with the plugin", || {
        let channels: Vec<String> = cache.client().call(&["PUBSUB", "CHANNELS"]);
        if channels.is_empty() { Ok(()) } else { Err(format!("{channels:?}")) }
    });

    write_keys(&mut cache.client().connection, 0..1000);
    plugin.refuses("switchover carts --to=carts-7", "carts-0, carts-1");
    plugin.refuses("repair carts", "has replicas");
    let stopped = operator::stop();
    plugin.refuses("switchover carts --timeout=1s", "withdrawn");
    assert_eq!(
        namespace.get(&format!("pod/{new}"))["metadata"]["annotations"]["pcache.dev/promote"],
        Value::Null
    );
    drop(stopped);
    assert_eq!(plugin.json("switchover carts --timeout=5m"), json!({"previousPrimary": old, "primary": new}));
    assert_has_line(&plugin.run("status carts --timeout=2m"), &[new, "primary", "1002"]);
    assert_eq!(plugin.run("cli carts SET key value"), "OK\n");
}

#[test]
fn a_repair_cuts_at_the_damage_and_keeps_what_it_cuts() {
    let namespace = Namespace::new("plugin-repair");
    let plugin = Plugin::install(&namespace);
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    write_keys(&mut cache.client().connection, 0..1000);
    plugin.refuses("repair carts --yes", "is serving");

    let toolbox = Toolbox::mount(&namespace, "data-carts-0");
    let files = || toolbox.sh("cd /volume/appendonlydir; md5sum *.incr.aof*");
    let tail = "garbage\r\n*1\r\n$4\r\nPING\r\n";
    toolbox.sh(&format!("printf '{tail}' >>$(ls /volume/appendonlydir/*.incr.aof | tail -1)"));
    namespace.crash("carts-0");
    wait_reason(&namespace, &cache, "DamagedFiles");
    let damaged = files();

    assert_eq!(plugin.json("repair carts --dry-run")["cutBytes"], tail.len());
    plugin.refuses("repair carts", "give --yes");
    assert_eq!(files(), damaged);
    let kept = plugin.json("repair carts --yes")["keptIn"][0].as_str().unwrap().replace("/data", "/volume");
    assert_eq!(toolbox.sh(&format!("cat {kept}")), tail);
    assert_keys(&mut cache.client().connection, 0..1000);
    assert_eq!(
        namespace.kubectl(&["get", "pods", "-l", "app.kubernetes.io/component=repair", "-o", "name"]),
        ""
    );
}
