//! What two correct servers may do differently: the order of unordered replies, random picks, clocks, and facts
//! about how a value is stored.

use pcache_testkit::Frame;

use super::frames::{blank, fields, parts, side_by_side, sort, strings};
use super::request::Request;
use super::words::{EDGE_NUMBERS, LEVEL_KEY, MISSING_KEY, PLACES_KEY, WRONG_KEY, is_key};

const RANDOM_PICKS: &str = "srandmember hrandfield zrandmember";
const BY_MEMBER: &str = "zlexcount zrangebylex zrevrangebylex zremrangebylex";
pub const SEARCHES: &str =
    "geosearch geosearchstore georadius georadius_ro georadiusbymember georadiusbymember_ro";

/// Whether the data after a request, or the size of its reply, is left to chance or to the clock.
pub fn has_open_effect(request: &Request, is_spoiled: bool) -> bool {
    let source = request.arg(if request.is("zrangestore geosearchstore") { 2 } else { 1 });
    let reads_other_than =
        |key: &str| ![key, WRONG_KEY, MISSING_KEY].iter().any(|key| key.as_bytes() == source);
    let is_by_member = request.is(BY_MEMBER) || request.has("BYLEX");
    let is_search = request.is(SEARCHES);
    let stores = request.is("geosearchstore") || request.has("STORE STOREDIST");
    let special_keys = [LEVEL_KEY, PLACES_KEY, WRONG_KEY, MISSING_KEY].join(" ");
    let may_spoil_special_key = is_spoiled
        && request.after(&special_keys).any(|at| match request.is("zadd") {
            true => true,
            false => request.arg(at - 1) != source || request.after(&special_keys).count() > 1,
        });
    let is_endless =
        request.is(RANDOM_PICKS) && request.integer(2).is_some_and(|n| (i64::MIN + 1..-999).contains(&n));
    (is_by_member && reads_other_than(LEVEL_KEY))
        || (is_search && (reads_other_than(PLACES_KEY) || (stores && request.has("ANY"))))
        || (request.is("sort") && stores && sorts_with_ties(request))
        // A score that is no geohash stands for no particular place.
 || (request.is("geopos geohash geodist") && is_key(source))
 || may_spoil_special_key
        || is_endless
        || depends_on_clock(request)
}

fn depends_on_clock(request: &Request) -> bool {
    let durations: Vec<usize> = match request.name.as_str() {
        "expire" | "pexpire" | "setex" | "psetex" | "restore" | "restore-asking" | "hexpire" | "hpexpire" => {
            vec![2]
        }
        "set" | "getex" | "hsetex" | "hgetex" => request.after("EX PX").collect(),
        "xclaim" | "xautoclaim" => vec![4],
        "xpending" => request.after("IDLE").collect(),
        _ => Vec::new(),
    };
    let is_short = |&at: &usize| request.integer(at).is_some_and(|count| (1..1_000_000).contains(&count));
    // The same duration twice is a later deadline only if a millisecond passed in between.
    let may_repeat = |&at: &usize| EDGE_NUMBERS.split(' ').any(|number| number.as_bytes() == request.arg(at));
    durations.iter().any(is_short) || (request.has("GT LT") && durations.iter().any(may_repeat))
}

/// Elements whose weights are equal as text have no order.
fn sorts_with_ties(request: &Request) -> bool {
    request.has("ALPHA") && request.after("BY").any(|at| request.arg(at).contains(&b'*'))
}

/// A request to send first, whose reply [`reconcile`] needs.
pub fn context(request: &Request) -> Option<Request> {
    let line = match request.name.as_str() {
        "sort" | "sort_ro" => "type ?",
        "srandmember" => "smembers ?",
        "hrandfield" => "hgetall ?",
        "zrandmember" => "zrange ? 0 -1 withscores",
        "randomkey" => "keys *",
        _ => return None,
    };
    Some(Request::of(line, &[request.arg(1)]))
}

/// Makes two replies equal where they may differ. `context` is our reply to the request before, and the servers'
/// clocks were at most `skew_ms` apart.
pub fn reconcile(request: &Request, [ours, theirs]: [&mut Frame; 2], context: &Frame, skew_ms: u64) {
    let near = |slack: u64| {
        move |ours: &mut Frame, theirs: &mut Frame| {
            if let (Frame::Integer(ours @ 0..), Frame::Integer(theirs @ 0..)) = (ours, theirs)
                && ours.abs_diff(*theirs) <= slack
            {
                *ours = *theirs;
            }
        }
    };
    let rows_near = |ours: &mut Frame, theirs: &mut Frame| {
        for (ours, theirs) in parts(ours).into_iter().zip(parts(theirs)) {
            let time = parts(ours).into_iter().zip(parts(theirs)).rev().nth(1);
            time.into_iter().for_each(|(ours, theirs)| near(skew_ms)(ours, theirs));
        }
    };
    let is_fair =
        (request.is(RANDOM_PICKS) || request.is("randomkey")) && is_fair_pick(request, ours, context);
    let mut both = |change: &dyn Fn(&mut Frame)| [&mut *ours, &mut *theirs].into_iter().for_each(change);
    match request.name.as_str() {
        "keys" | "smembers" | "sinter" | "sunion" | "sdiff" | "hkeys" | "hvals" => {
            both(&|reply| sort(reply, 1))
        }
        "hgetall" => both(&|reply| sort(reply, 2)),
        "scan" | "sscan" | "hscan" | "zscan" => reconcile_page(request, ours, theirs),
        _ if is_fair => both(&blank),
        // The caller checks our picks against the peer's set.
        "spop" => both(&blank),
        "dump" | "memory|usage" | "object|encoding" | "object|refcount" | "object|idletime"
        | "object|freq" => {
            both(&blank);
        }
        "sort" | "sort_ro" => {
            let is_unsorted = request.after("BY").any(|at| !request.arg(at).contains(&b'*'));
            if sorts_with_ties(request) || (is_unsorted && *context == Frame::Status("set".into())) {
                match request.has("LIMIT") {
                    true => both(&|reply| parts(reply).into_iter().for_each(|part| *part = Frame::Null)),
                    false => both(&|reply| sort(reply, request.after("GET").count().max(1))),
                }
            }
        }
        _ if request.is(SEARCHES) && request.has("ANY") => both(&blank),
        _ if request.is(SEARCHES) && !request.has("ASC DESC COUNT") => both(&|reply| sort(reply, 1)),
        "ttl" | "expiretime" | "httl" | "hexpiretime" => {
            side_by_side(ours, theirs, &mut near(skew_ms.div_ceil(1000)))
        }
        "pttl" | "pexpiretime" | "hpttl" | "hpexpiretime" => side_by_side(ours, theirs, &mut near(skew_ms)),
        "xpending" if request.args.len() > 3 => rows_near(ours, theirs),
        "xinfo|consumers" => fields(ours, theirs, "idle inactive", near(skew_ms)),
        "xinfo|stream" => {
            fields(ours, theirs, "seen-time active-time", near(skew_ms));
            fields(ours, theirs, "pending", rows_near);
            fields(ours, theirs, "radix-tree-nodes", near(u64::MAX));
        }
        _ => {}
    }
}

/// Whether a reply has only what `whole` has, and nothing twice unless that was asked for.
fn is_fair_pick(request: &Request, picks: &Frame, whole: &Frame) -> bool {
    let (picks, whole) = (strings(picks), strings(whole));
    let width = 1 + usize::from(request.has("WITHVALUES WITHSCORES"));
    let whole_width = 1 + usize::from(request.is("hrandfield zrandmember"));
    let may_repeat = request.integer(2).is_some_and(|count| count < 0);
    picks.chunks(width).all(|pick| {
        whole.chunks(whole_width).any(|element| element.starts_with(pick))
            && (may_repeat || picks.chunks(width).filter(|other| *other == pick).count() == 1)
    })
}

/// Pages can be compared only when each is a whole scan.
fn reconcile_page(request: &Request, ours: &mut Frame, theirs: &mut Frame) {
    let is_last = |page: &Frame| strings(page).first().is_some_and(|cursor| cursor == b"0");
    let is_whole =
        request.arg(if request.is("scan") { 1 } else { 2 }) == b"0" && is_last(ours) && is_last(theirs);
    let width = 1 + usize::from(request.is("hscan zscan") && !request.has("NOVALUES"));
    for page in [ours, theirs] {
        match &mut parts(page)[..] {
            [_, elements] if is_whole => sort(elements, width),
            [cursor, elements] => (**cursor, **elements) = (Frame::Null, Frame::Null),
            _ => {}
        }
    }
}

/// What the peer is sent in place of a request that we have answered: XADD with the ID that our clock gave.
pub fn for_peer(request: &Request, our_reply: &Frame) -> Request {
    let mut request = request.clone();
    if let ("xadd", Frame::Bulk(id)) = (request.name.as_str(), our_reply) {
        let mut at = 2;
        loop {
            at += match &request.arg(at).to_ascii_uppercase()[..] {
                b"NOMKSTREAM" => 1,
                b"MAXLEN" | b"MINID" if matches!(request.arg(at + 1), b"~" | b"=") => 3,
                b"MAXLEN" | b"MINID" | b"LIMIT" => 2,
                _ => break,
            };
        }
        if request.arg(at) == b"*" {
            request.args[at] = id.clone();
        }
    }
    request
}
