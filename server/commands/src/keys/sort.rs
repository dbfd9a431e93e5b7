//! SORT and SORT_RO. Equal weights leave the order to how a set is stored, so a stored result is logged whole.

use std::cmp::Ordering;

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{Element, End, Kind, List, Set, SortedSet};
use pcache_protocol::Reply;
use pcache_protocol::number::parse_f64;

use crate::args::{Options, integer, keyword};
use crate::collections::pop::visit_from;
use crate::collections::{log_in_batches, mirrored, page};
use crate::strings::Text;
use crate::table::{Begin, Categories, Command, Find, Flags, Group, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result, hashes, pack_limits};

pub(super) fn commands() -> Vec<Command<Handler>> {
    let anywhere = |flags| KeySpec { begin: Begin::Unknown, find: Find::Unknown, flags };
    let row = |usage, flags, handler: Handler| {
        Group::GENERIC
            .command(usage, -2, flags, handler)
            .categories(Categories::LIST | Categories::SET | Categories::SORTEDSET | Categories::DANGEROUS)
            .key(KeyFlags::READ)
            .keys(anywhere(KeyFlags::READ))
    };
    let (grow, read) = (Flags::WRITE | Flags::DENYOOM, Flags::READONLY);
    vec![
        row(
            "sort key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA] [STORE key]",
            grow,
            sort,
        )
        .keys(anywhere(KeyFlags::OVERWRITE))
        .find_keys(find_keys)
        .summary("Sorts the elements of a list, set or sorted set"),
        row(
            "sort_ro key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA]",
            read,
            sort_ro,
        )
        .summary("SORT that cannot store"),
    ]
}

fn find_keys(args: Args) -> Vec<(usize, KeyFlags)> {
    let (mut at, mut destination) = (2, None);
    while at + 1 < args.len() {
        at += match &*keyword(args[at]) {
            b"LIMIT" => 3,
            b"BY" | b"GET" => 2,
            b"STORE" => {
                destination = Some((at + 1, KeyFlags::OVERWRITE));
                2
            }
            _ => 1,
        };
    }
    [(1, KeyFlags::READ)].into_iter().chain(destination).collect()
}

#[derive(Default)]
struct Sort<'a> {
    by: Option<&'a [u8]>,
    gets: Vec<&'a [u8]>,
    /// The offset and the count.
    limit: Option<(i64, i64)>,
    destination: Option<&'a [u8]>,
    is_descending: bool,
    is_alphabetic: bool,
    /// A BY pattern without `*` gives every element the same weight.
    keeps_order: bool,
}

impl<'a> Sort<'a> {
    fn parse(args: Args<'a>, may_store: bool) -> Result<Self> {
        let (mut sort, mut options) = (Self::default(), Options(args));
        while let Some(option) = options.next() {
            match &*option {
                b"ASC" => sort.is_descending = false,
                b"DESC" => sort.is_descending = true,
                b"ALPHA" => sort.is_alphabetic = true,
                b"LIMIT" if options.0.len() >= 2 => {
                    sort.limit = Some((integer(options.value()?)?, integer(options.value()?)?));
                }
                b"STORE" if may_store => sort.destination = Some(options.value()?),
                b"BY" => sort.keeps_order |= !sort.by.insert(options.value()?).contains(&b'*'),
                b"GET" => sort.gets.push(options.value()?),
                _ => return Err(Error::SYNTAX),
            }
        }
        if sort.gets.is_empty() {
            sort.gets.push(b"#");
        }
        Ok(sort)
    }

    fn page(&self, len: usize) -> std::ops::Range<usize> {
        self.limit.map_or(0..len, |(offset, count)| page(offset.max(0) as usize, count, len))
    }

    /// The elements that LIMIT leaves, in their final order.
    fn elements(&mut self, cx: &mut Context, key: &[u8]) -> Result<Vec<Vec<u8>>> {
        let Some(slot) = cx.find_among(key, &[Kind::List, Kind::Set, Kind::SortedSet])? else {
            return Ok(Vec::new());
        };
        let (entry, mut elements) = (cx.entry(slot), Vec::new());
        if entry.kind() == Kind::Set && self.keeps_order && self.destination.is_some() {
            (self.keeps_order, self.is_alphabetic, self.by) = (false, true, None);
        }
        let from = if self.keeps_order && self.is_descending { End::Back } else { End::Front };
        let wanted = |len| if self.keeps_order { self.page(len) } else { 0..len };
        let places = |len| if from == End::Back { mirrored(wanted(len), len) } else { wanted(len) };
        let keep = |element: Element| elements.push(element.to_vec());
        if let Some(list) = entry.view::<List>() {
            visit_from(from, list.range(places(list.len())), keep);
        } else if let Some(set) = entry.view::<SortedSet>() {
            visit_from(from, set.range(places(set.len())).map(|(member, _)| member), keep);
        } else if let Some(set) = entry.view::<Set>() {
            set.iter().take(wanted(set.len()).end).skip(wanted(set.len()).start).for_each(keep);
        }
        if self.keeps_order {
            return Ok(elements);
        }
        if self.is_alphabetic {
            let weighed = elements.into_iter().map(|element| match self.by {
                Some(pattern) => (look_up(cx, pattern, &element), element),
                None => (None, element),
            });
            return Ok(self.sorted(weighed.collect(), |one, other| match self.by {
                Some(_) => one.0.cmp(&other.0),
                None => one.1.cmp(&other.1),
            }));
        }
        let weighed = elements.into_iter().map(|element| {
            let weight = match self.by {
                Some(pattern) => numeric_weight(&look_up(cx, pattern, &element).unwrap_or_default()),
                None => numeric_weight(&element),
            };
            Some((weight? + 0.0, element))
        });
        let weighed = weighed.collect::<Option<_>>();
        let weighed = weighed.ok_or(Error::new("ERR One or more scores can't be converted into double"))?;
        Ok(self.sorted(weighed, |one, other| one.0.total_cmp(&other.0).then_with(|| one.1.cmp(&other.1))))
    }

    fn sorted<W>(
        &self,
        mut weighed: Vec<(W, Vec<u8>)>,
        compare: impl Fn(&(W, Vec<u8>), &(W, Vec<u8>)) -> Ordering,
    ) -> Vec<Vec<u8>> {
        weighed
            .sort_by(|one, other| if self.is_descending { compare(other, one) } else { compare(one, other) });
        weighed.drain(self.page(weighed.len())).map(|(_, element)| element).collect()
    }

    fn run(mut self, cx: &mut Context, key: &[u8], reply: &mut Reply) -> Result {
        let elements = self.elements(cx, key)?;
        let len = elements.len() * self.gets.len();
        let wanted =
            elements.iter().flat_map(|element| self.gets.iter().map(move |pattern| (pattern, element)));
        let values = wanted.map(|(pattern, element)| look_up(cx, pattern, element));
        let Some(destination) = self.destination else {
            reply.array(len);
            values.for_each(|value| reply.bulk_or_null(value));
            return Ok(());
        };
        let values: Vec<_> = values.map(Option::unwrap_or_default).collect();
        let (mut list, limits, changes) = (List::default(), pack_limits(cx.config), cx.store.effects.changes);
        values.iter().for_each(|value| list.push(End::Back, value, &limits));
        cx.store_result(destination, list, KeyspaceEvents::LIST, "sortstore");
        if cx.store.effects.changes != changes {
            cx.log_as(&[b"DEL", destination]);
            log_in_batches(cx, "RPUSH", destination, &values);
        }
        reply.integer(len);
        Ok(())
    }
}

/// Read as a C string: up to any NUL, and refused if a double cannot hold it at full precision.
fn numeric_weight(text: &[u8]) -> Option<f64> {
    match text.split(|&byte| byte == 0).next()? {
        [] => Some(0.0),
        text => parse_f64(text.trim_ascii_start()).filter(|weight| !weight.is_subnormal()),
    }
}

/// What a pattern names for an element: `#` itself, `key*` a string, and `key*->field` a field of a hash.
fn look_up(cx: &mut Context, pattern: &[u8], element: &[u8]) -> Option<Vec<u8>> {
    if pattern == b"#" {
        return Some(element.to_vec());
    }
    let star = pattern.iter().position(|&byte| byte == b'*')?;
    let (prefix, rest) = (&pattern[..star], &pattern[star + 1..]);
    let key = |suffix| [prefix, element, suffix].concat();
    match rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len()) {
        Some(arrow) => {
            Some(hashes::read(cx, &key(&rest[..arrow])).ok()?.get(&rest[arrow + 2..])?.value.to_vec())
        }
        None => Some(cx.read::<Text>(&key(rest)).ok()??.to_vec()),
    }
}

fn sort(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    Sort::parse(&args[2..], true)?.run(cx, args[1], reply)
}

fn sort_ro(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    Sort::parse(&args[2..], false)?.run(cx, args[1], reply)
}
