//! Maps a sheet's headings to a key's fields. These come from the API's own schema, so a new field is a new column.

use std::sync::LazyLock;

use serde_json::{Map, Value, json};

use super::cells::CellType;
use super::status::StatusColumn;
use crate::model::form::{Field, suggestion};
use crate::model::key::ImportedKey;

static FIELDS: LazyLock<Value> = LazyLock::new(|| {
    let mut fields = json!(ImportedKey::schema())["properties"].take();
    fields["key"] = json!({"type": "string"});
    fields
});

pub struct SheetColumn {
    /// Dotted, as in the API's errors: `name` or `limits.hour`.
    pub path: String,
    pub kind: CellType,
}

/// What is left of a heading without its case, spaces and punctuation.
pub fn squashed(heading: &str) -> String {
    heading
        .chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

impl SheetColumn {
    pub fn named(heading: &str) -> Result<Self, String> {
        if StatusColumn::named(heading).is_some() {
            return Ok(Self {
                path: heading.replace('.', " "),
                kind: CellType::Status,
            });
        }
        let Some((outer, inner)) = heading.split_once('.') else {
            return find(&FIELDS, heading)
                .map(|(name, schema)| Self::new(name.into(), schema))
                .or_else(|reason| {
                    // `Limits Hour` and `metadata_app`.
                    let dotted = heading
                        .split_once([' ', '_', '-'])
                        .map(|(outer, inner)| Self::entry(outer, inner));
                    dotted.and_then(Result::ok).ok_or(reason)
                });
        };
        Self::entry(outer, inner)
    }

    fn entry(outer: &str, inner: &str) -> Result<Self, String> {
        let (field, schema) = find(&FIELDS, outer)?;
        let (entry, schema) = match &schema["additionalProperties"] {
            any @ Value::Object(_) => (inner.trim(), any),
            _ => find(&schema["properties"], inner)?,
        };
        Ok(Self::new(format!("{field}.{entry}"), schema))
    }

    fn new(path: String, schema: &Value) -> Self {
        let kind = match schema["type"].as_str() {
            Some("boolean") => CellType::Switch,
            Some("integer") => CellType::Count,
            Some("array") if path == "redirect_uris" => CellType::Uris,
            Some("array") => CellType::List,
            Some("object") => CellType::Object,
            _ => CellType::Text,
        };
        Self { path, kind }
    }

    /// Whether one of the two would overwrite the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        let holds = |a: &Self, b: &Self| b.path.split('.').next() == Some(&a.path);
        self.path == other.path || holds(self, other) || holds(other, self)
    }

    pub fn put(&self, value: Value, fields: &mut Map<String, Value>) {
        match self.path.split_once('.') {
            Some((field, entry)) => fields.entry(field).or_insert(Value::Null)[entry] = value,
            None => drop(fields.insert(self.path.clone(), value)),
        }
    }
}

/// The property that a heading names, and its schema without the `null` that it may also be.
fn find<'a>(properties: &'a Value, heading: &str) -> Result<(&'a str, &'a Value), String> {
    let all = || properties.as_object().into_iter().flatten();
    let wanted = squashed(heading);
    match all().find(|(name, _)| squashed(name) == wanted) {
        Some((name, schema)) => Ok((name, schema.pointer("/anyOf/0").unwrap_or(schema))),
        None => {
            let nearest = suggestion(
                heading,
                &all().map(|(name, _)| name.as_str()).collect::<Vec<_>>(),
            );
            let advice = if nearest.is_empty() {
                " If it says whether a key works, name it `enabled` or `revoked`. Otherwise remove it, or keep it as `metadata.NAME`."
            } else {
                &nearest
            };
            Err(format!("This column is not known.{advice}"))
        }
    }
}
