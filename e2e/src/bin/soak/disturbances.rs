//! Carries out one disturbance. Others are under way, so whatever it needs may be missing for a while.

use std::thread::{self, sleep};
use std::time::Duration;

use pcache_e2e::replicas::{node_of, pod, primary};
use pcache_e2e::{
    Ledger, Namespace, Neighbour, Outage, Toolbox, eventually, operator, try_crash, try_kubectl,
};
use serde_json::{Value, json};

use crate::schedule::{Disturbance, Kind};
use crate::subject::Subject;

/// Reserves all but the last megabytes, which is quick, and then writes until nothing fits.
const FILL: &str = "cd /volume
    fallocate -l $(($(df -k . | awk 'END {print $4}') - 4096))k filler || true
    cat /dev/zero >>filler 2>/dev/null || true
    test $(df -k . | awk 'END {print $4}') -lt 4096";

impl Disturbance {
    pub fn run(&self, subject: &Subject, ledger: &Ledger) {
        sleep(self.delay);
        let Subject { namespace, cache, .. } = subject;
        let ordinal = || self.instance.unwrap_or_else(|| primary(namespace));
        let kill_server = |at| eventually("a server to kill", || kill(&namespace.try_get(&pod(at))?));
        match self.kind {
            Kind::KillServer => kill_server(ordinal()),
            Kind::KillAllServers => thread::scope(|scope| {
                for at in 0..3 {
                    scope.spawn(move || kill_server(at));
                }
            }),
            Kind::KillOperator => eventually("an operator to kill", || kill(&operator::leader()?)),
            Kind::DeletePod => insist(namespace, &["delete", &pod(ordinal()), "--wait=false"]),
            Kind::DeleteVolume => {
                let _turn = subject.take_volumes();
                delete_volume(namespace, ordinal());
            }
            Kind::CutNode | Kind::FreezeNode => self.lose_node(subject, ledger, ordinal()),
            Kind::FillDisk => {
                let _turn = subject.take_volumes();
                let toolbox = Toolbox::mount(namespace, &format!("data-carts-{}", ordinal()));
                eventually("the disk to fill", || toolbox.try_sh(FILL));
                sleep(self.length);
                eventually("the disk to have room", || toolbox.try_sh("rm -f /volume/filler"));
            }
            Kind::ToggleAof => {
                let is_on =
                    namespace.get(&cache.resource())["spec"]["persistence"]["aof"]["enabled"] != false;
                cache.patch_spec(json!({"persistence": {"aof": {"enabled": !is_on}}}));
            }
            Kind::ResizeMemory => {
                cache.patch_spec(json!({"memory": {"limit": format!("{}Mi", 384 + self.token % 256)}}));
            }
            Kind::RotatePassword => {
                let token = self.token.to_string();
                namespace
                    .patch("secret/carts-auth", json!({"stringData": {"password": format!("soak-{token}")}}));
                // An edit of the resource has the operator look at the Secret now.
                namespace.patch(&cache.resource(), json!({"metadata": {"annotations": {"rotated": token}}}));
                cache.client();
            }
            Kind::BackUp => subject.back_up(&format!("backup-{}", self.token)),
            Kind::Rewrite => eventually("a rewrite to start", || {
                let mut server = cache.pod_client(ordinal());
                server.try_call::<()>(&["BGREWRITEAOF"])?;
                server.try_call::<()>(&["BGSAVE", "SCHEDULE"])
            }),
            Kind::Roll => cache.patch_spec(json!({"pod": {"labels": {"roll": self.token.to_string()}}})),
            Kind::SwitchOver => request_promotion(namespace, (primary(namespace) + 1 + self.token % 2) % 3),
        }
    }

    fn lose_node(&self, Subject { namespace, cache, .. }: &Subject, ledger: &Ledger, ordinal: u32) {
        let node = node_of(namespace, ordinal);
        let neighbour = Neighbour::start(namespace, cache, ordinal, self.length + Duration::from_secs(3));
        let outage = if self.kind == Kind::CutNode { Outage::cut(&node) } else { Outage::freeze(&node) };
        sleep(self.length);
        drop(outage);
        ledger.note_stamps(neighbour.finish());
    }
}

fn insist(namespace: &Namespace, args: &[&str]) {
    eventually(args[0], || namespace.try_kubectl(args));
}

fn request_promotion(namespace: &Namespace, ordinal: u32) {
    insist(namespace, &["annotate", "--overwrite", &pod(ordinal), "pcache.dev/promote=true"]);
}

/// Returns once the instance has another claim. A primary keeps its own until it is switched away from.
fn delete_volume(namespace: &Namespace, ordinal: u32) {
    let claim = format!("pvc/data-carts-{ordinal}");
    let old = namespace.get(&claim);
    insist(namespace, &["delete", &claim, "--wait=false"]);
    eventually("a new volume", || {
        if primary(namespace) == ordinal {
            request_promotion(namespace, (ordinal + 1) % 3);
        }
        let new = namespace.try_get(&claim)?;
        let is_replaced =
            new["metadata"]["uid"] != old["metadata"]["uid"] && new["status"]["phase"] == "Bound";
        if is_replaced { Ok(()) } else { Err(new.to_string()) }
    });
}

/// The kubelet's back-off would grow to minutes, so a pod that has restarted before is also replaced.
fn kill(pod: &Value) -> Result<(), String> {
    try_crash(pod)?;
    if pod["status"]["containerStatuses"][0]["restartCount"] != 0 {
        let [namespace, name] =
            ["namespace", "name"].map(|key| pod["metadata"][key].as_str().unwrap_or_default());
        try_kubectl(&["delete", "pod", "-n", namespace, name, "--wait=false", "--ignore-not-found"])?;
    }
    Ok(())
}
