//! Escapes text from the server or from a file, so that a terminal shows it and does not obey it.

use serde_json::Value;

/// Whether a character can move the cursor, or reorder the text around it.
fn is_terminal_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The text on one line, with its control characters escaped.
pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if is_terminal_control(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Indented JSON. JSON's own escaping stops at U+001F, and terminals obey some characters above it.
pub fn printable_json(value: &Value) -> String {
    let mut escaped = String::new();
    for c in format!("{value:#}").chars() {
        if c != '\n' && is_terminal_control(c) {
            escaped += &format!("\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}
