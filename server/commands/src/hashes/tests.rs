use pcache_protocol::Protocol;

use crate::Expired;
use crate::testing::Session;

#[test]
fn hashes_answer_alike_packed_and_large() {
    for limit in [512, 0] {
        let mut session = Session::new();
        session.config.hash_max_listpack_entries = limit;
        session.check(
            r#"
            hset h a 1 b text a 2 => :2
            hset h a 1 b => -ERR wrong number of arguments for 'hset' command
            hsetnx h a 3 => :0
            hincrby h a 5 => :7
            hincrby h b 5 => -ERR hash value is not an integer
            hincrbyfloat h c 0.1 => "0.1"
            hincrbyfloat h c 0.2 => "0.3"
            hincrbyfloat new c inf => -ERR value is NaN or Infinity
            exists new => :0
            hmget h a missing => ["7", nil]
            hgetall h => ["a", "7", "b", "text", "c", "0.3"]
            hscan h 0 match b novalues => ["0", ["b"]]
            hgetdel h fields 3 a b a => ["7", "text", nil]
            "#,
        );
        session.reply.protocol = Protocol::Resp3;
        session.check(r#"hrandfield h -2 withvalues => [["c", "0.3"], ["c", "0.3"]]"#);
        session.check("hdel h c => :1\n hgetall h => {}");
    }
}

#[test]
fn expiries_follow_their_conditions_and_are_logged_as_absolute_times() {
    let mut session = Session::new();
    session.check("hset h a 1 b 2 c 3 => :3");
    session.logged();
    session.check(
        r#"
        hexpire h 10 nx fields 3 a a missing => [:1, :0, :-2]
        hpexpire h 500 gt fields 2 a b => [:0, :0]
        hpexpire h 1500 lt fields 2 a b => [:1, :1]
        httl h fields 3 a c missing => [:2, :-1, :-2]
        hincrby h a 1 => :2
        hincrbyfloat h a 0.5 => "2.5"
        hpersist h fields 2 b c => [:1, :-1]
        hexpireat h 1 fields 1 c => [:2]
        hsetex h fnx ex 5 fields 1 a 9 => :0
        hsetex h keepttl fields 1 a 9 => :1
        hgetex h px 7 fields 1 b => ["2"]
        hset h b 5 => :0
        hpexpiretime h fields 2 a b => [:1001500, :-1]
        hexpire h 1 fields 2 a => -ERR The `numfields` parameter must match the number of arguments
        hpexpireat h 70368744177664 fields 1 a => -ERR invalid expire time in 'hpexpireat' command
        "#,
    );
    let expected = "HPEXPIREAT h 1010000 FIELDS 1 a; HPEXPIREAT h 1001500 FIELDS 2 a b; hincrby h a 1; \
        MULTI; HSET h a 2.5; HPEXPIREAT h 1001500 FIELDS 1 a; EXEC; HPERSIST h FIELDS 1 b; HDEL h c; \
        MULTI; HSET h a 9; HPEXPIREAT h 1001500 FIELDS 1 a; EXEC; HPEXPIREAT h 1000007 FIELDS 1 b; hset h b 5";
    assert_eq!(session.logged().join("; "), expected);
}

#[test]
fn an_expired_field_is_hidden_kept_or_removed_and_the_last_takes_the_key() {
    let mut session = Session::new();
    session.check("hsetex h px 10 fields 1 a 1 => :1\n hsetex h px 20 fields 1 b 2 => :1");
    session.logged();
    session.events();
    session.now_ms += 11;
    session.expired = Expired::Hide;
    session.check("hget h a => nil\n hlen h => :1\n hrandfield h 5 => [\"b\"]");
    session.expired = Expired::Keep;
    session.check("hlen h => :2");
    assert!(session.logged().is_empty());
    session.expired = Expired::Delete;
    session.check("hlen h => :1");
    session.now_ms += 10;
    session.check("exists h => :0");
    assert_eq!(session.logged(), ["HDEL h a", "DEL h"]);
    assert_eq!(session.events(), ["hexpired h", "hexpired h", "del h", "keymiss h"]);
    assert_eq!(session.store.effects.stats.expired_fields, 2);
}

#[test]
fn many_fields_expire_a_few_at_a_time_and_a_replay_ends_the_same() {
    let mut session = Session::new();
    session.check("hset h stays 1 => :1");
    session.run(
        &(1_000..2_000).fold("hsetex h px 10 fields 1000".into(), |line: String, n| format!("{line} f{n} 5")),
    );
    session.now_ms += 11;
    session.check("hlen h => :1\n hincrby h f1999 1 => :1\n hsetnx h f1998 x => :1\n hlen h => :3");
    assert!(session.store.effects.stats.expired_fields < 1_000);

    let mut replay = Session::new();
    (replay.expired, replay.now_ms) = (Expired::Keep, session.now_ms);
    let is_command = |line: &&String| !["MULTI", "EXEC", "SELECT 0"].contains(&line.as_str());
    session.logged().iter().filter(is_command).for_each(|line| _ = replay.run(line));
    replay.expired = Expired::Delete;
    replay.check(r#"hmget h stays f1997 f1998 f1999 => ["1", nil, "x", "1"]"#);
}
