//! The audit log of a workspace, or of the platform.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::keys::{find_key, key_url};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, definition_list, empty_state, pager, relative_time, table, truncate,
};
use crate::manage::{KeyView, Result};
use crate::model::audit::AuditEntry;

/// A longer value is truncated. The REST API has it whole.
const MAX_VALUE_CHARS: usize = 80;

pub async fn list(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = request.list_query(json!({"limit": 25}));
    let found = match &request.access {
        Some(_) => request.call.audit(request.slug(), query).await?,
        None => request.call.platform_audit(query).await?,
    };
    if found.items.is_empty() {
        let advice =
            "Create a workspace or a plan. Each change is recorded here, with who made it.";
        let body = empty_state("No changes yet", advice, html! {});
        return Ok(HtmlPage::new("Audit log", body).into());
    }

    let keys = load_target_keys(&request, &found.items).await;
    let rows = found.items.iter().map(|entry| {
        let key = keys.iter().find(|key| *key.id == entry.target);
        render_row(&request, entry, key)
    });
    let body = html! {
        .card { (table(&["Action", "Target", "By", "When"], rows)) }
        (pager(&request, found.next_cursor.as_deref()))
    };
    let lead = html! {
        "Every change, newest first, whether it was made here or through the REST API."
    };
    Ok(HtmlPage::new("Audit log", body).lead(lead).into())
}

/// The keys that the entries are about, since an entry has only the id. A deleted key is left out.
async fn load_target_keys(request: &PageRequest, entries: &[AuditEntry]) -> Vec<KeyView> {
    let mut keys = Vec::new();
    for entry in entries {
        if entry.action.starts_with("key.") {
            keys.extend(find_key(request, &entry.target).await);
        }
    }
    keys
}

fn render_row(request: &PageRequest, entry: &AuditEntry, key: Option<&KeyView>) -> Vec<Markup> {
    let name_change = &entry.changes["name"];
    let recorded_name = name_change["to"].as_str().or(name_change["from"].as_str());
    let target = html! {
        @if let Some(key) = key {
            a href=(key_url(request, key)) { (key.name) }
        } @else {
            (recorded_name.unwrap_or(&entry.target))
        }
        (render_changes(&entry.changes))
    };
    let actor = html! {
        span.actor { (entry.actor) }
        small { (entry.ip.as_deref().unwrap_or_default()) }
    };
    vec![
        html! { code.tight { (entry.action) } },
        target,
        actor,
        relative_time(entry.at, request.now),
    ]
}

/// `changes` maps each field's name to its `from` and `to`.
fn render_changes(changes: &Value) -> Markup {
    let lines: Vec<_> = changes
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, change)| !is_empty(&change["from"]) || !is_empty(&change["to"]))
        .map(|(name, change)| (name.as_str(), render_change(&change["from"], &change["to"])))
        .collect();
    if lines.is_empty() {
        return html! {};
    }
    let noun = if lines.len() == 1 { "field" } else { "fields" };
    html! {
        details {
            summary { (lines.len()) " " (noun) }
            (definition_list(lines))
        }
    }
}

fn render_change(from: &Value, to: &Value) -> Markup {
    html! {
        @if !from.is_null() { del { (format_value(from)) } " " }
        @if !to.is_null() { (format_value(to)) }
    }
}

fn format_value(value: &Value) -> String {
    match value {
        Value::String(text) => truncate(text, MAX_VALUE_CHARS),
        other => truncate(&other.to_string(), MAX_VALUE_CHARS),
    }
}

fn is_empty(value: &Value) -> bool {
    value.is_null() || *value == json!([]) || *value == json!({})
}
