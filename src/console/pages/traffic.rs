//! The traffic charts and quota gauges that a workspace's overview and a key's page share.

use std::cmp::Reverse;

use maud::{Markup, html};

use crate::console::view::charts::{
    ChartBar, ChartColumn, ChartLegend, bar_chart, column_chart, gauge,
};
use crate::console::view::{StatusColor, card, empty_state, format_count, stat_cards};
use crate::manage::Result;
use crate::model::limits::WindowState;
use crate::model::time::Timestamp;
use crate::model::usage::Usage;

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

/// The totals and the charts, with `cards` among them.
pub fn render_traffic(usage: &Usage, cards: Markup) -> Markup {
    if usage.statistics.total_requests == 0 {
        let advice = "Send one through the gateway. It shows here within seconds.";
        return html! {
            (cards)
            (empty_state("No requests in the last 30 days", advice, html! {}))
        };
    }
    html! {
        (render_totals(usage))
        .row {
            (card("Requests by hour", hourly_chart(usage)))
            (card("Requests by day", daily_chart(usage)))
        }
        (cards)
        .row {
            (card("Status codes", status_chart(usage)))
            (card("Top endpoints", endpoint_chart(usage)))
            (card("Top addresses", address_chart(usage)))
        }
    }
}

fn render_totals(usage: &Usage) -> Markup {
    let totals = &usage.statistics;
    let success_rate = totals.success_count as f64 / totals.total_requests as f64;
    // Rounded down, so that 100% means no failure.
    let success_percent = (success_rate * 1_000.0).floor() / 10.0;
    stat_cards([
        ("Last 24 hours", format_count(totals.last_24h)),
        ("Last 30 days", format_count(totals.last_30d)),
        ("Succeeded", format!("{success_percent}%")),
        ("Mean response", format!("{} ms", totals.avg_response_ms)),
    ])
}

fn hourly_chart(usage: &Usage) -> Markup {
    let columns = usage.hourly.iter().map(|hour| ChartColumn {
        label: hour_label(hour.hour),
        total: hour.traffic.requests,
        marked: hour.traffic.failure_count,
    });
    let columns: Vec<_> = columns.collect();
    column_chart(
        "Requests in each of the last 24 hours",
        &REQUESTS_LEGEND,
        &columns,
    )
}

/// The `14:00` of `2030-03-01T14:00:00Z`.
fn hour_label(hour: Timestamp) -> String {
    hour.to_string().chars().skip(11).take(5).collect()
}

fn daily_chart(usage: &Usage) -> Markup {
    let columns = usage.daily.iter().map(|day| ChartColumn {
        label: day_label(&day.date),
        total: day.traffic.requests,
        marked: day.traffic.failure_count,
    });
    let columns: Vec<_> = columns.collect();
    column_chart(
        "Requests on each of the last 30 days",
        &REQUESTS_LEGEND,
        &columns,
    )
}

/// `1 Mar` for `2030-03-01`.
pub fn day_label(day: &str) -> String {
    match day.parse::<jiff::civil::Date>() {
        Ok(parsed) => parsed.strftime("%-d %b").to_string(),
        Err(_) => day.into(),
    }
}

fn status_chart(usage: &Usage) -> Markup {
    let mut bars: Vec<_> = usage
        .status_codes
        .iter()
        .map(|(status, requests)| status_bar(status, *requests))
        .collect();
    bars.sort_by_key(|bar| Reverse(bar.value));
    bars.truncate(MAX_BARS);
    bar_chart(&bars, "None.")
}

fn status_bar(status: &str, requests: u64) -> ChartBar {
    let label = if status == "0" { "no response" } else { status };
    let color = match status.as_bytes() {
        [b'1'..=b'3', ..] => StatusColor::Success,
        [b'4', ..] => StatusColor::Warning,
        _ => StatusColor::Danger,
    };
    ChartBar {
        label: label.into(),
        value: requests,
        color,
    }
}

fn endpoint_chart(usage: &Usage) -> Markup {
    let bars = usage.endpoints.iter().map(|endpoint| ChartBar {
        label: endpoint.endpoint.clone(),
        value: endpoint.traffic.requests,
        color: StatusColor::Neutral,
    });
    let bars: Vec<_> = bars.take(MAX_BARS).collect();
    bar_chart(&bars, "None.")
}

fn address_chart(usage: &Usage) -> Markup {
    let bars = usage.top_ips.iter().map(|address| ChartBar {
        label: address.ip.clone(),
        value: address.count,
        color: StatusColor::Neutral,
    });
    let bars: Vec<_> = bars.take(MAX_BARS).collect();
    bar_chart(&bars, "None are recorded here.")
}
