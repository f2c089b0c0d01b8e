//! Reads the columns in which other systems say that a key is off.

use serde_json::Value;

use super::cells::{is_null_word, switch};
use super::columns::squashed;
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
    pub fn named(heading: &str) -> Option<Self> {
        let heading = squashed(heading);
        let mut name = heading.as_str();
        for prefix in [
            "account", "user", "consumer", "api", "key", "token", "is", "was", "soft",
        ] {
            name = name.strip_prefix(prefix).unwrap_or(name);
        }
        let name = name.strip_suffix("flag").unwrap_or(name);
        let is_event = |ends: &[&str]| {
            ends.iter()
                .filter_map(|end| name.strip_suffix(end))
                .any(is_off_event)
        };
        if ON_WORDS.contains(&name) {
            Some(Self::On)
        } else if OFF_WORDS.contains(&name) {
            Some(Self::Off)
        } else if is_event(&[
            "at",
            "atm",
            "atms",
            "atutc",
            "on",
            "date",
            "time",
            "timestamp",
        ]) || name.strip_prefix("date").is_some_and(is_off_event)
        {
            Some(Self::OffSince)
        } else if is_event(&["by", "reason"]) {
            Some(Self::OffNote)
        } else {
            matches!(name, "status" | "state").then_some(Self::Word)
        }
    }

    /// Whether the cell says that the key is off. Where it could mean either, that is an error.
    pub fn says_off(self, cell: &Value) -> Result<bool, &'static str> {
        let text = match cell {
            Value::Null => String::new(),
            Value::String(text) => text.trim().to_lowercase(),
            other => other.to_string(),
        };
        // A spreadsheet's failed look-up is no answer.
        let is_blank = text.is_empty() || is_null_word(&text) && !text.starts_with('#');
        let by_word = match text.as_str() {
            word if word == "on" || ON_WORDS.contains(&word) => Some(false),
            word if word == "off" || OFF_WORDS.contains(&word) => Some(true),
            _ => None,
        };
        match self {
            Self::On => {
                switch(&text).map(|on| !on).or(by_word).ok_or("Expected true or false, to say whether the key works.")
            }
            Self::Off | Self::OffSince | Self::OffNote if is_blank || is_zero_time(&text) => Ok(false),
            // `on` under `Blocked` is a switch, and no word for the key.
            Self::Off if matches!(&*text, "on" | "off") => Ok(text == "on"),
            Self::Off | Self::OffSince => switch(&text)
                .or(by_word)
                .or((text == "x" || is_past_time(&text)).then_some(true))
                .ok_or("Expected true, false or a time that has passed, to say whether the key is off."),
            Self::OffNote => Ok(switch(&text).unwrap_or(true)),
            // Systems disagree on which of 0 and 1 is which.
            Self::Word => by_word
                .or(text.parse::<bool>().ok().map(|on| !on))
                .ok_or("Expected a word such as `active` or `revoked`, to say whether the key works."),
        }
    }
}

/// `expired_at` is often the expiry to come.
fn is_off_event(word: &str) -> bool {
    word != "expired" && OFF_WORDS.contains(&word)
}

/// Some systems write the first second of 1970, or a time to come, for a key that still works.
fn is_past_time(text: &str) -> bool {
    let now = Timestamp::now();
    let year_of = |time: Timestamp| i64::from(time.date().year());
    match (text.parse::<i64>(), dates::expiry(&text.to_uppercase())) {
        (Ok(count), _) => {
            (100_000_000..=now.0 / SECOND).contains(&count)
                || (100_000_000_000..=now.0).contains(&count)
        }
        (_, Ok(time)) => time.is_some_and(|time| year_of(time) > 1970 && time <= now),
        // The order of day and month makes no difference in an earlier year.
        (_, Err(_)) => text.split(['/', '.', '-', ' ']).any(|part| {
            part.parse()
                .is_ok_and(|year| (1971..year_of(now)).contains(&year))
        }),
    }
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
        StatusColumn::named(heading).unwrap().says_off(&cell).ok()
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
        assert_eq!(
            [
                "key",
                "expired_at",
                "expires_at",
                "allowed_ips",
                "read_only"
            ]
            .map(StatusColumn::named),
            [None; 5]
        );
    }
}
