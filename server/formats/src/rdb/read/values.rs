//! Turns each encoding of a value into logical elements.

use super::input::Input;
use super::legacy::{Intset, Ziplist, Zipmap};
use super::{Visitor, opaque, stream};
use crate::rdb::codes::value_type::*;
use crate::rdb::error::{Result, ensure};
use crate::rdb::listpack::{Item, Listpack, Packed};
use crate::rdb::{Cause, Kind, Version};

/// Buffers that every value reuses.
#[derive(Default)]
pub(super) struct Scratch {
    /// The first half of a pair, kept while the second is read.
    first: Vec<u8>,
    second: Vec<u8>,
}

#[inline]
pub(super) fn kind(type_code: u8, version: Version) -> Result<Kind> {
    Ok(match type_code {
        STRING => Kind::String,
        LIST | LIST_ZIPLIST | LIST_ZIPLIST_NODES | LIST_NODES => Kind::List,
        SET | SET_INTSET | SET_LISTPACK => Kind::Set,
        ZSET_TEXT | ZSET | ZSET_ZIPLIST | ZSET_LISTPACK => Kind::SortedSet,
        HASH | HASH_ZIPMAP | HASH_ZIPLIST | HASH_LISTPACK | HASH_ABSOLUTE_TTLS => Kind::Hash,
        STREAM_1 | STREAM_2 | STREAM_3 => Kind::Stream,
        MODULE_PRE_RELEASE | MODULE => Kind::Module,
        _ if version.is_valkey() => return Err(Cause::UnknownType(type_code)),
        HASH_LISTPACK_TTLS_PRE_RELEASE | HASH_TTLS | HASH_LISTPACK_TTLS => Kind::Hash,
        STREAM_4 | STREAM_5 => Kind::Stream,
        ARRAY => Kind::Array,
        _ => return Err(Cause::UnknownType(type_code)),
    })
}

#[inline]
pub(super) fn read<V: Visitor>(
    input: &mut Input<'_>,
    type_code: u8,
    version: Version,
    scratch: &mut Scratch,
    visitor: &mut V,
) -> Result<()> {
    let Scratch { first, second } = scratch;
    match type_code {
        STRING => input.string_parts(|part, length| visitor.string_part(part, length)),

        LIST => counted(input, visitor, |input, visitor| visitor.list_item(input.string()?)),
        LIST_ZIPLIST => singles(Ziplist::new(input.string()?)?, |item| visitor.list_item(item)),
        LIST_ZIPLIST_NODES => (0..input.length()?)
            .try_for_each(|_| singles(Ziplist::new(input.string()?)?, |item| visitor.list_item(item))),
        LIST_NODES => (0..input.length()?).try_for_each(|_| list_node(input, visitor)),

        SET => counted(input, visitor, |input, visitor| visitor.set_member(input.string()?)),
        SET_INTSET => packed_set(Intset::new(input.string()?)?, visitor),
        SET_LISTPACK => packed_set(Listpack::new(input.string()?)?, visitor),

        ZSET | ZSET_TEXT => counted(input, visitor, |input, visitor| {
            input.string_into(first)?;
            let score =
                if type_code == ZSET { f64::from_le_bytes(input.array()?) } else { text_score(input)? };
            visitor.scored_member(first, not_nan(score)?)
        }),
        ZSET_ZIPLIST => packed_sorted_set(Ziplist::new(input.string()?)?, visitor),
        ZSET_LISTPACK => packed_sorted_set(Listpack::new(input.string()?)?, visitor),

        HASH => counted(input, visitor, |input, visitor| {
            input.string_into(first)?;
            visitor.hash_field(first, input.string()?, None)
        }),
        HASH_ZIPMAP => packed_hash(Zipmap::new(input.string()?)?, false, visitor),
        HASH_ZIPLIST => packed_hash(Ziplist::new(input.string()?)?, false, visitor),
        HASH_LISTPACK => packed_hash(Listpack::new(input.string()?)?, false, visitor),
        HASH_LISTPACK_TTLS_PRE_RELEASE => packed_hash(Listpack::new(input.string()?)?, true, visitor),
        HASH_LISTPACK_TTLS => {
            let _earliest_ms = input.time_ms()?;
            packed_hash(Listpack::new(input.string()?)?, true, visitor)
        }
        HASH_ABSOLUTE_TTLS if version.is_valkey() => counted(input, visitor, |input, visitor| {
            input.string_into(first)?;
            input.string_into(second)?;
            let expiry = Some(input.time_ms()?).filter(|&at| at != -1);
            visitor.hash_field(first, second, expiry.map(|at| field_expiry(at.into())).transpose()?)
        }),
        HASH_ABSOLUTE_TTLS => hash_with_ttls(input, 0, first, visitor),
        HASH_TTLS => {
            let earliest_ms = input.time_ms()?;
            hash_with_ttls(input, i128::from(earliest_ms) - 1, first, visitor)
        }

        STREAM_1 | STREAM_2 | STREAM_3 | STREAM_4 | STREAM_5 => {
            stream::read(input, type_code, first, visitor)
        }
        MODULE => opaque::module(input, visitor),
        MODULE_PRE_RELEASE => {
            Err(Cause::refused("module data of a Redis 4.0 release candidate is not supported"))
        }
        ARRAY => opaque::array(input),
        _ => Err(Cause::UnknownType(type_code)),
    }
}

/// A count, and then that many elements.
#[inline]
fn counted<V: Visitor>(
    input: &mut Input<'_>,
    visitor: &mut V,
    mut element: impl FnMut(&mut Input<'_>, &mut V) -> Result<()>,
) -> Result<()> {
    let count = input.length()?;
    visitor.element_count(count)?;
    (0..count).try_for_each(|_| element(input, visitor))
}

#[inline]
fn singles<'a>(mut packed: impl Packed<'a>, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut digits = itoa::Buffer::new();
    while let Some(item) = packed.next()? {
        visit(item.text(&mut digits))?;
    }
    Ok(())
}

#[inline]
fn announce<'a>(packed: &impl Packed<'a>, items_each: u64, visitor: &mut impl Visitor) -> Result<()> {
    packed.claimed_len().map_or(Ok(()), |items| visitor.element_count(items / items_each))
}

fn list_node(input: &mut Input<'_>, visitor: &mut impl Visitor) -> Result<()> {
    const PLAIN: u64 = 1;
    const PACKED: u64 = 2;
    match input.length()? {
        PLAIN => visitor.list_item(input.string()?),
        PACKED => singles(Listpack::new(input.string()?)?, |item| visitor.list_item(item)),
        _ => Err(Cause::Malformed("a list node is of an unknown kind")),
    }
}

#[inline]
fn packed_set<'a>(packed: impl Packed<'a>, visitor: &mut impl Visitor) -> Result<()> {
    announce(&packed, 1, visitor)?;
    singles(packed, |member| visitor.set_member(member))
}

fn packed_sorted_set<'a>(mut packed: impl Packed<'a>, visitor: &mut impl Visitor) -> Result<()> {
    announce(&packed, 2, visitor)?;
    let mut digits = itoa::Buffer::new();
    while let Some(member) = packed.next()? {
        let score = match packed.item()? {
            Item::Integer(number) => number as f64,
            Item::Bytes(text) => not_nan(parse_score(text))?,
        };
        visitor.scored_member(member.text(&mut digits), score)?;
    }
    Ok(())
}

fn packed_hash<'a>(mut packed: impl Packed<'a>, with_ttls: bool, visitor: &mut impl Visitor) -> Result<()> {
    announce(&packed, if with_ttls { 3 } else { 2 }, visitor)?;
    let (mut name_digits, mut value_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
    while let Some(name) = packed.next()? {
        let value = packed.item()?;
        let expires_at_ms = match if with_ttls { packed.integer()? } else { 0 } {
            0 => None,
            at => Some(field_expiry(at.into())?),
        };
        visitor.hash_field(name.text(&mut name_digits), value.text(&mut value_digits), expires_at_ms)?;
    }
    Ok(())
}

/// Each field starts with zero for no expiry, or else its expiry less `base_ms`.
fn hash_with_ttls(
    input: &mut Input<'_>,
    base_ms: i128,
    name: &mut Vec<u8>,
    visitor: &mut impl Visitor,
) -> Result<()> {
    counted(input, visitor, |input, visitor| {
        let expires_at_ms = match input.length()? {
            0 => None,
            offset => Some(field_expiry(base_ms + i128::from(offset))?),
        };
        input.string_into(name)?;
        visitor.hash_field(name, input.string()?, expires_at_ms)
    })
}

fn field_expiry(at_ms: i128) -> Result<i64> {
    let valid = i64::try_from(at_ms).ok().filter(|&at| at >= 0);
    valid.ok_or(Cause::Malformed("a hash field has an impossible expiry time"))
}

fn text_score(input: &mut Input<'_>) -> Result<f64> {
    Ok(match input.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        length => parse_score(input.take(length.into())?),
    })
}

fn parse_score(text: &[u8]) -> f64 {
    std::str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
}

#[inline]
fn not_nan(score: f64) -> Result<f64> {
    ensure(!score.is_nan(), "a score is not a number").map(|()| score)
}
