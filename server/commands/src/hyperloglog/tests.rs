use super::*;
use crate::testing::Session;

#[test]
fn both_encodings_hold_the_same_registers() {
    Session::new().check("pfselftest => +OK");
}

#[test]
fn the_cached_count_is_logged_once() {
    let mut session = Session::new();
    session.check(
        "pfadd h a b c => :1\n pfadd h a => :0\n pfcount h => :3\n pfcount h => :3\n pfcount h h => :3",
    );
    assert_eq!(session.logged(), ["SELECT 0", "pfadd h a b c", "pfcount h"]);
}

#[test]
fn a_value_turns_dense_at_the_limit() {
    let mut session = Session::new();
    session.config.hll_sparse_max_bytes = 24;
    session.check(
        "pfadd h a => :1
         pfdebug encoding h => +sparse
         pfadd h b c d => :1
         strlen h => :12304
         pfmerge all h => +OK
         pfcount all => :4",
    );
}

#[test]
fn a_corrupt_value_is_refused_and_left_alone() {
    let mut session = Session::new();
    // The runs reach the register of `b` but not that of `c`, or the other way round.
    let mut order = ["b", "c"];
    order.sort_by_key(|element| place(element.as_bytes()).0);
    let mut bytes = format::empty()[..format::HEADER_BYTES].to_vec();
    bytes.extend(sparse::encode(0, place(order[0].as_bytes()).0 + 1));
    session.run(&format!("set h \"{}\"", bytes.escape_ascii()));
    let before = session.run("get h");
    for command in [&format!("pfadd h {}", order.join(" ")), "pfcount h h", "pfmerge h", "pfdebug todense h"]
    {
        assert_eq!(session.run(command), "-INVALIDOBJ Corrupted HLL object detected");
        assert_eq!(session.run("get h"), before);
    }
    session.check("set h HYLL => +OK\n pfcount h => -WRONGTYPE Key is not a valid HyperLogLog string value.");
}

#[test]
fn damaged_runs_are_noticed_or_harmless() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut bytes = format::empty();
        raise_all(&mut bytes, (0..20).map(|_| (random.usize(..REGISTERS), random.u8(1..9))), 3000).unwrap();
        let at = random.usize(format::HEADER_BYTES..bytes.len());
        bytes.splice(at..=at, (0..random.u8(..3)).map(|_| random.u8(..)));
        let was_sound = format::registers(&bytes).is_ok();
        let raise = (random.usize(..REGISTERS), random.u8(1..40));
        let raised = format::raise(&mut bytes, raise, 3000);
        assert!(raised.is_ok() || !was_sound);
        match format::registers(&bytes) {
            Ok(registers) => assert!(was_sound && registers[raise.0] >= raise.1),
            Err(_) => assert!(!was_sound),
        }
    }
}
