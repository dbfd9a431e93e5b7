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
