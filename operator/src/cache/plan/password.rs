//! Creates the password, and changes it with an overlap and no restart.
//!
//! A password is recorded before any server accepts it, and forgotten only after all refuse it, so the operator can
//! always sign in. One change finishes before the next begins.

use pcache_api::conditions::reason;

use super::{Command, Plan};
use crate::cache::accounts::Account;
use crate::cache::children::{self, Passwords, TlsRecord, UserRecord};
use crate::cache::observed::{Contact, Instance, Observed};
use crate::cache::validate::Valid;

/// Also writes both Secrets, with what has been decided of `users` and `tls`.
pub fn plan(
    plan: &mut Plan,
    valid: &Valid,
    observed: &Observed,
    users: &UserRecord,
    tls: Option<&TlsRecord>,
) {
    let auth = &valid.cache.spec.auth;
    let stored = observed.server_secret.as_ref().and_then(Passwords::read);
    let wanted = valid.password.as_ref().or(stored.as_ref().map(|stored| &stored.current));
    let wanted = wanted.unwrap_or(&observed.spare_password).clone();
    let mut passwords = stored.unwrap_or_else(|| Passwords { current: wanted.clone(), previous: None });
    let record = |plan: &mut Plan, passwords: &Passwords| {
        plan.apply(children::server_secret(valid, passwords, (users, tls), observed.server_secret.as_ref()));
    };

    match &passwords.previous {
        None if passwords.current == wanted => {
            record(plan, &passwords);
            for instance in observed.instances.iter().filter(|instance| differs(instance, &passwords)) {
                plan.command(&instance.name, Command::AcceptOnly(passwords.accepted()));
                plan.announce(
                    "UsersApplied",
                    format!("put back the password and its users on {}", instance.name),
                );
            }
        }
        Some((previous, since)) if *previous != wanted || passwords.current == wanted => {
            let is_over = valid.is_overlap_over(since.as_second(), observed);
            let retired = passwords.previous.take_if(|_| is_over && observed.all_answer());
            // A server that restarts on old files knows only the old password.
            tell_servers(plan, observed, &passwords);
            record(plan, &passwords);
            if retired.is_some() {
                plan.announce("OldPasswordRetired", "the old password no longer works");
            }
            if passwords.current != wanted {
                let message =
                    "the newest password does not work until the overlap of the change before it has ended";
                plan.wait(reason::CHANGING_PASSWORD, message);
            }
        }
        // A change begins, or is taken back during its overlap.
        _ => {
            passwords =
                Passwords { current: wanted.clone(), previous: Some((passwords.current, observed.now)) };
            record(plan, &passwords);
            tell_servers(plan, observed, &passwords);
            let seconds = auth.rotation_overlap_seconds;
            plan.announce(
                "PasswordChanged",
                format!("the new password works; so does the old one, for {seconds} s"),
            );
        }
    }
    if valid.writes_auth_secret {
        // Where `NAME-auth` is itself the source, an edit that waits for its turn must not be undone.
        let published = if auth.secret_name.is_some() { &passwords.current } else { &wanted };
        plan.apply(children::auth_secret(valid, published, tls, observed.auth_secret.as_ref()));
    }
}

fn tell_servers(plan: &mut Plan, observed: &Observed, passwords: &Passwords) {
    for instance in &observed.instances {
        if matches!(instance.contact, Contact::Loading) || differs(instance, passwords) {
            plan.command(&instance.name, Command::AcceptOnly(passwords.accepted()));
        }
    }
}

fn differs(instance: &Instance, passwords: &Passwords) -> bool {
    instance
        .server()
        .is_some_and(|server| !Account::own(&passwords.accepted()).iter().all(|own| server.has(own)))
}
