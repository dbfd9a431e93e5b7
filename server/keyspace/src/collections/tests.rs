//! Each type against a plain model, through every form, and what the layouts promise.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;
use crate::Type;

const TIGHT: Limit = Limit { entries: 6, element_bytes: 20 };

/// Limits, how many distinct names there are, and how many steps to take.
fn scenarios() -> impl Iterator<Item = (Rng, Limits, usize, usize)> {
    let tight = Limits { hash: TIGHT, list: 6, set: TIGHT, integer_set: 9, sorted_set: TIGHT };
    let roomy = Limit { entries: 1_000, element_bytes: 20_000 };
    let roomy = Limits { hash: roomy, list: -5, set: roomy, integer_set: 1_000, sorted_set: roomy };
    let small = (0..30).map(move |_| (tight, 12, 100));
    let all = small.chain([(roomy, 300, 3_000), (Limits::default(), 12_000, 40_000)]);
    all.zip(1..).map(|((limits, names, steps), seed)| (Rng::with_seed(seed), limits, names, steps))
}

/// Texts and integers of every encoded size.
fn text(number: usize) -> Vec<u8> {
    let mut random = Rng::with_seed(number as u64);
    match number % 100 {
        _ if number == 7 => String::new(),
        0 => format!("{number:x<width$}", width = [127, 128, 4_095, 4_096, 9_000][number / 100 % 5]),
        _ if number % 3 == 1 => (random.i64(..) >> random.u32(..64)).to_string(),
        _ => format!("name{number}"),
    }
    .into()
}

/// Through the stored form, as between two commands.
fn stored<T: Type>(value: T) -> T {
    value.into_value().map_or_else(T::default, T::from_value)
}

fn copied<T: Type>(value: T) -> T {
    value.into_value().map_or_else(T::default, |value| T::from_value(value.as_ref().to_value()))
}

/// Mostly adds in the first half of a run, and mostly removes in the second.
fn adds(random: &mut Rng, step: usize, steps: usize) -> bool {
    random.u8(..10) < if step < steps / 2 { 8 } else { 1 }
}

fn is_checkpoint(step: usize, steps: usize) -> bool {
    steps <= 100 || step.is_multiple_of(steps / 10)
}

fn some_range(random: &mut Rng, len: usize, longest: usize) -> std::ops::Range<usize> {
    let start = random.usize(..=len);
    start..random.usize(start..=len.min(start + longest))
}

fn owned<'a>(elements: impl Iterator<Item = Element<'a>>) -> Vec<Vec<u8>> {
    elements.map(|element| element.to_vec()).collect()
}

fn built<T: Type>(limits: Limits, fill: impl FnOnce(&mut Builder)) -> T {
    let mut builder = Builder::new(limits);
    builder.set_member(b"1");
    builder.begin();
    fill(&mut builder);
    match builder.finish() {
        None => T::default(),
        Some(Built::Packed(bytes)) => T::from_value(Value::Packed(bytes.to_vec())),
        Some(Built::Large(large)) => T::from_value(Value::Large(large)),
    }
}

#[test]
fn a_list_agrees_with_a_vector() {
    for (mut random, limits, names, steps) in scenarios() {
        let (mut list, mut model) = (List::default(), Vec::<Vec<u8>>::new());
        for step in 0..steps / 2 {
            let (element, index) = (text(random.usize(..names.min(500))), random.usize(..=model.len()));
            match (adds(&mut random, step, steps / 2), random.u8(..40)) {
                (true, choice) => {
                    let index = [0, model.len(), index][usize::from(choice % 3)];
                    list.insert(index, &element, &limits);
                    model.insert(index, element);
                }
                (false, 0) => {
                    let (most, from) =
                        (random.usize(1..4), if random.bool() { End::Front } else { End::Back });
                    let mut found: Vec<_> = (0..model.len()).filter(|&at| model[at] == element).collect();
                    if from == End::Back {
                        found.reverse();
                    }
                    assert!(list.as_view().positions(&element, from, usize::MAX).eq(found.iter().copied()));
                    found.truncate(most);
                    found.sort();
                    assert_eq!(list.remove_matches(&element, most, from), found.len());
                    found.into_iter().rev().for_each(|at| _ = model.remove(at));
                }
                (false, 1..20) if index < model.len() => {
                    list.replace(index, &element, &limits);
                    model[index] = element;
                }
                _ => {
                    let range = some_range(&mut random, model.len(), if step % 997 == 0 { 900 } else { 3 });
                    list.remove(range.clone());
                    model.drain(range);
                }
            }
            list = stored(list);
            assert_eq!(list.as_view().len(), model.len());
            if is_checkpoint(step, steps / 2) {
                list = copied(list);
                let range = some_range(&mut random, model.len(), 2_000);
                assert!(owned(list.as_view().iter()) == model, "step {step}");
                assert!(
                    owned(list.as_view().range(range.clone()).rev()).iter().eq(model[range].iter().rev())
                );
                let rebuilt: List =
                    built(limits, |builder| model.iter().for_each(|item| builder.list_item(item)));
                assert!(owned(rebuilt.as_view().iter()) == model);
            }
        }
    }
}

#[test]
fn a_set_agrees_with_a_set() {
    for (number, (mut random, limits, names, steps)) in scenarios().enumerate() {
        let (mut set, mut model) = (Set::default(), BTreeSet::new());
        for step in 0..steps {
            let name = random.usize(..names);
            let member = text(if number % 2 == 0 && step < steps / 3 { name * 3 + 1 } else { name });
            assert_eq!(set.as_view().contains(&member), model.contains(&member));
            if adds(&mut random, step, steps) {
                assert_eq!(set.insert(&member, &limits), model.insert(member));
            } else {
                assert_eq!(set.remove(&member), model.remove(&member));
            }
            set = stored(set);
            if is_checkpoint(step, steps) {
                set = copied(set);
                let rebuilt: Set = built(limits, |builder| {
                    assert!(model.iter().all(|member| builder.set_member(member)));
                    assert!(!model.iter().any(|member| builder.set_member(member)));
                });
                for view in [set.as_view(), rebuilt.as_view()] {
                    assert_eq!((view.len(), view.iter().count()), (model.len(), model.len()));
                    assert!(BTreeSet::from_iter(owned(view.iter())) == model, "step {step}");
                    assert_eq!(
                        view.random(&mut random).is_some_and(|at| model.contains(&*at)),
                        !model.is_empty()
                    );
                }
            }
        }
    }
}

#[test]
fn a_hash_agrees_with_a_map() {
    let contents = |view: HashView| -> BTreeMap<_, _> {
        view.iter().map(|field| (field.name.to_vec(), (field.value.to_vec(), field.expires_at))).collect()
    };
    for (number, (mut random, limits, names, steps)) in scenarios().enumerate() {
        let (mut hash, mut model) = (Hash::default(), BTreeMap::new());
        for step in 0..steps {
            let (name, value) = (text(random.usize(..names)), text(random.usize(..names)));
            let expires_at = (number % 2 == 1 && random.u8(..4) == 0).then(|| random.i64(-5..50));
            let found = hash.as_view().get(&name).map(|field| (field.value.to_vec(), field.expires_at));
            assert_eq!(found.as_ref(), model.get(&name));
            if random.u8(..10) == 0 {
                hash.set_expiry(&name, expires_at, &limits);
                model.entry(name).and_modify(|field: &mut (_, _)| field.1 = expires_at);
            } else if adds(&mut random, step, steps) {
                let is_new = hash.insert(&name, &value, expires_at, &limits);
                assert_eq!(is_new, model.insert(name, (value, expires_at)).is_none());
            } else {
                assert_eq!(hash.remove(&name), model.remove(&name).is_some());
            }
            hash = stored(hash);
            if is_checkpoint(step, steps) {
                let value = hash.into_value().unwrap_or_default();
                assert_eq!(value.as_ref().next_deadline(), model.values().filter_map(|field| field.1).min());
                hash = Hash::from_value(value.as_ref().to_value());
                assert!(contents(hash.as_view()) == model, "step {step}");
                let (view, mut live) = (hash.as_view().at(20), model.clone());
                live.retain(|_, field| field.1.is_none_or(|at| at >= 20));
                assert!(contents(view) == live && view.len() == live.len());
                let pick = view.random(&mut random);
                assert_eq!(pick.is_some_and(|field| live.contains_key(&*field.name)), !live.is_empty());
                assert_eq!(
                    view.expired(usize::MAX).filter(|name| !live.contains_key(*name)).count(),
                    model.len() - live.len()
                );
                let rebuilt: Hash = built(limits, |builder| {
                    assert!(model.iter().all(|(name, (value, at))| builder.hash_field(name, value, *at)));
                });
                assert!(contents(rebuilt.as_view()) == model);
            }
        }
    }
}

#[test]
fn a_sorted_set_agrees_with_a_sorted_vector() {
    let listed =
        |view: SortedSetView| Vec::from_iter(view.iter().map(|(member, score)| (score, member.to_vec())));
    for (mut random, limits, names, steps) in scenarios() {
        let (mut set, mut model, mut scores) =
            (SortedSet::default(), Vec::<(f64, Vec<u8>)>::new(), BTreeMap::new());
        for step in 0..steps {
            let member = text(random.usize(..names));
            let edge = [f64::INFINITY, f64::NEG_INFINITY, -0.0, 2f64.powi(63), 1e300, 5e-324][step % 6];
            let score = [random.f64() - 0.5, random.i8(..).into(), step as f64, -(step as f64), edge]
                [random.usize(..5)];
            let old = scores.remove(&member);
            let rank = old.map(|old| model.partition_point(|other| (other.0, &other.1) < (old, &member)));
            assert_eq!(set.as_view().rank(&member), rank.zip(old));
            rank.map(|rank| model.remove(rank));
            if adds(&mut random, step, steps) {
                assert_eq!(set.insert(&member, score, &limits), old);
                scores.insert(member.clone(), score);
                model.insert(
                    model.partition_point(|other| (other.0, &other.1) < (score, &member)),
                    (score, member),
                );
            } else {
                assert_eq!(set.remove(&member), old.is_some());
                let range = some_range(&mut random, model.len(), if step % 50 == 0 { 30 } else { 0 });
                set.remove_range(range.clone());
                model.drain(range).for_each(|(_, member)| _ = scores.remove(&member));
            }
            set = stored(set);
            if is_checkpoint(step, steps) {
                set = copied(set);
                let (view, range) = (set.as_view(), some_range(&mut random, model.len(), 500));
                assert!(listed(view) == model, "step {step}");
                assert!(
                    view.range(range.clone())
                        .rev()
                        .map(|(_, score)| score)
                        .eq(model[range].iter().rev().map(|at| at.0))
                );
                assert_eq!(
                    view.rank_by_score(|other| other <= score),
                    model.partition_point(|at| at.0 <= score)
                );
                let rebuilt: SortedSet = built(limits, |builder| {
                    assert!(scores.iter().all(|(member, &score)| builder.scored_member(member, score)));
                });
                assert!(listed(rebuilt.as_view()) == model);
            }
        }
    }
}

#[test]
fn a_scan_sees_what_stays_while_a_table_grows_and_is_compacted() {
    let (mut set, limits) = (Set::default(), Limits::default());
    let member = |kind: &str, number: usize| format!("{kind}{number}").into_bytes();
    (0..2_000).for_each(|n| {
        ["stays", "goes"].into_iter().for_each(|kind| _ = set.insert(&member(kind, n), &limits))
    });
    let (mut seen, mut cursor) = (BTreeSet::new(), 0);
    for step in 0.. {
        cursor = set.as_view().scan(cursor, |member| assert!(seen.insert(member.to_vec())));
        if cursor == 0 {
            break;
        }
        (step * 8..step * 8 + 8)
            .for_each(|n| _ = (set.remove(&member("goes", n)), set.insert(&member("new", n), &limits)));
    }
    assert!((0..2_000).all(|n| seen.contains(&member("stays", n))));
}

#[test]
fn a_lone_member_costs_one_byte_and_small_integers_ascend() {
    let (mut set, limits) = (Set::default(), Limits::default());
    set.insert(b"value1234567", &limits);
    assert!(matches!(set.into_value(), Some(Value::Packed(bytes)) if bytes.len() == 13));
    let mut set = Set::default();
    ["5", "-70000", "300"].into_iter().for_each(|member| _ = set.insert(member.as_bytes(), &limits));
    assert_eq!(owned(set.as_view().iter()), [&b"-70000"[..], b"5", b"300"]);
}

#[test]
fn memory_is_close_to_the_data_and_comes_back_after_deletes() {
    const COUNT: usize = 20_000;
    fn bytes_each<T: Type>(value: &mut T, len: usize) -> usize {
        let stored = std::mem::take(value).into_value().unwrap();
        let size = stored.size_bytes();
        *value = T::from_value(stored);
        size / len
    }
    let (mut list, mut set, mut sorted) = (List::default(), Set::default(), SortedSet::default());
    let (limits, mut random) = (Limits::default(), Rng::with_seed(1));
    let member = |number: usize| format!("member{number:06}").into_bytes();
    for number in 0..COUNT {
        list.push(End::Front, &member(if number % 10 == 0 { number } else { 1 }), &limits);
        set.insert(&member(number), &limits);
        sorted.insert(&member(number), random.f64(), &limits);
    }
    let full = [bytes_each(&mut list, COUNT), bytes_each(&mut set, COUNT), bytes_each(&mut sorted, COUNT)];
    assert!(full[0] <= 13 && full[1] <= 24 && full[2] <= 49, "{full:?}");
    list.remove_matches(&member(1), usize::MAX, End::Back);
    (0..COUNT)
        .filter(|n| n % 10 != 0)
        .for_each(|n| assert!(set.remove(&member(n)) && sorted.remove(&member(n))));
    let left = COUNT / 10;
    let thinned = [bytes_each(&mut list, left), bytes_each(&mut set, left), bytes_each(&mut sorted, left)];
    assert!(thinned.iter().zip(full).all(|(&thinned, full)| thinned <= 2 * full), "{thinned:?}");
}
