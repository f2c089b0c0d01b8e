//! Finds each workspace's fullest shared limit, from the counters that the gateway spends.

use std::collections::HashMap;

use futures_util::future::try_join_all;

use crate::manage::{Call, Result};
use crate::model::limits::{LimitEntry, Scope, Window, WindowState};
use crate::model::names::{PlanName, WorkspaceId};
use crate::model::plan::Terms;
use crate::model::tenant::{TenantRecord, Workspace};
use crate::policy::limit::{Per, RouteLimit};
use crate::policy::tenant::Tenant;
use crate::quota::ChargeBuilder;

/// Requests to the gateway share Redis with these reads, and wait for at most so many.
const READS_AT_ONCE: usize = 64;

impl Call {
    /// A workspace that shares no window of an hour or more is left out. Shorter ones fill and
    /// empty too quickly to tell an admin anything. It fails while Redis is down.
    pub(super) async fn fullest_quotas(
        &self,
        workspaces: &[Workspace],
    ) -> Result<HashMap<WorkspaceId, WindowState>> {
        let plans = self.begin_unchecked_read().await?.db.all_plans().await?;
        let plans: HashMap<PlanName, Terms> = plans
            .into_iter()
            .map(|plan| (plan.name, plan.terms))
            .collect();
        let mut route_limits = self.policy.limits_of_key_routes();
        route_limits.retain(|limit| limit.per == Per::Workspace);

        let mut fullest = HashMap::new();
        for some in workspaces.chunks(READS_AT_ONCE) {
            let reads = some.iter().map(|workspace| {
                let plan = plans.get(&workspace.effective_plan);
                self.fullest_quota(workspace, plan, &route_limits)
            });
            for (workspace, state) in some.iter().zip(try_join_all(reads).await?) {
                fullest.extend(state.map(|state| (workspace.id, state)));
            }
        }
        Ok(fullest)
    }

    /// `plan` is `None` if it was deleted since the workspace was read.
    async fn fullest_quota(
        &self,
        workspace: &Workspace,
        plan: Option<&Terms>,
        route_limits: &[&RouteLimit],
    ) -> Result<Option<WindowState>> {
        let Some(plan) = plan else {
            return Ok(None);
        };
        let tenant = Tenant::from(TenantRecord::from(workspace.clone()));
        let mut charge = ChargeBuilder::for_shared_limits(&tenant, plan, route_limits, self.now);
        charge.rules.retain(|rule| {
            let is_long = matches!(rule.measure.entry(), LimitEntry::Window(window) if window >= Window::HOUR);
            is_long && rule.scope == Scope::Workspace
        });
        let states = self
            .gateway()
            .limiter
            .window_states(&charge, self.now)
            .await?;
        let by_use = |one: &WindowState, other: &WindowState| {
            let by_share = one.used_percent().total_cmp(&other.used_percent());
            by_share.then(other.remaining.cmp(&one.remaining))
        };
        Ok(states.into_iter().max_by(by_use))
    }
}
