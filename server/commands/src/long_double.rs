//! The arithmetic of INCRBYFLOAT and HINCRBYFLOAT, which is the same on every processor.
//!
//! Redis on x86 adds with a 64-bit significand and keeps 17 decimal places, which is why 0.1 + 0.2 is 0.3 there.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use crate::{Error, Result};

const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
const PLACES: usize = 17;
const SCALE: u128 = 10u128.pow(PLACES as u32);

#[derive(Clone, Copy)]
pub(crate) struct LongDouble(X87DoubleExtended);

fn is_hexadecimal(text: &str) -> bool {
    let (significand, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let digits = significand.replacen('.', "", 1);
    let exponent = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    let is_number =
        |digits: &str, radix| !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix));
    is_number(&digits, 16) && is_number(exponent, 10)
}

impl LongDouble {
    /// Reads what C's `strtold` reads, except NaN, surrounding spaces, and numbers that overflow or vanish.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_BYTES)?;
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let read = |text: &str| X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok();
        // The library's own grammar is looser.
        let parsed = match unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X")) {
            Some(rest) if !is_hexadecimal(rest) => None,
            Some(rest) if !rest.contains(['p', 'P']) => read(&format!("{text}p0")),
            Some(_) => read(text),
            None if text.parse::<f64>().ok()?.is_nan() => None,
            None if unsigned.starts_with(['i', 'I']) => {
                read(if text.starts_with('-') { "-inf" } else { "inf" })
            }
            None => read(text),
        }?;
        let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
        (!vanished && !parsed.status.contains(Status::OVERFLOW)).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum to 17 places, without an exponent or trailing zeros.
    pub fn sum_text(self, other: Self) -> Result<Vec<u8>> {
        const BIAS: i32 = 16_383 + 63;
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err(Error::new("ERR increment would produce NaN or Infinity"));
        }
        let (significand, exponent) = (sum.to_bits() as u64, (sum.to_bits() >> 64) as i32 % (1 << 15) - BIAS);
        let digits = match u32::try_from(exponent) {
            Ok(exponent) => whole_digits(significand, exponent),
            Err(_) => fraction_digits(significand, exponent.unsigned_abs()),
        };
        Ok(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits }.into())
    }
}

/// `significand` × 2^`exponent`.
fn whole_digits(significand: u64, mut exponent: u32) -> String {
    const BASE: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(significand) % BASE, u128::from(significand) / BASE];
    while exponent > 0 {
        let (shift, mut carry) = (exponent.min(60), 0);
        for limb in &mut limbs {
            let product = (*limb << shift) + carry;
            (*limb, carry) = (product % BASE, product / BASE);
        }
        limbs.push(carry);
        exponent -= shift;
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:019}")).collect();
    digits.trim_start_matches('0').into()
}

/// `significand` / 2^`shift`, with a tie rounded to the even digit.
fn fraction_digits(significand: u64, shift: u32) -> String {
    // The product is below 2^121, so any longer shift gives zero too.
    let (exact, shift) = (u128::from(significand) * SCALE, shift.min(126));
    let scaled = (exact + (1 << (shift - 1)) - 1 + (exact >> shift & 1)) >> shift;
    let digits = format!("{}.{:0PLACES$}", scaled / SCALE, scaled % SCALE);
    digits.trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(one: &str, other: &str) -> Option<String> {
        let text = LongDouble::parse(one.as_bytes())?.sum_text(LongDouble::parse(other.as_bytes())?);
        Some(text.map_or("not finite".into(), |text| String::from_utf8(text).unwrap()))
    }

    #[test]
    fn sums_are_those_of_redis_on_x86() {
        for (one, other, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "-20.6", "-10.1"),
            ("5.0e3", "0x10", "5016"),
            ("1e30", "-0", "1000000000000000000024696061952"),
            ("1000.1", "0", "1000.09999999999999998"),
            ("-1e-30", "1e-4940", "0"),
            ("0x1p-18", "0", "0.00000381469726562"),
            ("9223372036854775807", "1", "9223372036854775808"),
            ("1e4932", "1e4932", "not finite"),
            ("Infinity", "-inf", "not finite"),
        ] {
            assert_eq!(sum(one, other).as_deref(), Some(expected), "{one} + {other}");
        }
        assert_eq!(sum("1e4931", "1").map(|text| text.len() / 10), Some(493));
        for text in [
            "",
            " 1",
            "1 ",
            "nan",
            "1e",
            ".",
            "0x",
            "0x1p",
            "--1",
            "1e5000",
            "1e-5000",
            "1e99999999999999999999",
        ] {
            assert_eq!(sum(text, "0"), None, "{text:?}");
        }
    }

    #[test]
    fn whatever_is_a_double_is_a_long_double() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut text = String::from(["", "0x", "-"][random.usize(..3)]);
            text.extend(
                (0..random.usize(..12))
                    .filter_map(|_| random.choice("00119..eEp+-f".chars().collect::<Vec<_>>())),
            );
            let is_double =
                pcache_protocol::number::parse_f64(text.as_bytes()).is_some_and(|value| value != 0.0);
            assert!(sum(&text, "1").is_some() || !is_double, "{text}");
        }
    }
}
