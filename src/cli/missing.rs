//! Adds the name that the user gave to a refusal which says that something does not exist. The API
//! names only the kind of thing.

use serde_json::Value;

use super::api_error::ErrorResponse;

/// `path` and `body` are those of the refused call.
pub fn name_what_is_missing(refusal: &mut ErrorResponse, path: &[&str], body: &Value) {
    if let Some(reason) = reason_with_name(&refusal.reason, path, body) {
        refusal.reason = reason;
    }
    for issue in &mut refusal.field_issues {
        if issue.reason.contains(" no such ") {
            // From `grants[0].sites[1]` to `/grants/0/sites/1`.
            let pointer = issue.path.replace(['.', '['], "/").replace(']', "");
            let given = body.pointer(&format!("/{pointer}")).and_then(Value::as_str);
            issue.given = given.map(Into::into);
        }
    }
}

fn reason_with_name(reason: &str, path: &[&str], body: &Value) -> Option<String> {
    let kind = reason
        .strip_prefix("There is no such ")?
        .strip_suffix('.')?;
    let (name, workspace) = match (kind, path) {
        ("workspace", ["workspaces", name, ..])
        | ("organization", ["orgs", name])
        | ("plan", ["plans", name])
        | ("delivery", ["webhooks", "deliveries", name, ..]) => {
            return Some(format!("There is no {kind} `{name}`."));
        }
        ("key", ["workspaces", slug, "explain"]) => (body["key_id"].as_str()?, slug),
        ("profile", ["workspaces", slug, "profiles", _, name]) => {
            (body["id"].as_str().unwrap_or(name), slug)
        }
        ("key", ["workspaces", slug, "keys", name, ..])
        | ("role", ["workspaces", slug, "roles", name])
        | ("site", ["workspaces", slug, "sites", name, ..])
        | ("subscriber", ["workspaces", slug, "subscribers", name])
        | ("grant", ["workspaces", slug, "credits", "grants", name]) => (*name, slug),
        _ => return None,
    };
    Some(format!(
        "There is no {kind} `{name}` in the workspace `{workspace}`."
    ))
}
