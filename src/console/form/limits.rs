//! A set of limits as one line of text, such as `15m=2000, burst=50`, and the fields that take it.

use serde_json::{Map, Value};

use super::field::{FieldKind, FormField};
use super::text::plain_text;
use crate::model::limits::{LimitEntry, Limits, Window};

const UNLIMITED: &str = "unlimited";

/// What a line stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LimitsLine {
    /// Some figures. An empty set is a blank line.
    Figures,
    /// A set that replaces another whole. An empty one is `unlimited`.
    Replacement,
    /// The entries of a set that have no field of their own.
    Rest,
}

impl FormField {
    /// A number for each basic window, and a line for the rest. `inherited` is what applies to an
    /// entry that is left blank.
    pub fn limits(map_path: &str, inherited: &Limits) -> Vec<Self> {
        let mut fields = Vec::new();
        for window in Window::BASIC {
            let path = format!("{map_path}.{window}");
            let figure = inherited.get(LimitEntry::Window(window));
            let placeholder = figure.map_or("Unlimited".into(), |figure| figure.to_string());
            let field = Self::new(&path, format!("Per {window}"), FieldKind::Number);
            fields.push(field.placeholder(placeholder));
        }
        let rest = Self::new(
            map_path,
            "Other limits",
            FieldKind::Limits(LimitsLine::Rest),
        )
        .placeholder(format_line(&serde_json::json!(inherited), LimitsLine::Rest))
        .hint("Such as `15m=2000, week=100000, burst=50, concurrent=4`.");
        fields.push(rest.omit_if_blank());
        fields
    }

    /// A line for the config's limit of this name. `inherited` is what applies if it is left blank.
    pub fn named_limit(map_path: &str, name: &str, line: LimitsLine, inherited: &Limits) -> Self {
        let shown = format_line(&serde_json::json!(inherited), LimitsLine::Replacement);
        Self::map_entry(map_path, name, FieldKind::Limits(line))
            .placeholder(shown)
            .omit_if_blank()
    }
}

/// Whether an entry of a set belongs in its [`LimitsLine::Rest`].
pub(super) fn is_in_rest(entry: &str) -> bool {
    !Window::BASIC
        .iter()
        .any(|window| window.to_string() == entry)
}

pub(super) fn format_line(set: &Value, line: LimitsLine) -> String {
    let Some(entries) = set.as_object() else {
        return String::new();
    };
    if entries.is_empty() && line == LimitsLine::Replacement {
        return UNLIMITED.into();
    }
    let shown = entries
        .iter()
        .filter(|(entry, _)| line != LimitsLine::Rest || is_in_rest(entry));
    let pairs = shown.map(|(entry, figure)| format!("{entry}={}", plain_text(figure)));
    pairs.collect::<Vec<_>>().join(", ")
}

/// A figure that is no number stays text, for the model to refuse in its own words.
pub(super) fn parse_line(text: &str, line: LimitsLine) -> Value {
    if line == LimitsLine::Replacement && text.eq_ignore_ascii_case(UNLIMITED) {
        return Value::Object(Map::new());
    }
    let pairs = text.split(',').filter(|pair| !pair.trim().is_empty());
    let parse_pair = |pair: &str| {
        let (entry, figure) = pair.split_once(['=', ':']).unwrap_or((pair, ""));
        let figure = figure.trim();
        let figure = figure.parse::<u64>().map_or(figure.into(), Value::from);
        (entry.trim().to_owned(), figure)
    };
    Value::Object(pairs.map(parse_pair).collect())
}

/// Replaces the entries of `set` that belong in its [`LimitsLine::Rest`].
pub(super) fn replace_rest(set: &mut Value, rest: Option<Value>) {
    if let Value::Object(entries) = set {
        entries.retain(|entry, _| !is_in_rest(entry));
    }
    if let Some(Value::Object(entries)) = rest {
        for (entry, figure) in entries {
            set[entry] = figure;
        }
    }
}
