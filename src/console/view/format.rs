//! Formats numbers, times and names for a page.

use maud::{Markup, html};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::model::limits::{LimitEntry, Limits, NamedLimits};
use crate::model::time::{DAY, HOUR, MINUTE, SECOND, Timestamp};

/// With commas between the thousands.
pub fn format_count(number: u64) -> String {
    if number < 1_000 {
        number.to_string()
    } else {
        format!("{},{:03}", format_count(number / 1_000), number % 1_000)
    }
}

/// A length of time, rounded to its largest unit, such as `3 days`.
pub fn format_duration(millis: i64) -> String {
    let units = [(DAY, "day"), (HOUR, "hour"), (MINUTE, "minute")];
    let (unit, name) = units
        .into_iter()
        .find(|(unit, _)| millis >= *unit)
        .unwrap_or((SECOND, "second"));
    let number = (millis + unit / 2) / unit;
    let plural = if number == 1 { "" } else { "s" };
    format!("{number} {name}{plural}")
}

pub fn date(at: Timestamp) -> Markup {
    html! { time datetime=(at) title=(at) { (at.date().strftime("%-d %b %Y")) } }
}

/// A time in the past, such as `3 days ago`. From 30 days on, it is a date.
pub fn relative_time(at: Timestamp, now: Timestamp) -> Markup {
    let elapsed = now.0 - at.0;
    if elapsed >= 30 * DAY {
        return date(at);
    }
    html! {
        time datetime=(at) title=(at) {
            @if elapsed < MINUTE { "just now" } @else { (format_duration(elapsed)) " ago" }
        }
    }
}

/// Such as `60 per minute, 5,000 per day`.
pub fn limit_list(limits: &Limits, if_empty: &str) -> Markup {
    let entries: Vec<String> = limits
        .iter()
        .map(|(entry, figure)| match entry {
            LimitEntry::Window(window) => format!("{} per {window}", format_count(figure)),
            LimitEntry::Burst => format!("bursts of {}", format_count(figure)),
            LimitEntry::Concurrent => format!("{} at once", format_count(figure)),
        })
        .collect();
    if entries.is_empty() {
        return muted(if_empty);
    }
    html! { (entries.join(", ")) }
}

/// A line for each name.
pub fn named_limit_list(named: &NamedLimits) -> Markup {
    html! {
        @for (name, limits) in named {
            div { code { (name) } " " (limit_list(limits, "Unlimited")) }
        }
    }
}

/// Grey text, which stands for a value that is not set.
pub fn muted(text: &str) -> Markup {
    html! { span.muted { (text) } }
}

pub fn truncate(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// For one segment of a path, or one value of a query.
pub fn url_encode(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, RESERVED).to_string()
}
