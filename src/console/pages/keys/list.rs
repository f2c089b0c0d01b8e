//! The list of a workspace's keys.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use super::{address, status_badge};
use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::{
    HtmlPage, StatusColor, badge, date, empty_state, format_duration, pager, relative_time, table,
    tabs, url_encode,
};
use crate::manage::{KeyView, Result};
use crate::model::key::{KeyStatus, KeyType};
use crate::model::secret::mentioned_key;
use crate::model::time::{DAY, Timestamp};

const SOON: i64 = 14 * DAY;
const UNUSED_FOR: i64 = 30 * DAY;
const VIEWS: [(&str, &str); 6] = [
    ("", "All"),
    ("active", "Active"),
    ("expiring", "Expiring soon"),
    ("unused", "Unused"),
    ("expired", "Expired"),
    ("revoked", "Revoked"),
];

pub async fn list(request: Arc<PageRequest>) -> Result<PageResponse> {
    let [view, search, subscriber] =
        ["show", "q", "subscriber"].map(|name| request.query.get(name).trim());
    if let Some(shown) = mentioned_key(search.as_bytes()) {
        // Somebody pasted a whole key. Its prefix finds it, and the rest must not stay in links and the address bar.
        return Ok(PageResponse::Redirect(format!(
            "{}?q={}",
            request.path,
            url_encode(&String::from_utf8_lossy(shown))
        )));
    }
    let mut query = match view {
        "active" | "expired" | "revoked" => json!({"status": view}),
        "expiring" => json!({"status": "active", "expires_before": request.now.plus(SOON)}),
        "unused" => json!({"status": "active", "unused_since": request.now.plus(-UNUSED_FOR)}),
        _ => json!({}),
    };
    let filters: Vec<_> = [("q", search), ("subscriber", subscriber)]
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .collect();
    filters
        .iter()
        .for_each(|(name, text)| query[name] = json!(text));
    let found = request
        .call
        .keys(request.slug(), request.paged(query))
        .await?;

    let add = html! { @if request.capabilities.writes { a.button.primary href={ (request.path) "/new?subscriber=" (url_encode(subscriber)) } { "New key" } } };
    if found.items.is_empty()
        && view.is_empty()
        && filters.is_empty()
        && request.query.get("cursor").is_empty()
    {
        let advice = "Create a key and give it to a caller, who sends it with each request. To bring keys from another gateway, run `keyward keys import`.";
        return Ok(PageResponse::Html(HtmlPage::new(
            "Keys",
            empty_state("No keys yet", advice, add),
        )));
    }
    let kept: String = filters
        .iter()
        .map(|(name, text)| format!("&{name}={}", url_encode(text)))
        .collect();
    let row = |key: &KeyView| {
        vec![
            html! { a href=(address(&request, key)) { (key.name) } @if let Some(id) = &key.subscriber { small { "for " (id) } } },
            html! { code.tight { (key.prefix) "…" } },
            html! { span.tight { @if key.r#type == KeyType::Secret { "Secret" } @else { "Publishable" } } },
            status_badge(key.status),
            last_use(key, request.now),
            expiry(key, request.now),
        ]
    };
    let body = html! {
        .toolbar {
            (tabs(VIEWS.map(|(name, label)| (label, format!("{}?show={name}{kept}", request.path), name == view))))
            form.search role="search" action=(request.path) {
                input type="hidden" name="show" value=(view);
                input type="hidden" name="subscriber" value=(subscriber);
                input type="search" name="q" value=(search) maxlength="128" placeholder="Name, prefix or id" aria-label="Search the keys";
                button { "Search" }
            }
        }
        @if found.items.is_empty() {
            (empty_state("No keys match", "Try another view or a shorter search.", html! { a.button href=(request.path) { "Show all keys" } }))
        } @else {
            .card { (table(&["Name", "Key", "Type", "Status", "Last used", "Expires"], found.items.iter().map(row))) }
        }
        (pager(&request, found.next_cursor.as_deref()))
    };
    let lead = html! { @if !subscriber.is_empty() { "Only those of the subscriber " strong { (subscriber) } "." } };
    Ok(PageResponse::Html(
        HtmlPage::new("Keys", body).lead(lead).actions(add),
    ))
}

pub fn last_use(key: &KeyView, now: Timestamp) -> Markup {
    let idle = now.0 - key.last_used_at.unwrap_or(key.created_at).0;
    match key.last_used_at {
        _ if key.status == KeyStatus::Active && idle >= UNUSED_FOR => badge(
            StatusColor::Warning,
            format!("Unused for {}", format_duration(idle)),
        ),
        Some(at) => relative_time(at, now),
        None => html! { span.muted { "Never" } },
    }
}

pub fn expiry(key: &KeyView, now: Timestamp) -> Markup {
    match key.expires_at {
        Some(at) if key.status == KeyStatus::Active && at < now.plus(SOON) => badge(
            StatusColor::Warning,
            html! { time datetime=(at) title=(at) { "In " (format_duration(at.0 - now.0)) } },
        ),
        Some(at) => date(at),
        None => html! { span.muted { "Never" } },
    }
}
