//! Listpacks: the packed lists that hold small collections and stream nodes since version 9.
//!
//! A listpack is its size (4 bytes), its item count (2 bytes), the items and an end byte. Each item is
//! followed by its own size, so that Redis can walk backwards.

use super::canonical_integer;
use super::error::{Cause, Result, ensure, required};

const HEADER_BYTES: usize = 6;
const END: u8 = 0xff;
/// The count in the header of a listpack or ziplist that has too many items to say.
pub(super) const UNKNOWN_COUNT: u16 = u16::MAX;

/// One item of a packed container.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Item<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Item<'a> {
    #[inline]
    pub fn text<'b>(self, digits: &'b mut itoa::Buffer) -> &'b [u8]
    where
        'a: 'b,
    {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer(number) => digits.format(number).as_bytes(),
        }
    }
}

/// A packed container, validated as it is walked.
pub(super) trait Packed<'a> {
    /// The number of items, if the header gives it. It is proven only once the walk has ended.
    fn claimed_len(&self) -> Option<u64>;

    fn next(&mut self) -> Result<Option<Item<'a>>>;

    #[inline(always)]
    fn item(&mut self) -> Result<Item<'a>> {
        required(self.next()?, "a packed value ends in the middle of an element")
    }

    #[inline(always)]
    fn integer(&mut self) -> Result<i64> {
        match self.item()? {
            Item::Integer(number) => Ok(number),
            Item::Bytes(text) => {
                required(canonical_integer(text), "a packed value has text in place of a number")
            }
        }
    }
}

/// The unread part of a packed container.
pub(super) struct Cursor<'a>(pub(super) &'a [u8]);

impl<'a> Cursor<'a> {
    const OVERRUN: &'static str = "an element runs past the end of its packed value";

    #[inline(always)]
    pub(super) fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        required(self.0.split_off(..count), Self::OVERRUN)
    }

    #[inline(always)]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = required(self.0.split_first_chunk(), Self::OVERRUN)?;
        self.0 = rest;
        Ok(*array)
    }

    #[inline(always)]
    pub(super) fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    #[inline(always)]
    pub(super) fn u32(&mut self) -> Result<usize> {
        Ok(u32::from_le_bytes(self.array()?) as usize)
    }

    /// A little-endian signed integer of `N` bytes.
    #[inline(always)]
    pub(super) fn signed<const N: usize>(&mut self) -> Result<i64> {
        let mut wide = [0; 8];
        wide[8 - N..].copy_from_slice(&self.array::<N>()?);
        Ok(i64::from_le_bytes(wide) >> (8 * (8 - N)))
    }
}

pub(super) struct Listpack<'a> {
    rest: Cursor<'a>,
    claimed: u16,
    seen: usize,
}

impl<'a> Listpack<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut rest = Cursor(bytes);
        ensure(rest.u32()? == bytes.len(), "a listpack is not the size it says")?;
        let claimed = u16::from_le_bytes(rest.array()?);
        Ok(Self { rest, claimed, seen: 0 })
    }

    /// Steps over the size that follows an item: seven bits a byte, all but the first byte marked.
    #[inline(always)]
    fn skip_back_size(&mut self, item_size: usize) -> Result<()> {
        let mut size = usize::from(self.rest.byte()?);
        // Counting the bytes would not do: writers disagree on how many the sizes at a boundary take.
        for _ in 0..4 {
            if size >= item_size {
                break;
            }
            size = size << 7 | usize::from(self.rest.byte()? & 0x7f);
        }
        ensure(size == item_size, "a listpack element is not the size it says")
    }
}

impl<'a> Packed<'a> for Listpack<'a> {
    fn claimed_len(&self) -> Option<u64> {
        (self.claimed != UNKNOWN_COUNT).then_some(self.claimed.into())
    }

    #[inline(always)]
    fn next(&mut self) -> Result<Option<Item<'a>>> {
        let rest = &mut self.rest;
        // Most items are one of these two, whose own size is known to take one byte.
        let short = match *rest.0 {
            [small @ ..0x80, 1, ref after @ ..] => Some((Item::Integer(small.into()), after)),
            [first @ 0x80..0xc0, ref tail @ ..] => match tail.split_at_checked(usize::from(first & 0x3f)) {
                Some((text, [size, after @ ..])) if *size == first - 0x7f => Some((Item::Bytes(text), after)),
                _ => None,
            },
            _ => None,
        };
        if let Some((item, after)) = short {
            (rest.0, self.seen) = (after, self.seen + 1);
            return Ok(Some(item));
        }
        let before = rest.0.len();
        let item = match rest.byte()? {
            small @ ..0x80 => Item::Integer(small.into()),
            first @ 0x80..0xc0 => Item::Bytes(rest.take(usize::from(first & 0x3f))?),
            first @ 0xc0..0xe0 => Item::Integer((i16::from_be_bytes([first, rest.byte()?]) << 3 >> 3).into()),
            first @ 0xe0..0xf0 => {
                let length = u16::from_be_bytes([first & 0x0f, rest.byte()?]);
                Item::Bytes(rest.take(length.into())?)
            }
            0xf0 => {
                let length = rest.u32()?;
                Item::Bytes(rest.take(length)?)
            }
            0xf1 => Item::Integer(rest.signed::<2>()?),
            0xf2 => Item::Integer(rest.signed::<3>()?),
            0xf3 => Item::Integer(rest.signed::<4>()?),
            0xf4 => Item::Integer(rest.signed::<8>()?),
            END => {
                ensure(rest.0.is_empty(), "a listpack has bytes after its end")?;
                let count_holds = self.claimed_len().is_none_or(|count| count == self.seen as u64);
                ensure(count_holds, "a listpack does not have as many elements as it says")?;
                return Ok(None);
            }
            _ => return Err(Cause::Malformed("a listpack element has an unknown encoding")),
        };
        let size = before - rest.0.len();
        self.skip_back_size(size)?;
        self.seen += 1;
        Ok(Some(item))
    }
}

/// The items of a listpack being written.
#[derive(Default)]
pub(super) struct Items {
    bytes: Vec<u8>,
    count: usize,
}

impl Items {
    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.count = 0;
    }

    #[inline(always)]
    pub(super) fn push(&mut self, item: Item) {
        match item {
            Item::Bytes(short) if short.len() < 0x40 => {
                self.bytes.push(0x80 | short.len() as u8);
                self.bytes.extend_from_slice(short);
                self.bytes.push(1 + short.len() as u8);
                self.count += 1;
            }
            Item::Integer(number) => self.integer(number),
            Item::Bytes(long) => self.long_string(long),
        }
    }

    #[inline(always)]
    pub(super) fn integer(&mut self, number: i64) {
        let [a, b, c, d, e, f, g, h] = number.to_le_bytes();
        // Each ends with its own size.
        match number {
            0..0x80 => self.bytes.extend_from_slice(&[a, 1]),
            -0x1000..0x1000 => self.bytes.extend_from_slice(&[0xc0 | (b & 0x1f), a, 2]),
            -0x8000..0x8000 => self.bytes.extend_from_slice(&[0xf1, a, b, 3]),
            -0x80_0000..0x80_0000 => self.bytes.extend_from_slice(&[0xf2, a, b, c, 4]),
            -0x8000_0000..0x8000_0000 => self.bytes.extend_from_slice(&[0xf3, a, b, c, d, 5]),
            _ => self.bytes.extend_from_slice(&[0xf4, a, b, c, d, e, f, g, h, 9]),
        }
        self.count += 1;
    }

    fn long_string(&mut self, string: &[u8]) {
        let start = self.bytes.len();
        match string.len() {
            length @ ..0x1000 => self.bytes.extend_from_slice(&(0xe000 | length as u16).to_be_bytes()),
            length => {
                self.bytes.push(0xf0);
                self.bytes.extend_from_slice(&(length as u32).to_le_bytes());
            }
        }
        self.bytes.extend_from_slice(string);
        self.close_item(start);
    }

    pub(super) fn len(&self) -> usize {
        self.count
    }

    #[inline]
    fn close_item(&mut self, start: usize) {
        let size = self.bytes.len() - start;
        // Redis moves to the next width one size early and Valkey 9.1 does not. Each reads only its own way,
        // but Valkey checks and refuses where Redis would misread, so this is Redis's.
        let further_bytes = match size {
            ..0x80 => 0,
            0x80..0x3fff => 1,
            0x3fff..0x1f_ffff => 2,
            0x1f_ffff..0xfff_ffff => 3,
            _ => 4,
        };
        self.bytes.push((size >> (7 * further_bytes)) as u8);
        self.bytes.extend((0..further_bytes).rev().map(|place| (size >> (7 * place)) as u8 | 0x80));
        self.count += 1;
    }

    /// Replaces `out` with one listpack of all the items of `parts`. Returns false if it would be too big.
    pub(super) fn join(parts: &[&Self], out: &mut Vec<u8>) -> bool {
        let size = HEADER_BYTES + parts.iter().map(|part| part.bytes.len()).sum::<usize>() + 1;
        let count = parts.iter().map(|part| part.count).sum::<usize>();
        let Ok(size) = u32::try_from(size) else { return false };
        out.clear();
        out.extend_from_slice(&size.to_le_bytes());
        out.extend_from_slice(&u16::try_from(count).unwrap_or(UNKNOWN_COUNT).to_le_bytes());
        parts.iter().for_each(|part| out.extend_from_slice(&part.bytes));
        out.push(END);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_at_every_width_boundary_come_back() {
        let numbers = (0..63).flat_map(|bit| [(1i64 << bit) - 1, 1 << bit, -(1 << bit), -(1 << bit) - 1]);
        let text = vec![b'x'; 0x20_0000];
        let lengths = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379, 0x1f_fffa, 0x1f_fffb];
        let expected: Vec<_> =
            numbers.map(Item::Integer).chain(lengths.map(|length| Item::Bytes(&text[..length]))).collect();

        let (mut items, mut bytes) = (Items::default(), Vec::new());
        expected.iter().for_each(|item| items.push(*item));
        assert!(Items::join(&[&items], &mut bytes));

        let mut listpack = Listpack::new(&bytes).unwrap();
        expected.iter().for_each(|item| assert!(listpack.item().unwrap() == *item));
        assert_eq!(listpack.next().unwrap(), None);
    }

    #[test]
    fn a_wrong_count_is_found_at_the_end() {
        let mut listpack = Listpack::new(b"\x09\0\0\0\x02\0\x05\x01\xff").unwrap();
        assert_eq!(listpack.integer().unwrap(), 5);
        assert!(listpack.next().is_err());
    }
}
