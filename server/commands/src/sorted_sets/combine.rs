//! Intersections, unions and differences of sorted sets, and of plain sets among them.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{End, Kind, Limits, SortedSet};
use pcache_protocol::Reply;
use pcache_protocol::number::parse_f64;

use super::{list, row};
use crate::args::{Options, integer, keyword};
use crate::collections::algebra::{
    Operand, Operation, difference, intersection, operands, parse_count_limit,
};
use crate::table::{Command, Flags, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result, pack_limits};

pub(super) fn commands() -> Vec<Command<Handler>> {
    use Operation::*;
    let read =
        |usage, handler| row(usage, -3, Flags::READONLY, handler).keys(KeySpec::counted(1, KeyFlags::READ));
    let write = |usage, handler| {
        let row = row(usage, -4, Flags::WRITE | Flags::DENYOOM, handler);
        row.key(KeyFlags::OVERWRITE).keys(KeySpec::counted(2, KeyFlags::READ))
    };
    vec![
        read(
            "zinter key-count key ... [WEIGHTS weight ...] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]",
            |cx, args, reply| show(Intersection, cx, args, reply),
        )
        .summary("Lists the members that all the sets have, combining their scores"),
        read(
            "zunion key-count key ... [WEIGHTS weight ...] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]",
            |cx, args, reply| show(Union, cx, args, reply),
        )
        .summary("Lists the members that any of the sets has, combining their scores"),
        read("zdiff key-count key ... [WITHSCORES]", |cx, args, reply| show(Difference, cx, args, reply))
            .summary("Lists the members that only the first set has"),
        read("zintercard key-count key ... [LIMIT limit]", zintercard).summary("Counts the result of ZINTER"),
        write(
            "zinterstore destination key-count key ... [WEIGHTS weight ...] [AGGREGATE SUM|MIN|MAX]",
            |cx, args, reply| store(Intersection, "zinterstore", cx, args, reply),
        )
        .summary("Stores the result of ZINTER"),
        write(
            "zunionstore destination key-count key ... [WEIGHTS weight ...] [AGGREGATE SUM|MIN|MAX]",
            |cx, args, reply| store(Union, "zunionstore", cx, args, reply),
        )
        .summary("Stores the result of ZUNION"),
        write("zdiffstore destination key-count key ...", |cx, args, reply| {
            store(Difference, "zdiffstore", cx, args, reply)
        })
        .summary("Stores the result of ZDIFF"),
    ]
}

/// Reads `key-count key ...`, and returns the options after them.
fn read_operands<'c, 'a>(
    cx: &'c mut Context,
    command: &[u8],
    args: Args<'a>,
) -> Result<(Vec<Operand<'c>>, Args<'a>)> {
    let count = usize::try_from(integer(args[0])?).ok().filter(|&count| count > 0).ok_or_else(|| {
        Error::quoting("ERR at least 1 input key is needed for '", &command.to_ascii_lowercase(), "' command")
    })?;
    let (keys, options) = args[1..].split_at_checked(count).ok_or(Error::SYNTAX)?;
    Ok((operands(cx, keys, &[Kind::SortedSet, Kind::Set])?, options))
}

/// Infinities that cancel, or one times zero, count as zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

struct Combination<'a> {
    operation: Operation,
    weighted: Vec<(Operand<'a>, f64)>,
    aggregate: fn(f64, f64) -> f64,
    has_scores: bool,
}

impl<'a> Combination<'a> {
    fn parse(
        operation: Operation,
        operands: Vec<Operand<'a>>,
        options: Args,
        allows_scores: bool,
    ) -> Result<Self> {
        let sum = |one: f64, other: f64| or_zero(one + other);
        let weighted = operands.into_iter().map(|operand| (operand, 1.0)).collect();
        let mut combination = Self { operation, weighted, aggregate: sum, has_scores: false };
        let (mut options, combines_scores) = (Options(options), operation != Operation::Difference);
        while let Some(option) = options.next() {
            match &*option {
                b"WEIGHTS" if combines_scores && options.0.len() >= combination.weighted.len() => {
                    for (_, weight) in &mut combination.weighted {
                        *weight = parse_f64(options.value()?)
                            .ok_or(Error::new("ERR weight value is not a float"))?;
                    }
                }
                b"AGGREGATE" if combines_scores => {
                    combination.aggregate = match &*keyword(options.value()?) {
                        b"SUM" => sum,
                        b"MIN" => f64::min,
                        b"MAX" => f64::max,
                        _ => return Err(Error::SYNTAX),
                    }
                }
                b"WITHSCORES" if allows_scores => combination.has_scores = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(combination)
    }

    fn compute(self, limits: &Limits) -> SortedSet {
        let (Self { operation, mut weighted, aggregate, .. }, mut result) = (self, SortedSet::default());
        if operation != Operation::Difference {
            // This is also the order in which Redis adds, which decides how sums are rounded.
            weighted.sort_by_key(|(operand, _)| operand.len());
        }
        match operation {
            Operation::Difference => {
                let members = difference(weighted.into_iter().map(|(operand, _)| operand).collect());
                members.for_each(|(member, score)| _ = result.insert(&member, score, limits));
            }
            Operation::Intersection => {
                let (smallest, weight) = weighted[0];
                for (member, score) in smallest.iter() {
                    let total =
                        weighted[1..].iter().try_fold(or_zero(score * weight), |total, (other, weight)| {
                            Some(aggregate(total, other.score(&member)? * weight))
                        });
                    total.map(|total| result.insert(&member, total, limits));
                }
            }
            Operation::Union => {
                for (operand, weight) in weighted {
                    for (member, score) in operand.iter() {
                        let score = or_zero(score * weight);
                        result.update(&member, limits, |old| {
                            Some(old.map_or(score, |old| aggregate(old, score)))
                        });
                    }
                }
            }
        }
        result
    }
}

fn show(operation: Operation, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let limits = pack_limits(cx.config);
    let (operands, options) = read_operands(cx, args[0], &args[1..])?;
    let combination = Combination::parse(operation, operands, options, true)?;
    let (has_scores, result) = (combination.has_scores, combination.compute(&limits));
    list(result.as_view(), 0..result.as_view().len(), End::Front, has_scores, reply);
    Ok(())
}

fn store(
    operation: Operation,
    event: &'static str,
    cx: &mut Context,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let limits = pack_limits(cx.config);
    let (operands, options) = read_operands(cx, args[0], &args[2..])?;
    let result = Combination::parse(operation, operands, options, false)?.compute(&limits);
    reply.integer(result.as_view().len());
    cx.store_result(args[1], result, KeyspaceEvents::ZSET, event);
    Ok(())
}

fn zintercard(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (operands, options) = read_operands(cx, args[0], &args[1..])?;
    reply.integer(intersection(operands).take(parse_count_limit(options)?).count());
    Ok(())
}
