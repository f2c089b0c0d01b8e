//! Prints an import's errors, remarks and result.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use super::error::ImportError;
use super::remarks::{self, Remark};
use super::rows::RowError;
use super::upload::ImportCounts;
use crate::cli::error::CliError;
use crate::cli::output::{self, Output};

pub struct Report {
    /// The file, and in a workbook the sheet.
    source: String,
    remarks: Vec<Remark>,
    warnings: usize,
}

impl Report {
    pub fn new(file: &Path, sheet: Option<&str>) -> Self {
        let mut source = file.display().to_string();
        if let Some(sheet) = sheet {
            source += &format!("[{sheet}]");
        }
        Self {
            source,
            remarks: Vec::new(),
            warnings: 0,
        }
    }

    /// If there are errors, prints them in the file's order and fails.
    pub fn fail_on(&self, mut errors: Vec<RowError>) -> Result<(), ImportError> {
        if errors.is_empty() {
            return Ok(());
        }
        errors.sort_by_key(|error| error.line);
        self.print_errors(&errors);
        let count = errors.len();
        Err(ImportError::InvalidRows { count })
    }

    pub fn print_errors(&self, errors: &[RowError]) {
        let source = &self.source;
        for RowError {
            line,
            name,
            field,
            reason,
        } in errors
        {
            let subject = remarks::subject(name.as_deref());
            let colon = if field.is_empty() { "" } else { ": " };
            output::print_stderr(&format!("{source}:{line}: {subject}{field}{colon}{reason}"));
        }
    }

    /// Prints them in the file's order, and keeps them for the result.
    pub fn print_remarks(&mut self, mut remarks: Vec<Remark>) {
        remarks.sort_by_key(|remark| remark.line);
        for message in remarks::messages(&remarks) {
            self.warnings += usize::from(message.is_warning());
            output::print_stderr(&message.render(&self.source));
        }
        self.remarks.extend(remarks);
    }

    /// `by_workspace` is empty unless the file names workspaces.
    pub fn print_result(
        &self,
        out: Output,
        total: &ImportCounts,
        by_workspace: &BTreeMap<String, ImportCounts>,
        dry_run: bool,
    ) -> Result<(), CliError> {
        let verb = if dry_run { "Would import" } else { "Imported" };
        let mut text = counts_text(verb, total);
        if dry_run {
            text.insert_str(0, "Nothing was stored. ");
        }
        let mut json = counts_json(total);
        json["dry_run"] = dry_run.into();
        for (workspace, counts) in by_workspace {
            text += &format!("\n  {workspace}: {}", counts_text(verb, counts));
            json["workspaces"][workspace] = counts_json(counts);
        }
        if self.warnings > 0 {
            text += &format!(
                "\nSome keys may be stronger than they were. Warnings above: {}.",
                self.warnings
            );
        }
        if !self.remarks.is_empty() {
            json["remarks"] = json!(self.remarks);
        }
        out.print_reply(&json, || Ok(text))
    }
}

fn counts_text(verb: &str, counts: &ImportCounts) -> String {
    let ImportCounts {
        imported,
        skipped,
        revoked,
        expired,
    } = *counts;
    let noun = if imported == 1 { "key" } else { "keys" };
    let mut text = format!("{verb} {imported} {noun}. Already there: {skipped}.");
    if revoked > 0 {
        text += &format!(" Off in the file, and so revoked: {revoked}.");
    }
    if expired > 0 {
        text += &format!(" Expired, and so skipped: {expired}.");
    }
    text
}

fn counts_json(counts: &ImportCounts) -> Value {
    let mut json = json!({"imported": counts.imported, "skipped": counts.skipped});
    if counts.revoked > 0 {
        json["revoked"] = counts.revoked.into();
    }
    if counts.expired > 0 {
        json["expired"] = counts.expired.into();
    }
    json
}
