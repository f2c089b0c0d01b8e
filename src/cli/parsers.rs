//! Parsers of flags' values. An error is the sentence that the user is shown.

use serde_json::{Map, Value};

use crate::model::limits::LimitEntry;

/// `NAME=VALUE`.
pub fn parse_pair(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("Expected NAME=VALUE.")?;
    Ok((name.trim().into(), value.into()))
}

/// `NAME`, `NAME=true` or `NAME=false`.
pub fn parse_toggle(text: &str) -> Result<(String, bool), String> {
    const EXPECTED: &str = "Expected NAME=true or NAME=false.";
    let (name, value) = text.split_once('=').unwrap_or((text, "true"));
    let enabled = value.parse().map_err(|_| EXPECTED)?;
    Ok((name.trim().into(), enabled))
}

/// `WINDOW=COUNT`, where `burst` or `concurrent` may stand for the window. The window comes
/// back as the API writes it, so `60s` is `minute`.
pub fn parse_limit(text: &str) -> Result<(String, u64), String> {
    const EXPECTED: &str = "Expected a window and a whole number, such as hour=1000.";
    let (window, count) = text.split_once('=').ok_or(EXPECTED)?;
    let window: LimitEntry = window.trim().parse()?;
    let count = count.trim().parse().map_err(|_| EXPECTED)?;
    Ok((window.to_string(), count))
}

pub type NamedLimitArg = (String, Map<String, Value>);

/// `NAME:WINDOW=COUNT,WINDOW=COUNT`, or `NAME:unlimited`.
pub fn parse_named_limit(text: &str) -> Result<NamedLimitArg, String> {
    const EXPECTED: &str = "Expected a name and its limits, such as search:minute=100,burst=20.";
    let (name, limits) = text.split_once(':').ok_or(EXPECTED)?;
    let mut figures = Map::new();
    if limits.trim() != "unlimited" {
        for limit in limits.split(',') {
            let (window, count) = parse_limit(limit)?;
            figures.insert(window, count.into());
        }
    }
    Ok((name.trim().into(), figures))
}

/// `METER:PRICE`, which `,per=COUNT` and `,included=COUNT` may follow. An edit may omit the price.
pub fn parse_price(text: &str) -> Result<(String, Map<String, Value>), &'static str> {
    const EXPECTED: &str =
        "Expected a meter and its price, such as tokens:3.00,per=1000000,included=50000.";
    let (meter, terms) = text.split_once(':').ok_or(EXPECTED)?;
    let mut terms = terms.split(',').map(str::trim).peekable();
    let mut price = Map::new();
    if let Some(amount) = terms.next_if(|term| !term.contains('=')) {
        price.insert("price".into(), amount.into());
    }
    for term in terms {
        let (name @ ("per" | "included"), count) = term.split_once('=').ok_or(EXPECTED)? else {
            return Err(EXPECTED);
        };
        price.insert(
            name.into(),
            count.parse::<u64>().map_err(|_| EXPECTED)?.into(),
        );
    }
    Ok((meter.trim().into(), price))
}

/// `NAME: VALUE`.
pub fn parse_header(text: &str) -> Result<(String, String), String> {
    let (name, value) = text
        .split_once(':')
        .ok_or("Expected a header such as \"x-team: blue\".")?;
    Ok((name.trim().to_ascii_lowercase(), value.trim().into()))
}

/// A number of seconds, or a number with a unit such as `30m`.
pub fn parse_seconds(text: &str) -> Result<u64, &'static str> {
    const EXPECTED: &str = "Expected a time such as 90s or 7d.";
    let units = [('s', 1), ('m', 60), ('h', 3_600), ('d', 86_400)];
    let (count, unit_seconds) = units
        .iter()
        .find_map(|&(suffix, seconds)| Some((text.strip_suffix(suffix)?, seconds)))
        .unwrap_or((text, 1));
    let count: u64 = count.parse().map_err(|_| EXPECTED)?;
    count.checked_mul(unit_seconds).ok_or(EXPECTED)
}
