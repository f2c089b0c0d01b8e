//! The record of who changed what.

use serde::Serialize;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::time::Timestamp;

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct AuditEntry {
    /// Rises with each entry.
    pub id: i64,
    /// `admin-token`, `user:<sub>` or `key:<id>`.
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
