//! Reading arguments, with the error that Redis gives for each mistake.

use std::ops::RangeInclusive;

use pcache_protocol::number::{parse_f64, parse_i64};

use crate::{Error, Result};

#[inline]
pub fn integer(arg: &[u8]) -> Result<i64> {
    parse_i64(arg).ok_or(Error::NOT_AN_INTEGER)
}

pub fn integer_in(arg: &[u8], range: RangeInclusive<i64>) -> Result<i64> {
    let value = integer(arg)?;
    if range.contains(&value) {
        return Ok(value);
    }
    Err(format!("ERR value is out of range, value must between {} and {}", range.start(), range.end()).into())
}

/// An integer of at least `min`, with one error for anything else.
pub fn at_least(arg: &[u8], min: usize, error: Error) -> Result<usize> {
    parse_i64(arg).and_then(|value| usize::try_from(value).ok()).filter(|&value| value >= min).ok_or(error)
}

#[inline]
pub fn float(arg: &[u8]) -> Result<f64> {
    parse_f64(arg).ok_or(Error::NOT_A_FLOAT)
}

pub fn db_number(arg: &[u8], databases: usize) -> Result<usize> {
    let number = integer_in(arg, i32::MIN.into()..=i32::MAX.into())?;
    usize::try_from(number).ok().filter(|&number| number < databases).ok_or(Error::DB_OUT_OF_RANGE)
}

/// A blocking command's timeout in milliseconds, given in seconds with a fraction. `None` waits for ever.
pub(crate) fn timeout_from_seconds(arg: &[u8], now_ms: i64) -> Result<Option<u64>> {
    let seconds = parse_f64(arg).ok_or(Error::new("ERR timeout is not a float or out of range"))?;
    timeout((seconds * 1000.0).ceil() as i64, now_ms)
}

/// The same, given in milliseconds.
pub fn timeout_from_ms(arg: &[u8], now_ms: i64) -> Result<Option<u64>> {
    timeout(parse_i64(arg).ok_or(Error::new("ERR timeout is not an integer or out of range"))?, now_ms)
}

fn timeout(ms: i64, now_ms: i64) -> Result<Option<u64>> {
    let unsigned = u64::try_from(ms).map_err(|_| Error::new("ERR timeout is negative"))?;
    now_ms.checked_add(ms).ok_or(Error::new("ERR timeout is out of range"))?;
    Ok((unsigned > 0).then_some(unsigned))
}

/// An argument in upper case, to match on: `match &*keyword(arg) { b"NX" => … }`.
pub struct Keyword {
    bytes: [u8; 32],
    len: usize,
}

/// An argument too long to be a keyword becomes an empty one.
#[inline]
pub fn keyword(arg: &[u8]) -> Keyword {
    let mut bytes = [0; 32];
    let len = if arg.len() <= bytes.len() { arg.len() } else { 0 };
    bytes.iter_mut().zip(arg).for_each(|(to, from)| *to = from.to_ascii_uppercase());
    Keyword { bytes, len }
}

impl std::ops::Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// The options at the end of a command: `while let Some(option) = options.next() { match &*option { … } }`.
pub struct Options<'a>(pub &'a [&'a [u8]]);

impl<'a> Options<'a> {
    /// The argument of the option just read.
    pub fn value(&mut self) -> Result<&'a [u8]> {
        self.0.split_off_first().copied().ok_or(Error::SYNTAX)
    }
}

impl Iterator for Options<'_> {
    type Item = Keyword;

    #[inline]
    fn next(&mut self) -> Option<Keyword> {
        self.0.split_off_first().map(|arg| keyword(arg))
    }
}
