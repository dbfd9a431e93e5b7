//! Turning the AOF on and off under a running server, with a kill at each step.
//!
//! A step is held open by stopping the server's child with SIGSTOP. `rdb-key-save-delay` makes the child live long
//! enough to be caught.

use std::thread;

use pcache_e2e::{Cache, Client, Namespace, assert_keys, condition, eventually, operator, write_keys};
use serde_json::json;

use crate::support::{Inside, Writer, aof, config_file, small, wait_event, wait_reason};

const SNAPSHOT_KEYS: u32 = 1000;
const ALL_KEYS: u32 = 1100;
const CHILD: &str = "$(grep -ls '^PPid:.1$' /proc/[0-9]*/status | cut -d/ -f3)";

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Step {
    /// The spec asks for the AOF, and the operator has not acted.
    Asked,
    /// `appendonly` is on, and the rewrite waits for a snapshot to end.
    Scheduled,
    Rewriting,
    /// The rewrite is complete, and the config still says `appendonly no`.
    Rewritten,
    Recorded,
}

/// An RDB-only cache, with some keys in a snapshot and some newer.
struct Subject<'a> {
    namespace: &'a Namespace,
    name: &'a str,
    cache: Cache<'a>,
    client: Client,
    inside: Inside<'a>,
}

impl<'a> Subject<'a> {
    fn new(namespace: &'a Namespace, name: &'a str) -> Self {
        let cache = Cache::create(namespace, name, small(aof(false)));
        let mut client = cache.client();
        write_keys(&mut client.connection, 0..SNAPSHOT_KEYS);
        client.call::<()>(&["SAVE"]);
        write_keys(&mut client.connection, SNAPSHOT_KEYS..ALL_KEYS);
        cache.patch_spec(json!({"config": {"rdb-key-save-delay": "5000"}}));
        cache.wait_ready();
        Self { inside: Inside::enter(namespace, &format!("{name}-0")), namespace, name, cache, client }
    }

    fn wait_info(&mut self, fields: &[(&str, &str)]) {
        eventually(&format!("INFO to show {fields:?}"), || {
            let info = self.client.info("persistence");
            if fields.iter().all(|(name, value)| info[*name] == *value) {
                Ok(())
            } else {
                Err(format!("{info:?}"))
            }
        });
    }

    fn hold_a_snapshot(&mut self) {
        eventually("a snapshot to be caught", || {
            self.client.try_call::<()>(&["BGSAVE"])?;
            self.inside.try_sh(&format!("kill -STOP {CHILD}"))
        });
        self.wait_info(&[("rdb_bgsave_in_progress", "1")]);
    }

    fn wait_scheduled(&mut self) {
        self.wait_info(&[("aof_enabled", "1"), ("aof_rewrite_scheduled", "1")]);
    }

    fn hold_the_rewrite(&mut self) {
        self.inside.sh(&format!(
            "snapshot={CHILD}; kill -CONT $snapshot
             for _ in $(seq 1000); do
               child={CHILD}; [ -n \"$child\" ] && [ $child != $snapshot ] && exec kill -STOP $child; sleep 0.2
             done; false"
        ));
        self.wait_info(&[("aof_rewrite_in_progress", "1")]);
    }

    fn finish_the_rewrite(&mut self) {
        self.inside.sh(&format!("kill -CONT {CHILD}"));
        self.wait_info(&[
            ("aof_enabled", "1"),
            ("aof_rewrite_in_progress", "0"),
            ("aof_rewrite_scheduled", "0"),
            ("aof_last_bgrewrite_status", "ok"),
        ]);
    }

    fn suspend(&self) {
        self.cache.patch_spec(json!({"suspend": true}));
        self.namespace.wait_for(&self.cache.resource(), "to be seen suspended", |cache| {
            cache["status"]["observedGeneration"] == cache["metadata"]["generation"]
        });
    }

    /// Makes the operator look at the cache, and checks that it keeps waiting.
    fn assert_operator_waits(&self) {
        self.cache.patch_spec(json!({"config": {"slowlog-max-len": fastrand::u32(..).to_string()}}));
        let cache = wait_reason(self.namespace, &self.cache, "EnablingAof");
        assert_eq!(condition(&cache, "Reconciling")["status"], "True");
        assert_eq!(condition(&cache, "AppendOnly")["status"], "False");
        assert!(config_file(self.namespace, self.name).contains("\nappendonly no\n"));
    }

    fn advance_to(&mut self, step: Step) {
        if step == Step::Asked {
            self.suspend();
            return self.cache.patch_spec(aof(true));
        }
        self.hold_a_snapshot();
        self.cache.patch_spec(aof(true));
        self.wait_scheduled();
        if step >= Step::Rewriting {
            self.hold_the_rewrite();
        }
        self.assert_operator_waits();
        if step == Step::Rewritten {
            self.suspend();
        }
        if step >= Step::Rewritten {
            self.finish_the_rewrite();
        }
        if step == Step::Recorded {
            self.cache.wait_ready();
        }
    }

    fn assert_aof_on(&self) {
        let cache = self.cache.wait_ready();
        assert_eq!(condition(&cache, "AppendOnly")["status"], "True");
        assert_eq!(cache["status"]["persistence"], "RDB+AOF");
        assert!(config_file(self.namespace, self.name).contains("\nappendonly yes\n"));
        assert_eq!(self.cache.client().info("persistence")["aof_enabled"], "1");
    }
}

/// Runs twice side by side: with `kill -9` of the server, and with the pod deleted.
fn kill_the_pod_at(step: Step) {
    let namespace = &Namespace::new(&format!("aof-pod-{}", step as u8));
    let run = |name, kill: &dyn Fn()| {
        let mut subject = Subject::new(namespace, name);
        subject.advance_to(step);
        write_keys(&mut subject.client.connection, ALL_KEYS..ALL_KEYS + 100);
        if step == Step::Rewritten {
            assert!(
                subject
                    .inside
                    .sh("cat /proc/1/root/etc/pcache/config/redis.conf")
                    .contains("\nappendonly no\n")
            );
        }
        kill();

        let promised = if step >= Step::Rewritten { ALL_KEYS + 100 } else { SNAPSHOT_KEYS };
        assert_keys(&mut subject.cache.client().connection, 0..promised);
        subject.cache.patch_spec(json!({"suspend": false, "config": null}));
        subject.assert_aof_on();
        assert_keys(&mut subject.cache.client().connection, 0..promised);
    };
    thread::scope(|scope| {
        scope.spawn(|| run("crashed", &|| namespace.crash("crashed-0")));
        run("deleted", &|| drop(namespace.kubectl(&["delete", "pod/deleted-0", "--now"])));
    });
}

#[test]
fn pod_killed_before_the_operator_acts() {
    kill_the_pod_at(Step::Asked);
}

#[test]
fn pod_killed_while_the_rewrite_is_scheduled() {
    kill_the_pod_at(Step::Scheduled);
}

#[test]
fn pod_killed_during_the_rewrite() {
    kill_the_pod_at(Step::Rewriting);
}

#[test]
fn pod_killed_after_the_rewrite_while_its_config_says_no() {
    kill_the_pod_at(Step::Rewritten);
}

#[test]
fn pod_killed_once_the_config_says_yes() {
    kill_the_pod_at(Step::Recorded);
}

#[test]
#[ignore = "needs the operator to itself"]
fn operator_killed_at_each_step() {
    let namespace = Namespace::new("aof-operator");
    let mut subject = Subject::new(&namespace, "carts");
    let writer = Writer::start(subject.cache.client());
    subject.hold_a_snapshot();

    let stopped = operator::stop();
    subject.cache.patch_spec(aof(true));
    drop(stopped);
    subject.wait_scheduled();

    drop(operator::stop());
    subject.assert_operator_waits();
    subject.hold_the_rewrite();

    drop(operator::stop());
    subject.assert_operator_waits();

    let stopped = operator::stop();
    subject.finish_the_rewrite();
    assert!(config_file(&namespace, "carts").contains("\nappendonly no\n"));
    drop(stopped);
    subject.assert_aof_on();

    let acknowledged = writer.finish();
    namespace.crash("carts-0");
    let mut client = subject.cache.client();
    assert_keys(&mut client.connection, 0..ALL_KEYS);
    assert_eq!(client.call::<u64>(&["GET", "counter"]), acknowledged);
}

#[test]
fn without_a_kill_nothing_is_lost_and_nothing_restarts() {
    let namespace = Namespace::new("aof-live");
    let cache = Cache::create(&namespace, "carts", small(aof(false)));
    assert_eq!(cache.wait_ready()["status"]["persistence"], "RDB");
    write_keys(&mut cache.client().connection, 0..100_000);
    let writer = Writer::start(cache.client());

    cache.patch_spec(aof(true));
    assert_eq!(condition(&cache.wait_ready(), "AppendOnly")["status"], "True");
    wait_event(&namespace, "carts", "EnablingAof");
    wait_event(&namespace, "carts", "AofEnabled");
    let acknowledged = writer.finish();

    namespace.crash("carts-0");
    let mut client = cache.client();
    assert_keys(&mut client.connection, 0..100_000);
    assert_eq!(client.call::<u64>(&["GET", "counter"]), acknowledged);
}

#[test]
fn off_and_on_again_never_brings_back_the_stale_aof() {
    let namespace = Namespace::new("aof-stale");
    let cache = Cache::create(&namespace, "carts", small(aof(true)));
    let switch = |enabled| {
        cache.patch_spec(aof(enabled));
        cache.wait_ready();
        assert_eq!(cache.client().config("appendonly"), if enabled { "yes" } else { "no" });
    };
    let after_a_crash = || {
        namespace.crash("carts-0");
        cache.client().call::<String>(&["GET", "era"])
    };
    cache.client().call::<()>(&["SET", "era", "logged"]);

    // No save point has been reached, so only the operator's snapshot can hold the key.
    switch(false);
    assert_eq!(after_a_crash(), "logged");

    cache.wait_ready();
    cache.client().call::<()>(&["SET", "era", "unlogged"]);
    switch(true);
    assert_eq!(after_a_crash(), "unlogged");
}
