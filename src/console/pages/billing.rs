//! A month's bill, for a workspace or for all of them.

use std::sync::Arc;

use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use maud::html;
use serde_json::json;

use super::usage::figures;
use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::{HtmlPage, StatusColor, badge, empty_state, format_count, table};
use crate::manage::Result;
use crate::model::entry::{BillingOutcome, Bucket};
use crate::model::form::Input;
use crate::model::time::Timestamp;
use crate::model::usage::{BillingItem, BillingQuery, Party};
use crate::rest::csv;

const MAX_ROWS: usize = 100;

fn month_name(at: Timestamp) -> String {
    at.date().strftime("%Y-%m").to_string()
}

async fn bill(request: &PageRequest) -> Result<(Timestamp, Vec<BillingItem>)> {
    let asked = Some(request.query.get("month")).filter(|month| !month.is_empty());
    let query = Input::<BillingQuery>::read(
        &json!({"month": asked.map_or_else(|| month_name(request.now), Into::into)}),
    );
    let month = query.form.month.map_or(request.now, |month| month.0);
    Ok((
        month,
        request
            .call
            .billing(request.access.as_ref().map(|access| &*access.slug), query)
            .await?
            .items,
    ))
}

pub async fn download(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (month, items) = bill(&request).await?;
    let whose = request
        .access
        .as_ref()
        .map_or("keyward", |access| &access.slug);
    let name = format!("attachment; filename=\"{whose}-{}.csv\"", month_name(month));
    Ok(PageResponse::Download(
        (
            [
                (CONTENT_TYPE, "text/csv; charset=utf-8"),
                (CONTENT_DISPOSITION, &name),
            ],
            csv(&items),
        )
            .into_response(),
    ))
}

pub async fn show(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (month, items) = bill(&request).await?;
    let next = month.month().1;
    let actions = html! {
        a.button href={ "?month=" (month_name(month.plus(-1))) } { "Previous month" }
        @if next <= request.now { a.button href={ "?month=" (month_name(next)) } { "Next month" } }
        @if !items.is_empty() { a.button.primary href={ (request.link("/billing.csv")) "?month=" (month_name(month)) } { "Download CSV" } }
    };
    let units = |item: &BillingItem| item.billable_units.max(0).unsigned_abs();
    let row = |item: &BillingItem| {
        let whose = html! {
            (item.billed_to)
            @if item.billed_party == Party::Subscriber { small { "subscriber of " (item.workspace) } }
        };
        let what = match item.quota_bucket {
            Bucket::TenantRead => "Reads",
            Bucket::TenantWrite => "Writes",
            Bucket::SubscriberRead => "Reads by subscriber and publishable keys",
            Bucket::LiveConnect => "Live connections",
            Bucket::LiveMinutes => "Live minutes",
        };
        let color = if item.billing_outcome == BillingOutcome::Accepted {
            StatusColor::Success
        } else {
            StatusColor::Neutral
        };
        vec![
            whose,
            html! { (what) },
            badge(color, item.billing_outcome.as_str()),
            html! { (format_count(item.requests)) },
            html! { (format_count(units(item))) },
        ]
    };
    let body = if items.is_empty() {
        empty_state(
            "Nothing to bill this month",
            "Send a request with a key. It is on the bill within seconds.",
            html! {},
        )
    } else {
        html! {
            (figures([("Billable units", format_count(items.iter().map(units).sum())), ("Requests", format_count(items.iter().map(|item| item.requests).sum()))]))
            .card { (table(&["Billed to", "For", "Outcome", "#Requests", "#Units"], items.iter().take(MAX_ROWS).map(row))) }
            @if items.len() > MAX_ROWS { p.muted { "These are the first " (MAX_ROWS) " of " (format_count(items.len() as u64)) " lines. The CSV has them all." } }
        }
    };
    let lead = html! { "Only accepted requests are billable. Months are in UTC." };
    Ok(PageResponse::Html(
        HtmlPage::new(format!("Bill for {}", month.date().strftime("%B %Y")), body)
            .lead(lead)
            .actions(actions),
    ))
}
