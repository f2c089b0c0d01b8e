//! Reads `OTEL_` variables by OpenTelemetry's rules: an empty one is unset, a word's case does not
//! matter, and a value that cannot be used is warned of and ignored.

use std::env;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

/// Returns what `parse` makes of the variable. The warning leaves out the value, which may be a
/// secret.
pub fn parsed<T>(name: &str, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
    let value = env::var_os(name)?;
    let text = value.to_str().map(str::trim);
    if text == Some("") {
        return None;
    }
    let parsed = text.and_then(parse);
    if parsed.is_none() {
        tracing::warn!("{name} is ignored, since it is not {expected}");
    }
    parsed
}

pub fn text(name: &str) -> Option<String> {
    parsed(name, "Unicode", |text| Some(text.into()))
}

pub fn flag(name: &str) -> Option<bool> {
    word(name, &["true", "false"]).map(|word| word == "true")
}

pub fn word(name: &str, words: &[&'static str]) -> Option<&'static str> {
    let expected = format!("one of: {}", words.join(", "));
    parsed(name, &expected, |text| find_word(text, words))
}

/// The known words of a list with commas.
pub fn words(name: &str, words: &[&'static str]) -> Vec<&'static str> {
    let list = text(name).unwrap_or_default();
    let mut found = Vec::new();
    for item in list
        .split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty())
    {
        match find_word(item, words) {
            Some(word) => found.push(word),
            None => tracing::warn!(
                "{item:?} in {name} is ignored, since it is not one of: {}",
                words.join(", ")
            ),
        }
    }
    found
}

fn find_word(text: &str, words: &[&'static str]) -> Option<&'static str> {
    let mut words = words.iter().copied();
    words.find(|word| word.eq_ignore_ascii_case(text))
}

pub fn number<T: FromStr + PartialOrd + Display>(
    name: &str,
    range: RangeInclusive<T>,
) -> Option<T> {
    let expected = format!("a number from {} to {}", range.start(), range.end());
    parsed(name, &expected, |text| {
        text.parse().ok().filter(|number| range.contains(number))
    })
}

/// An option of the OTLP exporter: the variable for traces, or else the one for all signals.
pub fn exporter_option<T>(option: &str, read: impl Fn(&str) -> Option<T>) -> Option<T> {
    read(&format!("OTEL_EXPORTER_OTLP_TRACES_{option}"))
        .or_else(|| read(&format!("OTEL_EXPORTER_OTLP_{option}")))
}

/// Splits `name=value,name=value`, and decodes the values. One bad pair spoils the list.
pub fn parse_pairs(text: &str) -> Option<Vec<(&str, Vec<u8>)>> {
    let pairs = text.split(',').filter(|pair| !pair.trim().is_empty());
    pairs
        .map(|pair| {
            let (name, value) = pair.split_once('=')?;
            Some((name.trim(), percent_decode_str(value.trim()).collect()))
        })
        .collect()
}

/// The form of `OTEL_EXPORTER_OTLP_HEADERS`.
pub fn parse_headers(text: &str) -> Option<HeaderMap> {
    let parse = |(name, value): (&str, Vec<u8>)| {
        let mut value = HeaderValue::from_bytes(&value).ok()?;
        value.set_sensitive(true);
        Some((HeaderName::try_from(name).ok()?, value))
    };
    parse_pairs(text)?.into_iter().map(parse).collect()
}
