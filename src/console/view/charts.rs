//! Charts, as SVG that the stylesheet colours. Their text is HTML beside them, so it keeps its size
//! at any width.

use maud::{Markup, html};

use super::components::StatusColor;
use super::format::{format_count, format_duration};
use crate::model::limits::{FigureSource, LimitEntry, Scope, WindowState};
use crate::model::plan::PlanMode;
use crate::model::time::SECOND;

/// In the units of a column chart's `viewBox`, which is 100 high.
const SLOT_WIDTH: usize = 10;
/// Fewer columns are drawn no wider than this many would be.
const MIN_FULL_COLUMNS: usize = 7;
const GAUGE_ARC: &str = "M6 50A44 44 0 0 1 94 50";

/// One span of time in a [`column_chart`].
pub struct ChartColumn {
    pub label: String,
    /// Its start, for the axis.
    pub tick: String,
    pub total: u64,
    /// The part of `total` that is drawn on top, in another colour.
    pub marked: u64,
    /// Where it leads, unless it is empty.
    pub url: Option<String>,
}

/// What a [`column_chart`] counts.
pub struct ChartLegend<'a> {
    pub unit: &'a str,
    pub plain: &'a str,
    pub marked: &'a str,
    /// The marked part in one word, which is also its class.
    pub mark: &'a str,
}

/// One line of a [`bar_chart`].
pub struct ChartBar {
    pub label: String,
    pub value: u64,
    pub color: StatusColor,
    pub url: Option<String>,
}

/// The least round number that is even and not below `highest`, so that half of it is whole too.
fn axis_maximum(highest: u64) -> u64 {
    let unit = 10_u64.pow(highest.max(1).ilog10());
    [2, 4, 6, 8, 10]
        .into_iter()
        .map(|step| unit.saturating_mul(step))
        .find(|candidate| *candidate >= highest)
        .unwrap_or(highest)
}

fn percent(part: u64, whole: u64) -> f64 {
    (part as f64 / whole.max(1) as f64 * 100.0).min(100.0)
}

pub fn column_chart(
    description: &str,
    legend: &ChartLegend<'_>,
    columns: &[ChartColumn],
) -> Markup {
    let totals = columns.iter().map(|column| column.total);
    let total: u64 = totals.clone().sum();
    let maximum = axis_maximum(totals.max().unwrap_or(0));
    let width = columns.len() * SLOT_WIDTH;
    let mut labelled = vec![0, columns.len() / 2, columns.len().saturating_sub(1)];
    if columns.len() <= 4 {
        labelled = (0..columns.len()).collect();
    }
    let bar_width = 7.0 * columns.len().min(MIN_FULL_COLUMNS) as f64 / MIN_FULL_COLUMNS as f64;
    html! {
        figure.chart {
            .scale aria-hidden="true" {
                span { (format_count(maximum)) }
                span { (format_count(maximum / 2)) }
                span { "0" }
            }
            svg viewBox={ "0 0 " (width) " 100" } preserveAspectRatio="none" role="group"
                aria-label={ (description) ": " (format_count(total)) " in all" }
            {
                path.rule d={ "M0 0H" (width) "M0 50H" (width) "M0 100H" (width) } {}
                @for (index, column) in columns.iter().enumerate() {
                    @let drawn = render_column(column, legend, index, bar_width, maximum);
                    @match &column.url {
                        Some(url) if column.total > 0 => { a href=(url) { (drawn) } }
                        _ => { (drawn) }
                    }
                }
            }
            .axis.each[labelled.len() == columns.len()] aria-hidden="true" {
                @for column in labelled.iter().filter_map(|index| columns.get(*index)) {
                    span { (column.tick) }
                }
            }
            figcaption {
                span.key.succeeded { (legend.plain) }
                span.key.(legend.mark) { (legend.marked) }
            }
        }
    }
}

fn render_column(
    column: &ChartColumn,
    legend: &ChartLegend<'_>,
    index: usize,
    bar_width: f64,
    maximum: u64,
) -> Markup {
    let left = index * SLOT_WIDTH;
    let bar_left = left as f64 + (SLOT_WIDTH as f64 - bar_width) / 2.0;
    let plain = segment_height(column.total.saturating_sub(column.marked), maximum);
    let marked = segment_height(column.marked, maximum);
    let segment = |class: &str, top: f64, height: f64| {
        html! {
            @if height > 0.0 {
                rect.(class) x=(bar_left) y=(format!("{:.1}", 100.0 - top))
                    width=(bar_width) height=(format!("{height:.1}")) {}
            }
        }
    };
    html! {
        g {
            title {
                (column.label) ": " (format_count(column.total)) " " (legend.unit) ", "
                (format_count(column.marked)) " " (legend.mark)
            }
            rect.slot x=(left) width=(SLOT_WIDTH) height="100" {}
            (segment("succeeded", plain, plain))
            (segment(legend.mark, plain + marked, marked))
        }
    }
}

/// A segment with anything in it stays visible beside a far larger one.
fn segment_height(count: u64, maximum: u64) -> f64 {
    if count == 0 {
        return 0.0;
    }
    percent(count, maximum).max(0.8)
}

/// Horizontal bars, scaled to the largest.
pub fn bar_chart(bars: &[ChartBar], if_empty: &str) -> Markup {
    let largest = bars.iter().map(|bar| bar.value).max().unwrap_or(0);
    html! {
        @if bars.is_empty() { p.muted.inset { (if_empty) } }
        ol.ranking {
            @for bar in bars {
                @let width = percent(bar.value, largest).max(0.5);
                li {
                    @if let Some(url) = &bar.url {
                        a href=(url) { code { (bar.label) } }
                    } @else {
                        code { (bar.label) }
                    }
                    span { (format_count(bar.value)) }
                    svg.(bar.color.class()) aria-hidden="true" {
                        rect width=(format!("{width:.1}%")) height="100%" rx="2" {}
                    }
                }
            }
        }
    }
}

fn quota_color(state: &WindowState) -> StatusColor {
    if state.remaining == 0 {
        StatusColor::Danger
    } else if state.is_nearly_used() {
        StatusColor::Warning
    } else {
        StatusColor::Neutral
    }
}

/// A [`gauge`] for the cell of a table.
pub fn quota_bar(state: &WindowState) -> Markup {
    html! {
        .quota {
            span {
                (format_count(state.used)) " of " (format_count(state.size()))
                @if let Some(meter) = &state.meter { " " (meter) }
            }
            svg.(quota_color(state).class()) aria-hidden="true" {
                rect width=(format!("{:.1}%", state.used_percent())) height="100%" rx="2" {}
            }
            small {
                (gauge_name(state))
                @if state.mode == PlanMode::Shadow { ", refuses nothing" }
            }
        }
    }
}

/// How much of one quota window is used.
pub fn gauge(state: &WindowState) -> Markup {
    let size = state.size();
    let used_percent = state.used_percent();
    let color = quota_color(state);
    let name = gauge_name(state);
    let owner = describe_scope(state.scope);
    let reset = format_duration(state.reset_seconds as i64 * SECOND);
    html! {
        .gauge role="meter" aria-label={ (name) ", for " (owner) }
            aria-valuemin="0" aria-valuemax=(size) aria-valuenow=(state.used.min(size))
        {
            svg.(color.class()) viewBox="0 0 100 54" aria-hidden="true" {
                path.track d=(GAUGE_ARC) {}
                path d=(GAUGE_ARC) pathLength="100"
                    stroke-dasharray=(format!("{used_percent:.1} 200")) {}
                text x="50" y="48" { (used_percent as u64) "%" }
            }
            strong { (name) }
            span {
                (format_count(state.used)) " of " (format_count(size))
                @if let Some(meter) = &state.meter { " " (meter) }
            }
            small { "for " (owner) }
            @if state.burst.is_some() {
                small { "refills " (format_count(state.limit)) " per " (state.window) }
            } @else if state.window != LimitEntry::Concurrent {
                small { "resets in " (reset) }
            }
            small { "set by " (describe_source(state.source)) }
            @if state.mode == PlanMode::Shadow { small { "refuses nothing" } }
        }
    }
}

fn gauge_name(state: &WindowState) -> String {
    let (measure, in_a_sentence) = match state.window {
        LimitEntry::Concurrent => ("At once".into(), "at once".into()),
        _ if state.burst.is_some() => ("Burst".into(), "burst".into()),
        window => (format!("Per {window}"), format!("per {window}")),
    };
    match state.route.as_deref().unwrap_or(&state.name) {
        "plan" => measure,
        limit => format!("{limit}, {in_a_sentence}"),
    }
}

fn describe_scope(scope: Scope) -> &'static str {
    match scope {
        Scope::Key => "the key",
        Scope::Subscriber => "the subscriber",
        Scope::Site => "the site",
        Scope::Workspace => "the workspace",
        Scope::Org => "the organization",
        Scope::Ip => "each address",
        Scope::KeyAndIp => "the key at each address",
        Scope::Global => "all callers together",
    }
}

fn describe_source(source: FigureSource) -> &'static str {
    match source {
        FigureSource::Config => "the config",
        FigureSource::Plan => "the plan",
        FigureSource::SubscriberPlan => "the subscriber's plan",
        FigureSource::Key => "the key",
        FigureSource::WorkspaceOverride => "the workspace's override",
        FigureSource::KeyOverride => "the key's override",
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_scale_is_round_and_holds_the_highest_column() {
        assert_eq!(
            [0, 1, 3, 10, 21, 999, 1_000, 8_001].map(super::axis_maximum),
            [2, 2, 4, 20, 40, 1_000, 2_000, 10_000]
        );
    }
}
