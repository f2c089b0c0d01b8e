//! A month's bill, for a workspace or for all of them.

use std::sync::Arc;

use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use maud::{Markup, html};
use serde::Serialize;
use serde_json::json;

use super::statement::{render_statement, render_totals};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, StatusColor, badge, empty_state, format_count, stat_cards, table,
};
use crate::manage::Result;
use crate::model::entry::{BillingOutcome, Bucket};
use crate::model::form::Input;
use crate::model::time::Timestamp;
use crate::model::usage::{BillingItem, BillingQuery, Party, Statement};
use crate::rest::render_csv;

const COLUMNS: [&str; 5] = ["Billed to", "For", "Outcome", "#Requests", "#Units"];
const MAX_ROWS: usize = 100;

struct MonthlyBill {
    /// The first instant of the month.
    month: Timestamp,
    /// It has each workspace's period under way, which may have begun in the month before.
    is_current: bool,
    items: Vec<BillingItem>,
}

/// Such as `2030-03`.
fn format_month(at: Timestamp) -> String {
    at.date().strftime("%Y-%m").to_string()
}

fn month_query(request: &PageRequest) -> Input<BillingQuery> {
    Input::read(&match request.query.get("month") {
        "" => json!({}),
        month => json!({"month": month}),
    })
}

/// The bill for the month in the query, or for the periods under way.
async fn load_bill(request: &PageRequest) -> Result<MonthlyBill> {
    let slug = request.access.as_ref().map(|access| &*access.slug);
    let query = month_query(request);
    let requested = query.form.month.map(|month| month.0);
    let month = match (requested, slug) {
        (Some(month), _) => month,
        (None, Some(slug)) => request.call.billing_period_start(slug).await?,
        (None, None) => request.now,
    };
    Ok(MonthlyBill {
        month: month.month_bounds().0,
        is_current: requested.is_none(),
        items: request.call.billing(slug, query).await?.items,
    })
}

pub async fn download(request: Arc<PageRequest>) -> Result<PageResponse> {
    let bill = load_bill(&request).await?;
    let owner = match &request.access {
        Some(access) => &*access.slug,
        None => "keyward",
    };
    Ok(csv_download(
        &format!("{owner}-{}", format_month(bill.month)),
        &bill.items,
    ))
}

pub async fn download_statements(request: Arc<PageRequest>) -> Result<PageResponse> {
    let statements = load_statements(&request).await?;
    let rows: Vec<_> = statements.iter().flat_map(Statement::rows).collect();
    let name = match (&request.access, statements.first()) {
        (Some(access), Some(own)) => {
            format!(
                "{}-statement-{}",
                access.slug,
                format_month(own.period.start)
            )
        }
        _ => {
            let requested = month_query(&request).form.month;
            let month = requested.map_or(request.now, |month| month.0);
            format!("statements-{}", format_month(month))
        }
    };
    Ok(csv_download(&name, &rows))
}

/// The workspace's own statement, or outside a workspace all of them.
async fn load_statements(request: &PageRequest) -> Result<Vec<Statement>> {
    let query = month_query(request);
    match &request.access {
        Some(access) => Ok(vec![
            request.call.statement(&access.slug, query).await?.statement,
        ]),
        None => Ok(request.call.statements(query).await?.items),
    }
}

fn csv_download<T: Serialize + Default>(name: &str, rows: &[T]) -> PageResponse {
    let disposition = format!("attachment; filename=\"{name}.csv\"");
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8"),
        (CONTENT_DISPOSITION, &disposition),
    ];
    PageResponse::Download((headers, render_csv(rows)).into_response())
}

pub async fn show(request: Arc<PageRequest>) -> Result<PageResponse> {
    let bill = load_bill(&request).await?;
    let title = format!("Bill for {}", bill.month.date().strftime("%B %Y"));
    let statements = load_priced_statements(&request).await?;
    let has_statements = !statements.is_empty();
    let body = html! {
        @if request.access.is_some() {
            @for statement in &statements { (render_statement(statement)) }
        } @else if has_statements {
            (render_totals(&statements))
        }
        (render_items(&bill))
    };
    let page = HtmlPage::new(title, body)
        .lead(html! { "Only accepted requests are billable. Dates are in UTC." })
        .actions(render_actions(&request, &bill, has_statements));
    Ok(page.into())
}

async fn load_priced_statements(request: &PageRequest) -> Result<Vec<Statement>> {
    if request.access.is_none() && !request.call.has_priced_plan().await? {
        return Ok(Vec::new());
    }
    let mut statements = match load_statements(request).await {
        Ok(statements) => statements,
        // The month is no longer kept.
        Err(problem) if !problem.field_issues.is_empty() => Vec::new(),
        Err(problem) => return Err(problem),
    };
    statements.retain(|statement| statement.currency.is_some());
    Ok(statements)
}

fn render_actions(request: &PageRequest, bill: &MonthlyBill, has_statements: bool) -> Markup {
    let previous_month = bill.month.plus(-1);
    let (_, next_month) = bill.month.month_bounds();
    let csv_url = |name: &str| {
        if bill.is_current {
            request.link(&format!("/{name}.csv"))
        } else {
            request.link(&format!("/{name}.csv?month={}", format_month(bill.month)))
        }
    };
    html! {
        a.button href={ "?month=" (format_month(previous_month)) } { "Previous month" }
        @if next_month <= request.now {
            a.button href={ "?month=" (format_month(next_month)) } { "Next month" }
        }
        @if request.access.is_some() && request.capabilities.is_root {
            a.button href=(request.link("/credits/grant")) { "Grant credits" }
        }
        @if has_statements {
            a.button.primary href=(csv_url("statements")) {
                @if request.access.is_some() { "Download statement" } @else { "Download statements" }
            }
        }
        @if !bill.items.is_empty() {
            a.button.primary[!has_statements] href=(csv_url("billing")) { "Download counts" }
        }
    }
}

fn render_items(bill: &MonthlyBill) -> Markup {
    let items = &bill.items;
    if items.is_empty() {
        let advice = if bill.is_current {
            "Send a request with a key. It is on the bill within seconds."
        } else {
            "None came with a known key."
        };
        return empty_state("No requests in this period", advice, html! {});
    }
    let units = items.iter().map(billable_units).sum();
    let requests = items.iter().map(|item| item.requests).sum();
    let totals = [
        ("Billable units", format_count(units)),
        ("Requests", format_count(requests)),
    ];
    html! {
        (stat_cards(totals))
        .card { (table(&COLUMNS, items.iter().take(MAX_ROWS).map(render_row))) }
        @if items.len() > MAX_ROWS {
            p.muted {
                "These are the first " (MAX_ROWS) " of " (format_count(items.len() as u64))
                " lines. The CSV has them all."
            }
        }
    }
}

fn render_row(item: &BillingItem) -> Vec<Markup> {
    let billed_to = html! {
        (item.billed_to)
        @if item.billed_party == Party::Subscriber {
            small { "subscriber of " (item.workspace) }
        }
        @if let (Some(start), Some(end)) = (item.period_start, item.period_end) {
            small { (start.date()) " to " (end.plus(-1).date()) }
        }
    };
    let bucket = match item.quota_bucket {
        Bucket::TenantRead => "Reads",
        Bucket::TenantWrite => "Writes",
        Bucket::SubscriberRead => "Reads by subscriber and publishable keys",
        Bucket::LiveConnect => "Live connections",
        Bucket::LiveMinutes => "Live minutes",
    };
    let color = match item.billing_outcome {
        BillingOutcome::Accepted => StatusColor::Success,
        _ => StatusColor::Neutral,
    };
    vec![
        billed_to,
        html! { (bucket) },
        badge(color, item.billing_outcome.as_str()),
        html! { (format_count(item.requests)) },
        html! { (format_count(billable_units(item))) },
    ]
}

fn billable_units(item: &BillingItem) -> u64 {
    item.billable_units.max(0).unsigned_abs()
}
