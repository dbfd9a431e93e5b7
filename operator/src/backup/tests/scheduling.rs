//! The schedule and the archiver.

use super::*;

fn created(cache: &PersistentCache, backups: Vec<CacheBackup>, minutes: i64) -> Vec<String> {
    let plan =
        upkeep::plan(cache, &upkeep::Observed { backups, ..Default::default() }, IMAGE, after(minutes));
    let name =
        |step: &Step| if let Step::CreateBackup(backup) = step { Some(backup.name_any()) } else { None };
    plan.steps.iter().filter_map(name).collect()
}

#[test]
fn an_outage_is_followed_by_one_backup() {
    let mut cache = cache(json!({"schedule": "30 * * * *"}));
    assert_eq!(created(&cache, vec![], 20), [""; 0]);
    assert_eq!(created(&cache, vec![], 5 * 60), ["carts-20261220-1430"]);

    let plan = upkeep::plan(&cache, &upkeep::Observed::default(), IMAGE, after(5 * 60));
    cache.status.as_mut().unwrap().backup = plan.backup.clone();
    let again = upkeep::plan(&cache, &upkeep::Observed::default(), IMAGE, after(5 * 60 + 1));
    assert_eq!((again.steps, again.backup), (vec![], plan.backup));
}

#[test]
fn nothing_starts_while_one_runs_or_the_schedule_is_suspended() {
    let hourly = cache(json!({"schedule": "@hourly"}));
    assert_eq!(created(&hourly, vec![backup("manual", "Running")], 70), [""; 0]);
    assert_eq!(created(&hourly, vec![backup("manual", "Failed")], 70), ["carts-20261220-1100"]);
    assert_eq!(created(&cache(json!({"schedule": "@hourly", "suspend": true})), vec![], 70), [""; 0]);
}

#[test]
fn the_archiver_of_a_replicated_cache_does_not_share_the_primarys_fate() {
    let mut cache = cache(json!({"continuous": true, "destination": {"s3": {"bucket": "b"}}}));
    cache.spec.instances = 3;
    let deployment =
        crate::backup::archiver::deployment(&cache, cache.spec.backup.as_ref().unwrap(), IMAGE, None);
    let pod = &json!(deployment)["spec"]["template"]["spec"];
    assert!(pod["affinity"]["podAntiAffinity"].to_string().contains(r#""pcache.dev/role":"primary""#));
    assert_eq!(pod["tolerations"][1]["tolerationSeconds"], 15);
}

#[test]
fn a_settled_archiver_is_not_written_again() {
    let cache = cache(json!({"continuous": true}));
    let mut observed = upkeep::Observed { archive: Some(Err("not running".into())), ..Default::default() };
    let Some(Step::ApplyArchiver(first)) = upkeep::plan(&cache, &observed, IMAGE, after(0)).steps.pop()
    else {
        panic!("no archiver is made");
    };
    observed.archiver = Some(*first);
    assert_eq!(upkeep::plan(&cache, &observed, IMAGE, after(1)).steps, []);
    assert!(matches!(
        upkeep::plan(&cache, &observed, "pcache:2", after(1)).steps[..],
        [Step::ApplyArchiver(_)]
    ));
}
