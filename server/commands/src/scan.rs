//! What SCAN, HSCAN, SSCAN and ZSCAN share.

use pcache_protocol::number::parse_u64;
use pcache_protocol::{Reply, glob};

use crate::args::{Options, integer};
use crate::{Args, Error, Result};

/// As C reads it: a client whose integers are signed may send a negative one.
pub(crate) fn parse_cursor(arg: &[u8]) -> Result<u64> {
    let cursor = match arg {
        [] => Some(0),
        [b'-', magnitude @ ..] => parse_u64(magnitude).map(u64::wrapping_neg),
        _ => parse_u64(arg),
    };
    cursor.ok_or(Error::new("ERR invalid cursor"))
}

pub(crate) struct Scan<'a> {
    pattern: Option<&'a [u8]>,
    count: usize,
}

impl<'a> Scan<'a> {
    /// Reads MATCH and COUNT. `other` is given any other option, in upper case.
    pub fn parse(args: Args<'a>, mut other: impl FnMut(&[u8], &mut Options<'a>) -> Result) -> Result<Self> {
        let mut scan = Self { pattern: None, count: 10 };
        let mut options = Options(args);
        while let Some(option) = options.next() {
            match &*option {
                b"MATCH" => scan.pattern = Some(options.value()?),
                b"COUNT" => {
                    let count = integer(options.value()?)?;
                    scan.count =
                        usize::try_from(count).ok().filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
                }
                option => other(option, &mut options)?,
            }
        }
        Ok(scan)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }

    /// Counts a name as looked at, and adds it to the page if it matches. True if it did.
    pub fn offer(&self, page: &mut Page, name: &[u8]) -> bool {
        page.examined += 1;
        self.matches(name).then(|| page.push(name)).is_some()
    }

    /// Takes steps until about COUNT elements were looked at, and replies. `step` is given a cursor and a reply
    /// for the elements that match, and returns the next cursor.
    pub fn run(&self, mut cursor: u64, reply: &mut Reply, mut step: impl FnMut(u64, &mut Page) -> u64) {
        let mut page = Page { items: Reply::default(), len: 0, examined: 0 };
        // The steps are bounded too, since some find nothing.
        for _ in 0..self.count.saturating_mul(10) {
            cursor = step(cursor, &mut page);
            if cursor == 0 || page.examined >= self.count {
                break;
            }
        }
        reply.array(2);
        reply.bulk_integer(cursor);
        reply.array(page.len);
        reply.bytes.extend_from_slice(&page.items.bytes);
    }
}

pub(crate) struct Page {
    items: Reply,
    len: usize,
    /// The step counts each element here, matching or not.
    pub examined: usize,
}

impl Page {
    pub fn push(&mut self, item: &[u8]) {
        self.items.bulk(item);
        self.len += 1;
    }
}
