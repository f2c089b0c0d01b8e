//! A limit and its counter, as admins see them.

use serde::Serialize;
use utoipa::ToSchema;

use super::LimitEntry;
use crate::model::form::choice;
use crate::model::meter::MeterName;
use crate::model::plan::PlanMode;

choice! {
    /// Whose use a counter holds.
    Scope {
        Key = "key",
        Subscriber = "subscriber",
        Site = "site",
        Workspace = "workspace",
        Org = "org",
        Ip = "ip",
        KeyAndIp = "key_and_ip",
        Global = "global",
    }
}

choice! {
    /// Where a limit's figure is set.
    FigureSource {
        Config = "config",
        Plan = "plan",
        SubscriberPlan = "subscriber_plan",
        Key = "key",
        WorkspaceOverride = "workspace_override",
        KeyOverride = "key_override",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct WindowState {
    /// A window, such as `minute` or `15m`, or `concurrent`.
    #[schema(value_type = String)]
    pub window: LimitEntry,
    pub scope: Scope,
    pub limit: u64,
    pub used: u64,
    /// Of a token bucket, what is left of its `burst`.
    pub remaining: u64,
    /// Until the window ends, or the bucket is full. 0 for `concurrent`.
    pub reset_seconds: u64,
    /// The limit's name in the config, `plan`, or `route` for a route's own.
    pub name: String,
    /// For a route's own limit, that route's methods, hosts and path.
    pub route: Option<String>,
    /// Set if the window is a token bucket.
    pub burst: Option<u64>,
    pub source: FigureSource,
    pub mode: PlanMode,
    /// The meter that it counts. Left out if it has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(required = false, nullable = false)]
    pub meter: Option<MeterName>,
}

impl WindowState {
    const NEARLY_USED_PERCENT: f64 = 80.0;

    /// The most that can be used at once.
    pub fn size(&self) -> u64 {
        self.burst.unwrap_or(self.limit)
    }

    /// From 0 to 100, which it is only if nothing is left.
    pub fn used_percent(&self) -> f64 {
        if self.remaining == 0 {
            return 100.0;
        }
        (self.used as f64 * 100.0 / self.size().max(1) as f64).min(100.0)
    }

    pub fn is_nearly_used(&self) -> bool {
        self.used_percent() >= Self::NEARLY_USED_PERCENT
    }
}
