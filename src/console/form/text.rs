//! The plain-text formats in which a form shows and takes lists, maps, grants and JSON.

use serde_json::{Map, Value, json};

/// A string without its quotes, nothing for null, and anything else as JSON.
pub fn plain_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub fn non_blank_lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().filter(|line| !line.trim().is_empty())
}

/// Splits at whitespace. Commas around an entry are dropped, except on a line that is one URI,
/// which may end in one.
pub fn split_list(text: &str) -> impl Iterator<Item = &str> {
    non_blank_lines(text)
        .map(str::trim)
        .flat_map(split_line)
        .filter(|entry| !entry.is_empty())
}

fn split_line(line: &str) -> impl Iterator<Item = &str> {
    let is_uri = line.contains(":/") && !line.contains(char::is_whitespace);
    line.split_whitespace()
        .map(move |word| if is_uri { word } else { word.trim_matches(',') })
}

pub fn join_list(list: &Value, separator: &str) -> String {
    let entries = list.as_array().into_iter().flatten();
    entries.map(plain_text).collect::<Vec<_>>().join(separator)
}

/// `name = value` on each line.
pub fn format_pairs(map: &Value) -> String {
    let entries = map.as_object().into_iter().flatten();
    entries
        .map(|(name, value)| format!("{name} = {}\n", format_pair_value(value)))
        .collect()
}

/// Quotes the value as a JSON string if it would not read back otherwise.
fn format_pair_value(value: &Value) -> String {
    let text = plain_text(value);
    let needs_quotes = text.contains(['\n', '\r']) || text != text.trim() || text.starts_with('"');
    if needs_quotes {
        value.to_string()
    } else {
        text
    }
}

pub fn parse_pairs(text: &str) -> Value {
    let lines = non_blank_lines(text).map(str::trim);
    lines.map(parse_pair).collect()
}

fn parse_pair(line: &str) -> (&str, String) {
    let (name, value) = line.split_once('=').unwrap_or((line, ""));
    let value = match serde_json::from_str::<String>(value) {
        Ok(unquoted) => unquoted,
        Err(_) => value.trim().to_owned(),
    };
    (name.trim(), value)
}

/// `site site: permission permission` on each line.
pub fn format_grants(grants: &Value) -> String {
    let grants = grants.as_array().into_iter().flatten();
    grants.map(format_grant).collect()
}

fn format_grant(grant: &Value) -> String {
    let sites = join_list(&grant["sites"], " ");
    let permissions = join_list(&grant["permissions"], " ");
    format!("{sites}: {permissions}\n")
}

pub fn parse_grants(text: &str) -> Value {
    non_blank_lines(text).map(parse_grant).collect()
}

fn parse_grant(line: &str) -> Value {
    let list = |text| split_list(text).collect::<Value>();
    match line.split_once(':') {
        Some((sites, permissions)) => {
            json!({"sites": list(sites), "permissions": list(permissions)})
        }
        None => json!({"sites": list(line)}),
    }
}

/// An object as indented JSON, without its empty lists. Nothing, if nothing is left of it.
pub fn format_json(object: &Value) -> String {
    let entries = object.as_object().into_iter().flatten();
    let shown: Map<_, _> = entries
        .filter(|(_, value)| **value != json!([]))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    if shown.is_empty() {
        return String::new();
    }
    format!("{:#}", Value::Object(shown))
}
