//! Writes results to standard output, and remarks to standard error.

use std::fmt::Write as _;
use std::io::{self, ErrorKind, Write};

use serde_json::{Value, json};

use super::Failure;
use super::table::{self, TableColumn};

/// Shows the API's answers, to people or to scripts.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// `for_people` must have passed users' text through [`printable`], as tables do.
    pub fn show(self, answer: &Value, for_people: impl FnOnce() -> String) -> Result<(), Failure> {
        print(&if self.json {
            json_text(answer)
        } else {
            for_people()
        })
    }

    pub fn item(self, item: &Value) -> Result<(), Failure> {
        self.show(item, || table::fields(item))
    }

    /// `what` is the plural that names the items when there are none.
    pub fn list(
        self,
        what: &str,
        items: Vec<Value>,
        columns: &[TableColumn],
    ) -> Result<(), Failure> {
        if self.json {
            print(&json_text(&json!({"items": items, "next_cursor": null})))
        } else if items.is_empty() {
            print(&format!("No {what}."))
        } else {
            print(&table::of(&items, columns))
        }
    }

    /// Confirms a call whose answer has no body.
    pub fn done(self, message: &str) -> Result<(), Failure> {
        if self.json {
            Ok(())
        } else {
            print(&printable(message))
        }
    }
}

/// A reader that has gone, as `head` does, is no failure.
pub fn print(text: &str) -> Result<(), Failure> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {error}").into())
        }
        _ => Ok(()),
    }
}

/// Writes one line to standard error.
pub fn note(line: &str) {
    // There is nowhere left to report a failure to.
    let _ = io::stderr().write_all(format!("{}\n", printable(line)).as_bytes());
}

/// Whether a character can move the cursor, or reorder the text around it.
fn steers_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The text on one line, with whatever a terminal would obey spelled out.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if steers_terminal(c) {
            shown.extend(c.escape_default())
        } else {
            shown.push(c)
        }
    }
    shown
}

/// JSON's own escaping stops at U+001F, and terminals obey some characters above it.
fn json_text(value: &Value) -> String {
    let mut text = String::new();
    for c in format!("{value:#}").chars() {
        if c != '\n' && steers_terminal(c) {
            let _ = write!(text, "\\u{:04x}", u32::from(c));
        } else {
            text.push(c);
        }
    }
    text
}
