use k8s_openapi::jiff::{SignedDuration, Timestamp};
use pcache_api::TlsStage::{self, Offered, Preferred, Required};
use pcache_testkit::{Authority, Issued};
use serde_json::json;

use super::world::World;
use crate::cache::children::{TlsRecord, secret_text};
use crate::cache::observed::Contact;
use crate::cache::plan::Step;

const HOST: &str = "DNS:carts.shop.svc";

/// A running cache whose spec has just been given TLS.
fn turning_on(issued: &Issued) -> World {
    let mut world = World::running(json!({}));
    world.observed.now = Timestamp::now() + SignedDuration::from_mins(1);
    world.set_secret("tls", &issued.files());
    world.edit(json!({"tls": {"secretName": "tls"}}));
    world
}

fn with_tls(issued: &Issued) -> World {
    let mut world = turning_on(issued);
    world.settle();
    world.pass_the_overlap();
    world.settle();
    world
}

fn record(world: &World) -> Option<TlsRecord> {
    TlsRecord::read(world.observed.server_secret.as_ref().unwrap())
}

fn published<'a>(world: &'a World, key: &str) -> &'a str {
    secret_text(world.observed.auth_secret.as_ref().unwrap(), key).unwrap_or_default()
}

/// The stages that are recorded until the cache settles.
fn stages(world: &mut World) -> Vec<Option<TlsStage>> {
    let mut stages = Vec::new();
    for _ in 0..10 {
        stages.push(record(world).map(|record| record.stage));
        assert!(!world.reconcile().steps.iter().any(|step| matches!(step, Step::DeletePod { .. })));
    }
    stages.dedup();
    assert_eq!((world.reason(), Some(&world.cache.status.as_ref().unwrap().tls)), ("Serving", stages.last()));
    stages
}

#[test]
fn tls_comes_and_goes_a_stage_at_a_time_and_clients_get_the_overlap() {
    let mut world = turning_on(&Authority::new("ours").issue(HOST));
    assert_eq!(stages(&mut world), [None, Some(Offered), Some(Preferred)]);
    assert!(published(&world, "uri").starts_with("rediss://") && world.cache.uses_tls());
    world.pass_the_overlap();
    assert_eq!(stages(&mut world), [Some(Preferred), Some(Required)]);
    assert_eq!(world.server().settings["tls-allow-plaintext"], "local");

    world.cache.spec.tls = None;
    assert_eq!(stages(&mut world), [Some(Required), Some(Preferred), Some(Offered)]);
    assert!(published(&world, "uri").starts_with("redis://") && !world.cache.uses_tls());
    world.pass_the_overlap();
    assert_eq!(stages(&mut world), [Some(Offered), None]);
    assert_eq!(published(&world, "ca.crt"), "");
    let settings = &world.server().settings;
    assert_eq!([&settings["port"], &settings["tls-port"], &settings["tls-replication"]], ["6379", "0", "no"]);
}

#[test]
fn a_server_that_has_not_taken_a_stage_holds_back_the_next() {
    let mut world = turning_on(&Authority::new("ours").issue(HOST));
    world.reconcile();
    for contact in [world.instance().contact.clone(), Contact::Loading, Contact::Failed("timeout".into())] {
        world.instance().contact = contact;
        let plan = world.plan();
        plan.steps.iter().filter(|step| !matches!(step, Step::Server(..))).for_each(|step| world.take(step));
        assert!(plan.waits.iter().any(|wait| wait.reason == "SwitchingTls"));
        assert_eq!(record(&world).unwrap().stage, Offered);
    }
}

#[test]
fn a_new_cache_never_takes_plain_text_and_a_deleted_record_is_made_again() {
    let issued = Authority::new("ours").issue(HOST);
    let mut world = World::new(json!({"tls": {"secretName": "tls"}}));
    world.observed.now = Timestamp::now() + SignedDuration::from_mins(1);
    world.set_secret("tls", &issued.files());
    world.reconcile();
    assert_eq!(record(&world).unwrap().stage, Required);

    let mut world = with_tls(&issued);
    world.observed.server_secret = None;
    world.reconcile();
    assert_eq!(stages(&mut world), [Some(Required)]);
}

#[test]
fn a_renewal_is_served_at_once_and_a_new_authority_is_trusted_first() {
    let authority = Authority::new("old");
    let mut world = with_tls(&authority.issue(HOST));
    let state = |world: &mut World| {
        world.settle();
        (record(world).unwrap().served.chain, published(world, "ca.crt").to_owned())
    };
    let (old, new) = (authority.issue(HOST), Authority::new("new").issue(HOST));
    let both = format!("{}{}", old.authority, new.authority);
    world.set_secret("tls", &old.files());
    assert_eq!(state(&mut world), (old.certificate.clone(), old.authority.clone()));
    world.server().certificate = record(&world).unwrap().served.leaf();

    world.set_secret("tls", &new.files());
    assert_eq!(state(&mut world), (old.certificate, both.clone()));
    world.pass_the_overlap();
    assert_eq!(state(&mut world), (new.certificate.clone(), both.clone()));
    world.pass_the_overlap();
    assert_eq!((state(&mut world).1, world.reason()), (both, "RenewingCertificate"));
    world.server().certificate = record(&world).unwrap().served.leaf();
    assert_eq!(state(&mut world), (new.certificate, new.authority));
}

#[test]
fn a_secret_that_clients_would_refuse_changes_nothing() {
    let authority = Authority::new("ours");
    let (good, other) = (authority.issue(HOST), Authority::new("other").issue(HOST));
    let mut world = with_tls(&good);
    let assert_stalls = |world: &mut World, files: &[(&str, &str)], advice: &str| {
        world.set_secret("tls", files);
        let plan = world.reconcile();
        assert!(plan.steps.is_empty() && plan.stalls[0].message.contains(advice), "{plan:?}");
        assert_eq!((world.reason(), world.cache.uses_tls()), ("InvalidTlsSecret", true));
    };
    for (issued, advice) in [
        (authority.issue("DNS:elsewhere"), "clients of carts.shop.svc would refuse"),
        (Issued { key: other.key, ..good.clone() }, "tls.key cannot be used with tls.crt"),
        (Issued { key: "junk".into(), ..good.clone() }, "no unencrypted key"),
        (Issued { authority: other.authority, ..good.clone() }, "not signed by an authority in ca.crt"),
        (Issued { authority: good.authority.clone() + &good.key, ..good.clone() }, "holds a private key"),
        (Issued { certificate: String::new(), ..good.clone() }, "tls.crt is not a list of certificates"),
    ] {
        assert_stalls(&mut world, &issued.files(), advice);
    }
    assert_stalls(&mut world, &good.files()[..2], "needs a key 'ca.crt'");
    world.observed.now += SignedDuration::from_hours(31 * 24);
    assert_stalls(&mut world, &good.files(), "has expired");
}

#[test]
fn tls_can_be_turned_off_after_the_certificate_has_expired() {
    let mut world = with_tls(&Authority::new("ours").issue(HOST));
    world.observed.now += SignedDuration::from_hours(31 * 24);
    world.cache.spec.tls = None;
    let trust = world.observed.access(&world.cache).tls.unwrap();
    assert_eq!(trust.served.unwrap(), record(&world).unwrap().served.leaf().unwrap());
    assert_eq!(stages(&mut world), [Some(Required), Some(Preferred), Some(Offered)]);
}

#[test]
fn files_with_byte_order_marks_are_served_without_them() {
    let (issued, other) = (Authority::new("ours").issue(HOST), Authority::new("other").issue(HOST));
    let mark = |text: &str| format!("\u{feff}{text}");
    let authority = mark(&other.authority) + &mark(&issued.authority);
    let world =
        with_tls(&Issued { certificate: mark(&issued.certificate), key: mark(&issued.key), authority });
    assert_eq!(published(&world, "ca.crt"), other.authority + &issued.authority);
}
