//! Holds running servers to the settings of the spec, which also undoes a manual CONFIG SET.

use pcache_api::conditions::reason;

use super::{Command, Plan};
use crate::cache::observed::Observed;
use crate::cache::settings::is_transport;
use crate::cache::validate::Valid;

pub fn configure(plan: &mut Plan, valid: &Valid, observed: &Observed, maxmemory: u64) {
    let spec = &valid.cache.spec;
    for instance in &observed.instances {
        let (pod, Some(server)) = (&instance.name, instance.server()) else { continue };
        if server.overrides_sign_in && !valid.is_importing {
            plan.command(pod, Command::SignInAs { username: String::new(), password: None });
            plan.announce("SettingsApplied", format!("cleared masteruser and masterauth on {pod}"));
        }
        let mut overrides = valid.settings.sized(maxmemory);
        if !spec.replication.snapshot_on_primary && spec.instances > 1 && server.fence.followers > 0 {
            overrides.insert("save", String::new());
        }
        // The server would refuse more, and with it every other correction.
        if let Some(ceiling) = server.maxclients_ceiling
            && valid.settings.number("maxclients") > Some(ceiling)
        {
            overrides.insert("maxclients", ceiling.to_string());
            if valid.settings.is_given("maxclients") {
                let message =
                    format!("spec.config: lower maxclients, as {pod} can open files for only {ceiling}");
                plan.stall(reason::INVALID_SPEC, message);
            }
        }
        let mut corrections = valid.settings.corrections(&overrides, &server.settings);
        corrections.retain(|name, _| !is_transport(name));
        if corrections.is_empty() {
            continue;
        }
        let listed: Vec<_> = corrections.iter().map(|(name, value)| format!("{name} to {value:?}")).collect();
        plan.command(pod, Command::Configure(corrections));
        plan.announce("SettingsApplied", format!("set {} on {pod}", listed.join(", ")));
    }
}
