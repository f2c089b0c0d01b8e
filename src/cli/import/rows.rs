//! Checks each row, whatever the file's format, and puts a hash in place of its plaintext.

use std::collections::HashMap;

use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value};

use super::cells::is_null_word;
use super::dates;
use super::status::StatusColumn;
use crate::model::form::Input;
use crate::model::key::{ImportedKey, KeyStatus};
use crate::model::placeholder::{self, is_placeholder};
use crate::model::secret::{KeyDigest, Plaintext};

/// A shorter `key` is more likely `N/A`, `#NAME?` or a total under the column, which must not become a working key.
const MIN_KEY_CHARS: usize = 8;

/// A key that is ready to send. It holds no plaintext.
pub struct ImportRow {
    pub line: usize,
    pub json: Box<RawValue>,
}

/// Something wrong in the file. `reason` never repeats text that could be a secret.
pub struct RowError {
    pub line: usize,
    /// Empty if the fault is the whole line's.
    pub field: String,
    pub reason: String,
}

#[derive(Default)]
pub struct ParsedRows {
    pub good: Vec<ImportRow>,
    pub errors: Vec<RowError>,
    first_lines: HashMap<KeyDigest, usize>,
}

impl ParsedRows {
    pub fn fault(&mut self, line: usize, field: &str, reason: impl Into<String>) {
        self.errors.push(RowError {
            line,
            field: field.into(),
            reason: reason.into(),
        });
    }

    pub fn add(&mut self, line: usize, mut fields: Map<String, Value>) {
        let earlier_errors = self.errors.len();
        self.read_status(line, &mut fields);
        self.refuse_null_words(line, &fields);
        // Exports write an absent value as null.
        fields.retain(|_, value| !value.is_null());
        let digest = self.take_digest(line, &mut fields);
        if let Some(digest) = digest {
            fields.insert("sha256".into(), hex::encode(digest.0).into());
        }
        if let Some(expiry) = fields.shift_remove("expires_at") {
            match dates::expiry(expiry.as_str().unwrap_or_default()) {
                Ok(instant) => fields.extend(
                    instant.map(|instant| ("expires_at".into(), instant.to_string().into())),
                ),
                Err(reason) => self.fault(line, "expires_at", reason),
            }
        }
        let key = Value::Object(fields);
        for issue in Input::<ImportedKey>::read(&key).issues.into_vec() {
            // A missing hash has been reported already, in the file's own terms.
            if issue.path != "sha256" {
                self.fault(line, &issue.path, issue.reason);
            }
        }
        if self.errors.len() == earlier_errors {
            match to_raw_value(&key) {
                Ok(json) => self.good.push(ImportRow { line, json }),
                Err(error) => self.fault(line, "", error.to_string()),
            }
        }
    }

    /// Puts the API's `status` in place of whichever fields say that the key is off. One that says so is enough.
    fn read_status(&mut self, line: usize, fields: &mut Map<String, Value>) {
        let mut is_off = false;
        fields.retain(|name, cell| {
            let Some(column) = StatusColumn::named(name) else {
                return true;
            };
            match column.says_off(cell) {
                Ok(off) => is_off |= off,
                Err(reason) => self.fault(line, name, reason),
            }
            false
        });
        // Keeping such a column as metadata must not be a way to switch its keys on.
        let mut metadata = fields
            .get("metadata")
            .and_then(Value::as_object)
            .into_iter()
            .flatten();
        is_off |= metadata.any(|(name, cell)| {
            StatusColumn::named(name).is_some_and(|column| column.says_off(cell) == Ok(true))
        });
        if is_off {
            fields.insert("status".into(), KeyStatus::Revoked.as_str().into());
        }
    }

    /// `NULL` would otherwise be a permission, a host or a header's value of that name.
    fn refuse_null_words(&mut self, line: usize, fields: &Map<String, Value>) {
        const REASON: &str =
            "This is how an export prints the lack of a value. If none is meant, leave it empty.";
        for (name, value) in fields {
            let mut entries = value
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str);
            if entries.any(is_null_word) {
                self.fault(line, name, REASON);
            }
        }
        for (name, value) in fields
            .get("metadata")
            .and_then(Value::as_object)
            .into_iter()
            .flatten()
        {
            if matches!(value.as_str(), Some("NULL" | "\\N")) {
                self.fault(line, &format!("metadata.{name}"), REASON);
            }
        }
    }

    fn take_digest(&mut self, line: usize, fields: &mut Map<String, Value>) -> Option<KeyDigest> {
        let (field, digest) = match (fields.shift_remove("key"), fields.shift_remove("sha256")) {
            (Some(key), None) => ("key", intact(&key).and_then(hash)),
            (None, Some(sha256)) => ("sha256", intact(&sha256).and_then(str::parse)),
            (Some(_), Some(_)) => ("", Err("Give `sha256` or `key`, not both.".into())),
            (None, None) => ("", Err("This row has neither `sha256` nor `key`.".into())),
        };
        let digest = digest
            .map_err(|reason| self.fault(line, field, reason))
            .ok()?;
        if let Some(first) = self.first_lines.get(&digest) {
            self.fault(line, field, format!("The same key is on line {first}."));
        } else {
            self.first_lines.insert(digest, line);
        }
        Some(digest)
    }
}

/// The text of a key or a hash, unless a spreadsheet has taken it for a number.
fn intact(value: &Value) -> Result<&str, String> {
    let text = value.as_str().ok_or("Expected a string.")?.trim();
    let digits = |part: &str| {
        !part.is_empty()
            && part
                .bytes()
                .all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b','))
    };
    match text.to_ascii_uppercase().split_once("E+") {
        Some((mantissa, exponent)) if digits(mantissa) && digits(exponent) => {
            Err("A spreadsheet has rounded this to a number. Export it again, with the column formatted as text."
                .into())
        }
        _ => Ok(text),
    }
}

fn hash(key: &str) -> Result<KeyDigest, String> {
    let is_masked = ["***", "...", "\u{2026}", "\u{2022}"]
        .iter()
        .any(|mask| key.contains(mask))
        || key.to_ascii_lowercase().contains("xxxxxxxx")
        || key.contains("####")
        || key.contains("________");
    let begins_with = |starts: &[&str]| starts.iter().any(|start| key.starts_with(start));
    if key.len() >= MIN_KEY_CHARS && is_placeholder(key) {
        return Err(placeholder::REASON.into());
    }
    let doubt = if is_masked {
        "This looks like a masked key"
    } else if begins_with(&[
        "$2a$", "$2b$", "$2y$", "$5$", "$6$", "$argon2", "$scrypt", "argon2$", "bcrypt$",
        "pbkdf2_", "sha256$", "sha512$",
    ]) {
        "This looks like a stored hash, which would make a key of the old database's dump"
    } else if key.contains("://") || begins_with(&["vault:", "arn:aws:", "ENC[", "[B@", "System."])
    {
        "This looks like the name of a secret, and not its value"
    } else if begins_with(&["'", "\"", "=\"", "b'", "\\x"]) {
        "This still has the export's quoting around it"
    } else if !key.bytes().all(|byte| byte.is_ascii_graphic()) {
        "This holds a space or a character outside ASCII"
    } else if key.len() < MIN_KEY_CHARS {
        "This is too short to be a key"
    } else {
        return key.parse::<Plaintext>().map(|key| key.digest());
    };
    Err(format!(
        "{doubt}. If it is right, give its `sha256` instead."
    ))
}
