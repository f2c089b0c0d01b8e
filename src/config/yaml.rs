//! Turns YAML into a JSON value, and remembers where each part of it stood.

use std::collections::HashMap;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, StrInput};
use serde_json::{Map, Value};

const MAX_DEPTH: usize = 64;
/// What aliases may copy in all, in bytes of memory, roughly.
const MAX_ALIAS_BYTES: usize = 64 << 20;
const BYTES_PER_NODE: usize = 128;
/// A file of tiny values would otherwise take a hundred times its size in memory.
const MAX_NODES: usize = 500_000;
/// Below a longer path, a mistake gets the place of what is around it.
const MAX_PATH_BYTES: usize = 160;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl From<Marker> for Position {
    fn from(marker: Marker) -> Self {
        Self {
            line: marker.line(),
            column: marker.col() + 1,
        }
    }
}

type Failure = (Option<Position>, String);

fn too_many_values() -> String {
    format!("The file has more than {MAX_NODES} values.")
}

pub struct YamlTree {
    pub value: Value,
    /// By dotted path.
    positions: HashMap<String, Position>,
}

impl YamlTree {
    pub fn parse(text: &str) -> Result<Self, Failure> {
        // The parser reads all of a `[` or a `{` before it gives the first value.
        if text.bytes().filter(|byte| b",[{".contains(byte)).count() > MAX_NODES {
            return Err((None, too_many_values()));
        }
        let mut reader = Reader {
            text,
            parser: Parser::new_from_str(text),
            positions: HashMap::new(),
            anchors: HashMap::new(),
            copied: 0,
            nodes: 0,
        };
        let mut value = Value::Null;
        loop {
            match reader.next()? {
                (Event::StreamEnd, _) if value.is_null() => {
                    return Err((None, "The file is empty.".into()));
                }
                (Event::StreamEnd, _) => {
                    return Ok(Self {
                        value,
                        positions: reader.positions,
                    });
                }
                (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
                (event, position) => match reader.node(event, position, "", 0)? {
                    Value::Null => {}
                    document if value.is_null() => value = document,
                    _ => {
                        return Err((
                            Some(position),
                            "The file holds more than one YAML document.".into(),
                        ));
                    }
                },
            }
        }
    }

    /// The place of a field, or of the nearest thing around it that is in the file.
    pub fn position_of(&self, mut path: &str) -> Option<Position> {
        loop {
            if let Some(position) = self.positions.get(path) {
                return Some(*position);
            }
            path = &path[..path.rfind(['.', '['])?];
        }
    }
}

struct Reader<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    positions: HashMap<String, Position>,
    anchors: HashMap<usize, Value>,
    copied: usize,
    nodes: usize,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Position), Failure> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, span.start.into())),
            Some(Err(error)) => {
                let position = Position::from(*error.marker());
                let line = self
                    .text
                    .lines()
                    .nth(position.line.saturating_sub(1))
                    .unwrap_or_default();
                let reason = match unquoted_value(line) {
                    Some(value) => {
                        format!(
                            "YAML reads `{{`, `[` and `*` as its own syntax. Put the value in quotes: \"{value}\"."
                        )
                    }
                    None => format!("This is not valid YAML: {}.", error.info()),
                };
                Err((Some(position), reason))
            }
            None => Err((None, "The file ends too early.".into())),
        }
    }

    fn node(
        &mut self,
        event: Event<'a>,
        position: Position,
        path: &str,
        depth: usize,
    ) -> Result<Value, Failure> {
        if depth > MAX_DEPTH {
            return Err((
                Some(position),
                format!("The file is nested more than {MAX_DEPTH} deep."),
            ));
        }
        self.nodes += 1;
        if self.nodes > MAX_NODES {
            return Err((Some(position), too_many_values()));
        }
        let (value, anchor) = match event {
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => (plain_scalar(&text), anchor),
            Event::Scalar(text, _, anchor, _) => (Value::String(text.into_owned()), anchor),
            Event::SequenceStart(anchor, _) => (self.sequence(path, depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.mapping(path, depth)?, anchor),
            Event::Alias(anchor) => {
                let value = self.anchors.get(&anchor).cloned();
                let value = value.ok_or((
                    Some(position),
                    "An alias cannot name what it is part of.".to_owned(),
                ))?;
                self.count_copy(&value, position, depth)?;
                return Ok(value);
            }
            _ => return Err((Some(position), "A value was expected here.".into())),
        };
        if anchor != 0 {
            self.count_copy(&value, position, depth)?;
            self.anchors.insert(anchor, value.clone());
        }
        Ok(value)
    }

    /// `positions` are of its name and of its value.
    fn child(
        &mut self,
        event: Event<'a>,
        positions: [Position; 2],
        mut path: String,
        depth: usize,
    ) -> Result<Value, Failure> {
        path.truncate(path.ceil_char_boundary(MAX_PATH_BYTES + 1));
        let value = self.node(event, positions[1], &path, depth + 1)?;
        if path.len() <= MAX_PATH_BYTES {
            self.positions.insert(path, positions[0]);
        }
        Ok(value)
    }

    fn count_copy(
        &mut self,
        value: &Value,
        position: Position,
        depth: usize,
    ) -> Result<(), Failure> {
        self.copied += BYTES_PER_NODE + value.as_str().map_or(0, str::len);
        if self.copied > MAX_ALIAS_BYTES || depth > MAX_DEPTH {
            return Err((
                Some(position),
                "The file is too large once its aliases are expanded.".into(),
            ));
        }
        match value {
            Value::Array(items) => items
                .iter()
                .try_for_each(|item| self.count_copy(item, position, depth + 1)),
            Value::Object(fields) => fields.iter().try_for_each(|(name, field)| {
                self.copied += name.len();
                self.count_copy(field, position, depth + 1)
            }),
            _ => Ok(()),
        }
    }

    fn sequence(&mut self, path: &str, depth: usize) -> Result<Value, Failure> {
        let mut items = Vec::new();
        loop {
            let (event, position) = self.next()?;
            if event == Event::SequenceEnd {
                return Ok(Value::Array(items));
            }
            let path = format!("{path}[{}]", items.len());
            items.push(self.child(event, [position; 2], path, depth)?);
        }
    }

    fn mapping(&mut self, path: &str, depth: usize) -> Result<Value, Failure> {
        let mut fields = Map::new();
        loop {
            let (name, position) = match self.next()? {
                (Event::MappingEnd, _) => return Ok(Value::Object(with_merged(fields))),
                (Event::Scalar(name, ..), position) if name.len() <= 256 => {
                    (name.into_owned(), position)
                }
                (_, position) => {
                    return Err((
                        Some(position),
                        "A key must be short, plain text. Put a value with `{` in quotes.".into(),
                    ));
                }
            };
            if fields.contains_key(&name) {
                return Err((Some(position), format!("The key `{name}` appears twice.")));
            }
            let path = if path.is_empty() {
                name.clone()
            } else {
                format!("{path}.{name}")
            };
            let (event, value_position) = self.next()?;
            fields.insert(
                name,
                self.child(event, [position, value_position], path, depth)?,
            );
        }
    }
}

/// A route's path with a parameter, or a wildcard host, that stands on the line without the quotes that it needs.
/// No other value is repeated in a message, since it could be a secret.
fn unquoted_value(line: &str) -> Option<&str> {
    let line = line.split(" #").next()?;
    let path = line
        .split_once("path:")
        .map(|(_, rest)| rest.trim_start())
        .filter(|rest| rest.starts_with('/'));
    if let Some(mut path) = path.and_then(|rest| rest.split([',', ' ']).next()) {
        // The brackets that close the route and the list are not the path's.
        let count = |text: &str, marks: [char; 2]| text.matches(marks).count();
        while count(path, ['}', ']']) > count(path, ['{', '[']) {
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
fn with_merged(mut fields: Map<String, Value>) -> Map<String, Value> {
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

/// YAML 1.2's types, so `off` and `no` stay words. So does whatever a number would not spell the same way again, such
/// as a hash made of digits and one `e`.
fn plain_scalar(text: &str) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => Value::Bool(true),
        "false" | "False" | "FALSE" => Value::Bool(false),
        _ => text
            .parse::<serde_json::Number>()
            .ok()
            .filter(|number| number.to_string() == text)
            .map_or_else(|| text.into(), Value::Number),
    }
}
