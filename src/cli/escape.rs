//! Escapes text from the server or from a file, so that a terminal shows it and does not obey it.

use serde_json::Value;

use crate::model::secret::find_key_prefix;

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

/// The text, with each word that holds a key's secret cut down to the key's prefix.
pub fn without_secrets(text: &str) -> String {
    let is_separator = |c: char| c.is_whitespace() || "`'\"".contains(c);
    let mut harmless = String::with_capacity(text.len());
    for piece in text.split_inclusive(is_separator) {
        let word = piece.trim_end_matches(is_separator);
        match find_key_prefix(word.as_bytes()) {
            Some(prefix) => {
                harmless += &String::from_utf8_lossy(prefix);
                harmless += "...";
                harmless += &piece[word.len()..];
            }
            None => harmless += piece,
        }
    }
    harmless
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
