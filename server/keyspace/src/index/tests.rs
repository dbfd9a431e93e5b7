use std::collections::{BTreeMap, BTreeSet};

use super::*;

/// Element `n` is named by its number.
struct Numbers(Vec<[u8; 8]>);

impl Numbers {
    fn up_to(count: u64) -> Self {
        Self((0..count).map(u64::to_le_bytes).collect())
    }

    fn add(&self, index: &mut Index, handle: Handle) {
        index.insert(index.hash(self.name(handle)), handle, self);
    }

    fn remove(&self, index: &mut Index, handle: Handle) {
        index.remove(index.hash(self.name(handle)), handle, self);
    }

    fn holds(&self, index: &Index, handle: Handle) -> bool {
        index.find(index.hash(self.name(handle)), |found| found == handle).is_some()
    }
}

impl Elements for Numbers {
    fn name(&self, handle: Handle) -> &[u8] {
        &self.0[handle as usize]
    }

    fn prefetch(&self, _: Handle) {}
}

fn seeded(seed: u64) -> Index {
    Index::with_hasher(Hasher { seed, shared: SharedSeed::global_fixed() })
}

#[test]
fn it_agrees_with_a_set_while_growing_and_shrinking() {
    let numbers = Numbers::up_to(20_000);
    let mut random = fastrand::Rng::with_seed(1);
    let (mut index, mut model) = (seeded(1), BTreeSet::new());
    for percent_adds in [90, 2, 60, 0] {
        for _ in 0..60_000 {
            let handle = random.u64(..20_000);
            assert_eq!(numbers.holds(&index, handle), model.contains(&handle));
            if random.u8(..100) < percent_adds {
                model.insert(handle).then(|| numbers.add(&mut index, handle));
            } else if model.remove(&handle) {
                numbers.remove(&mut index, handle);
            }
        }
        assert_eq!(index.handles().collect::<BTreeSet<_>>(), model);
        assert_eq!(index.len(), model.len());
        assert!(
            index.size_bytes() < 32 * model.len() + 2048,
            "{} bytes for {}",
            index.size_bytes(),
            model.len()
        );
    }
}

#[test]
fn a_scan_meets_each_lasting_element_once_whatever_resizes() {
    const LASTING: u64 = 500;
    let numbers = Numbers::up_to(12_000);
    let mut index = seeded(2);
    (0..LASTING).for_each(|handle| numbers.add(&mut index, handle));
    let (mut cursor, mut met) = (0, BTreeMap::new());
    for step in 0.. {
        cursor = index.scan(cursor, &numbers, |handle| *met.entry(handle).or_insert(0) += 1);
        match step % 100 {
            _ if cursor == 0 => break,
            7 => (LASTING..12_000).for_each(|handle| numbers.add(&mut index, handle)),
            90 => (LASTING..12_000).for_each(|handle| numbers.remove(&mut index, handle)),
            _ => {}
        }
    }
    assert!((0..LASTING).all(|handle| met.get(&handle) == Some(&1)));
}

#[test]
fn a_reserved_index_does_not_grow() {
    let numbers = Numbers::up_to(30_000);
    let mut index = seeded(3);
    index.reserve(30_000);
    let reserved = index.size_bytes();
    (0..30_000).for_each(|handle| numbers.add(&mut index, handle));
    assert_eq!(index.size_bytes(), reserved);
}

#[test]
fn colliding_hashes_do_not_blow_up_the_directory() {
    struct Same;
    impl Elements for Same {
        fn name(&self, _: Handle) -> &[u8] {
            b"same"
        }
        fn prefetch(&self, _: Handle) {}
    }
    let mut index = seeded(4);
    let hash = index.hash(b"same");
    (0..2_000).for_each(|handle| index.insert(hash, handle, &Same));
    assert_eq!(index.find(hash, |handle| handle == 1_999), Some(1_999));
    assert!(index.size_bytes() < 1 << 20);
}

#[test]
fn random_picks_reach_every_element() {
    let numbers = Numbers::up_to(50);
    let (mut index, mut random) = (seeded(5), fastrand::Rng::with_seed(5));
    assert_eq!(index.random(&mut random), None);
    (0..50).for_each(|handle| numbers.add(&mut index, handle));
    assert_eq!((0..2_000).filter_map(|_| index.random(&mut random)).collect::<BTreeSet<_>>().len(), 50);
}
