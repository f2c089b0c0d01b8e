//! Lays out JSON as aligned text.

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::output::printable;

/// A heading, and the JSON pointer to its value in each item.
pub type TableColumn = (&'static str, &'static str);

/// One row for each item, under headings.
pub fn of(items: &[Value], columns: &[TableColumn]) -> String {
    let headings = columns
        .iter()
        .map(|(heading, _)| (*heading).to_owned())
        .collect();
    let row = |item: &Value| {
        columns
            .iter()
            .map(|(_, at)| cell(item.pointer(at).unwrap_or(&Value::Null)))
            .collect()
    };
    aligned(std::iter::once(headings).chain(items.iter().map(row)))
}

/// One row for each field of an object.
pub fn fields(item: &Value) -> String {
    aligned(
        item.as_object()
            .into_iter()
            .flatten()
            .map(|(name, value)| vec![name.clone(), cell(value)]),
    )
}

/// A value in few words, or `-` if there is nothing in it. It is not yet [`printable`].
pub fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Object(entries) => entries
            .iter()
            .map(|(name, value)| format!("{name}={}", cell(value)))
            .collect::<Vec<_>>()
            .join(", "),
        other => other.to_string(),
    };
    if text.is_empty() { "-".into() } else { text }
}

/// Pads by the width on screen, which for East Asian text and emoji is not the count of characters.
pub fn aligned(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> = rows
        .into_iter()
        .map(|row| row.iter().map(|text| printable(text)).collect())
        .collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        for (width, text) in widths.iter_mut().zip(row) {
            *width = text.width().max(*width);
        }
    }
    let line = |row: &Vec<String>| {
        let padded = row
            .iter()
            .zip(&widths)
            .map(|(text, width)| text.clone() + &" ".repeat(width - text.width() + 2));
        padded.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
