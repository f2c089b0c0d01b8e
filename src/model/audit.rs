//! The record of who changed what.

use serde::Serialize;
use serde_json::{Map, Value};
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

/// The fields that differ between two states of a resource. `None` is a resource that does not exist.
pub fn changes<T: Serialize>(before: Option<&T>, after: Option<&T>) -> Map<String, Value> {
    let fields = |state: Option<&T>| match serde_json::to_value(state) {
        Ok(Value::Object(fields)) => fields,
        _ => Map::new(),
    };
    let (before, mut after) = (fields(before), fields(after));
    let mut take = |name: &str| after.get_mut(name).map(Value::take).unwrap_or_default();
    let mut pairs: Vec<_> = before
        .into_iter()
        .map(|(name, from)| (take(&name), name, from))
        .collect();
    pairs.extend(after.into_iter().map(|(name, to)| (to, name, Value::Null)));
    let change = |(to, name, from)| {
        (
            name,
            Value::Object(Map::from_iter([("from".into(), from), ("to".into(), to)])),
        )
    };
    pairs
        .into_iter()
        .filter(|(to, _, from)| from != to)
        .map(change)
        .collect()
}
