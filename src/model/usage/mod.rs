//! Usage reports, as the REST API returns them.

mod query;
mod request_log;
mod statement;

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

pub use self::query::{
    BillingQuery, DailyQuery, Days, Erasure, Format, Range, WorkspaceUsageQuery,
};
pub use self::request_log::{
    LogPosition, LogRetention, LoggedRequest, RequestQuery, TimeOrDay, WorkspaceRequestQuery,
};
pub use self::statement::{Period, Statement, StatementLine, StatementReport, Statements};
use super::entry::{BillingOutcome, Bucket};
use super::form::choice;
use super::key::KeyStatus;
use super::names::KeyId;
use super::summary::Totals;
use super::time::Timestamp;

#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub struct Traffic {
    pub requests: u64,
    pub avg_response_ms: f64,
    /// Status 101, 2xx or 3xx.
    pub success_count: u64,
    pub failure_count: u64,
}

impl From<Totals> for Traffic {
    fn from(totals: Totals) -> Self {
        let average = totals.response_ms as f64 / totals.requests.max(1) as f64;
        Self {
            requests: totals.requests,
            avg_response_ms: (average * 10.0).round() / 10.0,
            success_count: totals.successes,
            failure_count: totals.requests - totals.successes,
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
    /// Busiest first. It leaves out the requests that release 0.1.0 stored.
    pub methods: Vec<MethodUsage>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct MethodUsage {
    /// One of HTTP's nine, or `OTHER`.
    pub method: String,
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

/// One day's use of one meter.
#[derive(Debug, Default, Serialize, ToSchema)]
pub struct MeterItem {
    pub date: String,
    pub meter: String,
    pub quantity: u64,
    /// The part of `quantity` for which the upstream gave no final figure.
    pub estimated: u64,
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
    /// Absent for a calendar month, as is `period_end`. Neither is in the CSV.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period_start: Option<Timestamp>,
    /// The first instant of the next period.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period_end: Option<Timestamp>,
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
