//! The list of workspaces with their figures, filtered and sorted.
//!
//! Only the figure that the list is sorted or filtered by is worked out for every workspace. The
//! others are for one page.

use std::cmp::Ordering;
use std::collections::HashMap;

use super::bad_cursor;
use crate::manage::statements::{CustomersByPeriod, WORKSPACES_PER_QUERY, make_all_statements};
use crate::manage::{Call, Result};
use crate::model::form::Input;
use crate::model::limits::WindowState;
use crate::model::names::{Slug, WorkspaceId};
use crate::model::overview::{SortOrder, Standing, StandingQuery, StandingSort};
use crate::model::page::Page;
use crate::model::tenant::Workspace;
use crate::model::usage::{Period, Statement};
use crate::store::{Customer, PeriodRequests};

/// What a workspace is sorted by. One list has only one kind, besides `Nothing`.
#[derive(PartialEq, PartialOrd)]
enum Rank {
    /// These come last, in either order.
    Nothing,
    Text(String),
    Number(f64),
    /// A currency, and an amount of it.
    Money(String, f64),
}

impl Call {
    pub async fn standings(&self, query: Input<StandingQuery>) -> Result<Page<Standing>> {
        let mut tx = self.begin_overview().await?;
        let query = query.into_result()?;
        let skipped: usize = match query.page.after() {
            Some(cursor) => cursor.parse().map_err(|_| bad_cursor())?,
            None => 0,
        };
        let mut workspaces = tx.db.all_workspaces(self.actor.tenant_filter()).await?;
        drop(tx);
        let search = query.q.as_deref().unwrap_or_default().trim().to_lowercase();
        workspaces.retain(|workspace| matches(workspace, &search, &query));

        let sort = query.sort.unwrap_or_default();
        let only_near_limit = query.near_limit.unwrap_or(false);
        let mut quotas = HashMap::new();
        if only_near_limit || sort == StandingSort::Quota {
            quotas = self.fullest_quotas(&workspaces).await?;
        }
        if only_near_limit {
            let is_near = |id| quotas.get(&id).is_some_and(WindowState::is_nearly_used);
            workspaces.retain(|workspace| is_near(workspace.id));
        }
        let ranks = self.ranks(&workspaces, sort, &quotas).await?;
        let mut ranked: Vec<(Rank, Workspace)> = ranks.into_iter().zip(workspaces).collect();
        let order = query.order.unwrap_or(sort.usual_order());
        ranked.sort_by(|one, other| {
            compare(&one.0, &other.0, order).then_with(|| one.1.slug.cmp(&other.1.slug))
        });

        // Figures move between two calls, so a cursor can only be a position.
        let numbered = ranked
            .into_iter()
            .map(|(_, workspace)| workspace)
            .enumerate();
        let wanted = numbered
            .skip(skipped)
            .take(query.page.fetch_limit() as usize);
        let page = query
            .page
            .paginate(wanted.collect(), |(index, _)| (index + 1).to_string());
        self.with_figures(page.map(|(_, workspace)| workspace))
            .await
    }

    /// One for each workspace, in order.
    async fn ranks(
        &self,
        workspaces: &[Workspace],
        sort: StandingSort,
        quotas: &HashMap<WorkspaceId, WindowState>,
    ) -> Result<Vec<Rank>> {
        let mut requests = HashMap::new();
        if matches!(sort, StandingSort::Requests | StandingSort::RateLimited) {
            requests = self.period_requests(workspaces).await?;
        }
        let mut statements = HashMap::new();
        if sort == StandingSort::AmountDue {
            statements = self.current_statements(workspaces).await?;
        }
        let rank = |workspace: &Workspace| {
            let requests = requests.get(&workspace.id).copied().unwrap_or_default();
            match sort {
                StandingSort::Name => Rank::Text(workspace.name.to_lowercase()),
                StandingSort::Plan => Rank::Text(workspace.effective_plan.to_string()),
                StandingSort::Requests => Rank::Number(requests.all as f64),
                StandingSort::RateLimited => Rank::Number(requests.rate_limited as f64),
                StandingSort::CreatedAt => Rank::Number(workspace.created_at.0 as f64),
                StandingSort::Quota => match quotas.get(&workspace.id) {
                    Some(state) => Rank::Number(state.used_percent()),
                    None => Rank::Nothing,
                },
                StandingSort::AmountDue => {
                    let statement = statements.get(&workspace.slug);
                    statement.and_then(rank_by_total).unwrap_or(Rank::Nothing)
                }
            }
        };
        Ok(workspaces.iter().map(rank).collect())
    }

    async fn with_figures(&self, page: Page<Workspace>) -> Result<Page<Standing>> {
        let requests = self.period_requests(&page.items).await?;
        let mut statements = self.current_statements(&page.items).await?;
        // An admin must be able to find a workspace while Redis is down.
        let mut quotas = self.fullest_quotas(&page.items).await.ok();
        Ok(page.map(|workspace| {
            let requests = requests.get(&workspace.id).copied().unwrap_or_default();
            let statement = statements.remove(&workspace.slug);
            let due = statement.and_then(|statement| Some((statement.total, statement.currency?)));
            let (amount_due, currency) = due.unzip();
            Standing {
                period: Period::under_way(self.now, &workspace.billing),
                requests: requests.all,
                rate_limited: requests.rate_limited,
                quota: quotas
                    .as_mut()
                    .and_then(|quotas| quotas.remove(&workspace.id)),
                quota_unavailable: quotas.is_none(),
                amount_due,
                currency,
                slug: workspace.slug,
                name: workspace.name,
                org: workspace.org,
                status: workspace.status,
                plan: workspace.effective_plan,
                created_at: workspace.created_at,
            }
        }))
    }

    async fn period_requests(
        &self,
        workspaces: &[Workspace],
    ) -> Result<HashMap<WorkspaceId, PeriodRequests>> {
        let mut tx = self.begin_unchecked_read().await?;
        let mut requests = HashMap::new();
        for (period, customers) in self.by_current_period(workspaces) {
            let ids: Vec<WorkspaceId> = customers.iter().map(|customer| customer.id).collect();
            for some in ids.chunks(WORKSPACES_PER_QUERY) {
                requests.extend(tx.db.requests_in_period(some, period).await?);
            }
        }
        Ok(requests)
    }

    async fn current_statements(
        &self,
        workspaces: &[Workspace],
    ) -> Result<HashMap<Slug, Statement>> {
        let mut tx = self.begin_unchecked_read().await?;
        let statements =
            make_all_statements(&mut tx.db, self.by_current_period(workspaces)).await?;
        let by_slug = |statement: Statement| (statement.workspace.clone(), statement);
        Ok(statements.into_iter().map(by_slug).collect())
    }

    fn by_current_period(&self, workspaces: &[Workspace]) -> CustomersByPeriod {
        let mut by_period = CustomersByPeriod::new();
        for workspace in workspaces {
            let period = Period::under_way(self.now, &workspace.billing);
            by_period
                .entry(period)
                .or_default()
                .push(Customer::from(workspace.clone()));
        }
        by_period
    }
}

/// `search` is in lower case, as slugs are.
fn matches(workspace: &Workspace, search: &str, query: &StandingQuery) -> bool {
    let is_found = workspace.slug.contains(search)
        || workspace.org.contains(search)
        || workspace.name.to_lowercase().contains(search);
    is_found
        && query.status.is_none_or(|status| status == workspace.status)
        && query
            .plan
            .as_ref()
            .is_none_or(|plan| *plan == workspace.effective_plan)
}

/// The float only orders the list. No amount is ever shown from it.
fn rank_by_total(statement: &Statement) -> Option<Rank> {
    let currency = statement.currency.as_ref()?.to_string();
    Some(Rank::Money(currency, statement.total.parse().ok()?))
}

fn compare(one: &Rank, other: &Rank, order: SortOrder) -> Ordering {
    let ascending = one.partial_cmp(other).unwrap_or(Ordering::Equal);
    let has_nothing = *one == Rank::Nothing || *other == Rank::Nothing;
    if order == SortOrder::Descending || has_nothing {
        return ascending.reverse();
    }
    ascending
}
