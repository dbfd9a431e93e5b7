use super::{count_ones, find_bit, mask};
use crate::testing::Session;

#[test]
fn counting_and_searching_agree_with_a_walk_over_the_bits() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        let mut text = vec![if random.bool() { 0 } else { 0xff }; 100];
        (0..random.u8(..4)).for_each(|_| text[random.usize(..100)] = random.u8(..));
        let start = random.usize(..800);
        let (bits, wanted) = (start..=random.usize(start..800), random.bool());
        let is_set = |at: &usize| text[at / 8] & mask(*at) != 0;
        assert_eq!(count_ones(&text, bits.clone()), bits.clone().filter(is_set).count() as u64);
        assert_eq!(find_bit(&text, &bits, wanted), bits.clone().find(|at| is_set(at) == wanted));
    }
}

#[test]
fn a_write_that_changes_no_bit_is_not_logged() {
    let mut session = Session::new();
    session.check(
        "setbit k 9 0 => :0
         setbit k 9 0 => :0
         bitfield k set u4 0 0 => [:0]
         setbit k 4294967296 1 => -ERR bit offset is not an integer or out of range
         strlen k => :2",
    );
    assert_eq!(session.logged(), ["SELECT 0", "setbit k 9 0"]);
}

#[test]
fn fields_overflow_as_asked() {
    let mut session = Session::new();
    session.check(
        "bitfield k set i64 3 9223372036854775807 incrby i64 3 1 => [:0, :-9223372036854775808]
         bitfield k overflow sat incrby i64 3 -1 set u3 0 -1 get u4 0 => [:-9223372036854775808, :0, :15]
         bitfield k overflow fail incrby u3 0 1 incrby i5 #20 -16 => [nil, :-16]",
    );
}

#[test]
fn a_string_that_grew_for_a_refused_write_is_still_logged() {
    let mut session = Session::new();
    session.check("bitfield k overflow fail set u1 8 2 => [nil]\n strlen k => :2");
    assert_eq!(session.logged().len(), 2);
}

#[test]
fn bitop_pads_with_zeros_and_deletes_an_empty_result() {
    let mut session = Session::new();
    session.check(
        r#"
        mset a "\xff\x0f" b "\x3c" => +OK
        bitop and c a b => :2
        get c => "<\x00"
        bitop not c missing => :0
        exists c => :0
        "#,
    );
}
