use crate::Expired;
use crate::testing::Session;

#[test]
fn an_expired_key_is_deleted_in_the_same_unit_as_the_write_that_found_it() {
    let mut session = Session::new();
    session.check("set k 5 px 100 => +OK");
    session.logged();
    session.events();
    session.now_ms += 100;
    session.check("exists k => :1");
    session.now_ms += 1;
    session.check("incr k => :1");
    assert_eq!(session.logged(), ["MULTI", "DEL k", "incr k", "EXEC"]);
    assert_eq!(session.events(), ["expired k", "new k", "incrby k"]);
}

#[test]
fn a_replay_keeps_keys_whose_time_has_passed() {
    let mut session = Session::new();
    session.expired = Expired::Keep;
    session.check("set k 5 => +OK\n pexpireat k 1 => :1\n incr k => :6");
    session.expired = Expired::Hide;
    session.check("get k => nil\n dbsize => :1");
}

#[test]
fn renaming_copying_and_moving_keep_the_expiry() {
    let mut session = Session::new();
    session.check(
        r#"
        set a 1 ex 50 => +OK
        rename a b => +OK
        copy b c => :1
        renamenx b c => :0
        ttl c => :50
        move c 3 => :1
        move b 16 => -ERR DB index is out of range
        scan 0 type string => ["0", ["b"]]
        "#,
    );
    assert_eq!(session.store.keyspace.dbs[3].get(b"c").unwrap().expires_at(), Some(1_050_000));
}

#[test]
fn sort_weighs_and_fetches_through_patterns_and_logs_what_it_stored() {
    let mut session = Session::new();
    session.check(
        r#"
        rpush l 10 2 1 => :3
        sort l => ["1", "2", "10"]
        sort l alpha desc limit 1 5 => ["10", "1"]
        sort l by nosort desc limit 0 2 => ["1", "2"]
        mset w1 5 w2 -1 => +OK
        hset h2 name two => :1
        sort l by w* get # get h*->name => ["2", "two", "10", nil, "1", nil]
        sort_ro l store d => -ERR syntax error
        sadd s b a => :2
        sort s => -ERR One or more scores can't be converted into double
        "#,
    );
    session.logged();
    session.check("sort s by nosort store d => :2\n sort missing store other => :0");
    assert_eq!(session.logged(), ["MULTI", "DEL d", "RPUSH d a b", "EXEC"]);
}
