//! What can be asked of usage reports: the days, the month and the format.

use std::net::IpAddr;

use serde_json::Value;
use utoipa::openapi::Schema;

use crate::model::form::{Field, Int, Issues, choice, form, text_schema};
use crate::model::names::{KeyId, SubscriberId};
use crate::model::page::{Cursor, PageQuery};
use crate::model::time::{DAY, Timestamp};

const MAX_DAYS: i64 = 1_000;

/// The start of a day in UTC.
#[derive(Debug, Clone, Copy)]
pub struct Day(pub Timestamp);

impl Field for Day {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let text = value.as_str().unwrap_or_default();
        let instant = text
            .parse::<Timestamp>()
            .or_else(|_| format!("{text}T00:00:00Z").parse())
            .map_err(|_| "Expected a date such as 2027-03-01, or an RFC 3339 time.");
        Some(Self(issues.check(instant)?.floor(DAY)))
    }

    fn schema() -> Schema {
        text_schema().into()
    }
}

/// The start of a month in UTC.
#[derive(Debug, Clone, Copy)]
pub struct Month(pub Timestamp);

impl Field for Month {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let start = value
            .as_str()
            .filter(|text| text.len() == 7)
            .and_then(|text| format!("{text}-01T00:00:00Z").parse().ok());
        issues
            .check(start.ok_or("Expected a month such as 2027-03."))
            .map(Self)
    }

    fn schema() -> Schema {
        text_schema().pattern(Some("^[0-9]{4}-[0-9]{2}$")).into()
    }
}

choice! {
    Format { Json = "json", Csv = "csv", }
}

form! {
    pub struct Range {
        /// The first day, as a date or as a time within it.
        from: Day,
        /// The last day, which is included. Today unless given.
        to: Day,
    }
}

/// Whole days in UTC, each named by its start. Both ends are included.
#[derive(Debug, Clone, Copy)]
pub struct Days {
    pub first: Timestamp,
    pub last: Timestamp,
}

impl Days {
    /// The `count` days up to and including the day of `now`.
    pub fn ending(now: Timestamp, count: i64) -> Self {
        Self {
            first: now.floor(DAY).plus((1 - count) * DAY),
            last: now.floor(DAY),
        }
    }

    pub fn count(self) -> i64 {
        (self.last.0 - self.first.0) / DAY + 1
    }

    pub fn iter(self) -> impl Iterator<Item = Timestamp> {
        (self.first.0..=self.last.0)
            .step_by(DAY as usize)
            .map(Timestamp)
    }
}

impl Range {
    /// The days that were asked for. Without `from`, they are the `default_count` up to `to`.
    pub fn days(&self, default_count: i64, now: Timestamp, issues: &mut Issues) -> Days {
        let mut days = Days::ending(self.to.map_or(now, |to| to.0), default_count);
        if let Some(Day(from)) = self.from {
            days.first = from;
        }
        // A bad `to` has been replaced by today, so comparing `from` with it would mislead.
        if issues.has_issue_in(&["to"]) {
            return days;
        }
        if days.first > days.last {
            issues.invalid("from", "This is after `to`.");
        } else if days.last.0 - days.first.0 >= MAX_DAYS * DAY {
            issues.invalid("from", format!("A report covers at most {MAX_DAYS} days."));
        }
        days
    }
}

form! {
    pub struct WorkspaceUsageQuery {
        /// Of the list of keys, as is `cursor`. 100 unless given.
        limit: Int<1, 500>,
        cursor: Cursor,
        ..range: Range,
    }
}

impl WorkspaceUsageQuery {
    pub fn page(self) -> PageQuery {
        PageQuery {
            limit: self.limit,
            cursor: self.cursor,
        }
    }
}

form! {
    pub struct DailyQuery {
        /// The whole workspace unless given.
        key_id: KeyId,
        format: Format,
        ..range: Range,
    }
}

form! {
    pub struct BillingQuery {
        /// The month in which the period begins. The period under way, unless given.
        month: Month,
        format: Format,
    }
}

form! {
    /// Give one of the two.
    pub struct Erasure {
        ip: IpAddr,
        subscriber: SubscriberId,
    }
}
