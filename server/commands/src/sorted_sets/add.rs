//! ZADD and ZINCRBY.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::SortedSet;
use pcache_protocol::Reply;
use smallvec::SmallVec;

use super::reply_score;
use crate::args::{float, keyword};
use crate::{Args, Context, Error, Result, pack_limits};

#[derive(Clone, Copy, Default)]
struct Rules {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    counts_changed: bool,
    increments: bool,
}

impl Rules {
    /// Reads the options, and returns the scores and members after them.
    #[inline]
    fn parse<'a>(&mut self, mut args: Args<'a>) -> Result<&'a [[&'a [u8]; 2]]> {
        while let [option @ [b'A'..=b'z', ..], rest @ ..] = args {
            match &*keyword(option) {
                b"NX" => self.only_new = true,
                b"XX" => self.only_existing = true,
                b"GT" => self.only_greater = true,
                b"LT" => self.only_less = true,
                b"CH" => self.counts_changed = true,
                b"INCR" => self.increments = true,
                _ => break,
            }
            args = rest;
        }
        let (pairs @ [_, ..], []) = args.as_chunks() else { return Err(Error::SYNTAX) };
        if self.only_new && self.only_existing {
            return Err(Error::new("ERR XX and NX options at the same time are not compatible"));
        }
        if u8::from(self.only_new) + u8::from(self.only_greater) + u8::from(self.only_less) > 1 {
            return Err(Error::new("ERR GT, LT, and/or NX options at the same time are not compatible"));
        }
        if self.increments && pairs.len() > 1 {
            return Err(Error::new("ERR INCR option supports a single increment-element pair"));
        }
        Ok(pairs)
    }

    /// The member's new score, or `None` to leave it. Adding opposite infinities gives NaN.
    #[inline]
    fn decide(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_existing).then_some(given) };
        let new = if self.increments { old + given } else { given };
        let is_refused = self.only_new || (self.only_greater && new <= old) || (self.only_less && new >= old);
        (!is_refused).then_some(new)
    }
}

pub(super) fn zadd(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    add(Rules::default(), cx, args, reply)
}

pub(super) fn zincrby(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    add(Rules { increments: true, ..Rules::default() }, cx, args, reply)
}

fn add(mut rules: Rules, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (key, pairs, limits) = (args[1], rules.parse(&args[2..])?, pack_limits(cx.config));
    let scores: SmallVec<[f64; 8]> = pairs.iter().map(|[score, _]| float(score)).collect::<Result<_>>()?;
    let (mut added, mut changed, mut last) = (0, 0, None);
    cx.upsert(key, |set: &mut SortedSet| {
        for ([_, member], given) in pairs.iter().zip(scores) {
            set.update(member, &limits, |old| {
                last = rules.decide(old, given);
                let new = last.filter(|&new| !new.is_nan() && Some(new) != old)?;
                added += usize::from(old.is_none());
                changed += 1;
                Some(new)
            });
        }
    })?;
    if last.is_some_and(f64::is_nan) {
        return Err(Error::new("ERR resulting score is not a number (NaN)"));
    }
    cx.changed(key, KeyspaceEvents::ZSET, if rules.increments { "zincr" } else { "zadd" }, changed);
    if rules.increments {
        reply_score(last, reply);
    } else {
        reply.integer(if rules.counts_changed { changed } else { added });
    }
    Ok(())
}
