//! Turns TLS on and off, and changes certificates, with no restart and no moment at which a client has no way in.
//!
//! A stage is recorded, then the servers are told, and the next follows only when all of them have it. What would
//! shut out a client that has not yet read `NAME-auth` again also waits for the overlap.

use std::collections::BTreeMap;

use pcache_api::TlsStage::{self, Offered, Preferred, Required};
use pcache_api::conditions::reason;

use super::{Command, Plan};
use crate::cache::children::TlsRecord;
use crate::cache::observed::{Contact, Observed, ServerState};
use crate::cache::settings::{is_transport, transport};
use crate::cache::validate::Valid;
use crate::context::Note;
use crate::tls::Certificate;

const STAGES: [Option<TlsStage>; 4] = [None, Some(Offered), Some(Preferred), Some(Required)];

/// Returns what to record, and the Events to publish once that is done.
pub fn decide(plan: &mut Plan, valid: &Valid, observed: &Observed) -> (Option<TlsRecord>, Vec<Note>) {
    let spec = valid.cache.spec.tls.as_ref();
    let goal = spec.map(|tls| if tls.allow_plaintext { Preferred } else { Required });
    let now = observed.now.as_second();
    let begin = |stage| {
        let served = valid.certificate.clone()?;
        Some(TlsRecord {
            stage,
            stage_since: now,
            trusted: served.authority.clone(),
            served,
            trust_since: now,
        })
    };
    // If the Secret was deleted, the status still knows the stage.
    let reported = valid.cache.status.as_ref().and_then(|status| status.tls);
    let mut record = observed.server_secret.as_ref().and_then(TlsRecord::read).or_else(|| begin(reported?));
    let stage = record.as_ref().map(|record| record.stage);
    plan.tls = Some(stage);

    let mut notes = Vec::new();
    if let Some((record, wanted)) = record.as_mut().zip(valid.certificate.as_ref()) {
        notes.extend(renew(plan, valid, observed, record, wanted));
    }
    let next = next_stage(plan, valid, observed, record.as_ref(), goal);
    if next == stage {
        return (record, notes);
    }
    let message = match next {
        None => "TLS is off",
        Some(Offered) => "the servers accept TLS and plain text, and the cache itself uses plain text",
        Some(Preferred) => "the servers accept TLS and plain text, and the cache itself uses TLS",
        Some(Required) => "the servers accept only TLS",
    };
    plan.wait(reason::SWITCHING_TLS, format!("next, {message}"));
    notes.push(Note::normal(reason::SWITCHING_TLS, message));
    let record = next
        .and_then(|stage| Some(TlsRecord { stage, stage_since: now, ..record.or_else(|| begin(stage))? }));
    (record, notes)
}

fn next_stage(
    plan: &mut Plan,
    valid: &Valid,
    observed: &Observed,
    record: Option<&TlsRecord>,
    goal: Option<TlsStage>,
) -> Option<TlsStage> {
    let stage = record.map(|record| record.stage);
    if observed.pods_wanted() == 0 && observed.instances.iter().all(|instance| instance.pod.is_none()) {
        return goal;
    }
    let behind = observed.instances.iter().find(|instance| match &instance.contact {
        Contact::Serving(server) => !corrections(valid, stage, server).is_empty(),
        Contact::Failed(_) | Contact::Loading => stage != goal,
        Contact::NotRunning => false,
    });
    if let Some(instance) = behind {
        plan.wait(reason::SWITCHING_TLS, format!("waiting for {} to take its TLS settings", instance.name));
        return stage;
    }
    let next = match goal.cmp(&stage) {
        std::cmp::Ordering::Equal => return stage,
        std::cmp::Ordering::Greater => STAGES.into_iter().find(|next| *next > stage),
        std::cmp::Ordering::Less => STAGES.into_iter().rfind(|next| *next < stage),
    };
    let next = next.expect("the goal lies that way");
    let shuts_clients_out = matches!(next, None | Some(Required));
    let is_early = record.is_some_and(|record| !valid.is_overlap_over(record.stage_since, observed));
    if shuts_clients_out && is_early { stage } else { next }
}

/// A new authority is trusted, then its certificate is served, then the old one is forgotten, an overlap apart.
fn renew(
    plan: &mut Plan,
    valid: &Valid,
    observed: &Observed,
    record: &mut TlsRecord,
    wanted: &Certificate,
) -> Option<Note> {
    let is_over = valid.is_overlap_over(record.trust_since, observed);
    let now = observed.now.as_second();
    let is_same_authority = record.served.authority == wanted.authority;
    if !is_same_authority && !record.trusted.contains(&wanted.authority) {
        record.trusted.push_str(&wanted.authority);
        record.trust_since = now;
        let message = "ca.crt holds the new authority too; its certificate is served after the overlap";
        return Some(Note::normal("AuthorityAdded", message));
    }
    if record.served != *wanted {
        // Nobody gains from a certificate that has expired.
        if !(is_same_authority || is_over || record.served.check(&valid.host(), observed.now).is_err()) {
            return None;
        }
        record.served = wanted.clone();
        record.trust_since = if is_same_authority { record.trust_since } else { now };
        plan.wait(reason::RENEWING_CERTIFICATE, "the new certificate is on its way to the pods");
        return Some(Note::normal(reason::RENEWING_CERTIFICATE, "the servers get a new certificate"));
    }
    let leaf = wanted.leaf();
    let behind = observed.instances.iter().find(|instance| {
        instance.server().is_some_and(|server| server.certificate.is_some() && server.certificate != leaf)
    });
    if let Some(instance) = behind {
        plan.wait(
            reason::RENEWING_CERTIFICATE,
            format!("waiting for {} to serve the new certificate", instance.name),
        );
        return None;
    }
    (record.trusted != wanted.authority && is_over && observed.all_answer()).then(|| {
        record.trusted = wanted.authority.clone();
        Note::normal("AuthorityRetired", "ca.crt no longer holds the old authority")
    })
}

/// Holds the servers to the stage that was recorded before this reconcile.
pub fn tell_servers(plan: &mut Plan, valid: &Valid, observed: &Observed) {
    let stage = plan.tls.flatten();
    for instance in &observed.instances {
        let settings = instance.server().map(|server| corrections(valid, stage, server));
        if let Some(settings) = settings.filter(|settings| !settings.is_empty()) {
            plan.command(&instance.name, Command::ConfigureTransport(settings));
        }
    }
}

fn corrections(valid: &Valid, stage: Option<TlsStage>, server: &ServerState) -> BTreeMap<String, String> {
    let mut all = valid.settings.corrections(&transport(stage, valid.is_importing), &server.settings);
    all.retain(|name, _| is_transport(name));
    all
}
