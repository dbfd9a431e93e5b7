use serde_json::json;

use super::world::{World, commands};
use crate::cache::accounts::hash;
use crate::cache::plan::{Command, Step};
use crate::server::Password;

fn with_user(rules: &str) -> World {
    let mut world = World::running(json!({}));
    world.set_secret("shop", &[("password", "first")]);
    world.edit(json!({"auth": {"users": [{"name": "shop", "secretName": "shop", "rules": rules}]}}));
    world
}

fn accepted(world: &mut World) -> Vec<&'static str> {
    world.settle();
    assert_eq!(world.users_at_start(), world.server().users);
    let line = &world.server().users["shop"];
    ["first", "second", "third"]
        .into_iter()
        .filter(|text| line.contains(&hash(&Password((*text).into()))))
        .collect()
}

#[test]
fn each_replaced_password_has_its_own_overlap() {
    let mut world = with_user("~* +get");
    let steps = world.reconcile().steps;
    assert!(
        matches!(steps[0], Step::Server(_, Command::DefineUser(_))),
        "told before it is recorded: {steps:?}"
    );
    assert_eq!(accepted(&mut world), ["first"]);

    world.pass_the_overlap();
    world.set_secret("shop", &[("password", "second")]);
    assert_eq!(accepted(&mut world), ["first", "second"]);
    world.observed.now += k8s_openapi::jiff::SignedDuration::from_secs(599);
    world.set_secret("shop", &[("password", "third")]);
    assert_eq!(accepted(&mut world), ["first", "second", "third"]);
    world.observed.now += k8s_openapi::jiff::SignedDuration::from_secs(1);
    assert_eq!(accepted(&mut world), ["second", "third"]);

    world.set_secret("shop", &[("password", "second")]);
    world.settle();
    world.pass_the_overlap();
    assert_eq!(accepted(&mut world), ["second"]);
}

#[test]
fn rules_stay_text_and_cannot_grant_what_would_shut_the_operator_out() {
    let mut world = with_user("~\"a'\\#é$(x)\n\t+@all ( ~* +@admin )");
    accepted(&mut world);
    let line = &world.server().users["shop"];
    let (root, selector) = line.split_once(" (").unwrap();
    assert!(root.contains(" ~\"a'\\#é$(x) "), "{line}");
    for (rules, grant) in [(root, "+@all"), (selector, "+@admin")] {
        assert!(
            rules.contains(&format!("{grant} -acl|setuser -acl|deluser -acl|load -config|set")),
            "{line}"
        );
    }
}

#[test]
fn a_bad_rule_stalls_everything_and_shows_no_password() {
    for (rules, advice) in [
        ("+gett", "'+gett'"),
        ("~a\nuser default off", "'user'"),
        ("(~a +get", "parenthesis"),
        ("~a\0", "Syntax"),
        (">hunter2", "passwords"),
        ("(>hunter2)", "passwords"),
        ("NOPASS", "passwords"),
        ("+Config|Set", "only the operator"),
    ] {
        let mut world = with_user(rules);
        let plan = world.reconcile();
        let message = &plan.stalls[0].message;
        assert!(
            plan.steps.is_empty() && message.starts_with("user shop: ") && message.contains(advice),
            "{plan:?}"
        );
        assert!(!message.contains("hunter2"));
        assert_eq!(world.reason(), "InvalidUser");
    }
    let mut world = with_user("+get");
    world.set_secret("shop", &[("other", "key")]);
    assert!(world.settle().is_empty());
    assert_eq!(world.reason(), "InvalidPasswordSecret");
}

#[test]
fn users_changed_by_hand_are_put_back() {
    let mut world = with_user("+get");
    world.settle();
    let wanted = world.server().users.clone();
    for name in ["shop", "default", "pcache-operator", "stranger"] {
        world.server().users.insert(name.into(), format!("user {name} off -@all"));
        assert_eq!(commands(&world.settle()).len(), 1);
        assert_eq!(world.server().users, wanted);
    }
}
