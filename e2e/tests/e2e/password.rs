//! Passwords change with an overlap and no restart.

use pcache_e2e::{Cache, Client, Namespace, eventually};
use serde_json::json;

use crate::support::{Writer, poke, small, wait_event, wait_stalled};

fn accepts(client: &mut Client, password: &str) -> bool {
    let reply = client.try_call::<()>(&["AUTH", password]);
    reply.inspect_err(|error| assert!(error.contains("WRONGPASS"), "{error}")).is_ok()
}

#[test]
fn a_secret_of_ones_own_is_used_and_rotated() {
    let namespace = Namespace::new("own-password");
    let (old, new) = ("p@ss \"word\" #1", "zwölf/12");
    let set = |password: &str| {
        namespace.apply(json!({
            "apiVersion": "v1", "kind": "Secret", "metadata": {"name": "mine"}, "stringData": {"password": password},
        }));
    };
    let cache = Cache::apply(&namespace, "carts", small(json!({"auth": {"secretName": "mine"}})));
    assert!(wait_stalled(&namespace, &cache, "InvalidPasswordSecret").contains("Secret mine"));
    set(old);
    poke(&namespace, &cache);
    cache.wait_ready();
    let writer = Writer::start(cache.client());
    let mut client = cache.client();

    set(new);
    poke(&namespace, &cache);
    wait_event(&namespace, "carts", "PasswordChanged");
    assert!(accepts(&mut client, old) && accepts(&mut client, new));

    cache.patch_spec(json!({"auth": {"rotationOverlapSeconds": 30}}));
    wait_event(&namespace, "carts", "OldPasswordRetired");
    assert!(!accepts(&mut client, old) && accepts(&mut client, new));
    let uri =
        namespace.kubectl(&["get", "secret/carts-auth", "-o", "go-template={{.data.uri | base64decode}}"]);
    assert_eq!(uri, format!("redis://default:zw%C3%B6lf%2F12@carts.{}.svc:6379", namespace.name()));
    let acknowledged = writer.finish();

    namespace.crash("carts-0");
    assert_eq!(cache.client().call::<u64>(&["GET", "counter"]), acknowledged);
}

#[test]
fn both_passwords_work_again_after_a_restart_during_the_overlap() {
    let namespace = Namespace::new("edited-password");
    let cache = Cache::create(&namespace, "carts", small(json!({})));
    let old = cache.password();

    namespace.patch("secret/carts-auth", json!({"stringData": {"password": "chosen"}}));
    poke(&namespace, &cache);
    wait_event(&namespace, "carts", "PasswordChanged");
    namespace.delete("pod/carts-0");

    let mut client = cache.client();
    assert_eq!(cache.password(), "chosen");
    eventually("the old password to work", || client.try_call::<()>(&["AUTH", &old]));
}
