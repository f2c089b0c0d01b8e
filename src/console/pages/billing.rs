//! A month's bill, for a workspace or for all of them.

use std::sync::Arc;

use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use maud::{Markup, html};
use serde::Serialize;
use serde_json::json;

use super::statement::render_statement;
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, StatusColor, badge, empty_state, format_count, stat_cards, table,
};
use crate::manage::Result;
use crate::model::entry::{BillingOutcome, Bucket};
use crate::model::form::Input;
use crate::model::time::Timestamp;
use crate::model::usage::{BillingItem, BillingQuery, Party};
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
    let query = month_query(&request);
    let month = query.form.month.map_or(request.now, |month| month.0);
    let statements = request.call.statements(query).await?;
    Ok(csv_download(
        &format!("statements-{}", format_month(month)),
        &statements.rows(),
    ))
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
    let has_statements = request.access.is_none() && request.call.has_priced_plan().await?;
    let body = html! { (load_statement(&request).await?) (render_items(&bill.items)) };
    let page = HtmlPage::new(title, body)
        .lead(html! { "Only accepted requests are billable. Dates are in UTC." })
        .actions(render_actions(&request, &bill, has_statements));
    Ok(page.into())
}

/// Empty unless the page is a workspace's, and that has prices for the month.
async fn load_statement(request: &PageRequest) -> Result<Markup> {
    if request.access.is_none() {
        return Ok(html! {});
    }
    match request
        .call
        .statement(request.slug(), month_query(request))
        .await
    {
        Ok(report) => Ok(render_statement(&report.statement)),
        // The month is no longer kept.
        Err(problem) if !problem.field_issues.is_empty() => Ok(html! {}),
        Err(problem) => Err(problem),
    }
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
            a.button href=(csv_url("statements")) { "Download statements" }
        }
        @if !bill.items.is_empty() {
            a.button.primary href=(csv_url("billing")) { "Download CSV" }
        }
    }
}

fn render_items(items: &[BillingItem]) -> Markup {
    if items.is_empty() {
        let advice = "Send a request with a key. It is on the bill within seconds.";
        return empty_state("Nothing to bill this month", advice, html! {});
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
