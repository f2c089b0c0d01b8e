//! A document of YAML or JSON in which each value knows its line.

use std::collections::HashSet;

use serde::Deserializer;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::cli::import::json::{EntriesVisitor, describe_syntax_error};
use crate::config::{REPEATED_KEY, YamlTree};

/// Enough for a few hundred thousand consumers, in a few gigabytes of memory.
const MAX_YAML_NODES: usize = 10_000_000;
const MAX_JSON_DEPTH: usize = 64;
const GIVEN_TWICE: &str = "This field is given twice.";

/// It has no `Debug`, since it holds secrets.
pub struct Node {
    pub line: usize,
    content: Content,
}

enum Content {
    Null,
    /// A number or a boolean too, as it is written.
    Text(String),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

static ABSENT: Node = Node {
    line: 1,
    content: Content::Null,
};

/// `reason` quotes nothing from the file.
pub struct SyntaxError {
    pub line: usize,
    pub reason: String,
}

impl Node {
    /// A field that is absent is null.
    pub fn get(&self, name: &str) -> &Self {
        let field = self.entries().find(|(key, _)| *key == name);
        field.map_or(&ABSENT, |(_, node)| node)
    }

    /// Whether the field is there, even as null.
    pub fn has(&self, name: &str) -> bool {
        self.entries().any(|(key, _)| key == name)
    }

    pub fn is_null(&self) -> bool {
        matches!(self.content, Content::Null)
    }

    pub fn text(&self) -> Option<&str> {
        match &self.content {
            Content::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = (&str, &Self)> {
        let entries = match &self.content {
            Content::Map(entries) => entries.as_slice(),
            _ => &[],
        };
        entries.iter().map(|(key, node)| (key.as_str(), node))
    }

    /// A value that lacks its dash or brackets is a list of one, so that it is not overlooked. Lua
    /// writes an empty list as `{}`.
    pub fn items(&self) -> &[Self] {
        match &self.content {
            Content::List(items) => items,
            Content::Null => &[],
            Content::Map(entries) if entries.is_empty() => &[],
            _ => std::slice::from_ref(self),
        }
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.items().iter().filter_map(Self::text)
    }

    /// Adds the value of every field of this name, at any depth.
    pub fn find_all<'a>(&'a self, name: &str, found: &mut Vec<&'a Self>) {
        if let Content::List(items) = &self.content {
            for item in items {
                item.find_all(name, found);
            }
        }
        for (key, node) in self.entries() {
            if key == name {
                found.push(node);
            } else {
                node.find_all(name, found);
            }
        }
    }
}

pub fn parse_yaml(text: &str) -> Result<Vec<Node>, SyntaxError> {
    let trees = YamlTree::parse_documents(text, MAX_YAML_NODES).map_err(|error| SyntaxError {
        line: error.position.map_or(1, |position| position.line),
        reason: without_quotations(&error.text),
    })?;
    let to_node = |mut tree: YamlTree| from_yaml(tree.value.take(), &tree, "", tree.start.line);
    Ok(trees.into_iter().map(to_node).collect())
}

/// Two of the config's messages repeat a part of the file, which here may be a secret.
fn without_quotations(reason: &str) -> String {
    if reason.ends_with(REPEATED_KEY) {
        return GIVEN_TWICE.into();
    }
    match reason.split_once(": \"") {
        Some((advice, _)) => format!("{advice}."),
        None => reason.into(),
    }
}

fn from_yaml(value: Value, tree: &YamlTree, path: &str, parent_line: usize) -> Node {
    let position = tree.position_of(path);
    let line = position.map_or(parent_line, |position| position.line);
    let content = match value {
        Value::Null => Content::Null,
        Value::String(text) => Content::Text(text),
        Value::Array(items) => {
            let child = |(index, item)| from_yaml(item, tree, &format!("{path}[{index}]"), line);
            Content::List(items.into_iter().enumerate().map(child).collect())
        }
        Value::Object(fields) => {
            let dot = if path.is_empty() { "" } else { "." };
            let child = |(name, field)| {
                let node = from_yaml(field, tree, &format!("{path}{dot}{name}"), line);
                (name, node)
            };
            Content::Map(fields.into_iter().map(child).collect())
        }
        Value::Bool(_) | Value::Number(_) => Content::Text(value.to_string()),
    };
    Node { line, content }
}

/// Reads any number of documents, one after the other, as joined pages are.
pub fn parse_json(text: &str) -> Result<Vec<Node>, SyntaxError> {
    let mut reader = JsonReader {
        text,
        line: 1,
        counted_to: 0,
    };
    let mut nodes = Vec::new();
    for document in serde_json::Deserializer::from_str(text).into_iter() {
        let document = document.map_err(|error| SyntaxError {
            line: error.line(),
            reason: describe_syntax_error(&error),
        })?;
        nodes.push(reader.read(document, 0)?);
    }
    Ok(nodes)
}

/// The values are slices of `text`, and are read in order, so every line is counted once.
struct JsonReader<'a> {
    text: &'a str,
    line: usize,
    counted_to: usize,
}

impl<'a> JsonReader<'a> {
    fn read(&mut self, value: &'a RawValue, depth: usize) -> Result<Node, SyntaxError> {
        let json = value.get();
        let start = json.as_ptr().addr() - self.text.as_ptr().addr();
        self.line += self.text[self.counted_to..start].matches('\n').count();
        self.counted_to = start;
        let line = self.line;
        if depth > MAX_JSON_DEPTH {
            let reason = format!("The file is nested more than {MAX_JSON_DEPTH} deep.");
            return Err(SyntaxError { line, reason });
        }
        // The syntax has been checked, except for the escapes in strings.
        let bad_escape = |_| SyntaxError {
            line,
            reason: "This is not valid JSON: a `\\u` escape names no character.".into(),
        };
        let content = match json.chars().next() {
            Some('{') => {
                let mut parser = serde_json::Deserializer::from_str(json);
                let entries = parser.deserialize_map(EntriesVisitor::default());
                self.read_map(entries.map_err(bad_escape)?, depth)?
            }
            Some('[') => {
                let items: Vec<&RawValue> = serde_json::from_str(json).map_err(bad_escape)?;
                let items = items.into_iter().map(|item| self.read(item, depth + 1));
                Content::List(items.collect::<Result<_, _>>()?)
            }
            Some('"') => Content::Text(serde_json::from_str(json).map_err(bad_escape)?),
            Some('n') => Content::Null,
            _ => Content::Text(json.into()),
        };
        Ok(Node { line, content })
    }

    fn read_map(
        &mut self,
        entries: Vec<(String, &'a RawValue)>,
        depth: usize,
    ) -> Result<Content, SyntaxError> {
        let mut names = HashSet::new();
        let mut fields = Vec::new();
        for (name, value) in &entries {
            let node = self.read(value, depth + 1)?;
            if !names.insert(name) {
                return Err(SyntaxError {
                    line: node.line,
                    reason: GIVEN_TWICE.into(),
                });
            }
            fields.push((name.clone(), node));
        }
        Ok(Content::Map(fields))
    }
}
