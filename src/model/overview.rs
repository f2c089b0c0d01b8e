//! What an operator sees across workspaces: their traffic, where each stands in its period, and
//! the keys that expire soon.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::form::{Int, choice, form};
use super::key::SearchText;
use super::limits::WindowState;
use super::names::{KeyId, KeyName, Name, PlanName, Slug};
use super::page::PageQuery;
use super::pricing::Currency;
use super::tenant::WorkspaceStatus;
use super::time::Timestamp;
use super::usage::{DayUsage, HourUsage, Period, Traffic};

#[derive(Debug, Serialize, ToSchema)]
pub struct Overview {
    #[serde(flatten)]
    pub traffic: Traffic,
    /// The failures with status 401, 402, 403 or 429, from Keyward or from the upstream.
    pub refused_count: u64,
    pub daily: Vec<DayUsage>,
    /// Empty unless `from` and `to` are the same day.
    pub hourly: Vec<HourUsage>,
    /// `0` is a request that got no response.
    pub status_codes: BTreeMap<String, u64>,
}

/// A workspace, and where it stands in its billing period.
#[derive(Debug, Serialize, ToSchema)]
pub struct Standing {
    pub slug: Slug,
    pub name: Name,
    pub org: Slug,
    pub status: WorkspaceStatus,
    /// The plan that applies.
    pub plan: PlanName,
    /// The billing period under way, which the figures below are for.
    pub period: Period,
    pub requests: u64,
    /// The requests that got 429.
    pub rate_limited: u64,
    /// The fullest of the limits that its keys share, among windows of an hour or more. Null if it
    /// has none.
    pub quota: Option<WindowState>,
    /// Redis gave no answer, so `quota` is null whatever the limits are.
    pub quota_unavailable: bool,
    /// The total of its statement so far. Null if its plan has no prices, as is `currency`.
    pub amount_due: Option<String>,
    pub currency: Option<Currency>,
    pub created_at: Timestamp,
}

choice! {
    /// `quota` is the share that is used. `amount_due` keeps each currency together.
    StandingSort {
        Name = "name",
        Plan = "plan",
        Requests = "requests",
        RateLimited = "rate_limited",
        Quota = "quota",
        AmountDue = "amount_due",
        CreatedAt = "created_at",
    }
}

choice! {
    SortOrder { Ascending = "asc", Descending = "desc", }
}

impl StandingSort {
    pub fn usual_order(self) -> SortOrder {
        match self {
            Self::Name | Self::Plan => SortOrder::Ascending,
            _ => SortOrder::Descending,
        }
    }
}

form! {
    pub struct StandingQuery {
        /// Part of a workspace's name, its slug or its organization's slug, in any case.
        q: SearchText,
        /// The plan that applies.
        plan: PlanName,
        status: WorkspaceStatus,
        /// Only those that have used 80% or more of their `quota`.
        near_limit: bool,
        /// `name` unless given.
        sort: StandingSort,
        /// `asc` for `name` and `plan` unless given, and `desc` for the others.
        order: SortOrder,
        ..page: PageQuery,
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub struct KeyDueToExpire {
    pub workspace: Slug,
    pub workspace_name: Name,
    pub id: KeyId,
    pub name: KeyName,
    pub prefix: String,
    pub expires_at: Timestamp,
}

form! {
    pub struct ExpiryQuery {
        /// 14 unless given.
        within_days: Int<1, 3_650>,
        ..page: PageQuery,
    }
}
