//! List commands.

mod ends;
mod middle;
#[cfg(test)]
mod tests;

use pcache_keyspace::End::{Back, Front};

use crate::Handler;
use crate::table::{Command, Flags, Group, KeyFlags, KeySpec};

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let row = |usage, arity, flags, handler: Handler| Group::LIST.command(usage, arity, flags, handler);
    let (read, write, fast, blocking) = (Flags::READONLY, Flags::WRITE, Flags::FAST, Flags::BLOCKING);
    let grow = write | Flags::DENYOOM;
    let push = |usage, handler| row(usage, -3, grow | fast, handler).key(KeyFlags::ADD);
    let mover = |usage, arity, flags, handler| {
        row(usage, arity, flags, handler).key(KeyFlags::POP).keys(KeySpec::at(2, KeyFlags::ADD))
    };
    let before_timeout = KeySpec::range(1, -2, 1, KeyFlags::POP);
    vec![
        push("lpush key element ...", |cx, args, reply| ends::push(Front, cx, args, reply))
            .summary("Adds elements to the front of a list"),
        push("rpush key element ...", |cx, args, reply| ends::push(Back, cx, args, reply))
            .summary("Adds elements to the back of a list"),
        push("lpushx key element ...", |cx, args, reply| ends::pushx(Front, cx, args, reply))
            .summary("LPUSH, if the list is there"),
        push("rpushx key element ...", |cx, args, reply| ends::pushx(Back, cx, args, reply))
            .summary("RPUSH, if the list is there"),
        row("lpop key [count]", -2, write | fast, |cx, args, reply| ends::pop(Front, cx, args, reply))
            .key(KeyFlags::POP)
            .summary("Takes elements from the front of a list"),
        row("rpop key [count]", -2, write | fast, |cx, args, reply| ends::pop(Back, cx, args, reply))
            .key(KeyFlags::POP)
            .summary("Takes elements from the back of a list"),
        row("blpop key ... seconds", -3, write | blocking, |cx, args, reply| {
            ends::bpop(Front, cx, args, reply)
        })
        .keys(before_timeout)
        .summary("Takes the first element of one of the lists, waiting for it if need be"),
        row("brpop key ... seconds", -3, write | blocking, |cx, args, reply| {
            ends::bpop(Back, cx, args, reply)
        })
        .keys(before_timeout)
        .summary("BLPOP from the back"),
        row("lmpop key-count key ... LEFT|RIGHT [COUNT count]", -4, write, ends::lmpop)
            .keys(KeySpec::counted(1, KeyFlags::POP))
            .summary("Takes elements from the first of the lists that is there"),
        row("blmpop seconds key-count key ... LEFT|RIGHT [COUNT count]", -5, write | blocking, ends::blmpop)
            .keys(KeySpec::counted(2, KeyFlags::POP))
            .summary("LMPOP that waits"),
        mover("lmove source destination LEFT|RIGHT LEFT|RIGHT", 5, grow, ends::lmove)
            .summary("Moves an element from the end of one list to the end of another"),
        mover("blmove source destination LEFT|RIGHT LEFT|RIGHT seconds", 6, grow | blocking, ends::blmove)
            .summary("LMOVE that waits"),
        mover("rpoplpush source destination", 3, grow, ends::lmove).summary("LMOVE from right to left"),
        mover("brpoplpush source destination seconds", 4, grow | blocking, ends::blmove)
            .summary("RPOPLPUSH that waits"),
        row("llen key", 2, read | fast, middle::llen).key(KeyFlags::RO).summary("Counts a list's elements"),
        row("lindex key index", 3, read, middle::lindex).key(KeyFlags::READ).summary("Reads one element"),
        row("lrange key first last", 4, read, middle::lrange)
            .key(KeyFlags::READ)
            .summary("Reads part of a list"),
        row("lpos key element [RANK rank] [COUNT count] [MAXLEN length]", -3, read, middle::lpos)
            .key(KeyFlags::READ)
            .summary("Finds where an element is"),
        row("lset key index element", 4, grow, middle::lset)
            .key(KeyFlags::MODIFY)
            .summary("Replaces one element"),
        row("linsert key BEFORE|AFTER pivot element", 5, grow, middle::linsert)
            .key(KeyFlags::ADD)
            .summary("Adds an element beside another"),
        row("lrem key count element", 4, write, middle::lrem)
            .key(KeyFlags::TRIM)
            .summary("Removes copies of an element"),
        row("ltrim key first last", 4, write, middle::ltrim)
            .key(KeyFlags::TRIM)
            .summary("Keeps only part of a list"),
    ]
}
