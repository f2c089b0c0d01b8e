//! Meters: their names, the quantities that they read, and what a request is charged on one.
//!
//! The protobuf messages are parts of those in [`super::entry`], and change by the same rule.

use prost::Message;

use super::form::text_type;
use super::limits::MAX_LIMIT;
use super::names::{Checked, check_identifier};

/// The built-in meter, which counts billable units.
pub const REQUESTS: &str = "requests";
/// Stands in a meter's place for a plan's base price, in a statement's CSV.
pub const BASE_PRICE: &str = "base_price";
pub const MAX_QUANTITY: u64 = MAX_LIMIT;
/// A day's sum stops here, so that those of a statement's days add up within 64 bits.
pub const MAX_SUM: i64 = 100_000_000_000_000_000;

text_type! {
    /// Names a meter of the config, or the built-in `requests`.
    MeterName, Some("^[A-Za-z0-9_.-]{1,64}$"), |text| check_identifier(text, 64, "_.-")
}

impl MeterName {
    pub fn requests() -> Self {
        Self::new_unchecked(REQUESTS)
    }
}

/// A fraction is rounded up. `None` for what is negative, no number, or too large.
pub fn parse_quantity(text: &[u8]) -> Option<u64> {
    let number: f64 = str::from_utf8(text.trim_ascii()).ok()?.parse().ok()?;
    let is_in_range = (0.0..=MAX_QUANTITY as f64).contains(&number);
    is_in_range.then(|| number.ceil() as u64)
}

/// The meter of a request's route, as it was when the request was decided.
#[derive(Clone, PartialEq, Message)]
pub struct MeterContext {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint64, tag = "2")]
    pub reserve: u64,
    /// Set if the access log can have the quantity in this header or trailer.
    #[prost(string, tag = "3")]
    pub header: String,
    /// Unless ext_proc has read it, the quantity is the size of the body in the access log.
    #[prost(bool, tag = "4")]
    pub counts_bytes: bool,
    /// Credits that the admin token gave pay for it.
    #[prost(bool, tag = "5")]
    pub prepaid: bool,
}

/// What a request is charged on its meter.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Metered {
    #[prost(uint64, tag = "1")]
    pub quantity: u64,
    #[prost(bool, tag = "2")]
    pub estimated: bool,
}

/// The sums of a day or a period.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct MeterUse {
    pub quantity: i64,
    pub estimated: i64,
    /// Negative where a stream turns out shorter than it was billed for.
    pub prepaid: i64,
}

impl MeterUse {
    pub fn add(&mut self, other: Self) {
        let add = |sum: &mut i64, more| *sum = sum.saturating_add(more).min(MAX_SUM);
        add(&mut self.quantity, other.quantity);
        add(&mut self.estimated, other.estimated);
        add(&mut self.prepaid, other.prepaid);
    }
}

/// How far a response has been read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// The quantity may still grow.
    Running,
    /// The upstream has given its final figure.
    Final,
    /// That figure has replaced the request's holds, too.
    Settled,
}

/// A quantity that has been read from a response. Envoy carries the latest one to the access log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MeterReading {
    pub quantity: u64,
    pub stage: Stage,
}

impl MeterReading {
    pub fn complete(quantity: u64) -> Self {
        Self {
            quantity,
            stage: Stage::Final,
        }
    }

    /// Replicas of two releases read each other's.
    pub fn to_text(self) -> String {
        let stage = match self.stage {
            Stage::Running => "running",
            Stage::Final => "final",
            Stage::Settled => "settled",
        };
        format!("{} {stage}", self.quantity)
    }

    pub fn from_text(text: &[u8]) -> Option<Self> {
        let (quantity, stage) = str::from_utf8(text).ok()?.split_once(' ')?;
        let stage = match stage {
            "settled" => Stage::Settled,
            "final" => Stage::Final,
            _ => Stage::Running,
        };
        let quantity = parse_quantity(quantity.as_bytes())?;
        Some(Self { quantity, stage })
    }
}

#[cfg(test)]
mod tests {
    use super::parse_quantity;

    #[test]
    fn a_quantity_is_a_whole_number_up_to_a_trillion() {
        let cases = [
            ("0", Some(0)),
            (" 42 ", Some(42)),
            ("12.0", Some(12)),
            ("0.01", Some(1)),
            ("1e12", Some(1_000_000_000_000)),
            ("1000000000001", None),
            ("-1", None),
            ("-0.5", None),
            ("NaN", None),
            ("inf", None),
            ("1,2", None),
            ("", None),
        ];
        for (text, quantity) in cases {
            assert_eq!(parse_quantity(text.as_bytes()), quantity, "{text}");
        }
    }
}
