//! The table of workspaces with their plan, their use and what they owe.

use maud::{Markup, html};

use super::{LIST_URL, workspace_url};
use crate::console::pages::range::iso_date;
use crate::console::pages::traffic::linked_count;
use crate::console::request::PageRequest;
use crate::console::view::charts::quota_bar;
use crate::console::view::{SortLink, StatusColor, badge, muted, sortable_table, with_query};
use crate::manage::Result;
use crate::model::names::DEFAULT_NAME;
use crate::model::overview::{SortOrder, Standing, StandingSort};
use crate::model::tenant::WorkspaceStatus;

/// Each column, by what it sorts.
pub const SORT_LABELS: [(StandingSort, &str); 6] = [
    (StandingSort::Name, "Name"),
    (StandingSort::Plan, "Plan"),
    (StandingSort::Requests, "#Requests"),
    (StandingSort::RateLimited, "#Rate limited"),
    (StandingSort::Quota, "Shared quota"),
    (StandingSort::AmountDue, "#Amount due"),
];

/// `params` are those of the list that the rows are from. Its headings lead to that list, sorted.
pub async fn render_standings(
    request: &PageRequest,
    workspaces: &[Standing],
    params: &[(&str, &str)],
) -> Result<Markup> {
    let mut columns = SORT_LABELS.to_vec();
    if !request.call.has_priced_plan().await? {
        columns.retain(|(sort, _)| *sort != StandingSort::AmountDue);
    }
    let headings = columns
        .iter()
        .map(|(sort, label)| (*label, Some(sort_link(*sort, params))));
    let rows = workspaces
        .iter()
        .map(|workspace| render_row(request, workspace));
    Ok(html! { .card { (sortable_table(&headings.collect::<Vec<_>>(), rows)) } })
}

/// A second click on a heading turns its order round.
fn sort_link(column: StandingSort, params: &[(&str, &str)]) -> SortLink {
    let value_of = |wanted: &str| {
        let found = params.iter().find(|(name, _)| *name == wanted);
        found.map_or("", |(_, value)| value.trim())
    };
    let sort: StandingSort = value_of("sort").parse().unwrap_or_default();
    let order = value_of("order").parse().unwrap_or(sort.usual_order());
    let is_current = column == sort;
    let next_order = match order {
        _ if !is_current => column.usual_order(),
        SortOrder::Ascending => SortOrder::Descending,
        SortOrder::Descending => SortOrder::Ascending,
    };
    let others = params
        .iter()
        .copied()
        .filter(|(name, _)| !matches!(*name, "sort" | "order"));
    let sorting = [("sort", column.as_str()), ("order", next_order.as_str())];
    SortLink {
        url: with_query(LIST_URL, others.chain(sorting)),
        current: is_current.then_some(order),
    }
}

fn render_row(request: &PageRequest, workspace: &Standing) -> Vec<Markup> {
    let name = html! {
        (workspace_link(workspace))
        @if workspace.status == WorkspaceStatus::Suspended {
            " " (badge(StatusColor::Danger, "Suspended"))
        }
        small {
            (workspace.slug)
            @if &*workspace.org != DEFAULT_NAME { ", in " (workspace.org) }
        }
    };
    let plan_url = with_query(LIST_URL, [("plan", &*workspace.plan)]);
    let since = iso_date(workspace.period.start);
    let usage_url = with_query(
        &workspace_url(&workspace.slug, "/usage"),
        [("from", &*since)],
    );
    let log = workspace_url(&workspace.slug, "/requests");
    let log_url = with_query(&log, [("status", "429"), ("from", &*since)]);
    let has_log = !request.call.log_retention().is_off();
    let amount_due = match workspace
        .amount_due
        .as_ref()
        .zip(workspace.currency.as_ref())
    {
        Some((amount, currency)) => html! {
            a href=(workspace_url(&workspace.slug, "/billing")) { (amount) " " (currency) }
        },
        None => muted("None"),
    };
    vec![
        name,
        html! { a href=(plan_url) { (workspace.plan) } },
        linked_count(workspace.requests, Some(usage_url)),
        linked_count(workspace.rate_limited, has_log.then_some(log_url)),
        render_quota_use(workspace),
        amount_due,
    ]
}

pub fn workspace_link(workspace: &Standing) -> Markup {
    html! { a href=(workspace_url(&workspace.slug, "")) { (workspace.name) } }
}

pub fn render_quota_use(workspace: &Standing) -> Markup {
    match &workspace.quota {
        Some(state) => quota_bar(state),
        None if workspace.quota_unavailable => muted("Unavailable"),
        None => muted("None"),
    }
}
