//! One field of a form: its definition, its place in the JSON, and its conversion to and from text.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::limits::{self, LimitsLine};
use super::text::{self, plain_text};
use crate::console::form_data::FormData;

/// An option of a `<select>`, or one radio button.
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

    /// The option that leaves the field blank.
    pub fn none(label: impl Into<String>) -> Self {
        Self::new(Value::Null, label)
    }

    /// An option whose label is its value.
    pub fn literal(value: &str) -> Self {
        Self::new(value, value)
    }

    /// What the browser sends for it.
    pub(super) fn text(&self) -> String {
        plain_text(&self.value)
    }
}

/// Some of the usual entries of a [`FieldKind::List`], under a title.
pub struct CheckboxGroup {
    pub title: String,
    pub entries: Vec<String>,
}

impl CheckboxGroup {
    pub(super) fn contains(&self, entry: &str) -> bool {
        self.entries.iter().any(|own| own == entry)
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
    /// Checkboxes for the usual entries, and then any other entry on a line of its own.
    List(Vec<CheckboxGroup>),
    /// `name = value` on each line. A value may be a JSON string.
    Pairs,
    /// `site site: permission permission` on each line.
    Grants,
    /// `window=count`, with commas between them.
    Limits(LimitsLine),
    Json,
}

pub struct FormField {
    /// The properties that lead to its value in the JSON. Never empty.
    path: Vec<String>,
    pub label: String,
    pub(super) hint: String,
    placeholder: String,
    pub(super) kind: FieldKind,
    /// The value of a field that is left blank. `None` leaves it out of the JSON.
    blank_value: Option<Value>,
    /// It shares a line with others.
    pub(super) narrow: bool,
    pub(super) starts_line: bool,
    pub(super) is_shown: bool,
}

impl FormField {
    /// `path` is dotted, as the model names the field.
    pub fn new(path: &str, label: impl Into<String>, kind: FieldKind) -> Self {
        let blank_value = match kind {
            FieldKind::Checkbox => json!(false),
            FieldKind::List(_) | FieldKind::Grants => json!([]),
            FieldKind::Pairs => json!({}),
            _ => Value::Null,
        };
        Self {
            path: path.split('.').map(Into::into).collect(),
            label: label.into(),
            hint: String::new(),
            placeholder: String::new(),
            narrow: matches!(kind, FieldKind::Number),
            starts_line: false,
            is_shown: true,
            kind,
            blank_value: Some(blank_value),
        }
    }

    /// An entry of a map, whose name may hold a dot.
    pub fn map_entry(map_path: &str, name: &str, kind: FieldKind) -> Self {
        let mut field = Self::new(map_path, name, kind).narrow();
        field.path.push(name.into());
        field
    }

    /// The field for one property of this one's value.
    pub fn property(mut self, name: &str, label: impl Into<String>) -> Self {
        self.path.push(name.into());
        self.label = label.into();
        self
    }

    /// A text that is sent as `""` when blank, so that the model says what it must hold.
    pub fn required(path: &str, label: &str) -> Self {
        Self {
            blank_value: Some("".into()),
            ..Self::new(path, label, FieldKind::Text)
        }
    }

    pub fn select(
        path: &str,
        label: &str,
        options: impl IntoIterator<Item = SelectOption>,
    ) -> Self {
        let options = options.into_iter().collect();
        Self::new(path, label, FieldKind::Select(options))
    }

    pub fn list(path: &str, label: &str) -> Self {
        Self::new(path, label, FieldKind::List(Vec::new()))
    }

    pub fn omit_if_blank(self) -> Self {
        Self {
            blank_value: None,
            ..self
        }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self {
            hint: hint.into(),
            ..self
        }
    }

    pub fn placeholder(self, placeholder: impl Into<String>) -> Self {
        Self {
            placeholder: placeholder.into(),
            ..self
        }
    }

    pub fn narrow(self) -> Self {
        Self {
            narrow: true,
            ..self
        }
    }

    /// It does not share a line with the fields before it.
    pub fn on_new_line(self) -> Self {
        Self {
            starts_line: true,
            ..self
        }
    }

    /// A field that is not shown takes no input, and its stored value outlasts an edit.
    pub fn shown_if(self, is_shown: bool) -> Self {
        Self { is_shown, ..self }
    }

    pub(super) fn name(&self) -> String {
        self.path.join(".")
    }

    pub(super) fn id(&self) -> String {
        format!("f-{}", self.name().replace(char::is_whitespace, "_"))
    }

    pub(super) fn placeholder_attribute(&self) -> Option<&str> {
        if self.placeholder.is_empty() {
            return None;
        }
        Some(&self.placeholder)
    }

    /// The top-level property that holds its value.
    pub fn root(&self) -> &str {
        self.path.first().map_or("", String::as_str)
    }

    /// Whether an error's path names this field, or something inside it.
    pub(super) fn covers(&self, issue_path: &str) -> bool {
        let Some(inside) = issue_path.strip_prefix(&self.name()) else {
            return false;
        };
        if self.is_rest_of_limits()
            && let Some(entry) = inside.strip_prefix('.')
        {
            return limits::is_in_rest(entry);
        }
        inside.is_empty() || inside.starts_with(['.', '['])
    }

    fn is_rest_of_limits(&self) -> bool {
        matches!(self.kind, FieldKind::Limits(LimitsLine::Rest))
    }

    pub(super) fn get_in<'a>(&self, body: &'a Value) -> &'a Value {
        self.path.iter().fold(body, |parent, name| &parent[name])
    }

    /// Creates the objects on the way to the value. `None` removes the value.
    pub(super) fn set_in(&self, body: &mut Value, value: Option<Value>) {
        match value {
            rest if self.is_rest_of_limits() => limits::replace_rest(self.slot_in(body), rest),
            Some(value) => *self.slot_in(body) = value,
            None => self.remove_from(body),
        }
    }

    fn slot_in<'a>(&self, body: &'a mut Value) -> &'a mut Value {
        self.path
            .iter()
            .fold(body, |parent, name| &mut parent[name])
    }

    fn remove_from(&self, body: &mut Value) {
        let Some((name, ancestors)) = self.path.split_last() else {
            return;
        };
        let parent = ancestors
            .iter()
            .try_fold(body, |parent, name| parent.get_mut(name));
        if let Some(Value::Object(properties)) = parent {
            properties.shift_remove(name);
        }
    }

    /// Whether it holds anything but its default, which for a `<select>` is the first option.
    pub(super) fn is_set(&self, values: &FormData) -> bool {
        let default = match &self.kind {
            FieldKind::Select(options) => options.first().map(SelectOption::text),
            _ => None,
        };
        values
            .all(&self.name())
            .any(|text| !text.trim().is_empty() && Some(text) != default.as_deref())
    }

    /// The form decides the order of a list's entries, so another order is no edit.
    pub(super) fn is_same(&self, before: Option<&Value>, after: Option<&Value>) -> bool {
        match self.kind {
            FieldKind::List(_) => entry_set(before) == entry_set(after),
            _ => before == after,
        }
    }

    /// A value as the form shows it, which for a `<select>` is the option's label.
    pub fn display_text(&self, value: &Value) -> String {
        if let FieldKind::Select(options) = &self.kind
            && let Some(option) = options.iter().find(|option| option.value == *value)
        {
            return option.label.clone();
        }
        self.to_text(value)
    }

    /// What the control holds for this value.
    pub(super) fn to_text(&self, value: &Value) -> String {
        match &self.kind {
            FieldKind::Checkbox if *value == true => "on".into(),
            FieldKind::Checkbox => String::new(),
            FieldKind::List(_) => text::join_list(value, "\n"),
            FieldKind::Pairs => text::format_pairs(value),
            FieldKind::Grants => text::format_grants(value),
            FieldKind::Limits(line) => limits::format_line(value, *line),
            FieldKind::Json => text::format_json(value),
            // A browser normalizes line breaks, which must not count as an edit.
            _ => plain_text(value).replace("\r\n", "\n").replace('\r', "\n"),
        }
    }

    /// The value of what was sent, or `None` if it is to be left out. Text that cannot be parsed
    /// stays a string, for the model to refuse in its own words.
    pub(super) fn to_json(&self, values: &FormData) -> Option<Value> {
        let joined = values.all(&self.name()).collect::<Vec<_>>().join("\n");
        let sent = joined.trim();
        if sent.is_empty() {
            return self.blank_value.clone();
        }
        let parsed = match &self.kind {
            FieldKind::Text | FieldKind::Secret | FieldKind::TextArea => None,
            FieldKind::Number => sent.parse::<i64>().ok().map(Value::from),
            FieldKind::Checkbox => Some(true.into()),
            FieldKind::Select(options) | FieldKind::Radios(options) => options
                .iter()
                .find(|option| option.text() == sent)
                .map(|option| option.value.clone()),
            FieldKind::List(_) => Some(text::split_list(sent).collect()),
            FieldKind::Pairs => Some(text::parse_pairs(sent)),
            FieldKind::Grants => Some(text::parse_grants(sent)),
            FieldKind::Limits(line) => Some(limits::parse_line(sent, *line)),
            FieldKind::Json => serde_json::from_str(sent).ok(),
        };
        Some(parsed.unwrap_or_else(|| sent.into()))
    }
}

fn entry_set(list: Option<&Value>) -> Option<BTreeSet<String>> {
    Some(list?.as_array()?.iter().map(plain_text).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_reads_back_what_it_shows() {
        let options = vec![SelectOption::none("-"), SelectOption::new(true, "yes")];
        let pairs = json!({
            "app": "a = b",
            "empty": "",
            "two": "x\ntier = gold",
            "quoted": "\"q\"",
            "n": "7",
        });
        let grants = json!([
            {"sites": ["a", "b"], "permissions": ["c:d", "e:*"]},
            {"sites": ["f"], "permissions": []},
        ]);
        for (kind, value) in [
            (FieldKind::Number, json!(60)),
            (FieldKind::TextArea, json!("two\nlines")),
            (FieldKind::Checkbox, json!(false)),
            (FieldKind::Select(options), json!(true)),
            (
                FieldKind::List(Vec::new()),
                json!(["a:b", "https://c/d,e,"]),
            ),
            (FieldKind::Pairs, pairs),
            (FieldKind::Grants, grants),
            (
                FieldKind::Limits(LimitsLine::Rest),
                json!({"15m": 2000, "burst": 5}),
            ),
            (FieldKind::Limits(LimitsLine::Replacement), json!({})),
            (FieldKind::Json, json!({"a": {"b": true}})),
        ] {
            let field = FormField::new("f", "", kind);
            let sent = FormData::from_iter([("f".into(), field.to_text(&value))]);
            assert_eq!(field.to_json(&sent), Some(value));
        }
    }
}
