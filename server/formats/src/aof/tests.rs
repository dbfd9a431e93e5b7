use pcache_protocol::encode_request;

use super::*;

/// A log, and for each place where it may be cut, how many commands lie before.
struct Sample {
    bytes: Vec<u8>,
    boundaries: Vec<(usize, usize)>,
}

fn sample() -> Sample {
    let units: [&[&str]; 6] = [
        &["SELECT 0"],
        &["#TS:100"],
        &["SET key a-value-of-some-length"],
        &["MULTI", "INCR n", "#note", "RPUSH list a b c d e f g h i", "exec"],
        &["#TS:200"],
        &["DEL key"],
    ];
    let mut sample = Sample { bytes: Vec::new(), boundaries: vec![(0, 0)] };
    let mut commands = 0;
    for unit in units {
        for line in unit {
            if line.starts_with('#') {
                sample.bytes.extend(format!("{line}\r\n").bytes());
            } else {
                encode_request(&mut sample.bytes, &line.split(' ').collect::<Vec<_>>());
                commands += usize::from(line.contains(' '));
            }
        }
        sample.boundaries.push((sample.bytes.len(), commands));
    }
    sample
}

fn read(bytes: &[u8]) -> (Vec<Vec<Vec<u8>>>, Option<Damage>) {
    let (mut reader, mut commands) = (Reader::new(bytes, 0), Vec::new());
    loop {
        match reader.next_batch() {
            Ok(Some(batch)) => commands.extend(
                batch.commands().map(|command| command.args.iter().map(|arg| arg.to_vec()).collect()),
            ),
            Ok(None) => return (commands, None),
            Err(Error::Damage(damage)) => return (commands, Some(damage)),
            Err(Error::Io(error)) => panic!("{error}"),
        }
    }
}

#[test]
fn a_cut_anywhere_keeps_exactly_the_intact_prefix_with_or_without_zeros_after_it() {
    let Sample { bytes, boundaries } = sample();
    let (all, _) = read(&bytes);
    assert_eq!(all.len(), 5);
    for cut in 0..=bytes.len() {
        let &(intact, count) = boundaries.iter().rfind(|(end, _)| *end <= cut).unwrap();
        for zeros in [0, 1, 2, 40, 300_000] {
            let (commands, damage) = read(&[&bytes[..cut], &vec![0; zeros]].concat());
            assert_eq!(commands, all[..count], "cut at {cut}, {zeros} zeros");
            let expected = (cut + zeros > intact).then_some((intact as u64, true));
            assert_eq!(damage.map(|damage| (damage.intact_bytes, damage.is_torn_tail())), expected);
        }
    }
}

#[test]
fn zeros_with_data_after_them_are_damage() {
    let Sample { bytes, .. } = sample();
    let (_, damage) = read(&[&bytes[..], &vec![0; 300_000], &bytes].concat());
    let damage = damage.unwrap();
    assert_eq!((damage.offset, damage.is_torn_tail()), (bytes.len() as u64, false));
}

#[test]
fn a_length_that_swallows_later_commands_is_not_a_torn_tail() {
    let (_, damage) = read(b"*2\r\n$3\r\nDEL\r\n$901\r\nk\r\n*2\r\n$3\r\nDEL\r\n$1\r\nj\r\n");
    assert_eq!(damage.unwrap().cause, Cause::WrongLength);
}

#[test]
fn unbalanced_transactions_are_damage() {
    for log in [&b"*1\r\n$4\r\nEXEC\r\n"[..], b"*1\r\n$5\r\nMULTI\r\n*1\r\n$5\r\nMULTI\r\n"] {
        let damage = read(log).1.unwrap();
        assert_eq!((damage.intact_bytes, damage.is_torn_tail()), (0, false));
    }
}

#[test]
fn commands_and_transactions_may_be_larger_than_the_buffer() {
    let mut log = Vec::new();
    encode_request(&mut log, &[&b"SET"[..], b"big", &vec![b'*'; 1 << 20]]);
    encode_request(&mut log, &["MULTI"]);
    (0..30_000).for_each(|_| encode_request(&mut log, &["INCR", "n"]));
    encode_request(&mut log, &["EXEC"]);
    let (commands, damage) = read(&log);
    assert_eq!((commands.len(), commands[0][2].len(), damage), (30_001, 1 << 20, None));
}

#[test]
fn a_timestamp_inside_a_transaction_points_at_its_start() {
    let mut reader = Reader::new(&b"*1\r\n$5\r\nMULTI\r\n#TS:7\r\n*1\r\n$4\r\nEXEC\r\n"[..], 50);
    let batch = reader.next_batch().unwrap().unwrap();
    assert_eq!(batch.records().collect::<Vec<_>>(), [Record::Timestamp { offset: 50, seconds: 7 }]);
}

#[test]
fn claimed_sizes_allocate_nothing() {
    for log in [&b"*999999999999999\r\n"[..], b"*1\r\n$999999999999999\r\nabc"] {
        assert_eq!(read(log).1.unwrap().cause, Cause::CutShort);
    }
}

#[test]
fn after_any_damage_the_reported_prefix_is_intact() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..5_000 {
        let mut bytes = sample().bytes;
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            bytes[at] = random.choice(*b"*$#\r\n\0-019x").unwrap();
        }
        if let (commands, Some(damage)) = read(&bytes) {
            assert_eq!(read(&bytes[..damage.intact_bytes as usize]), (commands, None));
        }
    }
}

#[test]
fn a_check_passes_from_the_preamble_to_the_commands() {
    let preamble = b"REDIS0010\xfe\x00\x00\x01k\x01v\xff\0\0\0\0\0\0\0\0";
    let log = [preamble, &b"#TS:5\r\n*1\r\n$7\r\nflushdb\r\n#TS:9\r\n*2\r\n$3"[..]].concat();
    let summary = check(&log[..]).unwrap();
    assert_eq!(summary.preamble.unwrap().keys(), 1);
    assert_eq!((summary.commands, summary.timestamps), (1, Some((5, 9))));
    let offset = preamble.len() as u64 + 7;
    assert_eq!(
        summary.last_flush,
        Some(Flush { command: "FLUSHDB", offset, size_bytes: 17, unix_seconds: Some(5) })
    );
    assert_eq!(summary.intact_bytes, offset + 24);
    assert!(matches!(summary.problem, Some(Problem::Commands(damage)) if damage.is_torn_tail()));
    assert!(matches!(check(&log[..12]).unwrap().problem, Some(Problem::Preamble(_))));
}
