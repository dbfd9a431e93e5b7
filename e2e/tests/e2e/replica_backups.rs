//! Backups, the archive and restores of a cache with replicas.

use pcache_e2e::replicas::{self, node_of, primary, record, switch_over, wait_for_epoch_after, wait_settled};
use pcache_e2e::{Cache, Namespace, Toolbox, assert_keys, write_keys};
use serde_json::json;

use crate::stores::{
    assert_completed, back_up, end_of_second, on_volume, restore, wait_archiving, wait_shipped,
};

fn backed_up<'a>(namespace: &'a Namespace, mode: &str, continuous: bool) -> Cache<'a> {
    let mut spec = replicas::spec(mode);
    spec["backup"] = json!({"destination": on_volume(namespace), "continuous": continuous});
    // A slow run would reach a default save point, and that save would pass for the backup's.
    spec["persistence"] = json!({"rdb": {"savePoints": [{"seconds": 3600, "changes": 1}]}});
    Cache::create(namespace, "carts", spec)
}

#[track_caller]
fn assert_all_hold_only(cache: &Cache, count: u32) {
    wait_settled(cache);
    for mut server in (0..3).map(|ordinal| cache.pod_client(ordinal)) {
        assert_keys(&mut server.connection, 0..count);
        assert_eq!(server.call::<u32>(&["DBSIZE"]), count);
    }
}

#[test]
fn a_backup_spares_the_primary_and_its_restore_outranks_every_replica() {
    let namespace = Namespace::new("replica-backup");
    let cache = backed_up(&namespace, "Sync", false);
    write_keys(&mut cache.client().connection, 0..1000);
    let saves = || cache.client().info("persistence")["rdb_saves"].clone();
    let before = saves();
    let backup = back_up(&namespace, "carts", "wanted");
    assert_completed(&backup);
    assert_eq!((&backup["status"]["stored"]["keys"], saves()), (&json!(1000), before));

    // The volume of backups is tied to one node, which need not be the primary's.
    let store =
        namespace.get("pvc/backups")["metadata"]["annotations"]["volume.kubernetes.io/selected-node"].take();
    switch_over(&namespace, (0..3).rfind(|&ordinal| store != node_of(&namespace, ordinal)).unwrap());
    wait_settled(&cache);
    write_keys(&mut cache.client().connection, 1000..2000);

    assert_completed(&restore(&namespace, "carts", "undo", json!({"backup": "wanted", "rdbOnly": true})));
    assert_all_hold_only(&cache, 1000);
}

#[test]
fn the_archive_goes_on_after_a_failover_and_restores_a_second_on_either_side() {
    let namespace = Namespace::new("replica-archive");
    let cache = backed_up(&namespace, "Sync", true);
    wait_archiving(&namespace, &cache, 1);
    let store = Toolbox::mount(&namespace, "backups");
    let write_and_archive = |numbers, windows| {
        wait_archiving(&namespace, &cache, windows);
        let mut client = cache.client();
        write_keys(&mut client.connection, numbers);
        let second = end_of_second(&mut client);
        client.call::<()>(&["SET", "later", "yes"]);
        wait_shipped(&store, &second);
        client.call::<()>(&["DEL", "later"]);
        second
    };
    let before = write_and_archive(0..1000, 1);
    let epoch = &record(&namespace)["epoch"];
    namespace.delete(&replicas::pod(primary(&namespace)));
    wait_for_epoch_after(&namespace, epoch);
    let after = write_and_archive(1000..2000, 2);

    for (name, second, keys) in [("after", after, 2000), ("before", before, 1000)] {
        assert_completed(&restore(&namespace, "carts", name, json!({"time": second})));
        assert_all_hold_only(&cache, keys);
    }
}
