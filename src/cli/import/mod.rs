//! `keyward keys import`: reads a file, checks all of it here and then on the server, and only then stores it.

mod cells;
mod columns;
mod dates;
mod json;
mod rows;
mod sheet;
mod status;
mod upload;

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use self::rows::{ImportRow, ParsedRows, RowError};
use self::upload::Uploader;
use super::Failure;
use super::client::ApiClient;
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
    pub fn run(self, api: &ApiClient, out: Output, workspace: &str) -> Result<(), Failure> {
        let rows = self.read()?;
        let upload = Uploader::new(api, workspace, &rows);
        let (expected, errors) = upload.check()?;
        self.refuse(errors)?;
        let (verb, counts) = if self.dry_run {
            ("Nothing was stored. Would import", expected)
        } else {
            let (stored, errors) = upload.store()?;
            if !errors.is_empty() {
                self.list(&errors);
                return Err("the server refused these rows when it came to store them".into());
            }
            ("Imported", stored)
        };
        let mut answer = json!({"imported": counts.imported, "skipped": counts.skipped, "dry_run": self.dry_run});
        let mut words = format!(
            "{verb} {}. Already there: {}.",
            counted(counts.imported, "key"),
            counts.skipped
        );
        if counts.revoked > 0 {
            answer["revoked"] = counts.revoked.into();
            words += &format!(" Off in the file, and so revoked: {}.", counts.revoked);
        }
        out.show(&answer, || words)
    }

    fn read(&self) -> Result<Vec<ImportRow>, Failure> {
        let file = self.file.display();
        let decoded =
            text::read(&self.file, MAX_FILE_BYTES).and_then(|bytes| text::decode_export(&bytes));
        let (text, guessed) = decoded.map_err(|reason| format!("{file}: {reason}"))?;
        if guessed {
            output::note(&format!(
                "warning: {file} is not UTF-8, so it is read as Windows-1252. If it is in another code page, save it as UTF-8."
            ));
        }
        let is_json = match self
            .file
            .extension()
            .unwrap_or_default()
            .to_ascii_lowercase()
            .to_str()
        {
            Some("json" | "jsonl" | "ndjson") => true,
            // A sheet's title may begin with a bracket.
            Some("csv" | "tsv") => false,
            _ => text.trim_start().starts_with(['[', '{']),
        };
        let rows = read_rows(&text, is_json);
        self.refuse(rows.errors)?;
        if rows.good.is_empty() {
            Err(format!("{file} holds no keys").into())
        } else {
            Ok(rows.good)
        }
    }

    fn list(&self, errors: &[RowError]) {
        for RowError {
            line,
            field,
            reason,
        } in errors
        {
            let colon = if field.is_empty() { "" } else { ": " };
            output::note(&format!(
                "{}:{line}: {field}{colon}{reason}",
                self.file.display()
            ));
        }
    }

    fn refuse(&self, mut errors: Vec<RowError>) -> Result<(), Failure> {
        if errors.is_empty() {
            return Ok(());
        }
        errors.sort_by_key(|fault| fault.line);
        self.list(&errors);
        Err(format!(
            "the file has {}, so nothing was imported",
            counted(errors.len() as u64, "problem")
        )
        .into())
    }
}

pub fn read_rows(text: &str, is_json: bool) -> ParsedRows {
    let mut rows = ParsedRows::default();
    if is_json {
        json::read(text, &mut rows);
    } else if !text.trim().is_empty() {
        sheet::read(text, &mut rows);
    }
    rows
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
