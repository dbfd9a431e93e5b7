use std::collections::BTreeSet;

use crate::testing::Session;

fn numbers(reply: &str) -> Vec<usize> {
    reply.split('"').filter_map(|part| part.parse().ok()).collect()
}

#[test]
fn a_set_changes_form_at_its_limits_and_keeps_its_order() {
    let mut session = Session::new();
    session.config.set_max_listpack_entries = 5;
    session.check(
        r#"
        sadd s 30 -2 100000 30 => :3
        object encoding s => "intset"
        sadd s b 01 => :2
        object encoding s => "listpack"
        smembers s => ["-2", "30", "100000", "b", "01"]
        sscan s 0 match *0 => ["0", ["30", "100000"]]
        sadd s c => :1
        object encoding s => "hashtable"
        smismember s 1 01 => [:0, :1]
        "#,
    );
}

#[test]
fn sets_combine_and_an_empty_result_deletes_the_destination() {
    let mut session = Session::new();
    session.check(
        r#"
        sadd a 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 => :16
        sadd b 2 3 99 => :3
        sadd c 4 => :1
        sinter a b => ["2", "3"]
        sunion b c missing => ["2", "3", "4", "99"]
        sdiffstore d a b c => :13
        sintercard 2 a b limit 1 => :1
        smove c b 4 => :1
        exists c => :0
        sinterstore d a missing => :0
        exists d => :0
        set text x => +OK
        sinter missing text => -WRONGTYPE Operation against a key holding the wrong kind of value
        "#,
    );
}

#[test]
fn pops_are_distinct_and_logged_as_what_they_took() {
    let mut session = Session::new();
    session.run(&(0..1_000).fold("sadd s".into(), |line: String, number| format!("{line} {number}")));
    session.logged();
    let mut seen = BTreeSet::new();
    for count in [1, 20, 600] {
        let taken = numbers(&session.run(&format!("spop s {count}")));
        assert!(taken.len() == count && taken.iter().all(|&number| seen.insert(number)));
        assert_eq!(
            session.logged(),
            [taken.iter().fold("SREM s".into(), |line: String, n| format!("{line} {n}"))]
        );
    }
    seen.extend(numbers(&session.run("spop s 379")));
    assert_eq!((seen.len(), session.logged()), (1_000, vec!["DEL s".into()]));
}

#[test]
fn repeated_picks_have_a_limit() {
    const REFUSAL: &str =
        "-ERR value is out of range, a negative count may ask for at most 1000000 elements and 64 MiB";
    let mut session = Session::new();
    session.check(
        r#"sadd s a => :1
        srandmember s -3 => ["a", "a", "a"]
        srandmember s 3 => ["a"]"#,
    );
    assert_eq!(session.run("srandmember s -1000001"), REFUSAL);
    session.run(&format!("sadd long {}", "x".repeat(100_000)));
    assert_eq!(session.run("srandmember long -1000"), REFUSAL);
}
