//! Argo CD's health check, run in the Lua 5.1 of a Redis server.

use pcache_testkit::{Frame, Server};
use serde_json::{Value, json};

use crate::yaml;

fn status(generation: u32, reason: &str, true_condition: &str) -> Value {
    let condition = |type_: &str| {
        let status = if type_ == true_condition { "True" } else { "False" };
        json!({"type": type_, "status": status, "reason": reason, "message": "why", "observedGeneration": generation})
    };
    json!({"conditions": [condition("Ready"), condition(true_condition)]})
}

#[test]
fn health_follows_the_conditions_of_the_current_generation() {
    let (config, server) = (yaml("deploy/argocd/health.yaml"), Server::redis(&[]));
    let mut client = server.client();
    for kind in ["PersistentCache", "CacheBackup", "CacheRestore"] {
        let check =
            config["data"][format!("resource.customizations.health.pcache.dev_{kind}")].as_str().unwrap();
        // Argo CD gives a check no string or table library.
        let script = format!(
            "local obj, string, table = cjson.decode(ARGV[1])
             local health = (function() {check} end)()
             return health.status .. ' ' .. health.message"
        );
        for (status, health) in [
            (None, "Progressing waiting for the operator"),
            (Some(json!({})), "Progressing waiting for the operator"),
            (Some(status(1, "Serving", "Ready")), "Progressing waiting for the operator"),
            (Some(status(1, "InvalidConfig", "Stalled")), "Progressing waiting for the operator"),
            (Some(status(2, "Serving", "Ready")), "Healthy Serving: why"),
            (Some(status(2, "Hibernated", "Ready")), "Healthy Hibernated: why"),
            (Some(status(2, "EnablingAof", "Reconciling")), "Progressing EnablingAof: why"),
            (Some(status(2, "InstanceFailing", "Reconciling")), "Degraded InstanceFailing: why"),
            (Some(status(2, "InvalidConfig", "Stalled")), "Degraded InvalidConfig: why"),
            (Some(status(2, "Suspended", "Stalled")), "Suspended Suspended: why"),
        ] {
            let mut object = json!({"metadata": {"generation": 2}});
            object.as_object_mut().unwrap().extend(status.map(|status| ("status".to_owned(), status)));
            let reply = client.call(&["EVAL", &script, "0", &object.to_string()]);
            assert!(reply == Frame::Bulk(health.into()), "{kind} {object}: {reply:?}");
        }
    }
}
