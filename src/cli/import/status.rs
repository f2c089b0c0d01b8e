//! Reads the columns in which other systems say that a key is off.

use serde_json::Value;

use super::cells::{is_null_word, normalize_heading, parse_bool};
use super::dates;
use crate::model::time::{SECOND, Timestamp};

const ON_WORDS: [&str; 8] = [
    "active",
    "activated",
    "enabled",
    "enable",
    "valid",
    "approved",
    "allowed",
    "usable",
];
const OFF_WORDS: [&str; 27] = [
    "disabled",
    "disable",
    "revoked",
    "revocation",
    "deleted",
    "deletion",
    "removed",
    "suspended",
    "blocked",
    "inactive",
    "deactivated",
    "archived",
    "expired",
    "locked",
    "banned",
    "cancelled",
    "canceled",
    "paused",
    "invalid",
    "invalidated",
    "retired",
    "terminated",
    "compromised",
    "destroyed",
    "discarded",
    "denied",
    "rejected",
];
/// What may stand before the telling word of a heading, in this order.
const HEADING_PREFIXES: [&str; 9] = [
    "account", "user", "consumer", "api", "key", "token", "is", "was", "soft",
];
/// What follows the event in the heading of a time, as in `deleted_at`.
const TIME_SUFFIXES: [&str; 8] = [
    "at",
    "atm",
    "atms",
    "atutc",
    "on",
    "date",
    "time",
    "timestamp",
];
const NOTE_SUFFIXES: [&str; 2] = ["by", "reason"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum StatusColumn {
    /// True while the key works, as `Enabled`.
    On,
    /// True once it does not, as `is_revoked`.
    Off,
    /// The time since which it does not, as `deleted_at`.
    OffSince,
    /// Filled once it does not, as `revoked_by`.
    OffNote,
    /// A word for either, as `Status`.
    Word,
}

impl StatusColumn {
    /// `None` if the heading is not about a key's status.
    pub fn from_heading(heading: &str) -> Option<Self> {
        let heading = normalize_heading(heading);
        let mut name = heading.as_str();
        for prefix in HEADING_PREFIXES {
            name = name.strip_prefix(prefix).unwrap_or(name);
        }
        let name = name.strip_suffix("flag").unwrap_or(name);
        let is_event_and = |suffixes: &[&str]| {
            suffixes
                .iter()
                .filter_map(|suffix| name.strip_suffix(suffix))
                .any(is_off_event)
        };
        let is_date_and_event = name.strip_prefix("date").is_some_and(is_off_event);

        if ON_WORDS.contains(&name) {
            Some(Self::On)
        } else if OFF_WORDS.contains(&name) {
            Some(Self::Off)
        } else if is_event_and(&TIME_SUFFIXES) || is_date_and_event {
            Some(Self::OffSince)
        } else if is_event_and(&NOTE_SUFFIXES) {
            Some(Self::OffNote)
        } else if matches!(name, "status" | "state") {
            Some(Self::Word)
        } else {
            None
        }
    }

    /// Whether the cell says that the key is off. Where it could mean either, that is an error.
    pub fn says_off(self, cell: &Value) -> Result<bool, &'static str> {
        let text = match cell {
            Value::Null => String::new(),
            Value::String(text) => text.trim().to_lowercase(),
            other => other.to_string(),
        };
        match self {
            Self::On => parse_bool(&text)
                .map(|is_on| !is_on)
                .or(word_says_off(&text))
                .ok_or("Expected true or false, to say whether the key works."),
            Self::Off | Self::OffSince | Self::OffNote if is_unset(&text) => Ok(false),
            // `on` under `Blocked` is the state of the block, and not of the key.
            Self::Off if matches!(&*text, "on" | "off") => Ok(text == "on"),
            Self::Off | Self::OffSince => marker_says_off(&text).ok_or(
                "Expected true, false or a time that has passed, to say whether the key is off.",
            ),
            Self::OffNote => Ok(parse_bool(&text).unwrap_or(true)),
            // Systems disagree on which of 0 and 1 is which, so neither is read.
            Self::Word => word_says_off(&text)
                .or(text.parse::<bool>().ok().map(|is_on| !is_on))
                .ok_or(
                    "Expected a word such as `active` or `revoked`, to say whether the key works.",
                ),
        }
    }
}

fn word_says_off(word: &str) -> Option<bool> {
    if word == "on" || ON_WORDS.contains(&word) {
        Some(false)
    } else if word == "off" || OFF_WORDS.contains(&word) {
        Some(true)
    } else {
        None
    }
}

/// Reads a cell under a heading such as `revoked` or `deleted_at`.
fn marker_says_off(text: &str) -> Option<bool> {
    if let Some(is_off) = parse_bool(text).or(word_says_off(text)) {
        return Some(is_off);
    }
    if text == "x" || is_past_time(text) {
        return Some(true);
    }
    None
}

fn is_unset(text: &str) -> bool {
    // A spreadsheet's failed look-up, `#N/A`, leaves it open whether there is a value.
    let is_null = is_null_word(text) && !text.starts_with('#');
    text.is_empty() || is_null || is_zero_time(text)
}

/// `expired` is left out, since `expired_at` often holds an expiry that is still to come.
fn is_off_event(word: &str) -> bool {
    word != "expired" && OFF_WORDS.contains(&word)
}

/// Some systems write the first second of 1970, or a time to come, for a key that still works.
fn is_past_time(text: &str) -> bool {
    let now = Timestamp::now();
    if let Ok(unix_time) = text.parse::<i64>() {
        // From 1973 on, so that a small number is not taken for a time.
        let past_seconds = 100_000_000..=now.0 / SECOND;
        let past_millis = 100_000_000_000..=now.0;
        return past_seconds.contains(&unix_time) || past_millis.contains(&unix_time);
    }
    let year_of = |time: Timestamp| i64::from(time.date().year());
    if let Ok(time) = dates::parse_expiry(&text.to_uppercase()) {
        return time.is_some_and(|time| year_of(time) > 1970 && time <= now);
    }
    // The order of day and month makes no difference in an earlier year.
    let earlier_years = 1971..year_of(now);
    text.split(['/', '.', '-', ' '])
        .any(|part| part.parse().is_ok_and(|year| earlier_years.contains(&year)))
}

/// How MySQL and Go write a time that was never set.
fn is_zero_time(text: &str) -> bool {
    text.starts_with("0000-00-00") || text.starts_with("0001-01-01")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(heading: &str, cell: Value) -> Option<bool> {
        StatusColumn::from_heading(heading)
            .unwrap()
            .says_off(&cell)
            .ok()
    }

    #[test]
    fn each_way_to_say_off_or_on_is_read() {
        for (heading, off, on) in [
            ("Enabled", json!("FALSE"), json!("TRUE")),
            ("is_active", json!(0), json!(1)),
            ("Key Enabled?", json!("Disabled"), json!("on")),
            ("isRevoked", json!(true), json!(null)),
            ("Blocked", json!("on"), json!("off")),
            ("Disabled", json!("x"), json!("no")),
            ("deleted_at", json!("2024-01-01"), json!("NULL")),
            (
                "Revocation Date",
                json!(1_700_000_000),
                json!("0001-01-01T00:00:00Z"),
            ),
            ("deleted_at_m", json!(1_700_000_000_000_i64), json!("NaT")),
            ("disabled_on", json!("01/02/2024"), json!("")),
            ("revoked_by", json!("ana"), json!("")),
            ("revoked", json!("1.0"), json!("0.0")),
            ("API Key Status", json!("Suspended"), json!("approved")),
            ("state", json!(false), json!("ACTIVE")),
        ] {
            assert_eq!(
                [read(heading, off), read(heading, on)],
                [Some(true), Some(false)],
                "{heading}"
            );
        }
    }

    #[test]
    fn what_could_mean_either_is_not_guessed() {
        for (heading, cell) in [
            ("enabled", ""),
            ("enabled", "maybe"),
            ("status", "1"),
            ("status", "pending"),
            ("status", ""),
            ("revoked", "FALSCH"),
            ("revoked", "#N/A"),
            ("blocked", "CN,RU"),
            ("deleted_at", "9999-12-31"),
            ("deleted_at", "1970-01-01 00:00:00"),
        ] {
            assert_eq!(read(heading, cell.into()), None, "{heading}: {cell}");
        }
    }

    #[test]
    fn a_field_of_a_key_is_no_status_column() {
        for heading in [
            "key",
            "expired_at",
            "expires_at",
            "allowed_ips",
            "read_only",
        ] {
            assert_eq!(StatusColumn::from_heading(heading), None, "{heading}");
        }
    }
}
