//! The audit log of a workspace, or of the platform.

use std::collections::HashMap;
use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::{
    HtmlPage, definition_list, empty_state, pager, relative_time, table, truncate, url_encode,
};
use crate::manage::Result;
use crate::model::audit::AuditEntry;

/// Of one value. The REST API has them whole.
const MAX_CHARS: usize = 80;

pub async fn list(request: Arc<PageRequest>) -> Result<PageResponse> {
    let page = request.paged(json!({"limit": 25}));
    let found = match &request.access {
        Some(_) => request.call.audit(request.slug(), page).await?,
        None => request.call.platform_audit(page).await?,
    };
    if found.items.is_empty() {
        let advice =
            "Create a workspace or a plan. Each change is recorded here, with who made it.";
        return Ok(PageResponse::Html(HtmlPage::new(
            "Audit log",
            empty_state("No changes yet", advice, html! {}),
        )));
    }
    // An entry has a key's id alone, and outlives the key.
    let mut keys = HashMap::new();
    for entry in found
        .items
        .iter()
        .filter(|entry| entry.action.starts_with("key."))
    {
        keys.extend(
            request
                .call
                .key(request.slug(), &entry.target)
                .await
                .ok()
                .map(|key| (&entry.target, key.name)),
        );
    }
    let row = |entry: &AuditEntry| {
        let name = ["to", "from"]
            .iter()
            .find_map(|side| entry.changes["name"][side].as_str())
            .filter(|name| *name != entry.target);
        let target = html! {
            @if let Some(name) = keys.get(&entry.target) {
                a href=(request.link(&format!("/keys/{}", url_encode(&entry.target)))) { (name) }
            } @else { (name.unwrap_or(&entry.target)) }
            (changes(&entry.changes))
        };
        let actor = html! { span.actor { (entry.actor) } small { (entry.ip.as_deref().unwrap_or_default()) } };
        vec![
            html! { code.tight { (entry.action) } },
            target,
            actor,
            relative_time(entry.at, request.now),
        ]
    };
    let body = html! {
        .card { (table(&["Action", "Target", "By", "When"], found.items.iter().map(row))) }
        (pager(&request, found.next_cursor.as_deref()))
    };
    Ok(PageResponse::Html(HtmlPage::new("Audit log", body).lead(
        html! { "Every change, newest first, whether it was made here or through the REST API." },
    )))
}

fn is_nothing(value: &Value) -> bool {
    value.is_null() || *value == json!([]) || *value == json!({})
}

fn changes(changes: &Value) -> Markup {
    let shown = |value: &Value| {
        truncate(
            &value.as_str().map_or_else(|| value.to_string(), Into::into),
            MAX_CHARS,
        )
    };
    let all = changes
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, change)| (name, &change["from"], &change["to"]));
    let lines: Vec<_> = all
        .filter(|(_, from, to)| !is_nothing(from) || !is_nothing(to))
        .map(|(name, from, to)| {
            (&**name, html! { @if !from.is_null() { del { (shown(from)) } " " } @if !to.is_null() { (shown(to)) } })
        })
        .collect();
    html! { @if !lines.is_empty() { details { summary { (lines.len()) @if lines.len() == 1 { " field" } @else { " fields" } } (definition_list(lines)) } } }
}
