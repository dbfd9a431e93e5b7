//! A pod is not OOM-killed by a snapshot while every key is being overwritten.

use pcache_e2e::{Cache, Namespace};
use pcache_testkit::overwrite::{Overwriter, Shape};
use serde_json::json;

const LIMIT: u64 = 256 << 20;

#[test]
fn a_full_pod_finishes_a_rewrite_and_a_snapshot_under_full_write_load() {
    let namespace = Namespace::new("snapshot-load");
    let spec = json!({
        "memory": {"limit": "256Mi", "dataPercent": 70, "evictionPolicy": "allkeys-lru"},
        "storage": {"size": "2Gi"},
        "persistence": {"rdb": {"savePoints": [{"seconds": 3600, "changes": 1}]}, "aof": {"enabled": false}},
    });
    let cache = Cache::create(&namespace, "carts", spec);
    let connect = |route: &pcache_e2e::Client| {
        let mut client = pcache_testkit::Client::connect_to(&route.address).unwrap();
        assert_eq!(format!("{:?}", client.call(&["AUTH", &cache.password()])), "+OK");
        client
    };
    let route = cache.client();
    let mut client = connect(&route);
    assert_eq!(client.info_number("memory_limit"), LIMIT);
    let writer = Overwriter::fill(Shape::SmallStrings, LIMIT * 70 / 100, &mut client).unwrap();
    let load = writer.clone().start(connect(&route));

    client.check("bgrewriteaof => +Background…");
    client.wait_for_info("aof_rewrites:1 aof_rewrite_in_progress:0 aof_last_bgrewrite_status:ok");
    client.check("bgsave => +Background…");
    client
        .wait_for_info("rdb_bgsave_in_progress:0 rdb_last_bgsave_status:ok children_cancelled_for_memory:0");
    load.stop().unwrap();
    assert_eq!(namespace.get("pod/carts-0")["status"]["containerStatuses"][0]["restartCount"], 0);

    namespace.crash("carts-0");
    assert!(writer.check_point_in_time(&mut connect(&cache.client())).unwrap() > 1_000_000);
}
