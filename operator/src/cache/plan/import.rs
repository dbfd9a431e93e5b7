//! Fills a new cache from a live server outside it: the first instance follows that server until the cut-over.
//!
//! Only a volume that was created for this is ever overwritten. It is marked so until it has been promoted.

use pcache_api::conditions::reason;
use pcache_api::names::Role;

use super::{Command, Plan};
use crate::cache::observed::{Link, Observed};
use crate::cache::validate::Valid;

/// Returns whether the volume keeps its mark.
pub fn plan(plan: &mut Plan, valid: &Valid, observed: &Observed) -> bool {
    if !valid.is_importing {
        return false;
    }
    let instance = &observed.instances[0];
    let Some(server) = instance.server() else { return true };
    let (fence, pod) = (&server.fence, &instance.name);
    // Promoted already, so it may hold writes of its own.
    let has_led = fence.role == Some(Role::Primary) || fence.has_reached(1);
    let wanted = valid
        .cache
        .bootstrap_follow()
        .filter(|follow| !(follow.cut_over && (fence.is_linked || fence.has_keys)));
    let Some(follow) = wanted.filter(|_| !has_led) else {
        if fence.role != Some(Role::Primary) {
            plan.command(pod, Command::LeadAlone { run_id: fence.run_id.clone(), epoch: fence.epoch + 1 });
        }
        plan.command(pod, Command::SignInAs { username: String::new(), password: None });
        plan.announce("CutOver", format!("{pod} follows the outside server no more, and takes writes"));
        plan.wait(reason::IMPORTING, "cutting over");
        return false;
    };
    let source = Link::address(&follow.host, follow.port);
    let link = server.link.as_ref().filter(|link| link.source == source);
    if let Some(link) = link.filter(|_| fence.is_linked) {
        let lag = format!("last heard from {} s ago, at offset {}", link.silent_seconds, link.offset);
        plan.wait(
            reason::IMPORTING,
            format!("following {source}, {lag}; set bootstrap.follow.cutOver to take writes"),
        );
        return true;
    }
    let username = follow.username.clone().unwrap_or_default();
    plan.command(pod, Command::SignInAs { username, password: valid.import_password.clone() });
    if link.is_none() {
        let (run_id, host) = (fence.run_id.clone(), follow.host.clone());
        plan.command(pod, Command::Import { run_id, epoch: fence.epoch + 1, host, port: follow.port });
        plan.announce(reason::IMPORTING, format!("{pod} copies {source}"));
    }
    plan.wait(
        reason::IMPORTING,
        format!("connecting to {source} and copying its data; the log of {pod} tells more"),
    );
    true
}
