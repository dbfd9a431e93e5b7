//! Keeps the servers' users those of the spec. A password that is replaced works until the overlap has passed.

use super::{Command, Plan};
use crate::cache::accounts::hash;
use crate::cache::children::UserRecord;
use crate::cache::observed::Observed;
use crate::cache::validate::Valid;
use crate::server::OWN_USERS;

/// Returns what to record. The servers are told first, so that rules which their release refuses never reach the
/// file that they start from.
pub fn plan(plan: &mut Plan, valid: &Valid, observed: &Observed) -> UserRecord {
    let mut stored = observed.server_secret.as_ref().and_then(UserRecord::read).unwrap_or_default();
    let users = valid.users.iter().map(|user| {
        let current = hash(&user.password);
        let earlier = stored.0.remove(user.name).unwrap_or_default().into_iter();
        let overlapping = earlier.filter(|(hash, _)| *hash != current).filter_map(|(hash, since)| {
            let since = since.unwrap_or(observed.now.as_second());
            (!valid.is_overlap_over(since, observed)).then_some((hash, Some(since)))
        });
        (user.name.to_owned(), [(current.clone(), None)].into_iter().chain(overlapping).collect())
    });
    let record = UserRecord(users.collect());
    let accounts: Vec<_> = record.accounts(valid).collect();
    for instance in &observed.instances {
        let Some(server) = instance.server() else { continue };
        let mut changes = Vec::new();
        for account in accounts.iter().filter(|account| !server.has(account)) {
            changes.push(format!("set {}", account.name));
            plan.command(&instance.name, Command::DefineUser(account.clone()));
        }
        let is_wanted = |name: &&String| record.0.contains_key(*name) || OWN_USERS.contains(&name.as_str());
        for name in server.users.keys().filter(|name| !is_wanted(name)) {
            changes.push(format!("removed {name}"));
            plan.command(&instance.name, Command::RemoveUser(name.clone()));
        }
        if !changes.is_empty() {
            plan.announce("UsersApplied", format!("users on {}: {}", instance.name, changes.join(", ")));
        }
    }
    record
}
