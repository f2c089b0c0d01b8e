//! Lays out JSON as aligned text.

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::escape::printable;

const COLUMN_GAP: usize = 2;

/// A heading, and the JSON pointer to its value in each item.
pub type TableColumn = (&'static str, &'static str);

/// One row for each item, under headings.
pub fn render(items: &[Value], columns: &[TableColumn]) -> String {
    let headings = columns.iter().map(|(heading, _)| heading.to_string());
    let mut rows = vec![headings.collect()];
    for item in items {
        let cells = columns
            .iter()
            .map(|(_, pointer)| format_cell(item.pointer(pointer).unwrap_or(&Value::Null)));
        rows.push(cells.collect());
    }
    align(rows)
}

/// One row for each field of an object.
pub fn render_fields(item: &Value) -> String {
    render_fields_except(item, &[])
}

pub fn render_fields_except(item: &Value, hidden: &[&str]) -> String {
    let fields = item.as_object().into_iter().flatten();
    let shown = fields.filter(|(name, _)| !hidden.contains(&name.as_str()));
    align(shown.map(|(name, value)| vec![name.clone(), format_cell(value)]))
}

/// A value on one line, or `-` if there is nothing in it. It is not yet [`printable`].
pub fn format_cell(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(format_cell).collect::<Vec<_>>().join(", "),
        Value::Object(entries) => entries
            .iter()
            .map(|(name, value)| match value {
                Value::Object(inner) if inner.is_empty() => format!("{name}={{}}"),
                Value::Object(_) => format!("{name}={{{}}}", format_cell(value)),
                _ => format!("{name}={}", format_cell(value)),
            })
            .collect::<Vec<_>>()
            .join(", "),
        other => other.to_string(),
    };
    if text.is_empty() { "-".into() } else { text }
}

/// Makes each cell [`printable`], and pads it by its width on screen, which for East Asian text and
/// emoji is not the count of characters.
pub fn align(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> = rows
        .into_iter()
        .map(|row| row.iter().map(|cell| printable(cell)).collect())
        .collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.width().max(*width);
        }
    }
    let lines: Vec<String> = rows.iter().map(|row| pad_row(row, &widths)).collect();
    lines.join("\n")
}

fn pad_row(row: &[String], widths: &[usize]) -> String {
    let mut line = String::new();
    for (cell, width) in row.iter().zip(widths) {
        line += cell;
        line += &" ".repeat(width - cell.width() + COLUMN_GAP);
    }
    line.trim_end().to_owned()
}
