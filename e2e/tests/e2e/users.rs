//! ACL users from the resource.

use pcache_e2e::{Cache, Client, Namespace};
use serde_json::json;

use crate::support::{Writer, poke, poke_until, set_secret, small, wait_stalled};

const FIRST: &str = "p@ss \"word\" #1";

fn signed_in(mut client: Client, password: &str) -> Option<Client> {
    let reply = client.try_call::<()>(&["AUTH", "shop", password]);
    reply.inspect_err(|error| assert!(error.contains("WRONGPASS"), "{error}")).ok().map(|()| client)
}

#[test]
fn users_are_on_every_instance_rotate_under_load_and_survive_a_restart() {
    let namespace = Namespace::new("users");
    let users =
        |rules: &str| json!([{"name": "shop", "secretName": "shop", "secretKey": "key", "rules": rules}]);
    let rules = "~counter ~\"quoted'#\n+@all (~other +@admin)";
    set_secret(&namespace, "shop", &[("key", FIRST)]);
    let cache =
        Cache::create(&namespace, "carts", small(json!({"instances": 2, "auth": {"users": users(rules)}})));
    let accepting = |password| [0, 1].map(|ordinal| signed_in(cache.pod_client(ordinal), password).is_some());
    let writer = Writer::start(signed_in(cache.client(), FIRST).unwrap());
    let mut shop = signed_in(cache.client(), FIRST).unwrap();
    shop.call::<()>(&["SET", "\"quoted'#", "yes"]);
    for request in
        ["GET secret", "ACL SETUSER default off", "ACL DELUSER pcache-operator", "CONFIG SET port 1"]
    {
        let refusal = shop.try_call::<()>(&request.split(' ').collect::<Vec<_>>()).unwrap_err();
        assert!(refusal.contains("no permissions") || refusal.contains("No permissions"), "{refusal}");
    }
    assert_eq!(shop.config("requirepass"), "");

    cache.patch_spec(json!({"auth": {"users": users("+gett")}}));
    assert!(wait_stalled(&namespace, &cache, "InvalidUser").contains("+gett"));
    set_secret(&namespace, "shop", &[("key", "second")]);
    cache.patch_spec(json!({"auth": {"users": users(rules)}}));
    cache.wait_ready();
    assert_eq!([accepting(FIRST), accepting("second")], [[true; 2]; 2]);
    cache.patch_spec(json!({"auth": {"rotationOverlapSeconds": 30}}));
    poke_until(&namespace, &cache, "the old password to go", || accepting(FIRST) == [false; 2]);

    let mut admin = cache.client();
    admin.call::<()>(&["ACL", "SETUSER", "stranger", "on", "nopass"]);
    admin.call::<()>(&["CONFIG", "SET", "requirepass", "changed by hand"]);
    poke(&namespace, &cache);
    assert_eq!(cache.client().call::<Vec<String>>(&["ACL", "USERS"]), ["default", "pcache-operator", "shop"]);
    let acknowledged = writer.finish();

    // With the operator held back, the user can only come from the pod's files.
    cache.patch_spec(json!({"suspend": true}));
    cache.wait_ready();
    namespace.delete("pod/carts-1");
    assert_eq!([accepting(FIRST), accepting("second")], [[false; 2], [true; 2]]);

    cache.patch_spec(json!({"suspend": false, "auth": {"users": null}}));
    cache.wait_ready();
    assert_eq!(accepting("second"), [false; 2]);
    assert_eq!(cache.client().call::<u64>(&["GET", "counter"]), acknowledged);
}
