//! Charts, as SVG that the stylesheet colours. Their text is HTML beside them, so it keeps its size at any width.

use maud::{Markup, html};

use super::{StatusColor, format_count, format_duration};
use crate::model::time::SECOND;
use crate::model::usage::Traffic;
use crate::quota::WindowState;

/// The least round number that is even and not below `highest`, so that half of it is whole too.
fn ceiling(highest: u64) -> u64 {
    let unit = 10_u64.pow(highest.max(1).ilog10());
    let mut steps = [2, 4, 6, 8, 10]
        .into_iter()
        .map(|step| unit.saturating_mul(step));
    steps.find(|step| *step >= highest).unwrap_or(highest)
}

fn percent(part: u64, whole: u64) -> f64 {
    (part as f64 / whole.max(1) as f64 * 100.0).min(100.0)
}

/// A column for each bucket, with its failures on top of its successes.
pub fn columns(what: &str, buckets: &[(String, Traffic)]) -> Markup {
    let top = ceiling(
        buckets
            .iter()
            .map(|(_, traffic)| traffic.requests)
            .max()
            .unwrap_or(0),
    );
    let total: u64 = buckets.iter().map(|(_, traffic)| traffic.requests).sum();
    // A bucket with anything in it stays visible beside a far larger one.
    let height = |part: u64| {
        if part == 0 {
            0.0
        } else {
            percent(part, top).max(0.8)
        }
    };
    let marks = [0, buckets.len() / 2, buckets.len().saturating_sub(1)];
    html! {
        figure.chart {
            .scale aria-hidden="true" { span { (format_count(top)) } span { (format_count(top / 2)) } span { "0" } }
            svg viewBox={ "0 0 " (buckets.len() * 10) " 100" } preserveAspectRatio="none" role="img"
                aria-label={ (what) ": " (format_count(total)) " in all" } {
                path.rule d={ "M0 0H" (buckets.len() * 10) "M0 50H" (buckets.len() * 10) "M0 100H" (buckets.len() * 10) } {}
                @for (index, (label, traffic)) in buckets.iter().enumerate() {
                    @let (good, bad) = (height(traffic.success_count), height(traffic.failure_count));
                    g {
                        title { (label) ": " (format_count(traffic.requests)) " requests, " (format_count(traffic.failure_count)) " failed" }
                        rect.slot x=(index * 10) width="10" height="100" {}
                        @for (class, from, size) in [("succeeded", good, good), ("failed", good + bad, bad)] { @if size > 0.0 {
                            rect.(class) x=(index as f64 * 10.0 + 1.5) y=(format!("{:.1}", 100.0 - from)) width="7" height=(format!("{size:.1}")) {}
                        } }
                    }
                }
            }
            .axis aria-hidden="true" { @for (label, _) in marks.iter().filter_map(|mark| buckets.get(*mark)) { span { (label) } } }
            figcaption { span.key.succeeded { "Succeeded" } span.key.failed { "Failed or refused" } }
        }
    }
}

/// A bar for each named figure, against the largest.
pub fn ranking(rows: &[(String, u64, StatusColor)], otherwise: &str) -> Markup {
    let most = rows.iter().map(|(_, figure, _)| *figure).max().unwrap_or(0);
    html! {
        @if rows.is_empty() { p.muted.inset { (otherwise) } }
        ol.ranking { @for (name, figure, color) in rows { li {
            code { (name) } span { (format_count(*figure)) }
            svg.(color.class()) aria-hidden="true" { rect width=(format!("{:.1}%", percent(*figure, most).max(0.5))) height="100%" rx="2" {} }
        } } }
    }
}

pub fn gauge(state: &WindowState) -> Markup {
    let used = if state.remaining == 0 {
        100.0
    } else {
        percent(state.used, state.limit)
    };
    let color = match used {
        100.0.. => StatusColor::Danger,
        80.0.. => StatusColor::Warning,
        _ => StatusColor::Neutral,
    };
    let (name, arc) = (format!("Per {}", state.window), "M6 50A44 44 0 0 1 94 50");
    html! {
        .gauge role="meter" aria-label={ (name) ", for the " (state.scope) } aria-valuemin="0" aria-valuemax=(state.limit) aria-valuenow=(state.used.min(state.limit)) {
            svg.(color.class()) viewBox="0 0 100 54" aria-hidden="true" {
                path.track d=(arc) {}
                path d=(arc) pathLength="100" stroke-dasharray=(format!("{used:.1} 200")) {}
                text x="50" y="48" { (used as u64) "%" }
            }
            strong { (name) }
            span { (format_count(state.used)) " of " (format_count(state.limit)) }
            small { "for the " (state.scope) }
            small { "resets in " (format_duration(state.reset_seconds as i64 * SECOND)) }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_scale_is_round_and_holds_the_highest_column() {
        assert_eq!(
            [0, 1, 3, 10, 21, 999, 1_000, 8_001].map(super::ceiling),
            [2, 2, 4, 20, 40, 1_000, 2_000, 10_000]
        );
    }
}
