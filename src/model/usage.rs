//! Usage reports: what can be asked, and the answers.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::Schema;

use super::entry::{BillingOutcome, Bucket};
use super::form::{Field, Issues, choice, form, text_schema};
use super::key::KeyStatus;
use super::names::{KeyId, SubscriberId};
use super::page::PageQuery;
use super::summary::Totals;
use super::time::{DAY, Timestamp};

const MAX_DAYS: i64 = 1_000;

/// The start of a day in UTC.
#[derive(Debug, Clone, Copy)]
pub struct Day(pub Timestamp);

impl Field for Day {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let text = value.as_str().unwrap_or_default();
        let instant = text
            .parse::<Timestamp>()
            .or_else(|_| format!("{text}T00:00:00Z").parse());
        issues
            .check(instant.map_err(|_| "Expected a date such as 2027-03-01, or an RFC 3339 time."))
            .map(|at| Self(at.floor(DAY)))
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
    pub fn ending(now: Timestamp, count: i64) -> Self {
        Self {
            first: now.floor(DAY).plus((1 - count) * DAY),
            last: now.floor(DAY),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Timestamp> {
        (self.first.0..=self.last.0)
            .step_by(DAY as usize)
            .map(Timestamp)
    }
}

impl Range {
    pub fn days(&self, default_count: i64, now: Timestamp, issues: &mut Issues) -> Days {
        let usual = Days::ending(self.to.map_or(now, |to| to.0), default_count);
        let days = Days {
            first: self.from.map_or(usual.first, |from| from.0),
            ..usual
        };
        if days.first > days.last && !issues.names_any(&["to"]) {
            issues.invalid("from", "This is after `to`.");
        } else if days.last.0 - days.first.0 >= MAX_DAYS * DAY && !issues.names_any(&["to"]) {
            issues.invalid("from", format!("A report covers at most {MAX_DAYS} days."));
        }
        days
    }
}

form! {
    pub struct WorkspaceUsageQuery {
        /// Of the list of keys, as is `cursor`. 100 unless given.
        limit: super::form::Int<1, 500>,
        cursor: super::page::Cursor,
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
        /// This month unless given.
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

#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub struct Traffic {
    pub requests: u64,
    pub avg_response_ms: f64,
    /// Status 101, 2xx or 3xx.
    pub success_count: u64,
    pub failure_count: u64,
}

impl From<Totals> for Traffic {
    fn from(
        Totals {
            requests,
            successes,
            response_ms,
        }: Totals,
    ) -> Self {
        let avg_response_ms = (response_ms as f64 / requests.max(1) as f64 * 10.0).round() / 10.0;
        Self {
            requests,
            avg_response_ms,
            success_count: successes,
            failure_count: requests - successes,
        }
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Statistics {
    /// Between `from` and `to`, as are the average and the two counts.
    pub total_requests: u64,
    /// In this hour and the 23 before it.
    pub last_24h: u64,
    /// Today and the 6 days before it.
    pub last_7d: u64,
    pub last_30d: u64,
    pub avg_response_ms: f64,
    pub success_count: u64,
    pub failure_count: u64,
    pub first_used_at: Option<Timestamp>,
    pub last_used_at: Option<Timestamp>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct EndpointUsage {
    /// The route's template.
    pub endpoint: String,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct HourUsage {
    pub hour: Timestamp,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct DayUsage {
    pub date: String,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct AddressUsage {
    pub ip: String,
    /// Exact up to 32 addresses a day, and beyond that a lower bound.
    pub count: u64,
    pub last_seen: Timestamp,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Usage {
    pub statistics: Statistics,
    /// Busiest first.
    pub endpoints: Vec<EndpointUsage>,
    /// This hour and the 23 before it.
    pub hourly: Vec<HourUsage>,
    pub daily: Vec<DayUsage>,
    /// `0` is a request that got no response.
    pub status_codes: BTreeMap<String, u64>,
    pub top_ips: Vec<AddressUsage>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct KeyTotals {
    pub id: KeyId,
    pub name: String,
    pub prefix: String,
    pub status: KeyStatus,
    pub total_requests: u64,
    /// In this hour and the 23 before it, whatever `from` and `to` are.
    pub last_24h: u64,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub last_used_at: Option<Timestamp>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct WorkspaceUsage {
    #[serde(flatten)]
    pub usage: Usage,
    /// One page, newest first. Static keys follow the last.
    pub keys: Vec<KeyTotals>,
    pub next_cursor: Option<String>,
}

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct DailyItem {
    pub date: String,
    pub read_count: u64,
    pub write_count: u64,
    /// The response bodies of reads.
    pub read_bytes: u64,
    /// The request bodies of writes.
    pub write_bytes: u64,
    /// Requests that the gateway decided and that Envoy's log has not reported.
    pub unreported: u64,
    /// The request bodies of reads.
    pub read_request_bytes: u64,
}

choice! {
    Party { Workspace = "workspace", Subscriber = "subscriber", }
}

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct BillingItem {
    pub workspace: String,
    /// A subscriber's id or the workspace's slug. `billed_party` says which.
    pub billed_to: String,
    pub billed_party: Party,
    pub quota_bucket: Bucket,
    pub billing_outcome: BillingOutcome,
    pub requests: u64,
    pub billable_units: i64,
}

/// The rows of a report, and the form in which they were asked for.
pub struct Table<T> {
    pub items: Vec<T>,
    pub format: Format,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct DeadLetter {
    pub id: String,
    pub at: Timestamp,
    pub entries: u64,
    pub reason: String,
}

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct Retried {
    /// Batches that are now stored.
    pub stored: u64,
    pub remaining: u64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Erased {
    /// Raw rows that lost their address, user agent and path.
    pub requests: u64,
}
