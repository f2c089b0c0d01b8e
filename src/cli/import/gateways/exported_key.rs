//! A key from another gateway on its way to a row, with what the user must be told about it.

use serde_json::{Map, Value};

use super::node::Node;
use crate::cli::import::remarks::Level;
use crate::cli::import::rows::ParsedRows;
use crate::cli::import::secrets::MIN_KEY_CHARS;

const MAX_NAME_CHARS: usize = 100;
const MAX_DESCRIPTION_CHARS: usize = 500;

/// Everything but the secret, so the keys of one holder can start from one of these.
#[derive(Clone)]
pub struct ExportedKey {
    name: String,
    /// As in a row of Keyward's own JSON.
    pub fields: Map<String, Value>,
    remarks: Vec<(Level, String)>,
}

impl ExportedKey {
    /// `name` is printed and stored, so it must have been through [`hide_secret`].
    pub fn new(name: &str) -> Self {
        let mut key = Self {
            name: name.into(),
            fields: Map::new(),
            remarks: Vec::new(),
        };
        if let Some(start) = shorten(name, MAX_NAME_CHARS) {
            key.name = start.into();
            key.note(format!("The name is cut to {MAX_NAME_CHARS} characters."));
        }
        key
    }

    pub fn set_description(&mut self, text: &str) {
        let start = shorten(text, MAX_DESCRIPTION_CHARS);
        if start.is_some() {
            self.note(format!(
                "The description is cut to {MAX_DESCRIPTION_CHARS} characters."
            ));
        }
        self.set("description", start.unwrap_or(text));
    }

    pub fn set(&mut self, field: &str, value: impl Into<Value>) {
        self.fields.insert(field.into(), value.into());
    }

    /// The entry of a map such as `limits`, which is null until it is set.
    pub fn entry(&mut self, map: &str, name: &str) -> &mut Value {
        &mut self.fields.entry(map).or_insert(Value::Null)[name]
    }

    pub fn warn(&mut self, text: impl Into<String>) {
        self.remarks.push((Level::Warning, text.into()));
    }

    pub fn note(&mut self, text: impl Into<String>) {
        self.remarks.push((Level::Note, text.into()));
    }

    /// A field of a newer version, or of a file that only looks like the gateway's, may restrict
    /// the key.
    pub fn warn_of_other_fields(&mut self, node: &Node, known: &[&str]) {
        for (name, value) in node.entries() {
            if !known.contains(&name) && !value.items().is_empty() {
                self.warn(format!(
                    "The field `{name}` is not known, and is not carried over."
                ));
            }
        }
    }

    /// Reports a key that cannot become a row.
    pub fn refuse(self, line: usize, field: &str, reason: &str, rows: &mut ParsedRows) {
        rows.field_error(line, field, reason);
        if let Some(error) = rows.errors.last_mut() {
            error.name = Some(self.name);
        }
    }

    pub fn add(mut self, line: usize, secret: &str, rows: &mut ParsedRows) {
        if secret.trim() != secret {
            self.warn(
                "The key has a line break or a space around it, as `echo | base64` leaves. \
                 No header could match that, and here the key works without it.",
            );
        }
        if secret.trim().len() < MIN_KEY_CHARS {
            self.note("This key is short enough to guess. Rotate it soon.");
        }
        self.set("name", self.name.clone());
        self.set("key", secret);

        let earlier_errors = rows.errors.len();
        let earlier_rows = rows.valid.len();
        rows.add(line, self.fields);
        for error in &mut rows.errors[earlier_errors..] {
            error.name = Some(self.name.clone());
        }
        let Some(row) = rows.valid.get_mut(earlier_rows) else {
            return;
        };
        row.name = Some(self.name);
        let remarks = self.remarks.into_iter();
        let remarks = remarks.map(|(level, text)| row.remark(level, text));
        rows.remarks.extend(remarks);
    }
}

/// People name a consumer after its key, and names are printed and stored.
pub fn hide_secret(text: &str, secret: &str) -> String {
    const STAND_IN: &str = "(the key)";
    let secret = secret.trim();
    // A few letters can be in a name by chance.
    if secret.len() >= MIN_KEY_CHARS {
        text.replace(secret, STAND_IN)
    } else if text == secret {
        STAND_IN.into()
    } else {
        text.into()
    }
}

/// The start of a text that is too long.
fn shorten(text: &str, max_chars: usize) -> Option<&str> {
    let (end, _) = text.char_indices().nth(max_chars)?;
    Some(&text[..end])
}
