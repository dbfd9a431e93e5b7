//! One element of a pack: a tag byte and a payload, whose length can be told from either end.
//!
//! | Tag | Element | Payload |
//! |---|---|---|
//! | 0 to 127 | text of that length | the text |
//! | 128 to 143 | text below 4 KiB; the tag holds the length's high bits | the text between two copies of the low byte |
//! | 144 | longer text | the text between two copies of its length |
//! | 145 to 152 | an integer | 1 to 8 bytes |
//! | 153 to 255 | an integer from 0 to 102 | none |

use pcache_protocol::number::{NumberText, format_int, parse_i64};

pub(super) const MEDIUM_TEXT: u8 = 128;
const LONG_TEXT: u8 = 144;
const INTEGER: u8 = 145;
const TINY_INTEGER: u8 = 153;
const LONG_TEXT_BYTES: usize = 4096;
const LENGTH_BYTES: usize = size_of::<u64>();

/// Marks the tags whose payload states its own length.
const STATED: u8 = u8::MAX;
const PAYLOAD_BYTES: [u8; 256] = {
    let mut sizes = [0; 256];
    let mut tag = 0;
    while tag < TINY_INTEGER {
        sizes[tag as usize] = match tag {
            ..MEDIUM_TEXT => tag,
            MEDIUM_TEXT..INTEGER => STATED,
            _ => tag - INTEGER + 1,
        };
        tag += 1;
    }
    sizes
};

/// The length of the payload that `bytes` start with.
#[inline]
pub(super) fn first_payload_bytes(tag: u8, bytes: &[u8]) -> usize {
    match PAYLOAD_BYTES[usize::from(tag)] {
        STATED => stated_bytes(tag, bytes.first(), bytes.first_chunk()),
        size => size.into(),
    }
}

#[inline]
pub(super) fn last_payload_bytes(tag: u8, bytes: &[u8]) -> usize {
    match PAYLOAD_BYTES[usize::from(tag)] {
        STATED => stated_bytes(tag, bytes.last(), bytes.last_chunk()),
        size => size.into(),
    }
}

fn stated_bytes(tag: u8, low_byte: Option<&u8>, length: Option<&[u8; LENGTH_BYTES]>) -> usize {
    let size = if tag == LONG_TEXT {
        length.map(|&length| u64::from_le_bytes(length) as usize + 2 * LENGTH_BYTES)
    } else {
        low_byte.map(|&low| usize::from(u16::from_le_bytes([low, tag - MEDIUM_TEXT])) + 2)
    };
    size.expect("the payload holds its length")
}

/// The fewest bytes that hold `value` with its sign.
#[inline]
pub(super) fn integer_bytes(value: i64) -> usize {
    (64 - (value ^ value >> 63).leading_zeros() as usize) / 8 + 1
}

#[inline]
pub(super) fn read_integer(bytes: &[u8]) -> i64 {
    let (&top, rest) = bytes.split_last().expect("an integer has a byte");
    rest.iter().rfold(i64::from(top as i8), |value, &byte| value << 8 | i64::from(byte))
}

#[derive(Clone, Copy)]
pub(super) enum Item<'a> {
    Text(&'a [u8]),
    Integer(i64),
}

impl PartialEq for Item<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            // Names often share a prefix, so the last byte saves most calls to memcmp.
            (Self::Text(one), Self::Text(other)) => one.last() == other.last() && one == other,
            (Self::Integer(one), Self::Integer(other)) => one == other,
            _ => false,
        }
    }
}

impl<'a> Item<'a> {
    /// Text that is an integer's one spelling is always stored as that integer, so equal texts are equal items.
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        parse_i64(text).map_or(Self::Text(text), Self::Integer)
    }

    #[inline]
    pub fn read(tag: u8, payload: &'a [u8]) -> Self {
        match tag {
            ..MEDIUM_TEXT => Self::Text(payload),
            MEDIUM_TEXT..LONG_TEXT => Self::Text(&payload[1..payload.len() - 1]),
            LONG_TEXT => Self::Text(&payload[LENGTH_BYTES..payload.len() - LENGTH_BYTES]),
            INTEGER..TINY_INTEGER => Self::Integer(read_integer(payload)),
            TINY_INTEGER.. => Self::Integer((tag - TINY_INTEGER).into()),
        }
    }

    #[inline]
    pub fn tag(self) -> u8 {
        match self {
            Self::Text(text) if text.len() < MEDIUM_TEXT.into() => text.len() as u8,
            Self::Text(text) if text.len() < LONG_TEXT_BYTES => MEDIUM_TEXT + (text.len() >> 8) as u8,
            Self::Text(_) => LONG_TEXT,
            Self::Integer(value) if (0..=(u8::MAX - TINY_INTEGER).into()).contains(&value) => {
                TINY_INTEGER + value as u8
            }
            Self::Integer(value) => INTEGER + integer_bytes(value) as u8 - 1,
        }
    }

    #[inline]
    pub fn payload_bytes(self) -> usize {
        match (self, self.tag()) {
            (Self::Text(text), MEDIUM_TEXT..LONG_TEXT) => text.len() + 2,
            (Self::Text(text), LONG_TEXT) => text.len() + 2 * LENGTH_BYTES,
            (_, tag) => PAYLOAD_BYTES[usize::from(tag)].into(),
        }
    }

    /// With its tag.
    #[inline]
    pub fn size_bytes(self) -> usize {
        self.payload_bytes() + 1
    }

    /// Hands `write` the payload, in parts.
    #[inline(always)]
    pub fn write_payload(self, mut write: impl FnMut(&[u8])) {
        match self {
            Self::Integer(value) => write(&value.to_le_bytes()[..self.payload_bytes()]),
            Self::Text(text) if text.len() < MEDIUM_TEXT.into() => write(text),
            Self::Text(text) => {
                let length = &(text.len() as u64).to_le_bytes()[..(self.payload_bytes() - text.len()) / 2];
                [length, text, length].into_iter().for_each(write);
            }
        }
    }
}

/// The text of an element: borrowed, or spelled out from the integer that was stored in its place.
#[derive(Clone, Copy)]
pub struct Element<'a>(Spelling<'a>);

#[derive(Clone, Copy)]
enum Spelling<'a> {
    Borrowed(&'a [u8]),
    Digits(NumberText),
}

impl<'a> From<Item<'a>> for Element<'a> {
    #[inline]
    fn from(item: Item<'a>) -> Self {
        match item {
            Item::Text(text) => text.into(),
            Item::Integer(value) => Self(Spelling::Digits(format_int(value))),
        }
    }
}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(text: &'a [u8]) -> Self {
        Self(Spelling::Borrowed(text))
    }
}

impl std::ops::Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Spelling::Borrowed(text) => text,
            Spelling::Digits(digits) => digits,
        }
    }
}

impl AsRef<[u8]> for Element<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Element<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Element<'_> {}

impl std::hash::Hash for Element<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}
