//! Reads JSON (a list, or `{"keys": [...]}`) and JSON Lines, keeping the line that each key begins on.

use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::rows::ParsedRows;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wrapped<'a> {
    #[serde(borrow)]
    keys: Vec<&'a RawValue>,
}

pub fn read(text: &str, rows: &mut ParsedRows) {
    let lines = || {
        (1..)
            .zip(text.lines().map(str::trim))
            .filter(|(_, line)| !line.is_empty())
    };
    let opening: Vec<_> = lines().take(2).collect();
    // Read line by line, one broken row does not hide those after it.
    if matches!(opening[..], [(_, first), (_, second)] if first.starts_with('{') && !first.ends_with('[') && second.starts_with('{'))
    {
        lines().for_each(|(number, line)| documents(line, number, rows));
    } else {
        documents(text, 1, rows);
    }
}

/// Reads any number of documents, one after the other, as `jq` writes them.
fn documents(text: &str, first_line: usize, rows: &mut ParsedRows) {
    let (mut counted_to, mut line) = (0, first_line);
    for document in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let document = match document {
            Ok(document) => document,
            Err(error) => {
                let message = error.to_string();
                let cause = message.split(" at line ").next().unwrap_or_default();
                let reason = format!(
                    "This is not valid JSON: {cause}, at column {}.",
                    error.column()
                );
                return rows.fault(first_line + error.line().saturating_sub(1), "", reason);
            }
        };
        let keys = serde_json::from_str::<Vec<&RawValue>>(document.get())
            .or_else(|_| {
                serde_json::from_str::<Wrapped<'_>>(document.get()).map(|wrapped| wrapped.keys)
            })
            .unwrap_or_else(|_| vec![document]);
        for key in keys {
            // Each key is a slice of `text`, and they come in order, so every line is counted once.
            let start = key.get().as_ptr().addr() - text.as_ptr().addr();
            line += text[counted_to..start].matches('\n').count();
            counted_to = start;
            read_key(key, line, rows);
        }
    }
}

fn read_key(key: &RawValue, line: usize, rows: &mut ParsedRows) {
    // The parser's own message would quote the value.
    let Ok(entries) = serde_json::Deserializer::from_str(key.get()).deserialize_map(Entries) else {
        return rows.fault(
            line,
            "",
            "Expected an object with a `name`, and `sha256` or `key`.",
        );
    };
    let mut fields = Map::new();
    for (name, value) in entries {
        if fields.insert(name.clone(), value).is_some() {
            rows.fault(line, &name, "This field is given twice.");
        }
    }
    rows.add(line, fields);
}

/// Keeps a repeated field, of which a map would silently drop one.
struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<(String, Value)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
