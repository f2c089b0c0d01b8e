//! The traffic charts and quota gauges that a workspace's overview and a key's page share.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use maud::{Markup, html};

use super::log_links::LogLinks;
use super::meters::render_meters;
use super::range::{DateRange, iso_date};
use crate::console::request::PageRequest;
use crate::console::view::charts::{
    ChartBar, ChartColumn, ChartLegend, bar_chart, column_chart, gauge,
};
use crate::console::view::{StatusColor, card, empty_state, format_count, stat_cards};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::limits::WindowState;
use crate::model::time::{DAY, Timestamp};
use crate::model::usage::{DayUsage, Days, HourUsage, Usage};

const MAX_BARS: usize = 8;
const REQUESTS_LEGEND: ChartLegend<'_> = ChartLegend {
    unit: "requests",
    plain: "Succeeded",
    marked: "Failed or refused",
    mark: "failed",
};

/// A failure is shown in the card, since the rest of a page is useful without the quota counters.
pub fn render_quota(title: &str, windows: Result<Vec<WindowState>>) -> Markup {
    let body = match windows {
        Ok(windows) if windows.is_empty() => return html! {},
        Ok(windows) => html! { .gauges { @for state in &windows { (gauge(state)) } } },
        Err(problem) => html! { p.muted.inset { (problem.reason) } },
    };
    card(title, body)
}

/// [`render_traffic`] for one key, over the range in the page's URL.
pub async fn render_key_traffic(request: &PageRequest, id: &str, quota: Markup) -> Result<Markup> {
    let range = DateRange::of(request);
    let query = Input::read(&range.query());
    let usage = request.call.key_usage(request.slug(), id, query).await?;
    render_traffic(request, &range, Some(id), &usage, quota).await
}

/// The range's picker, totals, charts and meters, with `quota` among them.
pub async fn render_traffic(
    request: &PageRequest,
    range: &DateRange,
    key_id: Option<&str>,
    usage: &Usage,
    quota: Markup,
) -> Result<Markup> {
    let meters = render_meters(request, range, key_id).await?;
    if usage.statistics.total_requests == 0 {
        let advice = match usage.statistics.last_used_at {
            Some(at) => format!("The latest was on {}.", at.date().strftime("%-d %b %Y")),
            None => "Send one through the gateway. It shows here within seconds.".into(),
        };
        return Ok(html! {
            (range.picker(request))
            (empty_state("No requests in this range", &advice, html! {}))
            (meters)
            (quota)
        });
    }

    let links = LogLinks::new(request, key_id);
    let days = range.days;
    let over_time = if days.count() == 1 {
        let call = &request.call;
        let hours = call
            .hourly_usage(request.slug(), key_id, days.first)
            .await?;
        card("Requests by hour", hourly_chart(&hours, &links))
    } else {
        let title = format!("Requests by {}", range.step_name());
        html! {
            (card(&title, daily_chart(range, &usage.daily, &links)))
            @if days.last >= request.now.floor(DAY) {
                (card("Last 24 hours", hourly_chart(&usage.hourly, &links)))
            }
        }
    };
    Ok(html! {
        (range.picker(request))
        (render_totals(usage, days, &links))
        .row { (over_time) }
        (meters)
        (quota)
        .row {
            (card("Status codes", status_chart(&usage.status_codes, days, &links)))
            (card("Top endpoints", endpoint_chart(usage, days, &links)))
            (card("Top addresses", address_chart(usage, days, &links)))
        }
    })
}

/// A count, as a link if there is anything to see.
pub fn linked_count(count: u64, url: Option<String>) -> Markup {
    match url {
        Some(url) if count > 0 => html! { a href=(url) { (format_count(count)) } },
        _ => html! { (format_count(count)) },
    }
}

fn render_totals(usage: &Usage, days: Days, links: &LogLinks<'_>) -> Markup {
    let totals = &usage.statistics;
    let success_rate = totals.success_count as f64 / totals.total_requests as f64;
    // Rounded down, so that 100% means no failure.
    let success_percent = (success_rate * 1_000.0).floor() / 10.0;
    let requests = linked_count(totals.total_requests, links.days(days));
    let failed_url = links.filtered(days, ("failed", "true"));
    stat_cards([
        ("Requests", requests),
        ("Failed", linked_count(totals.failure_count, failed_url)),
        ("Succeeded", html! { (success_percent) "%" }),
        ("Mean response", html! { (totals.avg_response_ms) " ms" }),
    ])
}

pub fn hourly_chart(hours: &[HourUsage], links: &LogLinks<'_>) -> Markup {
    let columns = hours.iter().map(|hour| ChartColumn {
        label: hour_label(hour.hour),
        tick: hour_label(hour.hour),
        total: hour.traffic.requests,
        marked: hour.traffic.failure_count,
        url: links.hour(hour.hour),
    });
    let columns: Vec<_> = columns.collect();
    column_chart("Requests by hour", &REQUESTS_LEGEND, &columns)
}

/// The `14:00` of `2030-03-01T14:00:00Z`.
fn hour_label(hour: Timestamp) -> String {
    hour.to_string().chars().skip(11).take(5).collect()
}

pub fn daily_chart(range: &DateRange, days: &[DayUsage], links: &LogLinks<'_>) -> Markup {
    let by_date: HashMap<&str, _> = days.iter().map(|day| (&*day.date, day.traffic)).collect();
    let figures = |day| match by_date.get(&*iso_date(day)) {
        Some(traffic) => (traffic.requests, traffic.failure_count),
        None => (0, 0),
    };
    range.chart(&REQUESTS_LEGEND, figures, |days| links.days(days))
}

pub fn status_chart(counts: &BTreeMap<String, u64>, days: Days, links: &LogLinks<'_>) -> Markup {
    let bars = counts.iter().map(|(status, requests)| ChartBar {
        label: status_label(status).into(),
        value: *requests,
        color: status_color(status),
        url: links.filtered(days, ("status", status)),
    });
    let mut bars: Vec<_> = bars.collect();
    bars.sort_by_key(|bar| Reverse(bar.value));
    bars.truncate(MAX_BARS);
    bar_chart(&bars, "None.")
}

pub fn status_label(status: &str) -> &str {
    if status == "0" { "no response" } else { status }
}

pub fn status_color(status: &str) -> StatusColor {
    match status.as_bytes() {
        [b'1'..=b'3', ..] => StatusColor::Success,
        [b'4', ..] => StatusColor::Warning,
        _ => StatusColor::Danger,
    }
}

fn endpoint_chart(usage: &Usage, days: Days, links: &LogLinks<'_>) -> Markup {
    let bars = usage.endpoints.iter().map(|endpoint| ChartBar {
        label: endpoint.endpoint.clone(),
        value: endpoint.traffic.requests,
        color: StatusColor::Neutral,
        url: links.filtered(days, ("endpoint", &endpoint.endpoint)),
    });
    let bars: Vec<_> = bars.take(MAX_BARS).collect();
    bar_chart(&bars, "None.")
}

fn address_chart(usage: &Usage, days: Days, links: &LogLinks<'_>) -> Markup {
    let bars = usage.top_ips.iter().map(|address| ChartBar {
        label: address.ip.clone(),
        value: address.count,
        color: StatusColor::Neutral,
        url: links.filtered(days, ("ip", &address.ip)),
    });
    let bars: Vec<_> = bars.take(MAX_BARS).collect();
    bar_chart(&bars, "None are recorded here.")
}
