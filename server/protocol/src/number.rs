//! Numbers as Redis reads and writes them.

use std::io::Write;

/// Reads an integer in its one canonical spelling: no `+`, no spaces, no leading zeros, no `-0`.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits.first(), Some(b'1'..=b'9')) || digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0u64;
    for &digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit - b'0');
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Reads an unsigned decimal, such as a cursor. Leading zeros and `+` are allowed.
pub fn parse_u64(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Reads what C's `strtod` reads, except NaN, surrounding spaces, and numbers that overflow or vanish.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    if let Some(hex) = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X")) {
        return parse_hex_f64(hex).map(|value| if text.starts_with('-') { -value } else { value });
    }
    let value: f64 = text.parse().ok()?;
    let overflowed = value.is_infinite() && !unsigned.starts_with(['i', 'I']);
    let vanished = value == 0.0
        && unsigned
            .bytes()
            .take_while(|byte| !matches!(byte, b'e' | b'E'))
            .any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !overflowed && !vanished).then_some(value)
}

fn parse_hex_f64(text: &str) -> Option<f64> {
    let (mantissa, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mut digits = 0f64;
    for digit in whole.chars().chain(fraction.chars()) {
        digits = digits * 16.0 + f64::from(digit.to_digit(16)?);
    }
    let scale = exponent.parse::<i32>().ok()?.checked_sub(i32::try_from(fraction.len() * 4).ok()?)?;
    let value = digits * 2f64.powi(scale);
    (value.is_finite() && (value != 0.0 || digits == 0.0)).then_some(value)
}

/// A number's text, on the stack.
#[derive(Clone, Copy)]
pub struct NumberText {
    bytes: [u8; 39],
    len: u8,
}

impl NumberText {
    const EMPTY: Self = Self { bytes: [0; 39], len: 0 };

    fn push(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes[usize::from(self.len)..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len() as u8;
        self
    }

    fn push_zeros(&mut self, count: usize) -> &mut Self {
        self.push(&[b'0'; 24][..count])
    }
}

impl std::ops::Deref for NumberText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

#[inline]
pub fn format_int(value: impl itoa::Integer) -> NumberText {
    let mut text = NumberText::EMPTY;
    text.push(itoa::Buffer::new().format(value).as_bytes());
    text
}

/// The shortest text that reads back as `value`, laid out as Redis 7.2 does.
pub fn format_f64(value: f64) -> NumberText {
    const LARGEST_PLAIN_INTEGER: f64 = (i64::MAX / 2) as f64;
    let mut text = NumberText::EMPTY;
    if value.is_nan() {
        return *text.push(b"nan");
    }
    if value.is_sign_negative() {
        text.push(b"-");
    }
    let value = value.abs();
    if value.is_infinite() {
        return *text.push(b"inf");
    }
    if value <= LARGEST_PLAIN_INTEGER && value.fract() == 0.0 {
        return *text.push(&format_int(value as u64));
    }
    let (digits, exponent) = shortest_digits(value);
    let count = digits.len() as i32;
    let last_digit_exponent = exponent - count + 1;
    if (0..8).contains(&last_digit_exponent) {
        text.push(&digits).push_zeros(last_digit_exponent as usize);
    } else if last_digit_exponent < 0 && (last_digit_exponent > -7 || exponent.abs() < 4) {
        match usize::try_from(exponent) {
            Ok(point) => text.push(&digits[..=point]).push(b".").push(&digits[point + 1..]),
            Err(_) => text.push(b"0.").push_zeros((-exponent - 1) as usize).push(&digits),
        };
    } else {
        text.push(&digits[..1]);
        if count > 1 {
            text.push(b".").push(&digits[1..]);
        }
        text.push(if exponent < 0 { b"e-" } else { b"e+" }).push(&format_int(exponent.abs()));
    }
    text
}

/// The significant digits of a positive finite number, and the power of ten of the first.
fn shortest_digits(value: f64) -> (NumberText, i32) {
    let mut buffer = [0u8; 32];
    let mut rest = &mut buffer[..];
    write!(rest, "{value:e}").expect("a double has at most 24 characters");
    let len = 32 - rest.len();
    let mark = memchr::memchr(b'e', &buffer[..len]).expect("scientific notation has an exponent");
    let mut digits = NumberText::EMPTY;
    digits.push(&buffer[..1]).push(buffer.get(2..mark).unwrap_or_default());
    (digits, parse_i64(&buffer[mark + 1..len]).expect("the exponent is an integer") as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        assert_eq!(parse_i64(b"-9223372036854775808"), Some(i64::MIN));
        assert_eq!(parse_i64(b"9223372036854775807"), Some(i64::MAX));
        assert_eq!(parse_i64(b"0"), Some(0));
        for text in
            ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "99999999999999999999"]
        {
            assert_eq!(parse_i64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_are_read_as_strtod_reads_them() {
        for (text, value) in
            [("+inf", f64::INFINITY), (".5", 0.5), ("1e3", 1e3), ("-0x1.8p1", -3.0), ("0e9", 0.0)]
        {
            assert_eq!(parse_f64(text.as_bytes()), Some(value), "{text:?}");
        }
        for text in ["", "nan", " 1", "1 ", "1e999", "1e-999", "0x", "1x"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_are_laid_out_as_redis_does() {
        let cases =
            [(0.1, "0.1"), (-0.0, "-0"), (3.0, "3"), (-12.5, "-12.5"), (1e-7, "1e-7"), (1e-6, "0.000001")];
        let large = [(1e18, "1000000000000000000"), (1.5e300, "1.5e+300"), (f64::NEG_INFINITY, "-inf")];
        for (value, text) in cases.into_iter().chain(large) {
            assert_eq!(&*format_f64(value), text.as_bytes());
        }
    }

    #[test]
    fn every_double_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let value = if random.bool() {
                f64::from_bits(random.u64(..))
            } else {
                random.f64() * 10f64.powi(random.i32(-9..26))
            };
            if !value.is_nan() {
                assert_eq!(parse_f64(&format_f64(value)), Some(value));
            }
        }
    }
}
