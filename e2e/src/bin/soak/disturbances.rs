//! Carries out one disturbance. Others are under way, so whatever it needs may be missing for a while.

use std::thread::sleep;
use std::time::Duration;

use pcache_e2e::replicas::{node_of, pod, primary};
use pcache_e2e::{Ledger, Neighbour, Outage, Toolbox, eventually, operator, try_crash, try_kubectl};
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
        let insist = |args: &[&str]| drop(eventually(args[0], || namespace.try_kubectl(args)));
        match self.kind {
            Kind::KillServer => eventually("a server to kill", || kill(&namespace.try_get(&pod(ordinal()))?)),
            Kind::KillOperator => eventually("an operator to kill", || kill(&operator::leader()?)),
            Kind::DeletePod => insist(&["delete", &pod(ordinal()), "--wait=false"]),
            Kind::CutNode | Kind::FreezeNode => self.lose_node(subject, ledger, ordinal()),
            Kind::FillDisk => {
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
            Kind::SwitchOver => {
                let successor = pod((primary(namespace) + 1 + self.token % 2) % 3);
                insist(&["annotate", "--overwrite", &successor, "pcache.dev/promote=true"]);
            }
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
