//! The kinds of value in a traffic file, each with the message that a wrong one gets.

use std::fmt;
use std::str::FromStr;

use imsplane::internal::config::parse_string;
use serde::de::{self, Deserialize, Deserializer};

pub const HOUR: f64 = 3600.0;

/// Declares a number that is written with one of these units, each with what it is worth.
macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident, $units:expr, $expected:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy)]
        pub struct $name(pub f64);

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<$name, String> {
                in_units(text, &$units).map($name)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<$name, D::Error> {
                parse_string(from, $expected)
            }
        }
    };
}

quantity!(
    /// A second.
    Rate,
    [("/s", 1.0), ("/min", 1.0 / 60.0), ("/h", 1.0 / HOUR)],
    "a busy-hour rate in /h, /min or /s, such as \"1.5/h\""
);
quantity!(
    /// Of one.
    Share,
    [("%", 0.01)],
    "a percentage, such as \"30%\""
);
quantity!(
    /// A second.
    Bits,
    [("Mbit/s", 1e6), ("Gbit/s", 1e9)],
    "a speed in Gbit/s or Mbit/s, such as \"10Gbit/s\""
);

fn in_units(text: &str, units: &[(&str, f64)]) -> Result<f64, String> {
    let text = text.trim();
    if text.contains(',') {
        return Err(format!("{text:?} has a comma, which could mean decimals or thousands"));
    }
    let is_numeral = |it: char| it.is_ascii_digit() || "+-.".contains(it);
    let (number, unit) = text.split_at(text.find(|it| !is_numeral(it)).unwrap_or(text.len()));
    let number: f64 = number.parse().map_err(|_| format!("{text:?} starts with no number"))?;
    let unit = String::from_iter(unit.split_whitespace());
    match units.iter().find(|(name, _)| *name == unit) {
        Some((_, worth)) => Ok(number * worth),
        None if unit.is_empty() => Err(format!("{text:?} has no unit")),
        None => Err(format!("{text:?} has the wrong unit, `{unit}`")),
    }
}

/// Any TOML number, so that the check of its range can name its key.
#[derive(Clone, Copy)]
pub struct Number(pub f64);

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Number, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = Number;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a number with no unit or quotes, such as 2 or 1_000_000")
            }

            fn visit_i64<E>(self, value: i64) -> Result<Number, E> {
                Ok(Number(value as f64))
            }

            fn visit_f64<E>(self, value: f64) -> Result<Number, E> {
                Ok(Number(value))
            }
        }

        from.deserialize_any(Visitor)
    }
}
