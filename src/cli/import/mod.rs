//! `keyward keys import`: reads a file, checks all of it here and then on the server, and only then
//! stores it.

mod cells;
mod columns;
mod dates;
mod error;
mod json;
mod records;
mod rows;
mod secrets;
mod sheet;
mod status;
mod upload;

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

pub use self::error::ImportError;
use self::rows::{ImportRow, ParsedRows, RowError};
use self::upload::{ImportCounts, Uploader};
use super::client::ApiClient;
use super::error::CliError;
use super::output::{self, Output};
use crate::config::text;

const MAX_FILE_BYTES: u64 = 512 << 20;

#[derive(Args)]
pub struct ImportArgs {
    /// Each row has a `name`, either `sha256` or `key`, and any other fields of a key
    file: PathBuf,
    /// Check everything, on the server too, and store nothing
    #[arg(long)]
    dry_run: bool,
}

impl ImportArgs {
    pub fn run(self, api: &ApiClient, out: Output, workspace: &str) -> Result<(), CliError> {
        let rows = self.read_file()?;
        let uploader = Uploader::new(api, workspace, &rows);
        let checked = uploader.dry_run()?;
        self.fail_on(checked.errors)?;
        if self.dry_run {
            return self.print_counts(out, &checked.counts);
        }
        let stored = uploader.store()?;
        if !stored.errors.is_empty() {
            self.print_errors(&stored.errors);
            return Err(ImportError::RefusedOnStore.into());
        }
        self.print_counts(out, &stored.counts)
    }

    /// Fails unless the file has rows and all of them are valid.
    fn read_file(&self) -> Result<Vec<ImportRow>, ImportError> {
        let (text, is_windows_1252) = text::read(&self.file, MAX_FILE_BYTES)
            .and_then(|bytes| text::decode_export(&bytes))
            .map_err(|source| ImportError::Unreadable {
                file: self.file.clone(),
                source,
            })?;
        if is_windows_1252 {
            output::print_stderr(&format!(
                "warning: {} is not UTF-8, so it is read as Windows-1252. \
                 If it is in another code page, save it as UTF-8.",
                self.file.display()
            ));
        }
        let rows = read_rows(&text, self.is_json(&text));
        self.fail_on(rows.errors)?;
        if rows.valid.is_empty() {
            return Err(ImportError::NoKeys(self.file.clone()));
        }
        Ok(rows.valid)
    }

    /// A known extension decides before the text does, since a sheet's title may begin with a
    /// bracket.
    fn is_json(&self, text: &str) -> bool {
        let extension = self.file.extension().unwrap_or_default();
        match extension.to_ascii_lowercase().to_str() {
            Some("json" | "jsonl" | "ndjson") => true,
            Some("csv" | "tsv") => false,
            _ => text.trim_start().starts_with(['[', '{']),
        }
    }

    /// If there are errors, prints them in the file's order and fails.
    fn fail_on(&self, mut errors: Vec<RowError>) -> Result<(), ImportError> {
        if errors.is_empty() {
            return Ok(());
        }
        errors.sort_by_key(|error| error.line);
        self.print_errors(&errors);
        let count = errors.len();
        Err(ImportError::InvalidRows { count })
    }

    fn print_errors(&self, errors: &[RowError]) {
        let file = self.file.display();
        for RowError {
            line,
            field,
            reason,
        } in errors
        {
            let colon = if field.is_empty() { "" } else { ": " };
            output::print_stderr(&format!("{file}:{line}: {field}{colon}{reason}"));
        }
    }

    fn print_counts(&self, out: Output, counts: &ImportCounts) -> Result<(), CliError> {
        let ImportCounts {
            imported,
            skipped,
            revoked,
        } = *counts;
        let verb = if self.dry_run {
            "Nothing was stored. Would import"
        } else {
            "Imported"
        };
        let noun = if imported == 1 { "key" } else { "keys" };
        let mut text = format!("{verb} {imported} {noun}. Already there: {skipped}.");
        let mut json = json!({"imported": imported, "skipped": skipped, "dry_run": self.dry_run});
        if revoked > 0 {
            text += &format!(" Off in the file, and so revoked: {revoked}.");
            json["revoked"] = revoked.into();
        }
        out.print_reply(&json, || Ok(text))
    }
}

/// Parses and validates a whole file, without the server.
pub fn read_rows(text: &str, is_json: bool) -> ParsedRows {
    let mut rows = ParsedRows::default();
    if is_json {
        json::read(text, &mut rows);
    } else if !text.trim().is_empty() {
        sheet::read(text, &mut rows);
    }
    rows
}
