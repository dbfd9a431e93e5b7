use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::SignedDuration;
use serde_json::json;

use super::world::{World, commands};
use crate::cache::children::secret_text;
use crate::cache::observed::Contact;
use crate::cache::plan::{Command, Step};
use crate::server::Password;

fn set_password(secret: &mut Option<Secret>, password: &[u8]) {
    secret
        .get_or_insert_default()
        .data
        .get_or_insert_default()
        .insert("password".into(), ByteString(password.into()));
}

fn accept(passwords: &[&str]) -> Command {
    Command::AcceptOnly(passwords.iter().map(|password| Password((*password).into())).collect())
}

#[test]
fn a_password_is_recorded_before_it_is_accepted_and_refused_before_it_is_forgotten() {
    let mut world = World::running(json!({}));
    set_password(&mut world.observed.auth_secret, b"second");
    let steps = world.reconcile().steps;
    assert!(matches!(&steps[..2], [Step::Apply(change), Step::Server(..)] if change.name == "carts-server"));
    assert_eq!(commands(&steps), [&accept(&["second", "generated"])]);

    // A third waits for its turn, and a server that cannot be told holds the overlap open.
    set_password(&mut world.observed.auth_secret, b"third");
    world.observed.now += SignedDuration::from_secs(600);
    let serving = std::mem::replace(&mut world.instance().contact, Contact::Failed("timeout".into()));
    world.settle();
    world.instance().contact = serving;
    let steps = world.reconcile().steps;
    assert!(matches!(&steps[..2], [Step::Server(..), Step::Apply(_)]));
    assert_eq!(commands(&steps), [&accept(&["second"])]);
    assert_eq!(commands(&world.reconcile().steps), [&accept(&["third", "second"])]);
}

#[test]
fn a_users_secret_with_the_generated_ones_name_is_never_written() {
    let mut world = World::new(json!({"auth": {"secretName": "carts-auth"}}));
    set_password(&mut world.observed.own_secret, b"mine");
    world.observed.auth_secret = world.observed.own_secret.clone();
    world.settle();
    assert_eq!(world.observed.auth_secret, world.observed.own_secret);
    assert_eq!(secret_text(world.observed.server_secret.as_ref().unwrap(), "password"), Some("mine"));
}

#[test]
fn an_unusable_password_stalls_and_is_not_shown() {
    for password in [&b""[..], b"hunter2\n", b"hunter2\xff", &[b'x'; 513]] {
        let mut world = World::new(json!({"auth": {"secretName": "mine"}}));
        set_password(&mut world.observed.own_secret, password);
        assert!(world.settle().is_empty());
        assert_eq!(world.reason(), "InvalidPasswordSecret");
        assert!(!json!(world.cache.status).to_string().contains("hunter2"));
    }
}

#[test]
fn a_cache_is_not_ready_while_its_newest_password_is_refused() {
    let mut world = World::running(json!({}));
    for (password, reason) in [("second", "Serving"), ("third", "ChangingPassword")] {
        set_password(&mut world.observed.auth_secret, password.as_bytes());
        world.settle();
        assert_eq!(world.reason(), reason);
    }
    world.pass_the_overlap();
    assert_eq!(commands(&world.settle()).pop(), Some(&accept(&["third", "second"])));
    assert_eq!(world.reason(), "Serving");
}

#[test]
fn a_password_that_is_put_back_during_the_overlap_never_stops_working() {
    let mut world = World::running(json!({}));
    for password in ["second", "generated"] {
        set_password(&mut world.observed.auth_secret, password.as_bytes());
        world.settle();
    }
    world.pass_the_overlap();
    assert_eq!(commands(&world.settle()), [&accept(&["generated"])]);
}
