//! The record of who changed what, and what can be asked of it.

use serde::Serialize;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;
use utoipa::openapi::Schema;

use super::form::{Field, Issues, form, suggestion, text_schema, text_type};
use super::names::check_single_line;
use super::page::PageQuery;
use super::time::Timestamp;
use super::usage::TimeOrDay;
use super::webhook::{CREDITS_EXHAUSTED, CREDITS_LOW, EVENT_TYPES, KEY_EXPIRING, QUOTA_THRESHOLD};

/// Every action that an entry can have.
pub fn actions() -> impl Iterator<Item = &'static str> {
    let unaudited = [
        CREDITS_EXHAUSTED,
        CREDITS_LOW,
        KEY_EXPIRING,
        QUOTA_THRESHOLD,
    ];
    let events = EVENT_TYPES.iter().copied();
    events.filter(move |event| !unaudited.contains(event))
}

/// The `key` of `key.revoked`.
pub fn kind_of(action: &str) -> &str {
    action.split_once('.').map_or(action, |(kind, _)| kind)
}

#[derive(Debug, Clone, Copy)]
pub enum ActionFilter {
    One(&'static str),
    /// Every action on this kind of thing.
    Kind(&'static str),
}

impl ActionFilter {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::One(text) | Self::Kind(text) => text,
        }
    }
}

impl Field for ActionFilter {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let text = String::read(value, issues)?.trim().to_ascii_lowercase();
        let text = text.trim_end_matches(['.', '*']);
        let kinds = actions().map(|action| Self::Kind(kind_of(action)));
        let mut known = kinds.chain(actions().map(Self::One));
        let found = known.find(|filter| filter.as_str() == text).ok_or_else(|| {
            let words: Vec<_> = actions().map(kind_of).chain(actions()).collect();
            format!(
                "Expected an action such as `key.revoked`, or a kind such as `key`.{}",
                suggestion(text, &words)
            )
        });
        issues.check(found)
    }

    fn schema() -> Schema {
        text_schema().into()
    }
}

text_type! {
    /// Names an actor or a target.
    AuditName, None, |text| check_single_line(text, 1, 512)
}

form! {
    pub struct AuditQuery {
        /// An entry's `actor`. A person's `sub` will do, and so will a key's id, name or prefix.
        actor: AuditName,
        /// Such as `key.revoked`, or `key` for every action on a key.
        action: ActionFilter,
        /// An entry's `target`. A key's name or prefix will do.
        target: AuditName,
        /// The earliest time, or the first day.
        from: TimeOrDay,
        /// The latest time, or the last day. It is included.
        to: TimeOrDay,
        ..page: PageQuery,
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct AuditEntry {
    /// Rises with each entry.
    pub id: i64,
    /// `admin-token`, `admin:<name>` for a platform admin, `user:<name>` or `key:<id>`.
    pub actor: String,
    /// Such as `key.revoked`.
    pub action: String,
    /// The id, slug or name of what was changed.
    pub target: String,
    /// Each changed field, with its `from` and `to`.
    #[schema(value_type = Object)]
    pub changes: Value,
    pub ip: Option<String>,
    pub at: Timestamp,
}

/// The fields that differ between two states of a resource, each with its `from` and `to`. `None`
/// is a resource that does not exist, and an absent field counts as null.
pub fn changes<T: Serialize>(before: Option<&T>, after: Option<&T>) -> Map<String, Value> {
    let mut after = to_fields(after);
    let mut changes = Map::new();
    let mut compare = |name: String, from: Value, to: Value| {
        if from != to {
            changes.insert(name, json!({"from": from, "to": to}));
        }
    };
    for (name, from) in to_fields(before) {
        let to = after.shift_remove(&name).unwrap_or(Value::Null);
        compare(name, from, to);
    }
    for (name, to) in after {
        compare(name, Value::Null, to);
    }
    changes
}

fn to_fields<T: Serialize>(state: Option<&T>) -> Map<String, Value> {
    match serde_json::to_value(state) {
        Ok(Value::Object(fields)) => fields,
        Ok(_) => Map::new(),
        Err(error) => {
            tracing::debug!(%error, "cannot list a resource's fields for its audit entry");
            Map::new()
        }
    }
}
