use crate::testing::Session;

#[test]
fn set_obeys_its_conditions_and_logs_absolute_times() {
    let mut session = Session::new();
    session.check(
        r#"
        set k 1 xx => nil
        set k 1 nx ex 10 => +OK
        set k 2 nx get => "1"
        set k 3 keepttl get => "1"
        pttl k => :10000
        set k 4 ex 0 => -ERR invalid expire time in 'set' command
        set k 4 ex 1 px 1 => -ERR syntax error
        getex k persist => "3"
        getdel k => "3"
        "#,
    );
    assert_eq!(
        session.logged(),
        ["SELECT 0", "SET k 1 PXAT 1010000", "SET k 3 KEEPTTL", "PERSIST k", "DEL k"]
    );
}

#[test]
fn a_refused_edit_changes_nothing() {
    let mut session = Session::new();
    session.check(
        r#"
        setrange k 536870912 x => -ERR string exceeds maximum allowed size (proto-max-bulk-len)
        setrange k 5 "" => :0
        exists k => :0
        incrby k 9223372036854775807 => :9223372036854775807
        incr k => -ERR increment or decrement would overflow
        setrange k 20 ab => :22
        getrange k -4 100 => "7\x00ab"
        "#,
    );
}

#[test]
fn a_float_increment_keeps_the_expiry_and_is_logged_as_its_result() {
    let mut session = Session::new();
    session.check("set k 0.1 ex 50 => +OK");
    session.logged();
    session.check("incrbyfloat k 0.2 => \"0.3\"\n ttl k => :50");
    session.check("incrbyfloat k inf => -ERR increment would produce NaN or Infinity");
    assert_eq!(session.logged(), ["SET k 0.3 KEEPTTL"]);
}
