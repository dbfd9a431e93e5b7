//! Kubernetes quantities (`512Mi`, `1.5G`, `100m`) and their values.

use std::borrow::Cow;
use std::fmt;

use k8s_openapi::apimachinery::pkg::api::resource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};

/// An amount that is not negative, as its author spelled it. Equality compares the spelling.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Quantity(String);

impl Quantity {
    /// The amount in whole units (bytes, for a size), rounded up as Kubernetes does. `None` if it is malformed
    /// or too large.
    pub fn units(&self) -> Option<u64> {
        self.millis()?.div_ceil(1000).try_into().ok()
    }

    /// The amount in thousandths, rounded up. `None` if it is malformed or too large.
    pub fn millis(&self) -> Option<u128> {
        let text = self.0.strip_prefix('+').unwrap_or(&self.0);
        let number_len = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, suffix) = text.split_at(number_len);
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        let (power_of_two, power_of_ten) = scale(suffix)?;
        let exponent = power_of_ten.checked_add(3)?.checked_sub(fraction.len().try_into().ok()?)?;
        let value = digits.checked_mul(1 << power_of_two)?;
        let factor = 10u128.checked_pow(exponent.unsigned_abs())?;
        if exponent < 0 { Some(value.div_ceil(factor)) } else { value.checked_mul(factor) }
    }
}

/// The powers of two and ten that a suffix stands for.
fn scale(suffix: &str) -> Option<(u32, i32)> {
    let position = |suffixes: [&str; 6]| (1u8..).zip(suffixes).find(|(_, s)| *s == suffix).map(|(n, _)| n);
    if let Some(n) = position(["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
        return Some((10 * u32::from(n), 0));
    }
    if let Some(n) = position(["k", "M", "G", "T", "P", "E"]) {
        return Some((0, 3 * i32::from(n)));
    }
    match suffix {
        "" => Some((0, 0)),
        "m" => Some((0, -3)),
        _ => Some((0, suffix.strip_prefix(['e', 'E'])?.parse().ok()?)),
    }
}

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<&str> for Quantity {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl From<&resource::Quantity> for Quantity {
    fn from(quantity: &resource::Quantity) -> Self {
        Self(quantity.0.clone())
    }
}

impl From<&Quantity> for resource::Quantity {
    fn from(quantity: &Quantity) -> Self {
        Self(quantity.0.clone())
    }
}

impl<'de> Deserialize<'de> for Quantity {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Spelling {
            Number(i64),
            Text(String),
        }
        Ok(match Spelling::deserialize(deserializer)? {
            Spelling::Number(number) => Self(number.to_string()),
            Spelling::Text(text) => Self(text),
        })
    }
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // The length bounds the cost that the API server estimates for CEL rules.
        json_schema!({"x-kubernetes-int-or-string": true, "maxLength": 32})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_has_its_value() {
        for (text, units) in [
            ("1Gi", 1 << 30),
            ("1.5Gi", 3 << 29),
            (".5Ki", 512),
            ("+2k", 2000),
            ("1G", 1_000_000_000),
            ("12e3", 12_000),
            ("1E", 1_000_000_000_000_000_000),
            ("1500m", 2),
            ("0", 0),
        ] {
            assert_eq!(Quantity::from(text).units(), Some(units), "{text}");
        }
        assert_eq!(Quantity::from("0.25").millis(), Some(250));
    }

    #[test]
    fn malformed_and_huge_amounts_have_no_value() {
        for text in ["", "Gi", "1GB", "-1", "1.2.3", "1 Gi", "1e99", "1e2147483647", "99999Ei"] {
            assert_eq!(Quantity::from(text).units(), None, "{text}");
        }
    }
}
