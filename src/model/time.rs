//! Instants and lengths of time. Everything is UTC.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::civil::Date;
use jiff::tz::Offset;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use utoipa::openapi::{KnownFormat, Schema, SchemaFormat};

use super::form::{Field, Issues, form, text_schema};

// In milliseconds, as a `Timestamp` counts.
pub const SECOND: i64 = 1_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

/// Milliseconds since 1970, written as RFC 3339.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub fn now() -> Self {
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
        Self(since_epoch.map_or(0, |elapsed| elapsed.as_millis() as i64))
    }

    pub fn plus(self, millis: i64) -> Self {
        Self(self.0.saturating_add(millis))
    }

    /// The start of the second, minute, hour or day that holds this instant.
    pub fn floor(self, unit: i64) -> Self {
        Self(self.0 - self.0.rem_euclid(unit))
    }

    pub fn date(self) -> Date {
        Offset::UTC.to_datetime(self.to_jiff()).date()
    }

    /// The start of this calendar month, and of the next.
    pub fn month_bounds(self) -> (Self, Self) {
        let date = self.date();
        let start = self.floor(DAY).plus(-i64::from(date.day() - 1) * DAY);
        (start, start.plus(i64::from(date.days_in_month()) * DAY))
    }

    fn to_jiff(self) -> jiff::Timestamp {
        jiff::Timestamp::from_millisecond(self.0).unwrap_or(jiff::Timestamp::MAX)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_jiff().fmt(f)
    }
}

impl FromStr for Timestamp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<jiff::Timestamp>() {
            Ok(instant) if instant.as_millisecond() >= 0 => Ok(Self(instant.as_millisecond())),
            // Other systems write this for "never". It is just past the last day that jiff holds.
            Err(_) if text.starts_with("9999-12-31T") => {
                Ok(Self(jiff::Timestamp::MAX.as_second() * SECOND))
            }
            _ => {
                Err("Expected an RFC 3339 time from 1970 on, such as 2027-03-01T00:00:00Z.".into())
            }
        }
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(serde::de::Error::custom)
    }
}

impl Field for Timestamp {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        issues.check(value.as_str().unwrap_or_default().parse())
    }

    fn schema() -> Schema {
        text_schema()
            .format(Some(SchemaFormat::KnownFormat(KnownFormat::DateTime)))
            .into()
    }
}

form!(@schema Timestamp);

/// Parses a count and one of `units`, such as `90d`, into milliseconds. The most is a hundred
/// years.
pub(super) fn parse_millis(text: &str, units: &[(&str, i64)]) -> Option<i64> {
    let (count, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let (_, unit_millis) = units.iter().find(|(name, _)| *name == unit)?;
    let millis = count.parse::<i64>().ok()?.checked_mul(*unit_millis)?;
    (millis <= 36_500 * DAY).then_some(millis)
}

/// A length of time in the config, such as `50ms` or `2m`.
impl Field for Duration {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let units = [
            ("ms", 1),
            ("s", SECOND),
            ("m", MINUTE),
            ("h", HOUR),
            ("d", DAY),
        ];
        let millis = value.as_str().and_then(|text| parse_millis(text, &units));
        let millis = issues.check(
            millis.ok_or("Expected a whole number and a unit (ms, s, m, h or d), such as 30s."),
        )?;
        Some(Self::from_millis(millis.unsigned_abs()))
    }

    fn schema() -> Schema {
        text_schema().pattern(Some("^[0-9]+(ms|s|m|h|d)$")).into()
    }
}

/// How long a key lives, in milliseconds, or `None` for ever.
#[derive(Debug, Clone, Copy)]
pub struct Lifetime(pub Option<i64>);

impl Field for Lifetime {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        if value == "never" {
            return Some(Self(None));
        }
        let millis = value
            .as_str()
            .and_then(|text| parse_millis(text, &[("h", HOUR), ("d", DAY), ("y", 365 * DAY)]));
        let reason = "Expected `never`, or a number of hours, days or years up to 100 years, such \
                      as 12h, 90d or 1y.";
        let millis = issues.check(millis.filter(|millis| *millis > 0).ok_or(reason))?;
        Some(Self(Some(millis)))
    }

    fn schema() -> Schema {
        text_schema().pattern(Some("^(never|[0-9]+[hdy])$")).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_month_is_a_calendar_month() {
        for (instant, start, end) in [
            (
                "2028-02-29T23:59:59.999Z",
                "2028-02-01T00:00:00Z",
                "2028-03-01T00:00:00Z",
            ),
            (
                "2026-12-01T00:00:00Z",
                "2026-12-01T00:00:00Z",
                "2027-01-01T00:00:00Z",
            ),
        ] {
            let month = instant.parse::<Timestamp>().unwrap().month_bounds();
            assert_eq!(
                (month.0.to_string(), month.1.to_string()),
                (start.into(), end.into())
            );
        }
    }
}
