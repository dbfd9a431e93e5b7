//! Every tolerated difference between us and a peer, by name. We follow Redis 7.2, which lies between the two
//! peers, so what is excused for one is checked by the other. docs/compatibility.md lists the few that are not.

use pcache_testkit::Frame;

use super::excuses::*;
use super::request::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Redis,
    Valkey,
}

pub enum Excuse {
    /// The request has another effect there, so it is not sent.
    Avoid(fn(&Request) -> bool),
    /// A request to send first, which makes the effect the same.
    Prepare(fn(&Request) -> Vec<Request>),
    /// We refuse these commands with an error that starts so, where the peer would go ahead. It is then not asked.
    Refusal(&'static str, &'static str),
    /// Edits our reply or theirs.
    Reply(fn(&Request, &mut Frame, &mut Frame)),
    /// Our error and theirs for these commands, or for any if none is named. Both are prefixes.
    Wording(&'static str, &'static str, &'static str),
    /// Edits our events or theirs, each written as `database event key`.
    Events(fn(&[Request], &mut Vec<String>, &mut Vec<String>)),
}

use Excuse::{Avoid, Events, Prepare, Refusal, Reply, Wording};

const REDIS_7_0: &[(&str, Excuse)] = &[
    ("7.2 prints the shortest digits of a double", Reply(same_doubles)),
    ("7.2 adds WITHSCORE", Avoid(|request| request.is("zrank zrevrank") && request.args.len() != 3)),
    ("7.2 creates a consumer that gets nothing", Prepare(create_consumer)),
    ("7.2 tells a consumer's last request from its last delivery", Reply(without_consumer_times)),
    ("7.2 names the command", Wording("xread xreadgroup", "ERR Unbalanced 'xread", "ERR Unbalanced XREAD")),
    (
        "7.2 keeps the last ID above deleted ones",
        Refusal("xsetid", "ERR The ID specified in XSETID is smaller than current"),
    ),
    (
        "7.2 refuses a count that has no opposite",
        Refusal("lrem lpos", "ERR value is out of range, value must between -9223372036854775807"),
    ),
    (
        "7.2 notices a timeout that overflows",
        Wording("", "ERR timeout is out of range", "ERR timeout is negative"),
    ),
    (
        "7.2 notices that before a later mistake",
        Wording("xread xreadgroup", "ERR timeout is out of range", "ERR "),
    ),
    ("7.0's SORT fails on a sorted set with a subnormal score", Prepare(remove_subnormal_scores)),
    (
        "7.0's SORT fails if an earlier command read a number that was out of range",
        Prepare(read_a_good_number),
    ),
];

const VALKEY_9: &[(&str, Excuse)] = &[
    ("names the missing member", Wording("", "ERR could not decode requested zset member", "ERR member ")),
    ("announces a deadline in the past as an expiry", Events(past_deadline_as_del)),
    ("deletes at once a key that SET gives a deadline in the past", Avoid(sets_past_deadline)),
    ("lets a hugely negative count of fields overflow", Avoid(has_huge_negative_field_count)),
    (
        "takes two conditions for a field's expiry",
        Avoid(|request| request.is(FIELD_EXPIRY) && request.after("NX XX GT LT").count() > 1),
    ),
    ("checks arguments before it looks at the key", Reply(arguments_first)),
    ("words the errors of field expiry unlike Redis 7.4", Wording(FIELD_EXPIRY, "", "")),
    ("reads no hexadecimal doubles", Avoid(|request| request.args.iter().any(|arg| arg.ends_with(b"0x10")))),
    (
        "reads SORT's weights more strictly",
        Avoid(|request| request.is("sort sort_ro") && !request.has("ALPHA")),
    ),
    ("counts a negative LIMIT offset from the end", Avoid(has_negative_offset)),
    (
        "cuts LSET's index to 32 bits",
        Avoid(|request| {
            request.is("lset") && request.integer(2).is_some_and(|index| i32::try_from(index).is_err())
        }),
    ),
    (
        "takes a key in capitals, such as FIELDS, for an option",
        Avoid(|request| request.is(FIELD_EXPIRY) && request.arg(1).iter().all(u8::is_ascii_uppercase)),
    ),
    (
        "lets a field expire later than Redis 7.4 can store",
        Refusal(FIELD_EXPIRY, "ERR invalid expire time in 'h"),
    ),
    ("has its own rules for cursors that are not digits", Avoid(has_odd_cursor)),
    ("refuses an unknown type in SCAN", Avoid(has_unknown_type)),
    ("takes an LTRIM that removes nothing for no change", Prepare(push_before_trim)),
    ("announces the deadline of a field that HSETEX drops at once", Events(without_passed_field_deadline)),
    ("prints a few doubles with digits to spare", Reply(same_long_doubles)),
    ("works out lag in more cases", Reply(without_lag)),
    ("lets BITCOUNT's end be left out", Avoid(|request| request.is("bitcount") && request.args.len() == 3)),
];

/// Where we differ from every version, on purpose.
const EVERY_PEER: &[(&str, Excuse)] = &[
    ("a string that grows for a refused BITFIELD write counts as changed", Prepare(grow_bitfield)),
    ("BITFIELD saturates a hugely negative value at the minimum", Avoid(saturates_huge_negative)),
    ("timeouts are doubles, not long doubles", Wording("", "ERR timeout is not a float", "ERR timeout is ")),
    ("XREAD, XAUTOCLAIM and SORT look keys up in their own order", Events(without_misses)),
    ("a stream's counters stop at 2^63 - 1", Avoid(brings_counter_to_its_end)),
    ("a score of -0 is 0", Reply(without_negative_zero)),
    ("RESTORE refuses a time that overflows", Refusal("restore restore-asking", "ERR invalid expire time")),
    ("a PFADD that meets damage keeps none of its elements", Refusal("pfadd", "INVALIDOBJ")),
    (
        "XAUTOCLAIM reserves no memory for its COUNT",
        Avoid(|request| {
            request.is("xautoclaim")
                && request
                    .after("COUNT")
                    .any(|at| request.integer(at).is_some_and(|count| (1 << 30..1 << 59).contains(&count)))
        }),
    ),
    (
        "a destination whose time has passed is always announced as expired",
        Events(without_expired_destination),
    ),
];

impl Peer {
    pub fn program(self) -> &'static str {
        match self {
            Self::Redis => "redis-server",
            Self::Valkey => "valkey-server",
        }
    }

    fn excuses(self) -> impl Iterator<Item = &'static Excuse> {
        let own = if self == Self::Redis { REDIS_7_0 } else { VALKEY_9 };
        own.iter().chain(EVERY_PEER).map(|(_, excuse)| excuse)
    }

    pub fn avoids(self, request: &Request) -> bool {
        self.excuses().any(|excuse| matches!(excuse, Avoid(applies) if applies(request)))
    }

    pub fn preparation(self, request: &Request) -> Vec<Request> {
        let prepare =
            |excuse: &Excuse| if let Prepare(prepare) = excuse { prepare(request) } else { Vec::new() };
        self.excuses().flat_map(prepare).collect()
    }

    pub fn is_spared(self, request: &Request, our_reply: &Frame) -> bool {
        self.excuses().any(|excuse| matches!(excuse, Refusal(names, start) if request.is(names) && is_error(our_reply, &[start])))
    }

    pub fn excuse_reply(self, request: &Request, ours: &mut Frame, theirs: &mut Frame) {
        for excuse in self.excuses() {
            match excuse {
                Reply(edit) => edit(request, ours, theirs),
                Wording(names, our_start, their_start)
                    if (names.is_empty() || request.is(names))
                        && is_error(ours, &[our_start])
                        && is_error(theirs, &[their_start]) =>
                {
                    theirs.clone_from(ours);
                }
                _ => {}
            }
        }
    }

    pub fn excuse_events(self, step: &[Request], ours: &mut Vec<String>, theirs: &mut Vec<String>) {
        for excuse in self.excuses() {
            if let Events(edit) = excuse {
                edit(step, ours, theirs);
            }
        }
    }
}
