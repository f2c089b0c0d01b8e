//! Maps a sheet's headings to a key's fields. These come from the API's own schema, so a new field
//! is a new column.

use std::sync::LazyLock;

use serde_json::{Map, Value, json};

use super::cells::{CellType, normalize_heading};
use super::status::StatusColumn;
use crate::model::form::{Field, suggestion};
use crate::model::key::ImportedKey;
use crate::model::limits::Window;

/// Only AWS API Gateway's CSV has it.
pub const USAGE_PLANS_HEADING: &str = "usageplanids";

/// The JSON Schema of each field that a row may have.
static FIELDS: LazyLock<Value> = LazyLock::new(|| {
    let mut fields = json!(ImportedKey::schema())["properties"].take();
    fields["key"] = json!({"type": "string"});
    fields["workspace"] = json!({"type": "string"});
    fields
});

pub struct SheetColumn {
    /// Dotted, as in the API's errors: `name` or `limits.hour`.
    pub path: String,
    pub cell_type: CellType,
}

impl SheetColumn {
    /// An error is the sentence that the user is shown.
    pub fn from_heading(heading: &str) -> Result<Self, String> {
        if StatusColumn::from_heading(heading).is_some() {
            // A dot would make it an entry of a map.
            return Ok(Self {
                path: heading.replace('.', " "),
                cell_type: CellType::Status,
            });
        }
        if normalize_heading(heading) == USAGE_PLANS_HEADING {
            return Ok(Self {
                path: "usageplanIds".into(),
                cell_type: CellType::Ignored,
            });
        }
        if let Some((map, entry)) = heading.split_once('.') {
            return Self::map_entry(map, entry);
        }
        let reason = match find_property(&FIELDS, heading) {
            Ok((name, schema)) => return Ok(Self::new(name.into(), schema)),
            Err(reason) => reason,
        };
        // An entry may also be written as `Limits Hour` or `metadata_app`.
        if let Some((map, entry)) = heading.split_once([' ', '_', '-'])
            && let Ok(column) = Self::map_entry(map, entry)
        {
            return Ok(column);
        }
        Err(reason)
    }

    fn map_entry(map: &str, entry: &str) -> Result<Self, String> {
        let (field, map_schema) = find_property(&FIELDS, map)?;
        let any_entry = &map_schema["additionalProperties"];
        let known = find_property(&map_schema["properties"], entry);
        let entry = entry.trim();
        // Of the entries that a set of limits does not list, it takes only durations.
        let takes_it = match field {
            "limits" if entry.starts_with(|c: char| c.is_ascii_digit()) => {
                entry.parse::<Window>()?;
                true
            }
            "limits" => false,
            _ => any_entry.is_object(),
        };
        let (entry, schema) = match known {
            Err(_) if takes_it => (entry, without_null(any_entry)),
            known => known?,
        };
        Ok(Self::new(format!("{field}.{entry}"), schema))
    }

    fn new(path: String, schema: &Value) -> Self {
        let cell_type = match schema["type"].as_str() {
            Some("boolean") => CellType::Boolean,
            Some("integer") => CellType::Count,
            Some("array") if path == "redirect_uris" => CellType::Uris,
            Some("array") => CellType::List,
            Some("object") => CellType::Object,
            _ => CellType::Text,
        };
        Self { path, cell_type }
    }

    /// Whether one of the two would overwrite the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.path == other.path || self.is_entry_of(other) || other.is_entry_of(self)
    }

    fn is_entry_of(&self, map: &Self) -> bool {
        self.path
            .split_once('.')
            .is_some_and(|(field, _)| field == map.path)
    }

    pub fn insert(&self, value: Value, fields: &mut Map<String, Value>) {
        if let Some((field, entry)) = self.path.split_once('.') {
            // Indexing turns null into an object.
            fields.entry(field).or_insert(Value::Null)[entry] = value;
        } else {
            fields.insert(self.path.clone(), value);
        }
    }
}

fn without_null(schema: &Value) -> &Value {
    schema.pointer("/anyOf/0").unwrap_or(schema)
}

/// The property that a heading names, and its schema without the `null` that it may also be.
fn find_property<'a>(properties: &'a Value, heading: &str) -> Result<(&'a str, &'a Value), String> {
    let wanted = normalize_heading(heading);
    let mut known = Vec::new();
    for (name, schema) in properties.as_object().into_iter().flatten() {
        if normalize_heading(name) == wanted {
            return Ok((name, without_null(schema)));
        }
        known.push(name.as_str());
    }
    let nearest = suggestion(heading, &known);
    let advice = if nearest.is_empty() {
        " If it says whether a key works, name it `enabled` or `revoked`. \
         Otherwise remove it, or keep it as `metadata.NAME`."
    } else {
        &nearest
    };
    Err(format!("This column is not known.{advice}"))
}
