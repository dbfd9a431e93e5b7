//! How each difference that `versions.rs` names is recognised.

use std::ops::RangeInclusive;

use pcache_keyspace::Kind;
use pcache_protocol::number::parse_f64;
use pcache_testkit::Frame;

use super::frames::{remove_fields, side_by_side};
use super::request::Request;

pub const FIELD_EXPIRY: &str = "hexpire hpexpire hexpireat hpexpireat httl hpttl hexpiretime hpexpiretime hpersist hgetex hsetex hgetdel";

pub fn grow_bitfield(request: &Request) -> Vec<Request> {
    let mut wrapping = request.clone();
    request.after("FAIL").for_each(|at| wrapping.args[at - 1] = b"WRAP".into());
    if request.is("bitfield") && request.has("FAIL") { vec![wrapping] } else { Vec::new() }
}

pub fn without_expired_destination(step: &[Request], ours: &mut Vec<String>, theirs: &mut Vec<String>) {
    let stores = |request: &Request| {
        request.name.ends_with("store")
            || request.is("bitop restore restore-asking")
            || request.has("STORE STOREDIST")
    };
    if step.iter().any(stores) && ours.iter().any(|event| event.contains(" expired ")) {
        [ours, theirs].into_iter().for_each(|events| {
            events.retain(|event| !event.contains(" expired ") && !event.contains(" del "))
        });
    }
}

pub fn saturates_huge_negative(request: &Request) -> bool {
    let is_huge_negative = |at| request.integer(at).is_some_and(|value| value < i64::MIN / 2);
    request.has("SAT") && request.after("SET").any(|at| is_huge_negative(at + 2))
}

pub fn without_negative_zero(request: &Request, ours: &mut Frame, theirs: &mut Frame) {
    respell_doubles(request, ours, theirs, |theirs| theirs == b"-0");
}

pub fn has_odd_cursor(request: &Request) -> bool {
    let cursor = request.arg(if request.is("scan") { 1 } else { 2 });
    request.is("scan sscan hscan zscan") && !matches!(cursor, [b'0'..=b'9', ..] | b"x")
}

pub fn has_unknown_type(request: &Request) -> bool {
    let is_type =
        |name: &[u8]| Kind::ALL.iter().any(|kind| name.eq_ignore_ascii_case(kind.name().as_bytes()));
    request.is("scan") && request.after("TYPE").any(|at| !is_type(request.arg(at)))
}

pub fn push_before_trim(request: &Request) -> Vec<Request> {
    request.is("ltrim").then(|| Request::of("rpushx ? a", &[request.arg(1)])).into_iter().collect()
}

pub fn without_passed_field_deadline(step: &[Request], ours: &mut Vec<String>, theirs: &mut Vec<String>) {
    if step.iter().any(|request| request.is("hsetex")) && ours.iter().any(|event| event.contains(" hdel ")) {
        [ours, theirs].into_iter().for_each(|events| events.retain(|event| !event.contains(" hexpire ")));
    }
}

pub fn without_misses(step: &[Request], ours: &mut Vec<String>, theirs: &mut Vec<String>) {
    if step.iter().any(|request| request.is("xread xautoclaim sort sort_ro")) {
        [ours, theirs].into_iter().for_each(|events| events.retain(|event| !event.contains(" keymiss ")));
    }
}

pub fn past_deadline_as_del(step: &[Request], ours: &mut Vec<String>, theirs: &mut Vec<String>) {
    if step
        .iter()
        .any(|request| request.is("expire pexpire expireat pexpireat getex") || request.is(FIELD_EXPIRY))
    {
        [ours, theirs]
            .into_iter()
            .flatten()
            .for_each(|event| *event = event.replace(" expired ", " del ").replace(" hexpired ", " hdel "));
    }
}

pub fn is_error(reply: &Frame, starts: &[&str]) -> bool {
    matches!(reply, Frame::Error(text) if starts.iter().any(|start| text.starts_with(start.as_bytes())))
}

pub fn arguments_first(request: &Request, ours: &mut Frame, theirs: &mut Frame) {
    let is_no_result =
        matches!(ours, Frame::Null | Frame::Integer(0 | -1)) || is_error(ours, &["WRONGTYPE", "ERR "]);
    if request.is("bitcount bitpos getex") && is_no_result && is_error(theirs, &["ERR "]) {
        theirs.clone_from(ours);
    }
}

pub fn has_negative_offset(request: &Request) -> bool {
    request.name.starts_with('z')
        && request.after("LIMIT").any(|at| request.integer(at).is_some_and(|offset| offset < 0))
}

/// Lets two spellings of one score pass, if `is_excused` says so of theirs.
fn respell_doubles(
    request: &Request,
    ours: &mut Frame,
    theirs: &mut Frame,
    is_excused: impl Fn(&[u8]) -> bool,
) {
    if request.name.starts_with('z') || request.name.starts_with("bz") {
        side_by_side(ours, theirs, &mut |ours, theirs| {
            if let (Frame::Bulk(ours) | Frame::Double(ours), Frame::Bulk(theirs) | Frame::Double(theirs)) =
                (ours, theirs)
                && is_excused(theirs)
                && parse_f64(ours).is_some_and(|number| Some(number) == parse_f64(theirs))
            {
                theirs.clone_from(ours);
            }
        });
    }
}

pub fn same_doubles(request: &Request, ours: &mut Frame, theirs: &mut Frame) {
    respell_doubles(request, ours, theirs, |_| true);
}

pub fn same_long_doubles(request: &Request, ours: &mut Frame, theirs: &mut Frame) {
    respell_doubles(request, ours, theirs, |theirs| request.is("zscan") || theirs.len() >= 16);
}

pub fn without_lag(request: &Request, ours: &mut Frame, theirs: &mut Frame) {
    if request.is("xinfo|groups xinfo|stream") {
        [ours, theirs].into_iter().for_each(|reply| remove_fields(reply, "entries-read lag"));
    }
}

pub fn read_a_good_number(request: &Request) -> Vec<Request> {
    request.is("sort sort_ro").then(|| Request::of("zadd missing xx 1 a", &[])).into_iter().collect()
}

pub fn create_consumer(request: &Request) -> Vec<Request> {
    let create =
        |key, at| Request::of("xgroup createconsumer ? ? ?", &[key, request.arg(at), request.arg(at + 1)]);
    match request.name.as_str() {
        "xclaim" | "xautoclaim" => vec![create(request.arg(1), 2)],
        "xreadgroup" => {
            let keys = request.after("STREAMS").next().map_or(&[][..], |at| &request.args[at..]);
            let keys = &keys[..keys.len() / 2];
            request.after("GROUP").flat_map(|at| keys.iter().map(move |key| create(key, at))).collect()
        }
        _ => Vec::new(),
    }
}

pub fn without_consumer_times(request: &Request, ours: &mut Frame, theirs: &mut Frame) {
    if request.is("xinfo|consumers xinfo|stream") {
        [ours, theirs]
            .into_iter()
            .for_each(|reply| remove_fields(reply, "idle inactive seen-time active-time"));
    }
}

pub fn remove_subnormal_scores(request: &Request) -> Vec<Request> {
    let ranges = ["zremrangebyscore ? (0 3e-308", "zremrangebyscore ? -3e-308 (0"];
    let lines = ranges.into_iter().filter(|_| request.is("sort sort_ro"));
    lines.map(|line| Request::of(line, &[request.arg(1)])).collect()
}

fn has_number_in(request: &Request, words: &str, range: RangeInclusive<i64>) -> bool {
    request.after(words).any(|at| request.integer(at).is_some_and(|number| range.contains(&number)))
}

pub fn sets_past_deadline(request: &Request) -> bool {
    request.is("set")
        && (has_number_in(request, "EXAT", 1..=1 << 30) || has_number_in(request, "PXAT", 1..=1 << 40))
}

pub fn has_huge_negative_field_count(request: &Request) -> bool {
    request.is("hsetex") && has_number_in(request, "FIELDS", i64::MIN..=i64::MIN / 2)
}

pub fn brings_counter_to_its_end(request: &Request) -> bool {
    has_number_in(request, "ENTRIESADDED RETRYCOUNT", i64::MAX - 1..=i64::MAX)
}
