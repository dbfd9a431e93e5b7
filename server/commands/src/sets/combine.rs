//! Intersections, unions and differences of sets.

use either::Either;
use pcache_config::KeyspaceEvents;
use pcache_keyspace::{Element, Kind, Limits, Set};
use pcache_protocol::Reply;

use crate::collections::algebra::{
    Operand, Operation, difference, intersection, operands, parse_count_limit,
};
use crate::collections::pop::parse_key_count;
use crate::table::{Command, Flags, Group, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result, pack_limits};

pub(super) fn commands() -> Vec<Command<Handler>> {
    use Operation::*;
    let read = |usage, handler: Handler| {
        Group::SET.command(usage, -2, Flags::READONLY, handler).keys(KeySpec::rest(1, KeyFlags::READ))
    };
    let write = |usage, handler: Handler| {
        let row = Group::SET.command(usage, -3, Flags::WRITE | Flags::DENYOOM, handler);
        row.key(KeyFlags::OVERWRITE).keys(KeySpec::rest(2, KeyFlags::READ))
    };
    vec![
        read("sinter key ...", |cx, args, reply| list(Intersection, cx, args, reply))
            .summary("Lists the members that all the sets have"),
        read("sunion key ...", |cx, args, reply| list(Union, cx, args, reply))
            .summary("Lists the members that any of the sets has"),
        read("sdiff key ...", |cx, args, reply| list(Difference, cx, args, reply))
            .summary("Lists the members that only the first set has"),
        write("sinterstore destination key ...", |cx, args, reply| {
            store(Intersection, "sinterstore", cx, args, reply)
        })
        .summary("Stores the result of SINTER"),
        write("sunionstore destination key ...", |cx, args, reply| {
            store(Union, "sunionstore", cx, args, reply)
        })
        .summary("Stores the result of SUNION"),
        write("sdiffstore destination key ...", |cx, args, reply| {
            store(Difference, "sdiffstore", cx, args, reply)
        })
        .summary("Stores the result of SDIFF"),
        Group::SET
            .command("sintercard key-count key ... [LIMIT limit]", -3, Flags::READONLY, sintercard as Handler)
            .keys(KeySpec::counted(1, KeyFlags::READ))
            .summary("Counts the result of SINTER"),
    ]
}

/// Those of a union may repeat.
fn members(operation: Operation, operands: Vec<Operand<'_>>) -> impl Iterator<Item = Element<'_>> {
    let scored = match operation {
        Operation::Intersection => return Either::Left(intersection(operands)),
        Operation::Union => Either::Left(operands.into_iter().flat_map(Operand::iter)),
        Operation::Difference => Either::Right(difference(operands)),
    };
    Either::Right(scored.map(|(member, _)| member))
}

fn collect<'a>(members: impl Iterator<Item = Element<'a>>, limits: &Limits) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, limits));
    set
}

fn list(operation: Operation, cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let limits = pack_limits(cx.config);
    let members = members(operation, operands(cx, &args[1..], &[Kind::Set])?);
    let start = reply.defer();
    let len = match operation {
        Operation::Union => {
            collect(members, &limits).as_view().iter().map(|member| reply.bulk(member)).count()
        }
        _ => members.map(|member| reply.bulk(member)).count(),
    };
    reply.finish(start, Reply::set, len);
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
    let result = collect(members(operation, operands(cx, &args[2..], &[Kind::Set])?), &limits);
    reply.integer(result.as_view().len());
    cx.store_result(args[1], result, KeyspaceEvents::SET, event);
    Ok(())
}

fn sintercard(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (keys, options) = args[2..]
        .split_at_checked(parse_key_count(args[1])?)
        .ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
    let limit = parse_count_limit(options)?;
    reply.integer(intersection(operands(cx, keys, &[Kind::Set])?).take(limit).count());
    Ok(())
}
