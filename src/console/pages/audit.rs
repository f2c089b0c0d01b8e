//! The audit log of a workspace, or of the platform.

use std::collections::BTreeSet;
use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::keys::{find_key, key_url};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    Filter, HtmlPage, definition_list, empty_state, filter_bar, filter_values, pager,
    relative_time, table, truncate, with_query,
};
use crate::manage::{KeyView, Result};
use crate::model::audit::{AuditEntry, actions, kind_of};
use crate::model::problem::Code;
use crate::model::secret::find_key_prefix;

const TITLE: &str = "Audit log";
const PARAMS: [&str; 5] = ["actor", "action", "target", "from", "to"];
/// A longer value is truncated. The REST API has it whole.
const MAX_VALUE_CHARS: usize = 80;

pub async fn list(request: Arc<PageRequest>) -> Result<PageResponse> {
    if let Some(url) = url_without_secret(&request) {
        return Ok(PageResponse::Redirect(url));
    }
    let mut query = filter_values(&request, &PARAMS);
    let is_filtered = query != json!({});
    query["limit"] = 25.into();
    let query = request.list_query(query);
    let found = match &request.access {
        Some(_) => request.call.audit(request.slug(), query).await,
        None => request.call.platform_audit(query).await,
    };
    let filters = offered_filters(&request);
    let found = match found {
        Ok(found) => found,
        Err(problem) if problem.code == Code::ValidationFailed => {
            let body = filter_bar(&request, &filters, &problem.field_issues);
            return Ok(HtmlPage::new(TITLE, body)
                .with_problem(Some(problem))
                .into());
        }
        Err(problem) => return Err(problem),
    };
    if found.items.is_empty() && !is_filtered {
        let advice =
            "Create a workspace or a plan. Each change is recorded here, with who made it.";
        let body = empty_state("No changes yet", advice, html! {});
        return Ok(HtmlPage::new(TITLE, body).into());
    }

    let keys = load_keys(&request, &found.items).await;
    let rows = found
        .items
        .iter()
        .map(|entry| render_row(&request, entry, &keys));
    let body = html! {
        (filter_bar(&request, &filters, &[]))
        @if found.items.is_empty() {
            (empty_state("No changes match", "A name or an id must be given whole.", html! {}))
        } @else {
            .card { (table(&["Action", "Target", "By", "When"], rows)) }
        }
        (pager(&request, found.next_cursor.as_deref()))
    };
    let lead = html! {
        "Every change, newest first, whether it was made here or through the REST API."
    };
    Ok(HtmlPage::new(TITLE, body).lead(lead).into())
}

/// If somebody pasted a whole key, its prefix finds it, and the rest must not stay in links and the
/// address bar.
fn url_without_secret(request: &PageRequest) -> Option<String> {
    let (name, prefix) = ["actor", "target"].into_iter().find_map(|name| {
        let prefix = find_key_prefix(request.query.get(name).trim().as_bytes())?;
        Some((name, String::from_utf8_lossy(prefix)))
    })?;
    let others = request.query.iter().filter(|(other, _)| *other != name);
    Some(with_query(&request.path, others.chain([(name, &*prefix)])))
}

fn offered_filters(request: &PageRequest) -> Vec<Filter> {
    let kinds = actions().map(|action| (kind_of(action), format!("{}.*", kind_of(action))));
    let options: BTreeSet<_> = kinds
        .chain(actions().map(|action| (action, action.to_owned())))
        .map(|(value, label)| (value.to_owned(), label))
        .collect();
    let target_hint = match request.access {
        Some(_) => "A name or an id",
        None => "A slug or a plan",
    };
    let mut filters = vec![
        Filter::select("action", "Action", options),
        Filter::text("target", "Target", target_hint),
        Filter::text("actor", "By", "A person or a key"),
    ];
    filters.extend(Filter::dates());
    filters
}

/// The keys that made the entries or that they are about, since an entry has only the id. A deleted
/// key is left out.
async fn load_keys(request: &PageRequest, entries: &[AuditEntry]) -> Vec<KeyView> {
    if request.access.is_none() {
        return Vec::new();
    }
    let ids: BTreeSet<&str> = entries
        .iter()
        .flat_map(|entry| [actor_key_id(entry), target_key_id(entry)])
        .flatten()
        .collect();
    let mut keys = Vec::new();
    for id in ids {
        keys.extend(find_key(request, id).await);
    }
    keys
}

fn actor_key_id(entry: &AuditEntry) -> Option<&str> {
    entry.actor.strip_prefix("key:")
}

fn target_key_id(entry: &AuditEntry) -> Option<&str> {
    match kind_of(&entry.action) {
        "key" => Some(&entry.target),
        "credits" => entry.target.strip_prefix("key:"),
        _ => None,
    }
}

fn render_row(request: &PageRequest, entry: &AuditEntry, keys: &[KeyView]) -> Vec<Markup> {
    let key_with = |id: Option<&str>| keys.iter().find(|key| Some(&*key.id) == id);
    let only = |name: &str, value: &str| with_query(&request.path, [(name, value)]);

    let name_change = &entry.changes["name"];
    let recorded_name = name_change["to"].as_str().or(name_change["from"].as_str());
    let target_url = only("target", target_key_id(entry).unwrap_or(&entry.target));
    let target = html! {
        @if let Some(key) = key_with(target_key_id(entry)) {
            a href=(target_url) title="Every change to this" { (key.name) }
            " · " a.muted.tight href=(key_url(request, key)) { "Open key" }
        } @else {
            a href=(target_url) title="Every change to this" {
                (recorded_name.unwrap_or(&entry.target))
            }
        }
        (render_changes(&entry.changes))
    };
    let actor = html! {
        a.actor href=(only("actor", &entry.actor)) title={ "Every change by " (entry.actor) } {
            @if let Some(key) = key_with(actor_key_id(entry)) {
                "key: " (key.name)
            } @else {
                (entry.actor)
            }
        }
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
