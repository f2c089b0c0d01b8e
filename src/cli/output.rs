//! Writes results to standard output, and notices to standard error.

use std::io::{self, ErrorKind, Write};

use serde_json::{Value, json};

use super::api_error::ApiError;
use super::error::CliError;
use super::escape::{printable, printable_json};
use super::table::{self, TableColumn};

/// Prints the API's replies, as text for people or as JSON for scripts.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// `render_text` runs only without `--json`. It must pass the server's text through
    /// [`printable`], as tables do.
    pub fn print_reply(
        self,
        reply: &Value,
        render_text: impl FnOnce() -> Result<String, ApiError>,
    ) -> Result<(), CliError> {
        if self.json {
            return print(&printable_json(reply));
        }
        print(&render_text()?)
    }

    pub fn print_item(self, item: &Value) -> Result<(), CliError> {
        self.print_reply(item, || Ok(table::render_fields(item)))
    }

    /// `plural` names the items when there are none.
    pub fn print_list(
        self,
        plural: &str,
        items: &[Value],
        columns: &[TableColumn],
    ) -> Result<(), CliError> {
        if self.json {
            let page = json!({"items": items, "next_cursor": null});
            print(&printable_json(&page))
        } else if items.is_empty() {
            print(&format!("No {plural}."))
        } else {
            print(&table::render(items, columns))
        }
    }

    /// Confirms a call whose reply has no body.
    pub fn print_done(self, message: &str) -> Result<(), CliError> {
        if self.json {
            return Ok(());
        }
        print(&printable(message))
    }
}

/// A closed pipe, such as `head` leaves, is no failure.
pub fn print(text: &str) -> Result<(), CliError> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(CliError::Output(error)),
        _ => Ok(()),
    }
}

/// Writes one line, with its control characters escaped.
pub fn print_stderr(line: &str) {
    // There is nowhere left to report a failure to.
    let _ = io::stderr().write_all(format!("{}\n", printable(line)).as_bytes());
}
