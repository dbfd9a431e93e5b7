use pcache_protocol::Protocol;

use crate::testing::Session;

fn packed_and_large() -> [Session; 2] {
    [128, 0].map(|limit| {
        let mut session = Session::new();
        session.config.zset_max_listpack_entries = limit;
        session
    })
}

#[test]
fn zadd_follows_its_options() {
    for mut session in packed_and_large() {
        session.check(
            r#"
            zadd z xx 1 a => :0
            exists z => :0
            zadd z 1 a 2 b x c => -ERR value is not a valid float
            zadd z 1 a 2.5 b inf c => :3
            zadd z gt ch 0 a 3 b 4 d => :2
            zadd z nx incr 1 a => nil
            zadd z nx gt 1 a => -ERR GT, LT, and/or NX options at the same time are not compatible
            zincrby z -inf c => -ERR resulting score is not a number (NaN)
            zincrby z 0.1 a => "1.1"
            zmscore z c missing => ["inf", nil]
            zrevrank z b withscore => [:2, "3"]
            zrank z missing withscore => *nil
            "#,
        );
    }
}

#[test]
fn ranges_go_by_rank_score_and_member_in_both_directions() {
    for mut session in packed_and_large() {
        session.check(
            r#"
            zadd z 1 a 2 b 2 c 3 d 4 e => :5
            zrange z 1 -3 withscores => ["b", "2", "c", "2"]
            zrevrange z 0 1 => ["e", "d"]
            zrangebyscore z (1 3 limit 1 5 => ["c", "d"]
            zrange z +inf (2 byscore rev limit 1 -1 => ["d"]
            zrangebyscore z 0 9 limit -1 1 => []
            zcount z 3 2 => :0
            zcount z x 2 => -ERR min or max is not a float
            zremrangebyscore z 2 (3 => :2
            zadd m 0 10 0 9 0 a 0 b => :4
            zrangebylex m - (a => ["10", "9"]
            zrevrangebylex m + [9 limit 0 2 => ["b", "a"]
            zlexcount m + - => :0
            "#,
        );
        session.logged();
        session.check("zrangestore d m [9 [a bylex => :2\n zremrangebylex m (9 + => :2");
        assert_eq!(session.logged(), ["ZRANGESTORE d m 1 2", "ZREMRANGEBYRANK m 2 3"]);
    }
}

#[test]
fn pops_have_the_shape_of_their_protocol() {
    for mut session in packed_and_large() {
        session.check("bzpopmin z 1 => blocked\n zadd z 1 a 2 b 3 c 4 d 5 e 6 f => :6");
        session.logged();
        session.check(r#"zpopmax z 1 => ["f", "6"]"#);
        session.reply.protocol = Protocol::Resp3;
        session.check(
            r#"
            zpopmin z => ["a", ,1]
            zpopmin z 1 => [["b", ,2]]
            bzpopmax missing z 0 => ["z", "e", ,5]
            bzmpop 0 1 z max count 5 => ["z", [["d", ,4], ["c", ,3]]]
            zmpop 1 z min => nil
            "#,
        );
        assert_eq!(session.logged()[3..], ["zpopmax z", "zpopmax z 5"]);
    }
}

#[test]
fn sets_of_both_kinds_combine_with_weights() {
    for mut session in packed_and_large() {
        session.check(
            r#"
            zadd z 1 a 2 b inf c => :3
            sadd s b c d => :3
            zunion 2 z s weights 0 2 withscores => ["a", "0", "b", "2", "c", "2", "d", "2"]
            zinter 2 z s aggregate max withscores => ["b", "2", "c", "inf"]
            zunion 2 z z weights 1 -1 withscores => ["a", "0", "b", "0", "c", "0"]
            zintercard 2 z s => :2
            zdiffstore z 2 z s => :1
            zscan z 0 => ["0", ["a", "1"]]
            zdiff 1 z weights 1 => -ERR syntax error
            zunionstore d 0 z => -ERR at least 1 input key is needed for 'zunionstore' command
            "#,
        );
    }
}
