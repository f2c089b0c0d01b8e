//! One field of a form, and how its text becomes JSON and comes back.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::FormData;
use crate::model::limits::Window;

pub struct SelectOption {
    pub value: Value,
    pub label: String,
}

impl SelectOption {
    pub fn new(value: impl Into<Value>, label: impl Into<String>) -> Self {
        Self {
            value: value.into(),
            label: label.into(),
        }
    }

    /// The empty choice.
    pub fn none(label: impl Into<String>) -> Self {
        Self::new(Value::Null, label)
    }

    pub fn literal(word: &str) -> Self {
        Self::new(word, word)
    }
}

pub enum FieldKind {
    Text,
    /// Never sent back to the browser.
    Secret,
    Number,
    TextArea,
    Checkbox,
    Select(Vec<SelectOption>),
    Radios(Vec<SelectOption>),
    /// One entry on each line, after boxes to tick for the usual ones, which come in named groups.
    List(Vec<(String, Vec<String>)>),
    /// `name = value` on each line. A value may be a JSON string.
    Pairs,
    /// `site site: permission permission` on each line.
    Grants,
    Json,
}

pub struct FormField {
    path: Vec<String>,
    pub label: String,
    pub(super) hint: String,
    pub(super) example: String,
    pub(super) kind: FieldKind,
    /// What a field that is left empty stands for. `None` leaves it out.
    blank: Option<Value>,
    /// It shares a line with others.
    pub(super) narrow: bool,
}

pub(super) fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// A comma between them is forgiven, except on a line that is one URI, which may end in one.
pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    let of_line = |line| {
        let is_uri = str::contains(line, ":/") && !line.contains(char::is_whitespace);
        line.split_whitespace()
            .map(move |word| if is_uri { word } else { word.trim_matches(',') })
    };
    lines(text)
        .flat_map(of_line)
        .filter(|word| !word.is_empty())
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim).filter(|line| !line.is_empty())
}

/// As a JSON string, if it would not read back otherwise.
fn on_one_line(value: &Value) -> String {
    let text = plain(value);
    if text.contains(['\n', '\r']) || text != text.trim() || text.starts_with('"') {
        value.to_string()
    } else {
        text
    }
}

fn joined(list: &Value, separator: &str) -> String {
    list.as_array()
        .into_iter()
        .flatten()
        .map(plain)
        .collect::<Vec<_>>()
        .join(separator)
}

impl FormField {
    /// `path` is dotted, as the model names the field.
    pub fn new(path: &str, label: impl Into<String>, kind: FieldKind) -> Self {
        let blank = match kind {
            FieldKind::Checkbox => Some(false.into()),
            FieldKind::List(_) | FieldKind::Grants => Some(json!([])),
            FieldKind::Pairs => Some(json!({})),
            _ => Some(Value::Null),
        };
        let (path, narrow) = (
            path.split('.').map(Into::into).collect(),
            matches!(kind, FieldKind::Number),
        );
        Self {
            path,
            label: label.into(),
            hint: String::new(),
            example: String::new(),
            kind,
            blank,
            narrow,
        }
    }

    /// An entry of a map, whose name may hold a dot.
    pub fn entry(map: &str, name: &str, kind: FieldKind) -> Self {
        let mut field = Self::new(map, name, kind).narrow();
        field.path.push(name.into());
        field
    }

    /// A text that cannot be null, so that the model says what it must hold.
    pub fn required(path: &str, label: &str) -> Self {
        Self {
            blank: Some("".into()),
            ..Self::new(path, label, FieldKind::Text)
        }
    }

    pub fn list(path: &str, label: &str) -> Self {
        Self::new(path, label, FieldKind::List(Vec::new()))
    }

    /// A figure for each quota window.
    pub fn limits(map: &str, example: impl Fn(Window) -> String) -> impl Iterator<Item = Self> {
        let field = move |window: &Window| {
            Self::new(
                &format!("{map}.{window}"),
                format!("Per {window}"),
                FieldKind::Number,
            )
            .placeholder(example(*window))
        };
        Window::ALL.iter().map(field)
    }

    pub fn omit_if_blank(self) -> Self {
        Self {
            blank: None,
            ..self
        }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self {
            hint: hint.into(),
            ..self
        }
    }

    pub fn placeholder(self, example: impl Into<String>) -> Self {
        Self {
            example: example.into(),
            ..self
        }
    }

    pub fn narrow(self) -> Self {
        Self {
            narrow: true,
            ..self
        }
    }

    pub(super) fn name(&self) -> String {
        self.path.join(".")
    }

    pub(super) fn id(&self) -> String {
        format!("f-{}", self.name().replace(char::is_whitespace, "_"))
    }

    pub fn root(&self) -> &str {
        self.path.first().map_or("", String::as_str)
    }

    pub(super) fn is_named_by(&self, path: &str) -> bool {
        path.strip_prefix(&self.name())
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    }

    pub(super) fn find<'a>(&self, body: &'a Value) -> &'a Value {
        self.path.iter().fold(body, |value, name| &value[name])
    }

    /// `None` removes it.
    pub(super) fn set_in(&self, body: &mut Value, value: Option<Value>) {
        match (value, self.path.split_last()) {
            (Some(value), _) => {
                *self
                    .path
                    .iter()
                    .fold(body, |parent, name| &mut parent[name]) = value
            }
            (None, Some((name, outer))) => {
                let parent = outer
                    .iter()
                    .try_fold(body, |parent, name| parent.get_mut(name));
                parent
                    .and_then(Value::as_object_mut)
                    .map(|fields| fields.shift_remove(name));
            }
            (None, None) => {}
        }
    }

    /// Whether it differs from how an untouched form would have it.
    pub(super) fn is_set(&self, values: &FormData) -> bool {
        let usual = match &self.kind {
            FieldKind::Select(choices) => choices
                .first()
                .map(|choice| plain(&choice.value))
                .unwrap_or_default(),
            _ => String::new(),
        };
        values
            .all(&self.name())
            .any(|text| !text.trim().is_empty() && text != usual)
    }

    /// The order of a list is the form's, and so no edit.
    pub(super) fn is_same(&self, before: Option<&Value>, after: Option<&Value>) -> bool {
        let set = |list: Option<&Value>| {
            Some(list?.as_array()?.iter().map(plain).collect::<BTreeSet<_>>())
        };
        before == after || matches!(self.kind, FieldKind::List(_)) && set(before) == set(after)
    }

    /// A value in the words that the form has for it.
    pub fn describe(&self, value: &Value) -> Option<String> {
        let choices = if let FieldKind::Select(choices) = &self.kind {
            &choices[..]
        } else {
            &[]
        };
        let chosen = choices
            .iter()
            .find(|choice| choice.value == *value)
            .map(|choice| choice.label.clone());
        chosen
            .or_else(|| Some(self.text_of(value)))
            .filter(|text| !text.is_empty())
    }

    pub(super) fn text_of(&self, value: &Value) -> String {
        let entries = value.as_object().into_iter().flatten();
        match &self.kind {
            FieldKind::Checkbox => if *value == true { "on" } else { "" }.into(),
            FieldKind::List(_) => joined(value, "\n"),
            FieldKind::Pairs => entries
                .map(|(name, value)| format!("{name} = {}\n", on_one_line(value)))
                .collect(),
            FieldKind::Grants => {
                let line = |grant: &Value| {
                    format!(
                        "{}: {}\n",
                        joined(&grant["sites"], " "),
                        joined(&grant["permissions"], " ")
                    )
                };
                value.as_array().into_iter().flatten().map(line).collect()
            }
            FieldKind::Json => {
                let non_empty: Map<_, _> = entries
                    .filter(|(_, value)| **value != json!([]))
                    .map(|(name, value)| (name.clone(), value.clone()))
                    .collect();
                if non_empty.is_empty() {
                    String::new()
                } else {
                    format!("{:#}", Value::Object(non_empty))
                }
            }
            _ => plain(value).replace("\r\n", "\n").replace('\r', "\n"),
        }
    }

    /// What cannot be read stays text, for the model to refuse in its own words.
    pub(super) fn read(&self, values: &FormData) -> Option<Value> {
        let all = values.all(&self.name()).collect::<Vec<_>>().join("\n");
        let text = all.trim();
        if text.is_empty() {
            return self.blank.clone();
        }
        Some(match &self.kind {
            FieldKind::Text | FieldKind::Secret | FieldKind::TextArea => text.into(),
            FieldKind::Number => text.parse::<u64>().map_or_else(|_| text.into(), Into::into),
            FieldKind::Checkbox => true.into(),
            FieldKind::Select(choices) | FieldKind::Radios(choices) => {
                let chosen = choices.iter().find(|choice| plain(&choice.value) == text);
                chosen.map_or_else(|| text.into(), |choice| choice.value.clone())
            }
            FieldKind::List(_) => words(text).collect(),
            FieldKind::Pairs => {
                let pairs = lines(text).map(|line| line.split_once('=').unwrap_or((line, "")));
                pairs
                    .map(|(name, value)| {
                        (
                            name.trim(),
                            serde_json::from_str(value).unwrap_or_else(|_| value.trim().to_owned()),
                        )
                    })
                    .collect()
            }
            FieldKind::Grants => {
                let grant = |line: &str| match line.split_once(':') {
                    Some((sites, held)) => {
                        json!({"sites": words(sites).collect::<Value>(), "permissions": words(held).collect::<Value>()})
                    }
                    None => json!({"sites": words(line).collect::<Value>()}),
                };
                lines(text).map(grant).collect()
            }
            FieldKind::Json => serde_json::from_str(text).unwrap_or_else(|_| text.into()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_reads_back_what_it_shows() {
        for (kind, value) in [
            (FieldKind::Number, json!(60)),
            (FieldKind::TextArea, json!("two\nlines")),
            (FieldKind::Checkbox, json!(false)),
            (
                FieldKind::Select(vec![
                    SelectOption::none("-"),
                    SelectOption::new(true, "yes"),
                ]),
                json!(true),
            ),
            (
                FieldKind::List(Vec::new()),
                json!(["a:b", "https://c/d,e,"]),
            ),
            (
                FieldKind::Pairs,
                json!({"app": "a = b", "empty": "", "two": "x\ntier = gold", "quoted": "\"q\"", "n": "7"}),
            ),
            (
                FieldKind::Grants,
                json!([{"sites": ["a", "b"], "permissions": ["c:d", "e:*"]}, {"sites": ["f"], "permissions": []}]),
            ),
            (FieldKind::Json, json!({"a": {"b": true}})),
        ] {
            let field = FormField::new("f", "", kind);
            assert_eq!(
                field.read(&[("f".into(), field.text_of(&value))].into_iter().collect()),
                Some(value)
            );
        }
    }
}
