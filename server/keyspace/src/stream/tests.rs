use fastrand::Rng;

use super::*;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

fn id(ms: u64) -> StreamId {
    StreamId { ms, seq: 0 }
}

fn append(stream: &mut Stream, id: StreamId, pairs: &Pairs, limits: NodeLimits) {
    stream.append(id, pairs.iter().map(|(name, value)| (&name[..], &value[..])), limits);
}

fn owned(entry: StreamEntry) -> (StreamId, Pairs) {
    let pairs: Pairs = entry.fields.clone().map(|(name, value)| (name.to_vec(), value.to_vec())).collect();
    assert_eq!(entry.fields.count(), pairs.len());
    (entry.id, pairs)
}

fn random_text(random: &mut Rng) -> Vec<u8> {
    match random.u8(..5) {
        0 => (random.i64(..) >> random.u8(..64)).to_string().into_bytes(),
        1 => random.choice(["", "-0", "007", "-9223372036854775808"]).unwrap().into(),
        2 => vec![random.u8(..); random.usize(..300)],
        _ => vec![random.u8(..); random.usize(..4)],
    }
}

fn random_pairs(random: &mut Rng) -> Pairs {
    let names = ["a", "12", "c"][..random.usize(1..=3)].iter();
    let name = |usual: &str, random: &mut Rng| match random.u8(..8) {
        0 => random_text(random),
        _ => usual.into(),
    };
    names.map(|usual| (name(usual, random), random_text(random))).collect()
}

#[test]
fn a_stream_behaves_as_an_ordered_map() {
    for seed in 0..60 {
        let mut random = Rng::with_seed(seed);
        let limits = NodeLimits { max_bytes: random.usize(..3) * 400, max_entries: random.usize(..9) };
        let (mut stream, mut model) = (Stream::default(), BTreeMap::<StreamId, Pairs>::new());
        for _ in 0..400 {
            let last = stream.history.last_id;
            let mut near = || StreamId { ms: last.ms.saturating_sub(random.u64(..30)), seq: random.u64(..2) };
            let (a, b) = (near(), near());
            match random.u8(..20) {
                0..11 => {
                    let jump = if random.u8(..30) == 0 { 1 << 50 } else { 1 };
                    let next = if random.bool() { last.successor().unwrap() } else { id(last.ms + jump) };
                    model.insert(next, random_pairs(&mut random));
                    append(&mut stream, next, &model[&next], limits);
                }
                11..16 => assert_eq!(stream.remove(a), model.remove(&a).is_some(), "seed {seed}"),
                16 => stream.history.last_id = model.keys().last().copied().unwrap_or_default(),
                choice => {
                    let count = random.usize(..40);
                    let (keep, excess) = match random.bool() {
                        true => (Keep::Newest(count), model.len().saturating_sub(count)),
                        false => (Keep::From(a), model.range(..a).count()),
                    };
                    let limit = random.usize(..20);
                    let precision =
                        if choice == 17 { Precision::Exact } else { Precision::WholeNodes { limit } };
                    let gone = stream.trim(keep, precision);
                    assert!(
                        if choice == 17 { gone == excess } else { gone <= excess.min(limit) },
                        "seed {seed}"
                    );
                    (0..gone).for_each(|_| _ = model.pop_first());
                }
            }
            let within = model.clone().into_iter().filter(|(id, _)| (a..=b).contains(id));
            let mut expected: Vec<_> = within.collect();
            assert_eq!(stream.range(a..=b).map(owned).collect::<Vec<_>>(), expected, "seed {seed}");
            expected.reverse();
            assert_eq!(stream.range_backwards(a..=b).map(owned).collect::<Vec<_>>(), expected, "seed {seed}");
            assert_eq!(stream.len(), model.len(), "seed {seed}");
            assert_eq!(stream.last().map(|entry| entry.id), model.keys().last().copied(), "seed {seed}");
            assert_eq!(stream.node_bytes, stream.nodes.iter().map(Node::capacity).sum(), "seed {seed}");
        }
        assert_eq!(stream.iter().map(owned).collect::<BTreeMap<_, _>>(), model, "seed {seed}");
    }
}

#[test]
fn deleted_entries_count_towards_a_node() {
    let (mut stream, limits) = (Stream::default(), NodeLimits { max_bytes: 0, max_entries: 3 });
    for ms in 1..=7 {
        append(&mut stream, id(ms), &vec![("a".into(), "b".into())], limits);
        stream.remove(id(2));
    }
    assert_eq!(stream.trim(Keep::Newest(2), Precision::WholeNodes { limit: usize::MAX }), 2);
    assert_eq!(stream.first_id(), Some(id(4)));
}

#[test]
fn entries_with_shared_names_cost_little_more_than_their_values() {
    let mut stream = Stream::default();
    for ms in 1..=10_000 {
        let pairs = vec![("temperature".into(), "19.5".into()), ("sensor".into(), "1234567".into())];
        append(&mut stream, id(1_700_000_000_000 + ms), &pairs, NodeLimits::default());
    }
    assert!(stream.size_bytes() < 14 * 10_000, "{}", stream.size_bytes());
}

#[test]
fn pending_entries_follow_their_owners() {
    let mut random = Rng::with_seed(1);
    let (mut group, mut model) = (Group::default(), BTreeMap::new());
    for _ in 0..2000 {
        let (entry, name) = (id(random.u64(..20)), [random.u8(..4)]);
        match random.u8(..10) {
            0 => {
                let before = model.len();
                model.retain(|_, owner| *owner != name);
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), before - model.len());
            }
            1..4 => assert_eq!(group.acknowledge(entry), model.remove(&entry).is_some()),
            _ => {
                group.add_consumer(&name, 0, None);
                assert_eq!(group.assign(entry, &name, 0, 1), model.insert(entry, name).is_none());
            }
        }
        assert!(group.pending().keys().eq(model.keys()));
        for consumer in group.consumers() {
            let expected = model.iter().filter(|(_, owner)| *owner == consumer.name()).map(|(id, _)| *id);
            assert!(
                group
                    .pending_in(StreamId::MIN..=StreamId::MAX, Some(consumer))
                    .map(|(id, _)| id)
                    .eq(expected)
            );
        }
    }
}

#[test]
fn lag_is_unknown_across_a_deleted_entry() {
    let mut stream = Stream::default();
    (1..=5)
        .for_each(|ms| append(&mut stream, id(ms), &vec![("a".into(), "b".into())], NodeLimits::default()));
    assert_eq!(stream.lag(&Group::new(StreamId::MIN, None)), Some(5));
    stream.remove(id(3));
    assert_eq!(stream.lag(&Group::new(id(2), Some(2))), None);
    assert_eq!(stream.lag(&Group::new(id(4), Some(4))), Some(1));
    assert_eq!(stream.lag(&Group::new(id(5), None)), Some(0));
}

#[test]
fn ids_step_across_milliseconds_and_stop_at_the_ends() {
    let before = StreamId { ms: 1, seq: u64::MAX };
    assert_eq!((before.successor(), id(2).predecessor()), (Some(id(2)), Some(before)));
    assert_eq!((StreamId::MAX.successor(), StreamId::MIN.predecessor()), (None, None));
    assert_eq!(&*StreamId::MAX.text(), b"18446744073709551615-18446744073709551615");
}
