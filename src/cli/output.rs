//! Writes results to standard output, and notices to standard error.

use std::io::{self, ErrorKind, IsTerminal, Write};

use serde_json::Value;

use super::api_error::ApiError;
use super::client::{ApiClient, decode};
use super::error::CliError;
use super::escape::{printable, printable_json};
use super::features::Features;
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

    /// As [`Self::print_item`], without the fields that the config's routes have no use for.
    pub fn print_used_fields(self, api: &ApiClient, item: &Value) -> Result<(), CliError> {
        self.print_reply(item, || Ok(Features::fetch(api).render_fields(item)))
    }

    /// Prints a reply that has `items`. `plural` names them when there are none.
    pub fn print_list(
        self,
        plural: &str,
        list: &Value,
        columns: &[TableColumn],
    ) -> Result<(), CliError> {
        self.print_reply(list, || {
            let items: Vec<Value> = decode(&list["items"])?;
            if items.is_empty() {
                return Ok(format!("No {plural}."));
            }
            Ok(table::render(&items, columns))
        })?;
        self.print_more_follow(list);
        Ok(())
    }

    /// As [`Self::print_list`], without the columns that the config's routes have no use for.
    pub fn print_used_columns(
        self,
        api: &ApiClient,
        plural: &str,
        list: &Value,
        columns: &[TableColumn],
    ) -> Result<(), CliError> {
        if self.json {
            return self.print_list(plural, list, columns);
        }
        self.print_list(plural, list, &Features::fetch(api).columns(columns))
    }

    /// For a table, replaces one field of each of a list's items with a text about that item.
    pub fn summarize_field(self, list: &mut Value, field: &str, summarize: fn(&Value) -> String) {
        if self.json {
            return;
        }
        for item in list["items"].as_array_mut().into_iter().flatten() {
            let summary = summarize(item);
            if let Some(value) = item.get_mut(field) {
                *value = summary.into();
            }
        }
    }

    /// Says how to get the rest of a list that reached its limit. The JSON says so itself.
    pub fn print_more_follow(self, reply: &Value) {
        if !self.json
            && let Some(cursor) = reply["next_cursor"].as_str()
        {
            print_stderr(&format!(
                "There are more. Raise --limit, or go on with --cursor={cursor}"
            ));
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

pub fn print(text: &str) -> Result<(), CliError> {
    check_written(writeln!(io::stdout().lock(), "{text}"))
}

/// Prints the server's text byte for byte, unless it goes to a terminal.
pub fn print_file(text: &str) -> Result<(), CliError> {
    if io::stdout().is_terminal() {
        return text.lines().try_for_each(|line| print(&printable(line)));
    }
    check_written(io::stdout().lock().write_all(text.as_bytes()))
}

/// A closed pipe, such as `head` leaves, is no failure.
fn check_written(outcome: io::Result<()>) -> Result<(), CliError> {
    match outcome {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(CliError::Output(error)),
        _ => Ok(()),
    }
}

/// Writes one line, with its control characters escaped.
pub fn print_stderr(line: &str) {
    // There is nowhere left to report a failure to.
    let _ = io::stderr().write_all(format!("{}\n", printable(line)).as_bytes());
}
