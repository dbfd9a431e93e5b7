use serde_json::json;

use super::world::World;

#[test]
fn the_policy_follows_the_spec_and_always_admits_the_operator_and_the_caches_own_pods() {
    let mut world = World::running(json!({"networkPolicy": {"enabled": true}}));
    let rules = |world: &World| json!(world.observed.network_policy.as_deref())["spec"]["ingress"].take();
    let open = rules(&world);
    assert_eq!((&open[0]["from"], &open[3]["from"]), (&json!([{"podSelector": {}}]), &json!([])));
    assert_eq!(open[1]["from"][0]["podSelector"]["matchLabels"]["pcache.dev/cache"], "carts");
    assert_eq!(
        open[1]["from"][1]["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"],
        "pcache-system"
    );

    let (clients, scrapers) =
        (json!([{"ipBlock": {"cidr": "fd00::/64"}}]), json!([{"namespaceSelector": {}}]));
    world.edit(json!({"networkPolicy": {"clients": clients, "scrapers": scrapers}}));
    world.settle();
    let narrow = rules(&world);
    assert_eq!([&narrow[0]["from"], &narrow[1], &narrow[3]["from"]], [&clients, &open[1], &scrapers]);

    world.edit(json!({"networkPolicy": {"enabled": false}}));
    world.settle();
    assert!(world.observed.network_policy.is_none());
}
