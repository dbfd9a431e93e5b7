//! The packed containers older than listpacks: ziplists, zipmaps and integer sets. We only read them.

use crate::rdb::error::{Cause, Result, ensure};
use crate::rdb::listpack::{Cursor, Item, Packed, UNKNOWN_COUNT};

const END: u8 = 0xff;
/// In place of a one-byte length: the real one follows in four bytes.
const LONG_LENGTH: u8 = 0xfe;

/// A length in a ziplist or zipmap, or `None` at the end byte.
fn length_or_end(rest: &mut Cursor<'_>) -> Result<Option<usize>> {
    match rest.byte()? {
        END => ensure(rest.0.is_empty(), "a packed value has bytes after its end").map(|()| None),
        LONG_LENGTH => rest.u32().map(Some),
        short => Ok(Some(short.into())),
    }
}

pub(super) struct Ziplist<'a> {
    rest: Cursor<'a>,
    claimed: u16,
    seen: u64,
    previous_size: usize,
}

impl<'a> Ziplist<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut rest = Cursor(bytes);
        ensure(rest.u32()? == bytes.len(), "a ziplist is not the size it says")?;
        let _last_item_offset = rest.u32()?;
        let claimed = u16::from_le_bytes(rest.array()?);
        Ok(Self { rest, claimed, seen: 0, previous_size: 0 })
    }
}

impl<'a> Packed<'a> for Ziplist<'a> {
    fn claimed_len(&self) -> Option<u64> {
        (self.claimed != UNKNOWN_COUNT).then_some(self.claimed.into())
    }

    fn next(&mut self) -> Result<Option<Item<'a>>> {
        let before = self.rest.0.len();
        let Some(previous_size) = length_or_end(&mut self.rest)? else {
            let count_holds = self.claimed_len().is_none_or(|count| count == self.seen);
            ensure(count_holds, "a ziplist does not have as many elements as it says")?;
            return Ok(None);
        };
        ensure(previous_size == self.previous_size, "a ziplist element is not the size the next one says")?;
        let rest = &mut self.rest;
        let item = match rest.byte()? {
            length @ ..0x40 => Item::Bytes(rest.take(length.into())?),
            first @ 0x40..0x80 => {
                let length = u16::from_be_bytes([first & 0x3f, rest.byte()?]);
                Item::Bytes(rest.take(length.into())?)
            }
            0x80..0xc0 => {
                let length = u32::from_be_bytes(rest.array()?);
                Item::Bytes(rest.take(length as usize)?)
            }
            0xc0 => Item::Integer(rest.signed::<2>()?),
            0xd0 => Item::Integer(rest.signed::<4>()?),
            0xe0 => Item::Integer(rest.signed::<8>()?),
            0xf0 => Item::Integer(rest.signed::<3>()?),
            0xfe => Item::Integer(rest.signed::<1>()?),
            tiny @ 0xf1..=0xfd => Item::Integer((tiny - 0xf1).into()),
            _ => return Err(Cause::Malformed("a ziplist element has an unknown encoding")),
        };
        self.previous_size = before - rest.0.len();
        self.seen += 1;
        Ok(Some(item))
    }
}

/// Yields names and values in turn.
pub(super) struct Zipmap<'a> {
    rest: Cursor<'a>,
    value_is_next: bool,
}

impl<'a> Zipmap<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut rest = Cursor(bytes);
        let _saturating_count = rest.byte()?;
        Ok(Self { rest, value_is_next: false })
    }
}

impl<'a> Packed<'a> for Zipmap<'a> {
    fn claimed_len(&self) -> Option<u64> {
        None
    }

    fn next(&mut self) -> Result<Option<Item<'a>>> {
        let Some(length) = length_or_end(&mut self.rest)? else { return Ok(None) };
        let padding = if self.value_is_next { self.rest.byte()? } else { 0 };
        let bytes = self.rest.take(length)?;
        self.rest.take(padding.into())?;
        self.value_is_next = !self.value_is_next;
        Ok(Some(Item::Bytes(bytes)))
    }
}

pub(super) struct Intset<'a> {
    rest: Cursor<'a>,
    width: usize,
    count: u64,
    previous: Option<i64>,
}

impl<'a> Intset<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut rest = Cursor(bytes);
        let (width, count) = (rest.u32()?, rest.u32()? as u64);
        ensure(matches!(width, 2 | 4 | 8), "an integer set has an unknown width")?;
        ensure(width as u64 * count == rest.0.len() as u64, "an integer set is not the size it says")?;
        Ok(Self { rest, width, count, previous: None })
    }
}

impl<'a> Packed<'a> for Intset<'a> {
    fn claimed_len(&self) -> Option<u64> {
        Some(self.count)
    }

    fn next(&mut self) -> Result<Option<Item<'a>>> {
        let number = match self.width {
            _ if self.rest.0.is_empty() => return Ok(None),
            2 => self.rest.signed::<2>()?,
            4 => self.rest.signed::<4>()?,
            _ => self.rest.signed::<8>()?,
        };
        ensure(self.previous.replace(number) < Some(number), "an integer set is not in order")?;
        Ok(Some(Item::Integer(number)))
    }
}
