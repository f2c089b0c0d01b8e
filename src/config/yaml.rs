//! Turns YAML into a JSON value, and remembers the position of each part of it.
//!
//! A serde YAML crate would not do: it forgets positions once a value is built, and most mistakes
//! are found after that. Building the tree from the parser's events also bounds its size.

use std::collections::HashMap;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, ScanError, StrInput};
use serde_json::{Map, Value};

use super::diagnostic::{Diagnostic, SourcePosition};

const MAX_DEPTH: usize = 64;
/// Roughly how much memory the copies for anchors and aliases may take in all.
const MAX_ALIAS_BYTES: usize = 64 << 20;
/// What a copied value counts for, besides its text.
const BYTES_PER_NODE: usize = 128;
/// A file of tiny values would otherwise take a hundred times its size in memory.
const MAX_CONFIG_NODES: usize = 500_000;
/// An OpenAPI document has its paths as keys.
const MAX_KEY_BYTES: usize = 1024;
/// The position of a longer path is not kept. A mistake there is reported at its nearest ancestor.
const MAX_PATH_BYTES: usize = 160;
/// The anchor id that the parser gives a value that has no anchor.
const NO_ANCHOR: usize = 0;
/// How the message about a repeated key ends.
pub const REPEATED_KEY: &str = "appears twice.";

impl From<Marker> for SourcePosition {
    fn from(marker: Marker) -> Self {
        Self {
            line: marker.line(),
            column: marker.col() + 1,
        }
    }
}

fn too_many_values(max_nodes: usize) -> String {
    format!("The file has more than {max_nodes} values.")
}

pub struct YamlTree {
    pub value: Value,
    /// Where the document begins.
    pub start: SourcePosition,
    /// By path, spelt as in a form's issues: `routes[0].path`.
    positions: HashMap<String, SourcePosition>,
}

impl YamlTree {
    /// Parses a file of a config's size that holds exactly one document that is not empty.
    pub fn parse(text: &str) -> Result<Self, Diagnostic> {
        Self::parse_up_to(text, MAX_CONFIG_NODES)
    }

    /// As [`Self::parse`], for a file of up to `max_nodes` values.
    fn parse_up_to(text: &str, max_nodes: usize) -> Result<Self, Diagnostic> {
        let mut documents = Self::parse_documents(text, max_nodes)?.into_iter();
        let Some(tree) = documents.next() else {
            return Err(Diagnostic::for_whole_file("The file is empty."));
        };
        if let Some(second) = documents.next() {
            let reason = "The file holds more than one YAML document.";
            return Err(Diagnostic::at(second.start, reason));
        }
        Ok(tree)
    }

    /// As [`Self::parse_up_to`], and also takes the JSON that only a JSON parser does, such as
    /// one with an escaped surrogate pair or with more values. That has no positions.
    pub fn parse_yaml_or_json(text: &str, max_nodes: usize) -> Result<Self, Diagnostic> {
        let error = match Self::parse_up_to(text, max_nodes) {
            Ok(tree) => return Ok(tree),
            Err(error) => error,
        };
        // A JSON parser would drop one of the two without a word.
        if error.text.ends_with(REPEATED_KEY) {
            return Err(error);
        }
        match serde_json::from_str(text) {
            Ok(value @ Value::Object(_)) => Ok(Self {
                value,
                start: SourcePosition { line: 1, column: 1 },
                positions: HashMap::new(),
            }),
            _ => Err(error),
        }
    }

    /// Parses each document that is not empty. Together they may hold `max_nodes` values.
    pub fn parse_documents(text: &str, max_nodes: usize) -> Result<Vec<Self>, Diagnostic> {
        let mut builder = TreeBuilder::new(text, max_nodes)?;
        let mut documents = Vec::new();
        while let Some(document) = builder.read_document()? {
            documents.push(document);
        }
        Ok(documents)
    }

    /// Finds where each pair of a field's path and a reason belongs, and sorts them by that. The
    /// empty path is the whole file.
    pub fn diagnose(&self, issues: impl Iterator<Item = (String, String)>) -> Vec<Diagnostic> {
        let mut diagnostics = Vec::new();
        for (path, reason) in issues {
            if path.is_empty() {
                diagnostics.push(Diagnostic::for_whole_file(reason));
            } else {
                diagnostics.push(Diagnostic {
                    position: self.position_of(&path),
                    text: format!("{path}: {reason}"),
                });
            }
        }
        diagnostics.sort_by_key(|diagnostic| diagnostic.position);
        diagnostics
    }

    /// The position of a field, or of its nearest ancestor that is in the file.
    pub fn position_of(&self, mut path: &str) -> Option<SourcePosition> {
        loop {
            if let Some(position) = self.positions.get(path) {
                return Some(*position);
            }
            path = &path[..path.rfind(['.', '['])?];
        }
    }
}

struct TreeBuilder<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    positions: HashMap<String, SourcePosition>,
    /// By the parser's anchor id. A value is added once it is complete.
    anchors: HashMap<usize, Value>,
    copied_bytes: usize,
    node_count: usize,
    max_nodes: usize,
}

impl<'a> TreeBuilder<'a> {
    fn new(text: &'a str, max_nodes: usize) -> Result<Self, Diagnostic> {
        // The parser buffers all of a `[` or a `{` before it gives the first value, so counting the
        // values as they come would be too late.
        if text.bytes().filter(|byte| b",[{".contains(byte)).count() > max_nodes {
            return Err(Diagnostic::for_whole_file(too_many_values(max_nodes)));
        }
        Ok(Self {
            text,
            parser: Parser::new_from_str(text),
            positions: HashMap::new(),
            anchors: HashMap::new(),
            copied_bytes: 0,
            node_count: 0,
            max_nodes,
        })
    }

    fn next_event(&mut self) -> Result<(Event<'a>, SourcePosition), Diagnostic> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, span.start.into())),
            Some(Err(error)) => Err(describe_syntax_error(&error, self.text)),
            None => Err(Diagnostic::for_whole_file("The file ends too early.")),
        }
    }

    /// Returns the next document that is not empty, or `None` at the end of the file.
    fn read_document(&mut self) -> Result<Option<YamlTree>, Diagnostic> {
        loop {
            let (event, start) = self.next_event()?;
            let value = match event {
                Event::StreamEnd => return Ok(None),
                Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd => continue,
                event => self.read_node(event, start, "", 0)?,
            };
            if !value.is_null() {
                return Ok(Some(YamlTree {
                    value,
                    start,
                    positions: std::mem::take(&mut self.positions),
                }));
            }
        }
    }

    /// Reads the value that begins with `event`.
    fn read_node(
        &mut self,
        event: Event<'a>,
        position: SourcePosition,
        path: &str,
        depth: usize,
    ) -> Result<Value, Diagnostic> {
        if depth > MAX_DEPTH {
            let reason = format!("The file is nested more than {MAX_DEPTH} deep.");
            return Err(Diagnostic::at(position, reason));
        }
        self.node_count += 1;
        if self.node_count > self.max_nodes {
            return Err(Diagnostic::at(position, too_many_values(self.max_nodes)));
        }
        let (value, anchor) = match event {
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => {
                (parse_plain_scalar(&text), anchor)
            }
            Event::Scalar(text, _, anchor, _) => (Value::String(text.into_owned()), anchor),
            Event::SequenceStart(anchor, _) => (self.read_sequence(path, depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.read_mapping(path, depth)?, anchor),
            Event::Alias(anchor) => return self.expand_alias(anchor, position, depth),
            _ => return Err(Diagnostic::at(position, "A value was expected here.")),
        };
        if anchor != NO_ANCHOR {
            self.count_copy(&value, position, depth)?;
            self.anchors.insert(anchor, value.clone());
        }
        Ok(value)
    }

    fn expand_alias(
        &mut self,
        anchor: usize,
        position: SourcePosition,
        depth: usize,
    ) -> Result<Value, Diagnostic> {
        let Some(value) = self.anchors.get(&anchor).cloned() else {
            let reason = "An alias cannot name what it is part of.";
            return Err(Diagnostic::at(position, reason));
        };
        self.count_copy(&value, position, depth)?;
        Ok(value)
    }

    /// Counts a copy of `value` against [`MAX_ALIAS_BYTES`] and [`MAX_DEPTH`].
    fn count_copy(
        &mut self,
        value: &Value,
        position: SourcePosition,
        depth: usize,
    ) -> Result<(), Diagnostic> {
        self.copied_bytes += BYTES_PER_NODE + value.as_str().map_or(0, str::len);
        if self.copied_bytes > MAX_ALIAS_BYTES || depth > MAX_DEPTH {
            let reason = "The file is too large once its aliases are expanded.";
            return Err(Diagnostic::at(position, reason));
        }
        match value {
            Value::Array(items) => {
                for item in items {
                    self.count_copy(item, position, depth + 1)?;
                }
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.copied_bytes += name.len();
                    self.count_copy(field, position, depth + 1)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn read_sequence(&mut self, path: &str, depth: usize) -> Result<Value, Diagnostic> {
        let mut items = Vec::new();
        loop {
            let (event, position) = self.next_event()?;
            if event == Event::SequenceEnd {
                return Ok(Value::Array(items));
            }
            let item_path = truncate_path(format!("{path}[{}]", items.len()));
            items.push(self.read_node(event, position, &item_path, depth + 1)?);
            self.record_position(item_path, position);
        }
    }

    fn read_mapping(&mut self, path: &str, depth: usize) -> Result<Value, Diagnostic> {
        let mut fields = Map::new();
        let mut has_merge_key = false;
        loop {
            let (event, key_position) = self.next_event()?;
            // In quotes, it is text like any other.
            has_merge_key |=
                matches!(&event, Event::Scalar(key, ScalarStyle::Plain, ..) if key == "<<");
            let key = match event {
                Event::MappingEnd if has_merge_key => return Ok(apply_merge_key(fields).into()),
                Event::MappingEnd => return Ok(fields.into()),
                Event::Scalar(key, ..) if key.len() <= MAX_KEY_BYTES => key.into_owned(),
                _ => {
                    let reason = "A key must be short, plain text. Put a value with `{` in quotes.";
                    return Err(Diagnostic::at(key_position, reason));
                }
            };
            if fields.contains_key(&key) {
                let reason = format!("The key `{key}` {REPEATED_KEY}");
                return Err(Diagnostic::at(key_position, reason));
            }
            let field_path = truncate_path(if path.is_empty() {
                key.clone()
            } else {
                format!("{path}.{key}")
            });
            let (event, value_position) = self.next_event()?;
            let value = self.read_node(event, value_position, &field_path, depth + 1)?;
            fields.insert(key, value);
            self.record_position(field_path, key_position);
        }
    }

    fn record_position(&mut self, path: String, position: SourcePosition) {
        if path.len() <= MAX_PATH_BYTES {
            self.positions.insert(path, position);
        }
    }
}

/// Cuts a long path to just over [`MAX_PATH_BYTES`], so that it stays too long to be recorded and
/// costs little to extend.
fn truncate_path(mut path: String) -> String {
    path.truncate(path.ceil_char_boundary(MAX_PATH_BYTES + 1));
    path
}

fn describe_syntax_error(error: &ScanError, text: &str) -> Diagnostic {
    let position = SourcePosition::from(*error.marker());
    let line = text.lines().nth(position.line.saturating_sub(1));
    let reason = match line.and_then(find_unquoted_value) {
        Some(value) => format!(
            "YAML reads `{{`, `[` and `*` as its own syntax. Put the value in quotes: \"{value}\"."
        ),
        None => format!("This is not valid YAML: {}.", error.info()),
    };
    Diagnostic::at(position, reason)
}

/// Finds a route's path with a parameter, or a wildcard host, that lacks the quotes that it needs.
/// No other value is repeated in a message, since it could be a secret.
fn find_unquoted_value(line: &str) -> Option<&str> {
    let line = line.split(" #").next()?;
    let path = line
        .split_once("path:")
        .map(|(_, rest)| rest.trim_start())
        .filter(|rest| rest.starts_with('/'));
    if let Some(mut path) = path.and_then(|rest| rest.split([',', ' ']).next()) {
        // The brackets that close the route and the list are not the path's.
        while path.matches(['}', ']']).count() > path.matches(['{', '[']).count() {
            path = path.strip_suffix(['}', ']'])?;
        }
        if path.contains(['{', '[']) {
            return Some(path);
        }
    }
    line.split([' ', ',', '[', ']', '}'])
        .find(|word| word.starts_with("*.") || *word == "*")
}

/// Applies a `<<` key. One that holds no mappings stays, and is reported as an unknown field.
fn apply_merge_key(mut fields: Map<String, Value>) -> Map<String, Value> {
    let sources = match fields.get("<<") {
        Some(Value::Array(sources)) if sources.iter().all(Value::is_object) => sources.clone(),
        Some(source) if source.is_object() => vec![source.clone()],
        _ => return fields,
    };
    fields.remove("<<");
    for (name, value) in sources.iter().filter_map(Value::as_object).flatten() {
        fields.entry(name).or_insert_with(|| value.clone());
    }
    fields
}

/// Follows YAML 1.2, so `off` and `no` stay strings. So does any number that would not be written
/// back the same way, such as a hash made of digits and one `e`.
fn parse_plain_scalar(text: &str) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => Value::Bool(true),
        "false" | "False" | "FALSE" => Value::Bool(false),
        _ => match text.parse::<serde_json::Number>() {
            Ok(number) if number.to_string() == text => Value::Number(number),
            _ => Value::String(text.into()),
        },
    }
}
