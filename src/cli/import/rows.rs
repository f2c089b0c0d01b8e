//! Checks each row, whatever the file's format, and puts a hash in place of its plaintext.

use std::collections::HashMap;

use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value};

use super::cells::is_null_word;
use super::remarks::{Level, Remark};
use super::settings::CommonSettings;
use super::status::StatusColumn;
use super::{dates, secrets};
use crate::model::form::Input;
use crate::model::key::{ImportedKey, KeyStatus};
use crate::model::names::Slug;
use crate::model::secret::KeyDigest;

/// A key that is ready to send. It holds no plaintext.
pub struct ImportRow {
    pub line: usize,
    /// As in a [`Remark`].
    pub name: Option<String>,
    /// `None` if the row names none.
    pub workspace: Option<Slug>,
    pub json: Box<RawValue>,
}

/// Something wrong in the file. `reason` never repeats text that could be a secret.
pub struct RowError {
    pub line: usize,
    /// As in a [`Remark`].
    pub name: Option<String>,
    /// Empty if the error is about the whole line.
    pub field: String,
    pub reason: String,
}

impl ImportRow {
    pub fn error(&self, field: &str, reason: impl Into<String>) -> RowError {
        RowError {
            line: self.line,
            name: self.name.clone(),
            field: field.into(),
            reason: reason.into(),
        }
    }

    pub fn remark(&self, level: Level, text: impl Into<String>) -> Remark {
        Remark {
            level,
            line: self.line,
            name: self.name.clone(),
            text: text.into(),
        }
    }
}

#[derive(Default)]
pub struct ParsedRows {
    pub valid: Vec<ImportRow>,
    pub errors: Vec<RowError>,
    pub remarks: Vec<Remark>,
    /// The sheet of a workbook that the lines are rows of.
    pub sheet: Option<String>,
    pub is_windows_1252: bool,
    /// Another gateway wrote the file, so what stands in a key's place was a key there.
    pub is_gateway_export: bool,
    pub is_kubernetes_manifest: bool,
    settings: CommonSettings,
    /// Where each key was first seen, to report duplicates.
    first_lines: HashMap<KeyDigest, usize>,
}

impl ParsedRows {
    pub fn new(settings: CommonSettings) -> Self {
        Self {
            settings,
            ..Self::default()
        }
    }

    pub fn remark(&mut self, level: Level, line: usize, text: impl Into<String>) {
        self.remarks.push(Remark {
            level,
            line,
            name: None,
            text: text.into(),
        });
    }

    pub fn field_error(&mut self, line: usize, field: &str, reason: impl Into<String>) {
        self.errors.push(RowError {
            line,
            name: None,
            field: field.into(),
            reason: reason.into(),
        });
    }

    pub fn line_error(&mut self, line: usize, reason: impl Into<String>) {
        self.field_error(line, "", reason);
    }

    /// Converts a row to the API's fields and validates it. It records every error that it finds,
    /// and keeps the row only if it finds none.
    pub fn add(&mut self, line: usize, mut fields: Map<String, Value>) {
        let earlier_errors = self.errors.len();
        self.convert_status(line, &mut fields);
        self.check_null_words(line, &fields);
        // Exports write an absent value as null.
        fields.retain(|_, value| !value.is_null());
        self.convert_secret(line, &mut fields);
        self.convert_expiry(line, &mut fields);
        let workspace = self.take_workspace(line, &mut fields);
        self.settings.fill_in(&mut fields);

        let key = Value::Object(fields);
        for issue in Input::<ImportedKey>::read(&key).issues.into_vec() {
            // A missing hash has been reported already, in the file's own terms.
            if issue.path != "sha256" {
                self.field_error(line, &issue.path, issue.reason);
            }
        }
        if self.errors.len() > earlier_errors {
            return;
        }
        match to_raw_value(&key) {
            Ok(json) => self.valid.push(ImportRow {
                line,
                name: None,
                workspace,
                json,
            }),
            Err(error) => self.line_error(line, error.to_string()),
        }
    }

    /// Replaces the status columns with the API's `status`. One that says the key is off is enough.
    fn convert_status(&mut self, line: usize, fields: &mut Map<String, Value>) {
        let mut is_off = false;
        fields.retain(|name, cell| {
            let Some(column) = StatusColumn::from_heading(name) else {
                return true;
            };
            match column.says_off(cell) {
                Ok(off) => is_off |= off,
                Err(reason) => self.field_error(line, name, reason),
            }
            false
        });
        // Keeping such a column as metadata must not be a way to switch its keys on.
        for (name, cell) in metadata_entries(fields) {
            if let Some(column) = StatusColumn::from_heading(name) {
                is_off |= column.says_off(cell) == Ok(true);
            }
        }
        if is_off {
            fields.insert("status".into(), KeyStatus::Revoked.as_str().into());
        }
    }

    /// `NULL` would otherwise be a permission, a host or a header's value of that name.
    fn check_null_words(&mut self, line: usize, fields: &Map<String, Value>) {
        const REASON: &str =
            "This is how an export prints the lack of a value. If none is meant, leave it empty.";
        for (name, value) in fields {
            if let Value::Array(entries) = value
                && entries.iter().filter_map(Value::as_str).any(is_null_word)
            {
                self.field_error(line, name, REASON);
            }
        }
        for (name, value) in metadata_entries(fields) {
            if matches!(value.as_str(), Some("NULL" | "\\N")) {
                self.field_error(line, &format!("metadata.{name}"), REASON);
            }
        }
    }

    /// Replaces `key` or `sha256` with the digest in hex. The plaintext is removed even if it is
    /// refused.
    fn convert_secret(&mut self, line: usize, fields: &mut Map<String, Value>) {
        let key = fields.shift_remove("key");
        let sha256 = fields.shift_remove("sha256");
        let (field, digest) = match (key, sha256) {
            (Some(key), None) if self.is_gateway_export => ("key", secrets::hash_exported(&key)),
            (Some(key), None) => ("key", secrets::hash_key(&key)),
            (None, Some(sha256)) => ("sha256", secrets::parse_digest(&sha256)),
            (Some(_), Some(_)) => {
                return self.line_error(line, "Give `sha256` or `key`, not both.");
            }
            (None, None) => {
                return self.line_error(line, "This row has neither `sha256` nor `key`.");
            }
        };
        let digest = match digest {
            Ok(digest) => digest,
            Err(reason) => return self.field_error(line, field, reason),
        };
        if let Some(first) = self.first_lines.get(&digest) {
            self.field_error(line, field, format!("The same key is on line {first}."));
        } else {
            self.first_lines.insert(digest, line);
        }
        fields.insert("sha256".into(), hex::encode(digest.0).into());
    }

    fn take_workspace(&mut self, line: usize, fields: &mut Map<String, Value>) -> Option<Slug> {
        let workspace = fields.shift_remove("workspace")?;
        match workspace.as_str().unwrap_or_default().trim().parse() {
            Ok(slug) => Some(slug),
            Err(reason) => {
                self.field_error(line, "workspace", format!("This is no slug. {reason}"));
                None
            }
        }
    }

    /// Rewrites `expires_at` in RFC 3339, or removes it if the key never expires.
    fn convert_expiry(&mut self, line: usize, fields: &mut Map<String, Value>) {
        let Some(expiry) = fields.shift_remove("expires_at") else {
            return;
        };
        match dates::parse_expiry(expiry.as_str().unwrap_or_default()) {
            Ok(Some(instant)) => {
                fields.insert("expires_at".into(), instant.to_string().into());
            }
            Ok(None) => {}
            Err(reason) => self.field_error(line, "expires_at", reason),
        }
    }
}

fn metadata_entries(fields: &Map<String, Value>) -> impl Iterator<Item = (&String, &Value)> {
    let metadata = fields.get("metadata").and_then(Value::as_object);
    metadata.into_iter().flatten()
}
