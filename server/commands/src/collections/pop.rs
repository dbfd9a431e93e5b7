//! Popping from the first of several keys, or waiting for one, as lists and sorted sets both do.

use pcache_keyspace::{End, Slot, Type};
use pcache_protocol::Reply;

use crate::args::{at_least, keyword, timeout_from_seconds};
use crate::{Args, Context, Error, Result, Wait};

/// `names` are the words for the front and the back.
pub(crate) fn parse_end(arg: &[u8], [front, back]: [&str; 2]) -> Result<End> {
    match &*keyword(arg) {
        word if word == front.as_bytes() => Ok(End::Front),
        word if word == back.as_bytes() => Ok(End::Back),
        _ => Err(Error::SYNTAX),
    }
}

pub(crate) fn parse_key_count(arg: &[u8]) -> Result<usize> {
    at_least(arg, 1, Error::new("ERR numkeys should be greater than 0"))
}

/// The arguments of LMPOP and ZMPOP.
pub(crate) struct MultiPop<'a> {
    pub keys: Args<'a>,
    pub end: End,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    /// `args` start with the number of keys.
    pub fn parse(args: Args<'a>, end_names: [&str; 2]) -> Result<Self> {
        let Some((keys, [end, options @ ..])) = args[1..].split_at_checked(parse_key_count(args[0])?) else {
            return Err(Error::SYNTAX);
        };
        let end = parse_end(end, end_names)?;
        let count = match options {
            [] => 1,
            [word, count, rest @ ..] if word.eq_ignore_ascii_case(b"COUNT") => {
                let count = at_least(count, 1, Error::new("ERR count should be greater than 0"))?;
                rest.is_empty().then_some(count).ok_or(Error::SYNTAX)?
            }
            _ => return Err(Error::SYNTAX),
        };
        Ok(Self { keys, end, count })
    }
}

/// Finds the first of `keys` that is there. If none is, it waits when there is a `timeout` and the client may, and
/// otherwise replies with a null array.
pub(crate) fn first_or_wait<'a, T: Type>(
    cx: &mut Context,
    keys: Args<'a>,
    timeout: Option<&[u8]>,
    reply: &mut Reply,
) -> Result<Option<(Slot, &'a [u8])>> {
    let timeout_ms = timeout.map(|seconds| timeout_from_seconds(seconds, cx.now_ms)).transpose()?;
    for key in keys {
        if let Some(slot) = cx.find_for_write::<T>(key)? {
            return Ok(Some((slot, key)));
        }
    }
    match timeout_ms.filter(|_| cx.can_block) {
        Some(timeout_ms) => wait_for::<T>(cx, keys, timeout_ms),
        None => reply.null_array(),
    }
    Ok(None)
}

pub(crate) fn wait_for<T: Type>(cx: &mut Context, keys: Args, timeout_ms: Option<u64>) {
    let keys = keys.iter().map(|key| key.to_vec()).collect();
    cx.wait = Some(Wait { keys, kind: T::KIND, wake_when_gone: false, timeout_ms, retry: None });
}

/// The `count` places nearest to one end.
#[inline]
pub(crate) fn nearest(end: End, count: usize, len: usize) -> std::ops::Range<usize> {
    if end == End::Front { 0..count.min(len) } else { len.saturating_sub(count)..len }
}

/// Visits `items` from one end.
#[inline]
pub(crate) fn visit_from<T>(end: End, items: impl DoubleEndedIterator<Item = T>, visit: impl FnMut(T)) {
    if end == End::Front { items.for_each(visit) } else { items.rev().for_each(visit) }
}
