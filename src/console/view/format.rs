//! Figures, times and names as people read them.

use maud::{Markup, html};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::model::limits::Limits;
use crate::model::time::{DAY, HOUR, MINUTE, SECOND, Timestamp};

/// With commas between the thousands.
pub fn format_count(number: u64) -> String {
    if number < 1_000 {
        number.to_string()
    } else {
        format!("{},{:03}", format_count(number / 1_000), number % 1_000)
    }
}

/// A length of time in its largest unit, such as `3 days`.
pub fn format_duration(millis: i64) -> String {
    let units = [(DAY, "day"), (HOUR, "hour"), (MINUTE, "minute")];
    let (unit, name) = units
        .into_iter()
        .find(|(unit, _)| millis >= *unit)
        .unwrap_or((SECOND, "second"));
    let number = (millis + unit / 2) / unit;
    format!("{number} {name}{}", if number == 1 { "" } else { "s" })
}

pub fn date(at: Timestamp) -> Markup {
    html! { time datetime=(at) title=(at) { (at.date().strftime("%-d %b %Y")) } }
}

/// A time in the past, by how long ago it was if that is short.
pub fn relative_time(at: Timestamp, now: Timestamp) -> Markup {
    match now.0 - at.0 {
        ago if ago >= 30 * DAY => date(at),
        ago => {
            html! { time datetime=(at) title=(at) { @if ago < MINUTE { "just now" } @else { (format_duration(ago)) " ago" } } }
        }
    }
}

pub fn limits(limits: &Limits, otherwise: &str) -> Markup {
    let figures: Vec<String> = limits
        .iter()
        .map(|(window, limit)| format!("{} per {window}", format_count(limit)))
        .collect();
    html! { @if figures.is_empty() { span.muted { (otherwise) } } @else { (figures.join(", ")) } }
}

pub fn truncate(text: &str, chars: usize) -> String {
    text.char_indices()
        .nth(chars)
        .map_or_else(|| text.into(), |(end, _)| format!("{}…", &text[..end]))
}

/// For one segment of a path, or one value of a query.
pub fn url_encode(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, RESERVED).to_string()
}
