use crate::testing::Session;

#[test]
fn lists_answer_alike_packed_and_large() {
    for limit in [-2, 1] {
        let mut session = Session::new();
        session.config.list_max_listpack_size = limit;
        session.check(
            r#"
            lpushx l a => :0
            rpush l a 7 a b => :4
            lpush l y z => :6
            lrange l -100 -2 => ["z", "y", "a", "7", "a"]
            lindex l -1 => "b"
            lindex l 6 => nil
            lpos l a rank -1 count 0 => [:4, :2]
            lpos l a maxlen 2 => nil
            linsert l after 7 8 => :7
            linsert l before 07 8 => :-1
            lset l -7 first => +OK
            lset l 7 x => -ERR index out of range
            lrem l -1 a => :1
            rpop l 2 => ["b", "8"]
            lpop l 0 => []
            ltrim l 1 -1 => +OK
            lmpop 2 missing l left count 9 => ["l", ["y", "a", "7"]]
            lpop l 1 => *nil
            exists l => :0
            "#,
        );
    }
}

#[test]
fn a_move_checks_its_destination_and_keeps_a_list_that_feeds_itself() {
    let mut session = Session::new();
    session.check(
        r#"
        rpush l only => :1
        expire l 50 => :1
        set text x => +OK
        lmove l text left left => -WRONGTYPE Operation against a key holding the wrong kind of value
        rpoplpush l l => "only"
        ttl l => :50
        "#,
    );
    session.events();
    session.check(r#"lmove l other left right => "only""#);
    assert_eq!(session.events(), ["new other", "rpush other", "lpop l", "del l"]);
}

#[test]
fn blocking_commands_wait_and_are_logged_as_plain_ones() {
    let mut session = Session::new();
    session.check("blpop a b 0.5 => blocked");
    let wait = session.wait.take().unwrap();
    assert_eq!((wait.keys.len(), wait.timeout_ms), (2, Some(500)));
    session.check("blmove a b left left 0 => blocked\n blmpop -1 1 a left => -ERR timeout is negative");
    session.check("rpush b 1 2 3 4 => :4");
    session.logged();
    session.check(
        r#"
        brpop a b 0 => ["b", "4"]
        blmove b c left right 0 => "1"
        brpoplpush b c 0 => "3"
        blmpop 0 2 a c right count 2 => ["c", ["1", "3"]]
        "#,
    );
    assert_eq!(session.logged(), ["rpop b", "LMOVE b c left right", "RPOPLPUSH b c", "rpop c 2"]);
}
