//! Describes each counter of a charge for admins.

use super::result::{QuotaResult, Standing};
use super::rule::Measure;
use crate::model::limits::WindowState;
use crate::model::plan::PlanMode;
use crate::policy::limit::LimitLabel;

impl QuotaResult<'_> {
    /// One for each of the charge's limits.
    pub fn windows(&self) -> Vec<WindowState> {
        self.standings().map(WindowState::new).collect()
    }
}

impl WindowState {
    pub(super) fn new(standing: Standing<'_>) -> Self {
        let rule = standing.rule;
        let (limit, burst) = match rule.measure {
            Measure::Bucket { rate, .. } => (rate, Some(rule.limit)),
            Measure::Window { .. } | Measure::Slots | Measure::Balance => (rule.limit, None),
        };
        let route = match &rule.label {
            LimitLabel::Route(route) => Some(route.to_string()),
            LimitLabel::Plan | LimitLabel::Named(_) => None,
        };
        let mode = if rule.enforced_limit == Some(rule.limit) {
            PlanMode::Enforce
        } else {
            PlanMode::Shadow
        };
        Self {
            window: rule.measure.entry(),
            scope: rule.scope,
            limit,
            used: standing.used,
            remaining: standing.remaining,
            reset_seconds: standing.reset_seconds.unwrap_or(0),
            name: rule.label.name().into(),
            route,
            burst,
            meter: rule.meter.clone(),
            source: rule.source,
            mode,
        }
    }
}
