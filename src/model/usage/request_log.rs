//! The request log: what can be asked of it, and its rows.

use std::net::IpAddr;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::Schema;

use super::query::Day;
use crate::model::entry::{BillingOutcome, Bucket};
use crate::model::form::{Field, Int, Issues, form, text_schema, text_type};
use crate::model::names::{KeyId, Slug, check_single_line};
use crate::model::page::{BAD_CURSOR, PageQuery};
use crate::model::problem::{Code, RequestId};
use crate::model::time::{DAY, Timestamp};

/// An instant, or a whole day in UTC. Both ends are included.
#[derive(Debug, Clone, Copy)]
pub struct TimeOrDay {
    pub first: Timestamp,
    pub last: Timestamp,
}

impl TimeOrDay {
    /// Records an issue if `from` is after `to`.
    pub fn check_order(from: Option<Self>, to: Option<Self>, issues: &mut Issues) {
        if let (Some(from), Some(to)) = (from, to)
            && from.first > to.last
        {
            issues.invalid("from", "This is after `to`.");
        }
    }
}

impl Field for TimeOrDay {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let text = value.as_str().unwrap_or_default();
        if let Ok(instant) = text.parse() {
            return Some(Self {
                first: instant,
                last: instant,
            });
        }
        let Day(first) = Day::read(value, issues)?;
        Some(Self {
            first,
            last: first.plus(DAY - 1),
        })
    }

    fn schema() -> Schema {
        text_schema().into()
    }
}

fn parse_request_id(text: &str) -> Option<RequestId> {
    RequestId::from_bytes(&hex::decode(text).ok()?)
}

impl Field for RequestId {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let id = value.as_str().map(str::trim).and_then(parse_request_id);
        issues.check(id.ok_or("Expected the 32 hexadecimal digits of an `instance`."))
    }

    fn schema() -> Schema {
        text_schema()
            .pattern(Some(r"^\s*[0-9a-fA-F]{32}\s*$"))
            .into()
    }
}

impl Field for Code {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let code = Self::from_name(value.as_str().unwrap_or_default().as_bytes());
        issues.check(code.ok_or("Expected the `code` of a refusal, such as rate_limited."))
    }

    fn schema() -> Schema {
        let names = Self::ALL.iter().map(|code| code.as_str());
        text_schema().enum_values(Some(names)).into()
    }
}

form! {
    pub struct RequestQuery {
        key_id: KeyId,
        /// A `status_code`.
        status: Int<0, 999>,
        refusal: Code,
        /// The id in a refusal's `instance`, or in a response's `x-keyward-request` header.
        instance: RequestId,
        /// The earliest time, or the first day.
        from: TimeOrDay,
        /// The latest time, or the last day. It is included.
        to: TimeOrDay,
        ..page: PageQuery,
    }
}

text_type! {
    /// A route's template.
    Endpoint, None, |text| check_single_line(text, 1, 2_048)
}

form! {
    /// Adds the filters that are quick only within one workspace.
    pub struct WorkspaceRequestQuery {
        /// True for every status but 101, 2xx and 3xx, and false for those.
        failed: bool,
        /// A route's template. With this, `ip` or `failed=false`, a page may be short, or empty,
        /// and still have a `next_cursor`.
        endpoint: Endpoint,
        /// The client's address.
        ip: IpAddr,
        ..common: RequestQuery,
    }
}

/// How much of the traffic the log has.
#[derive(Debug, Clone, Copy)]
pub struct LogRetention {
    /// The start of the first day that is kept.
    pub since: Timestamp,
    /// The share of requests that get a row.
    pub percent: u64,
}

impl LogRetention {
    pub fn is_off(self) -> bool {
        self.percent == 0
    }

    /// Whether it may have rows from this time.
    pub fn keeps(self, at: Timestamp) -> bool {
        !self.is_off() && at >= self.since
    }
}

/// A row's place in the log.
#[derive(Debug, Clone, Copy)]
pub struct LogPosition {
    pub at: Timestamp,
    pub id: RequestId,
}

impl LogPosition {
    /// What [`RequestQuery::check`] reads back from a cursor.
    pub fn sort_key(self) -> String {
        format!("{}.{}", self.at.0, self.id)
    }
}

impl RequestQuery {
    /// Also reports fields that do not fit together. Returns the row that the page starts after.
    pub fn check(&self, issues: &mut Issues) -> Option<LogPosition> {
        TimeOrDay::check_order(self.from, self.to, issues);
        let position = parse_position(self.page.after()?);
        if position.is_none() {
            issues.invalid("cursor", BAD_CURSOR);
        }
        position
    }
}

fn parse_position(text: &str) -> Option<LogPosition> {
    let (at, id) = text.split_once('.')?;
    Some(LogPosition {
        at: Timestamp(at.parse().ok()?),
        id: parse_request_id(id)?,
    })
}

#[derive(Debug, Serialize, ToSchema)]
pub struct LoggedRequest {
    /// The request's id.
    pub instance: String,
    /// When it was decided.
    pub occurred_at: Timestamp,
    pub workspace: Slug,
    /// Null if it came with a site's id.
    pub key_id: Option<String>,
    /// The key's name now. Null for a static key, or one that has been deleted.
    pub key_name: Option<String>,
    pub subscriber: Option<String>,
    pub site: Option<String>,
    pub method: String,
    /// The route's template.
    pub endpoint: String,
    /// Without the query. Null if it held a key or was erased, as is `user_agent`.
    pub path: Option<String>,
    /// `0` is a request that got no response.
    pub status_code: u64,
    /// Keyward's `code`, if Keyward refused it.
    pub refusal: Option<String>,
    pub response_time_ms: u64,
    pub request_bytes: u64,
    pub response_bytes: u64,
    pub rows_returned: Option<u64>,
    pub ip_address: Option<String>,
    pub user_agent: Option<String>,
    pub quota_bucket: Bucket,
    pub billing_outcome: BillingOutcome,
    pub billable_units: u64,
    /// Its route's meter. Left out if there is none, as are the next two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meter: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quantity: Option<u64>,
    /// The response had no final figure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub estimated: Option<bool>,
}

impl LoggedRequest {
    pub fn position(&self) -> LogPosition {
        LogPosition {
            at: self.occurred_at,
            id: parse_request_id(&self.instance).unwrap_or_default(),
        }
    }
}
