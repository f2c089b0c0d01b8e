//! Compares an imported row with the key that the workspace has already.

use serde_json::Value;

use crate::model::audit::changes;
use crate::model::form::NonNull;
use crate::model::key::{Key, NewKey};
use crate::policy::route::same_items;

/// The fields that the row gives, and in which the key differs. Those that only describe it are
/// left out.
pub fn differing_fields(row: NewKey, key: &Key) -> Vec<String> {
    let mut wanted = key.clone();
    row.fields.apply(&mut wanted);
    let mut fields = Vec::new();
    for (name, change) in changes(Some(&key.settings), Some(&wanted.settings)) {
        if name != "description" && !has_same_entries(&change["from"], &change["to"]) {
            fields.push(name);
        }
    }

    let expiry = row.expires_at.non_null();
    let subscriber = row.subscriber.non_null();
    // These two may count from the time of the import, so only their absence is noticed.
    let is_to_expire = row
        .expires_in
        .non_null()
        .is_some_and(|lifetime| lifetime.0.is_some());
    let has_overrides = row.overrides.non_null().is_some();
    let others = [
        ("role", wanted.role != key.role),
        ("type", row.r#type.is_some_and(|kind| kind != key.r#type)),
        (
            "org_wide",
            row.org_wide.is_some_and(|is_wide| is_wide != key.org_wide),
        ),
        (
            "subscriber",
            subscriber.is_some() && subscriber != key.subscriber,
        ),
        ("expires_at", expiry.is_some() && expiry != key.expires_at),
        ("expires_in", is_to_expire && key.expires_at.is_none()),
        (
            "overrides",
            has_overrides && key.settings.overrides.is_none(),
        ),
    ];
    for (name, differs) in others {
        if differs {
            fields.push(name.into());
        }
    }
    fields
}

fn has_same_entries(one: &Value, other: &Value) -> bool {
    let (Value::Array(one), Value::Array(other)) = (one, other) else {
        return false;
    };
    same_items(one, other)
}
