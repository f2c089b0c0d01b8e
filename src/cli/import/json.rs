//! Reads JSON (a list, or `{"keys": [...]}`) and JSON Lines, keeping the line that each key begins
//! on.

use std::fmt;
use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::rows::ParsedRows;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeysWrapper<'a> {
    #[serde(borrow)]
    keys: Vec<&'a RawValue>,
}

pub fn read(text: &str, rows: &mut ParsedRows) {
    if !is_json_lines(text) {
        return read_documents(text, 1, rows);
    }
    // Each line is parsed by itself, so that one broken row does not hide those after it.
    for (number, line) in numbered_lines(text) {
        read_documents(line, number, rows);
    }
}

/// The lines that are not blank, trimmed, each with its number.
fn numbered_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty())
}

/// Whether each of the first two lines begins a document of its own.
fn is_json_lines(text: &str) -> bool {
    let mut lines = numbered_lines(text).map(|(_, line)| line);
    let first = lines.next().unwrap_or_default();
    let second = lines.next().unwrap_or_default();
    let opens_a_list = first.ends_with('[');
    first.starts_with('{') && !opens_a_list && second.starts_with('{')
}

/// Reads any number of documents, one after the other, as `jq` writes them.
fn read_documents(text: &str, first_line: usize, rows: &mut ParsedRows) {
    let mut line = first_line;
    let mut counted_to = 0;
    for document in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let document = match document {
            Ok(document) => document,
            Err(error) => {
                let error_line = first_line + error.line().saturating_sub(1);
                return rows.line_error(error_line, describe_syntax_error(&error));
            }
        };
        for key in keys_in(document) {
            // Each key is a slice of `text`, and they come in order, so every line is counted once.
            let start = key.get().as_ptr().addr() - text.as_ptr().addr();
            line += text[counted_to..start].matches('\n').count();
            counted_to = start;
            read_key(key, line, rows);
        }
    }
}

/// Leaves out the parser's line number, which need not be the file's.
pub fn describe_syntax_error(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    // The parser says this of a comma before `}` too.
    let cause = cause.replace(
        "key must be a string",
        "expected a field's name in quotes after `{` or a comma",
    );
    let column = error.column();
    format!("This is not valid JSON: {cause}, at column {column}.")
}

/// A document is a list of keys, an object with such a list, or one key.
fn keys_in(document: &RawValue) -> Vec<&RawValue> {
    if let Ok(keys) = serde_json::from_str(document.get()) {
        return keys;
    }
    if let Ok(KeysWrapper { keys }) = serde_json::from_str(document.get()) {
        return keys;
    }
    vec![document]
}

fn read_key(key: &RawValue, line: usize, rows: &mut ParsedRows) {
    let mut parser = serde_json::Deserializer::from_str(key.get());
    let Ok(entries) = parser.deserialize_map(EntriesVisitor::<Value>::default()) else {
        // The parser's own message would quote the value, which may be a secret.
        let reason = "Expected an object with a `name`, and `sha256` or `key`.";
        return rows.line_error(line, reason);
    };
    let mut fields = Map::new();
    for (name, value) in entries {
        if fields.insert(name.clone(), value).is_some() {
            rows.field_error(line, &name, "This field is given twice.");
        }
    }
    rows.add(line, fields);
}

/// Keeps a repeated field, of which a map would silently drop one.
pub struct EntriesVisitor<T>(PhantomData<T>);

impl<T> Default for EntriesVisitor<T> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for EntriesVisitor<T> {
    type Value = Vec<(String, T)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
