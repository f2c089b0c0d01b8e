//! Traffic, for a workspace or for one key.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::{
    HtmlPage, StatusColor, card, charts, empty_state, format_count, pager, relative_time, table,
    url_encode,
};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::usage::{KeyTotals, Usage};
use crate::quota::WindowState;

const TOP: usize = 8;

pub async fn of_workspace(request: Arc<PageRequest>) -> Result<PageResponse> {
    let report = request
        .call
        .workspace_usage(request.slug(), request.paged(json!({"limit": 10})))
        .await?;
    if report.keys.is_empty() && report.usage.statistics.total_requests == 0 {
        let add = html! { @if request.may(|access| access.keys) && request.capabilities.writes { a.button.primary href=(request.link("/keys/new")) { "New key" } } };
        let advice = "Create a key and send a request with it. Traffic shows here within seconds.";
        return Ok(PageResponse::Html(HtmlPage::new(
            "Overview",
            empty_state("No traffic yet", advice, add),
        )));
    }
    let row = |key: &KeyTotals| {
        // A static key has no page but its usage.
        let section = if request.may(|access| access.keys) && *key.id != key.name {
            "keys"
        } else {
            "usage"
        };
        vec![
            html! { a href=(request.link(&format!("/{section}/{}", url_encode(&key.id)))) { (key.name) } },
            super::keys::status_badge(key.status),
            html! { @if let Some(at) = key.last_used_at { (relative_time(at, request.now)) } @else { span.muted { "Never" } } },
            html! { (format_count(key.total_requests)) },
            html! { (format_count(key.traffic.failure_count)) },
        ]
    };
    let body = html! {
        (pictures(&report.usage, quota(request.call.workspace_quota(request.slug()).await.map(|quota| quota.windows), "Shared quota")))
        (card("Keys, newest first", table(&["Name", "Status", "Last used", "#Requests", "#Failed"], report.keys.iter().map(row))))
        (pager(&request, report.next_cursor.as_deref()))
    };
    Ok(PageResponse::Html(HtmlPage::new("Overview", body).lead(
        html! { "The last 30 days, over all keys. Times are in UTC." },
    )))
}

pub async fn of_key(request: Arc<PageRequest>) -> Result<PageResponse> {
    let usage = request
        .call
        .key_usage(
            request.slug(),
            request.parameter("id"),
            Input::read(&json!({})),
        )
        .await?;
    let page = HtmlPage::new("Usage of one key", pictures(&usage, html! {}))
        .lead(html! { code { (request.parameter("id")) } });
    Ok(PageResponse::Html(
        page.parent("Overview", request.link("/usage")),
    ))
}

pub fn figures<const N: usize>(figures: [(&str, String); N]) -> Markup {
    html! { dl.figures { @for (name, figure) in figures { .card { dt { (name) } dd { (figure) } } } } }
}

/// The rest of a page is worth showing while the counters are out of reach.
pub fn quota(windows: Result<Vec<WindowState>>, title: &str) -> Markup {
    match windows {
        Ok(windows) if windows.is_empty() => html! {},
        Ok(windows) => card(
            title,
            html! { .gauges { @for state in &windows { (charts::gauge(state)) } } },
        ),
        Err(problem) => card(title, html! { p.muted.inset { (problem.reason) } }),
    }
}

pub fn pictures(usage: &Usage, quota: Markup) -> Markup {
    let totals = &usage.statistics;
    if totals.total_requests == 0 {
        return html! { (quota) (empty_state("No requests in the last 30 days", "Send one through the gateway. It shows here within seconds.", html! {})) };
    }
    let hourly: Vec<_> = usage
        .hourly
        .iter()
        .map(|hour| {
            (
                hour.hour.to_string().chars().skip(11).take(5).collect(),
                hour.traffic,
            )
        })
        .collect();
    let day_name = |date: &str| {
        date.parse::<jiff::civil::Date>()
            .map_or_else(|_| date.into(), |date| date.strftime("%-d %b").to_string())
    };
    let daily: Vec<_> = usage
        .daily
        .iter()
        .map(|day| (day_name(&day.date), day.traffic))
        .collect();
    let status = |(code, requests): (&String, &u64)| match code.as_bytes() {
        b"0" => ("no response".into(), *requests, StatusColor::Danger),
        [b'1'..=b'3', ..] => (code.clone(), *requests, StatusColor::Success),
        [b'4', ..] => (code.clone(), *requests, StatusColor::Warning),
        _ => (code.clone(), *requests, StatusColor::Danger),
    };
    let mut statuses: Vec<_> = usage.status_codes.iter().map(status).collect();
    statuses.sort_by_key(|(_, requests, _)| std::cmp::Reverse(*requests));
    statuses.truncate(TOP);
    let endpoints: Vec<_> = usage
        .endpoints
        .iter()
        .take(TOP)
        .map(|each| {
            (
                each.endpoint.clone(),
                each.traffic.requests,
                StatusColor::Neutral,
            )
        })
        .collect();
    let addresses: Vec<_> = usage
        .top_ips
        .iter()
        .take(TOP)
        .map(|each| (each.ip.clone(), each.count, StatusColor::Neutral))
        .collect();
    // Rounded down, so that 100% means no failure.
    let succeeded =
        (totals.success_count as f64 / totals.total_requests as f64 * 1_000.0).floor() / 10.0;
    html! {
        (figures([
            ("Last 24 hours", format_count(totals.last_24h)),
            ("Last 30 days", format_count(totals.last_30d)),
            ("Succeeded", format!("{succeeded}%")),
            ("Mean response", format!("{} ms", totals.avg_response_ms)),
        ]))
        .row {
            (card("Requests by hour", charts::columns("Requests in each of the last 24 hours", &hourly)))
            (card("Requests by day", charts::columns("Requests on each of the last 30 days", &daily)))
        }
        (quota)
        .row {
            (card("Status codes", charts::ranking(&statuses, "None.")))
            (card("Top endpoints", charts::ranking(&endpoints, "None.")))
            (card("Top addresses", charts::ranking(&addresses, "None are recorded here.")))
        }
    }
}
