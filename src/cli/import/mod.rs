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

use self::rows::{Fault, Row, Rows};
use self::upload::Upload;
use super::Failure;
use super::client::Client;
use super::output::{self, Output};
use crate::config::text;

const MAX_FILE_BYTES: u64 = 512 << 20;

#[derive(Args)]
pub struct Import {
    /// Each row has a `name`, either `sha256` or `key`, and any other fields of a key
    file: PathBuf,
    /// Check everything, on the server too, and store nothing
    #[arg(long)]
    dry_run: bool,
}

impl Import {
    pub fn run(self, api: &Client, out: Output, workspace: &str) -> Result<(), Failure> {
        let rows = self.read()?;
        let upload = Upload::new(api, workspace, &rows);
        let (expected, faults) = upload.check()?;
        self.refuse(faults)?;
        let (verb, tally) = if self.dry_run {
            ("Nothing was stored. Would import", expected)
        } else {
            let (stored, faults) = upload.store()?;
            if !faults.is_empty() {
                self.list(&faults);
                return Err("the server refused these rows when it came to store them".into());
            }
            ("Imported", stored)
        };
        let mut answer =
            json!({"imported": tally.imported, "skipped": tally.skipped, "dry_run": self.dry_run});
        let mut words = format!(
            "{verb} {}. Already there: {}.",
            counted(tally.imported, "key"),
            tally.skipped
        );
        if tally.revoked > 0 {
            answer["revoked"] = tally.revoked.into();
            words += &format!(" Off in the file, and so revoked: {}.", tally.revoked);
        }
        out.show(&answer, || words)
    }

    fn read(&self) -> Result<Vec<Row>, Failure> {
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
        self.refuse(rows.faults)?;
        if rows.good.is_empty() {
            Err(format!("{file} holds no keys").into())
        } else {
            Ok(rows.good)
        }
    }

    fn list(&self, faults: &[Fault]) {
        for Fault {
            line,
            field,
            reason,
        } in faults
        {
            let colon = if field.is_empty() { "" } else { ": " };
            output::note(&format!(
                "{}:{line}: {field}{colon}{reason}",
                self.file.display()
            ));
        }
    }

    fn refuse(&self, mut faults: Vec<Fault>) -> Result<(), Failure> {
        if faults.is_empty() {
            return Ok(());
        }
        faults.sort_by_key(|fault| fault.line);
        self.list(&faults);
        Err(format!(
            "the file has {}, so nothing was imported",
            counted(faults.len() as u64, "problem")
        )
        .into())
    }
}

pub fn read_rows(text: &str, is_json: bool) -> Rows {
    let mut rows = Rows::default();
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
