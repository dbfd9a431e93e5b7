use crate::testing::Session;

/// A stream `s` with entries 1-0 to 4-0 and a group `g` that has read nothing.
fn with_group() -> Session {
    let mut session = Session::new();
    for ms in 1..=4 {
        session.run(&format!("xadd s {ms} n {ms}"));
    }
    session.check("xgroup create s g 0 => +OK");
    session.logged();
    session.events();
    session
}

#[test]
fn generated_ids_rise_even_when_the_clock_does_not() {
    let mut session = Session::new();
    session.check(r#"xadd s * a 1 => "1000000-0""#);
    session.now_ms -= 5;
    session.check(
        r#"
        xadd s * a 2 => "1000000-1"
        xadd s 1000000-* a 3 => "1000000-2"
        xadd s 5-* a 4 => -ERR The ID specified in XADD is equal or smaller than the target stream top item
        xadd other 0-0 a 1 => -ERR The ID specified in XADD must be greater than 0-0
        xadd other nomkstream * a 1 => nil
        exists other => :0
        xrevrange s + (1000000-0 count 1 => [["1000000-2", ["a", "3"]]]
        "#,
    );
    assert_eq!(
        session.logged()[1..],
        ["XADD s 1000000-0 a 1", "XADD s 1000000-1 a 2", "XADD s 1000000-2 a 3"]
    );
}

#[test]
fn approximate_trimming_is_logged_as_the_length_it_left() {
    let mut session = Session::new();
    session.config.stream_node_max_entries = 3;
    for ms in 1..=7 {
        session.run(&format!("xadd s maxlen ~ 4 {ms} a b"));
    }
    session.check("xtrim s minid ~ 6 => :0\n xtrim s minid ~ 7 => :3");
    assert_eq!(session.logged()[6..], ["XADD s 6-0 a b", "XADD s MAXLEN 4 7-0 a b", "XTRIM s MAXLEN 1"]);
}

#[test]
fn deliveries_are_logged_as_claims() {
    let mut session = with_group();
    session.check(
        r#"
        xreadgroup group g c count 2 streams s > => [["s", [["1-0", ["n", "1"]], ["2-0", ["n", "2"]]]]]
        xdel s 1 => :1
        xreadgroup group g c streams s 0 => [["s", [["1-0", *nil], ["2-0", ["n", "2"]]]]]
        xpending s g - + 9 => [["1-0", "c", :0, :1], ["2-0", "c", :0, :2]]
        "#,
    );
    let expected = [
        "XGROUP CREATECONSUMER s g c",
        "XCLAIM s g c 0 1-0 2-0 TIME 1000000 RETRYCOUNT 1 FORCE JUSTID",
        "XGROUP SETID s g 2-0 ENTRIESREAD 2",
    ];
    let logged = session.logged();
    assert_eq!(logged[1..4], expected);
    assert_eq!(logged[5..], ["xdel s 1", "XCLAIM s g c 0 2-0 TIME 1000000 RETRYCOUNT 2 FORCE JUSTID"]);
    assert_eq!(session.events(), ["xgroup-createconsumer s", "xdel s"]);
}

#[test]
fn only_idle_entries_are_claimed_and_deleted_ones_are_dropped() {
    let mut session = with_group();
    session.run("xreadgroup group g c count 3 streams s >");
    session.now_ms += 100;
    session.check(
        r#"
        xclaim s g d 101 1 2 justid => []
        xclaim s g d 100 2 justid => ["2-0"]
        xdel s 1 => :1
        xautoclaim s g e 50 - count 1 => ["2-0", [], ["1-0"]]
        xautoclaim s g e 50 2-0 => ["0-0", [["3-0", ["n", "3"]]], []]
        xpending s g => [:2, "2-0", "3-0", [["d", "1"], ["e", "1"]]]
        "#,
    );
    session.now_ms += 7;
    session.run("xreadgroup group g c streams s 0");
    session.run("xgroup delconsumer s g d");
    session.check(
        r#"xinfo consumers s g => [["name", "c", "pending", :0, "idle", :0, "inactive", :107], ["name", "e", "pending", :1, "idle", :7, "inactive", :7]]"#,
    );
}

#[test]
fn a_blocked_read_remembers_where_the_stream_ended() {
    let mut session = with_group();
    session.check("xread block 50 streams s missing $ $ => blocked");
    let wait = session.wait.take().unwrap();
    assert_eq!(wait.retry.unwrap().join(&b' '), b"xread block 50 streams s missing 4-0 0-0");
    assert_eq!((wait.timeout_ms, wait.wake_when_gone), (Some(50), false));

    session.check("xgroup setid s g $ => +OK\n xreadgroup group g c block 0 streams s > => blocked");
    assert!(session.wait.as_ref().unwrap().wake_when_gone);
    assert_eq!(session.logged()[1..], ["XGROUP CREATECONSUMER s g c"]);
}

#[test]
fn a_refused_read_delivers_from_no_stream() {
    let mut session = with_group();
    session.check(
        "xreadgroup group g c streams s t > > => -NOGROUP No such key 't' or consumer group 'g' in XREADGROUP with GROUP option
         xinfo consumers s g => []",
    );
    assert!(session.logged().is_empty());
}

#[test]
fn a_consumer_called_streams_hides_no_key() {
    let args =
        ["xreadgroup", "count", "1", "group", "g", "streams", "streams", "secret", ">"].map(str::as_bytes);
    assert_eq!(super::read::find_keys(&args).iter().map(|&(at, _)| at).collect::<Vec<_>>(), [7]);
}
