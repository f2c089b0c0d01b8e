//! The list of a workspace's keys.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::key_url;
use super::status::{EXPIRING_WITHIN, UNUSED_AFTER, render_expiry, render_last_use, status_badge};
use crate::console::form_data::FormData;
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, Tab, empty_state, pager, table, tabs, url_encode};
use crate::manage::{KeyView, Result};
use crate::model::key::KeyType;
use crate::model::secret::find_key_prefix;
use crate::model::time::Timestamp;

const COLUMNS: [&str; 6] = ["Name", "Key", "Type", "Status", "Last used", "Expires"];
/// Each value of `?show=`, and the label of its tab.
const VIEWS: [(&str, &str); 6] = [
    ("", "All"),
    ("active", "Active"),
    ("expiring", "Expiring soon"),
    ("unused", "Unused"),
    ("expired", "Expired"),
    ("revoked", "Revoked"),
];

/// What the URL narrows the list by. An empty string does not narrow it.
struct KeyListFilters<'a> {
    view: &'a str,
    search: &'a str,
    subscriber: &'a str,
}

impl<'a> KeyListFilters<'a> {
    fn from_query(query: &'a FormData) -> Self {
        Self {
            view: query.get("show").trim(),
            search: query.get("q").trim(),
            subscriber: query.get("subscriber").trim(),
        }
    }

    fn is_empty(&self) -> bool {
        self.view.is_empty() && self.search.is_empty() && self.subscriber.is_empty()
    }

    /// The filters besides the view that are set. The URL and the API name them alike.
    fn params(&self) -> impl Iterator<Item = (&'static str, &'a str)> {
        [("q", self.search), ("subscriber", self.subscriber)]
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
    }

    fn to_api_query(&self, now: Timestamp) -> Value {
        let mut query = match self.view {
            "active" | "expired" | "revoked" => json!({"status": self.view}),
            "expiring" => json!({"status": "active", "expires_before": now.plus(EXPIRING_WITHIN)}),
            "unused" => json!({"status": "active", "unused_since": now.plus(-UNUSED_AFTER)}),
            _ => json!({}),
        };
        for (name, value) in self.params() {
            query[name] = value.into();
        }
        query
    }
}

pub async fn list(request: Arc<PageRequest>) -> Result<PageResponse> {
    let filters = KeyListFilters::from_query(&request.query);
    if let Some(prefix) = find_key_prefix(filters.search.as_bytes()) {
        // Somebody pasted a whole key. Its prefix finds it, and the rest must not stay in links and
        // the address bar.
        let search = url_encode(&String::from_utf8_lossy(prefix));
        let url = format!("{}?q={search}", request.path);
        return Ok(PageResponse::Redirect(url));
    }
    let query = request.list_query(filters.to_api_query(request.now));
    let found = request.call.keys(request.slug(), query).await?;

    let subscriber = filters.subscriber;
    let new_url = format!("{}/new?subscriber={}", request.path, url_encode(subscriber));
    let new_button = html! {
        @if request.capabilities.can_write { a.button.primary href=(new_url) { "New key" } }
    };
    if found.items.is_empty() && filters.is_empty() && request.is_first_page() {
        let advice = "Create a key and give it to a caller, who sends it with each request. \
            To bring keys from another gateway, run `keyward keys import`.";
        let body = empty_state("No keys yet", advice, new_button);
        return Ok(HtmlPage::new("Keys", body).into());
    }

    let body = html! {
        (render_toolbar(&request, &filters))
        (render_keys(&request, &found.items))
        (pager(&request, found.next_cursor.as_deref()))
    };
    let lead = html! {
        @if !subscriber.is_empty() { "Only those of the subscriber " strong { (subscriber) } "." }
    };
    let page = HtmlPage::new("Keys", body).lead(lead).actions(new_button);
    Ok(page.into())
}

fn render_toolbar(request: &PageRequest, filters: &KeyListFilters<'_>) -> Markup {
    let other_params: String = filters
        .params()
        .map(|(name, value)| format!("&{name}={}", url_encode(value)))
        .collect();
    let views = VIEWS.map(|(view, label)| Tab {
        label,
        url: format!("{}?show={view}{other_params}", request.path),
        is_current: view == filters.view,
    });
    html! {
        .toolbar {
            (tabs(views))
            form.search role="search" action=(request.path) {
                input type="hidden" name="show" value=(filters.view);
                input type="hidden" name="subscriber" value=(filters.subscriber);
                input type="search" name="q" value=(filters.search) maxlength="128"
                    placeholder="Name, prefix or id" aria-label="Search the keys";
                button { "Search" }
            }
        }
    }
}

fn render_keys(request: &PageRequest, keys: &[KeyView]) -> Markup {
    if keys.is_empty() {
        let advice = "Try another view or a shorter search.";
        let show_all = html! { a.button href=(request.path) { "Show all keys" } };
        return empty_state("No keys match", advice, show_all);
    }
    let rows = keys.iter().map(|key| render_row(request, key));
    html! { .card { (table(&COLUMNS, rows)) } }
}

fn render_row(request: &PageRequest, key: &KeyView) -> Vec<Markup> {
    let name = html! {
        a href=(key_url(request, key)) { (key.name) }
        @if let Some(id) = &key.subscriber { small { "for " (id) } }
    };
    let key_type = match key.r#type {
        KeyType::Secret => "Secret",
        KeyType::Publishable => "Publishable",
    };
    vec![
        name,
        html! { code.tight { (key.prefix) "…" } },
        html! { span.tight { (key_type) } },
        status_badge(key.status),
        render_last_use(key, request.now),
        render_expiry(key, request.now),
    ]
}
