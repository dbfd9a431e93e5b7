use std::collections::BTreeMap;

use super::*;
use crate::{AccessClock, Evictor, Keyspace, Kind, Tracking, Type, Victim};

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<i64>)>;

fn set(db: &mut Db, key: &[u8], value: &[u8], expires_at: Option<i64>) -> Slot {
    let meta = Meta { expires_at, ..Meta::default() };
    match db.find(key) {
        Some(slot) => db.replace_packed(slot, Kind::String, value, meta),
        None => db.insert_packed(db.hash(key), key, Kind::String, value, meta),
    }
}

fn contents(db: &Db) -> Model {
    db.entries()
        .map(|entry| (entry.key().to_vec(), (entry.view::<Vec<u8>>().unwrap().to_vec(), entry.expires_at())))
        .collect()
}

fn filled(keys: usize, expires_at: impl Fn(usize) -> Option<i64>) -> Db {
    let mut db = Db::default();
    (0..keys).for_each(|n| _ = set(&mut db, format!("key{n}").as_bytes(), &[b'v'; 100], expires_at(n)));
    db
}

#[test]
fn it_agrees_with_a_map_through_every_kind_of_write() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut db, mut model) = (Db::default(), Model::new());
    for step in 0..40_000 {
        let number = random.usize(..1_500);
        let key =
            format!("{number:0width$}", width = [0, 2_040, 2_100, 5_000].get(number % 200).unwrap_or(&0))
                .into_bytes();
        let len = if random.u8(..20) == 0 { random.usize(..6_000) } else { random.usize(90..110) };
        let (value, expires_at) = (vec![random.u8(..); len], random.bool().then(|| random.i64(0..1_000)));
        let slot = db.find(&key);
        assert_eq!(slot.is_some(), model.contains_key(&key));
        match (slot, random.u8(..100)) {
            (Some(slot), 0..20) => {
                assert_eq!(Vec::from_value(db.take(slot).1), model.remove(&key).unwrap().0)
            }
            (Some(slot), 20..40) => {
                db.update(slot, |text: &mut Vec<u8>| text.extend(&value));
                model.get_mut(&key).unwrap().0.extend(&value);
            }
            (Some(slot), 40..60) => {
                db.set_expiry(slot, expires_at);
                model.get_mut(&key).unwrap().1 = expires_at;
            }
            (_, 60) => db.share_slabs(),
            (_, 61..64) => db.unshare_slabs_below(random.usize(..400)),
            (_, 64..70) => _ = db.compact(),
            _ => {
                set(&mut db, &key, &value, expires_at);
                model.insert(key, (value, expires_at));
            }
        }
        if step % 4_000 == 0 {
            assert!(contents(&db) == model, "step {step}");
            assert_eq!(
                db.volatile_len(),
                model.values().filter(|(_, expires_at)| expires_at.is_some()).count()
            );
        }
    }
    model.keys().for_each(|key| db.remove(db.find(key).unwrap()));
    while db.compact() {}
    assert_eq!((db.arena_used_bytes(), db.arena_footprint_bytes(), db.mean_expiry()), (0, 0, None));
}

#[test]
fn a_round_of_sweeping_finds_exactly_the_expired_keys_and_the_next_looks_at_none() {
    let mut db = filled(6_000, |n| [None, Some(10), Some(20)][n % 3]);
    while let Some(sweep) = db.sweep(11) {
        sweep.expired.into_iter().for_each(|slot| db.remove(slot));
    }
    assert_eq!((db.len(), db.volatile_len(), db.mean_expiry()), (4_000, 2_000, Some(20)));
    assert!(db.sweep(20).is_none());
}

#[test]
fn compacting_returns_the_holes_that_deletes_leave() {
    let mut db = filled(20_000, |_| None);
    (0..20_000)
        .filter(|n| n % 10 != 0)
        .for_each(|n| db.remove(db.find(format!("key{n}").as_bytes()).unwrap()));
    let before = contents(&db);
    while db.compact() {}
    assert!(db.arena_footprint_bytes() < db.arena_used_bytes() + 256 * 1024);
    assert!(contents(&db) == before && before.keys().all(|key| db.find(key).is_some()));
}

#[test]
fn nothing_is_written_where_a_child_still_reads() {
    let mut db = filled(2_000, |_| None);
    let old = db.find(b"key7").unwrap();
    let old_bytes = db.entries.arena.at(0)[..db.slab_count() * 64 * 1024].to_vec();
    db.share_slabs();
    db.set_access(old, Access(99));
    db.remove(db.find(b"key8").unwrap());
    let moved = set(&mut db, b"key7", &[b'w'; 100], None);
    set(&mut db, b"key8", &[b'w'; 100], None);
    assert!(db.entries.arena.at(0).starts_with(&old_bytes));
    assert_eq!(set(&mut db, b"key7", &[b'x'; 100], None), moved);
}

#[test]
fn eviction_prefers_cold_keys_and_respects_its_scope() {
    let mut keyspace = Keyspace::new(2);
    keyspace.dbs[1] = filled(2_000, |n| (n < 10).then_some(n as i64));
    let clock = AccessClock::new(Tracking::Recency, 60_000);
    for n in (0..2_000).step_by(2) {
        let db = &mut keyspace.dbs[1];
        db.set_access(db.find(format!("key{n}").as_bytes()).unwrap(), clock.fresh());
    }
    let (mut evictor, mut random) = (Evictor::default(), fastrand::Rng::with_seed(1));
    let mut evict = |policy| {
        let (db, slot) = evictor.choose(&keyspace, policy, 5, &clock, &mut random)?;
        Some(keyspace.dbs[db].take(slot).2)
    };
    assert_eq!(std::iter::from_fn(|| evict((Scope::Volatile, Victim::SoonestToExpire))).count(), 10);
    let hot_evicted = (0..500)
        .filter(|_| evict((Scope::AllKeys, Victim::Coldest)).unwrap().access == clock.fresh())
        .count();
    assert!(hot_evicted < 10, "{hot_evicted}");
}

#[test]
fn keys_added_in_bulk_are_all_found_and_a_repeat_is_caught() {
    for reserved in [0, 400_000] {
        let (mut db, mut waiting) = (Db::default(), Unindexed::default());
        db.reserve(reserved);
        let mut add_all = |db: &mut Db, mut numbers: std::ops::Range<u32>| {
            numbers.try_for_each(|n| {
                db.insert_in_bulk(&mut waiting, &n.to_le_bytes(), Kind::String, b"v", Meta::default())
            })?;
            db.index_all(&mut waiting)
        };
        assert_eq!(add_all(&mut db, 0..5_000), Ok(()));
        assert!((0..5_000u32).all(|n| db.find(&n.to_le_bytes()).is_some()));
        assert_eq!(add_all(&mut db, 7..8), Err(RepeatedKey(7u32.to_le_bytes().to_vec())));
    }
}
