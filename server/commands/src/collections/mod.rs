//! What the commands of lists, sets, hashes and sorted sets share.

pub(crate) mod algebra;
pub(crate) mod pick;
pub(crate) mod pop;

use std::ops::Range;

use pcache_protocol::Reply;
use pcache_protocol::number::parse_f64;

use crate::args::{integer, integer_in};
use crate::{Context, Result};

/// A first and a last index, each counted from the end if it is negative.
#[derive(Clone, Copy)]
pub(crate) struct Indexes(i64, i64);

impl Indexes {
    #[inline]
    pub fn parse(first: &[u8], last: &[u8]) -> Result<Self> {
        Ok(Self(integer(first)?, integer(last)?))
    }

    #[inline]
    pub fn within(self, len: usize) -> Range<usize> {
        let len = len as i64;
        let absolute = |index: i64| if index < 0 { index + len } else { index };
        let start = absolute(self.0).clamp(0, len);
        start as usize..absolute(self.1).saturating_add(1).clamp(start, len) as usize
    }
}

/// The same places, counted from the other end.
pub(crate) fn mirrored(range: Range<usize>, len: usize) -> Range<usize> {
    len - range.end..len - range.start
}

/// What LIMIT leaves of `len` results. A negative count is no limit.
pub(crate) fn page(offset: usize, count: i64, len: usize) -> Range<usize> {
    let start = offset.min(len);
    start..usize::try_from(count).map_or(len, |count| len.min(start + count))
}

/// A count whose sign chooses between two meanings.
pub(crate) fn signed_count(arg: &[u8]) -> Result<i64> {
    integer_in(arg, -i64::MAX..=i64::MAX)
}

/// A double as bounds are read: spaces may lead, and no text at all is zero.
pub(crate) fn lenient_float(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { parse_f64(text.trim_ascii_start()) }
}

/// Starts a reply of `len` elements, which may each have a value or score. Call [`Self::entry`] before each.
#[derive(Clone, Copy)]
pub(crate) struct Listing {
    is_nested: bool,
}

impl Listing {
    /// RESP3 gives each pair an array of its own.
    #[inline]
    pub fn begin(reply: &mut Reply, len: usize, has_pairs: bool) -> Self {
        let is_nested = has_pairs && reply.is_resp3();
        reply.array(if has_pairs && !is_nested { 2 * len } else { len });
        Self { is_nested }
    }

    #[inline]
    pub fn entry(self, reply: &mut Reply) {
        if self.is_nested {
            reply.array(2);
        }
    }
}

/// Logs `command key element ...` in place of the request, in commands of a size that any server accepts.
pub(crate) fn log_in_batches(cx: &mut Context, command: &str, key: &[u8], elements: &[Vec<u8>]) {
    for batch in elements.chunks(1024) {
        let args = [command.as_bytes(), key].into_iter().chain(batch.iter().map(Vec::as_slice));
        cx.log_as(&args.collect::<Vec<_>>());
    }
}
