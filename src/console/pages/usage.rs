//! The usage pages of a workspace and of one key.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use super::keys::status_badge;
use super::meters::render_meters;
use super::traffic::{render_quota, render_traffic};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, card, empty_state, format_count, muted, pager, relative_time, table, url_encode,
};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::usage::KeyTotals;

const KEY_COLUMNS: [&str; 5] = ["Name", "Status", "Last used", "#Requests", "#Failed"];

pub async fn show_workspace(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = request.list_query(json!({"limit": 10}));
    let report = request.call.workspace_usage(request.slug(), query).await?;
    if report.keys.is_empty() && report.usage.statistics.total_requests == 0 {
        let new_button = html! {
            @if request.can_view_keys() && request.capabilities.can_write {
                a.button.primary href=(request.link("/keys/new")) { "New key" }
            }
        };
        let advice = "Create a key and send a request with it. Traffic shows here within seconds.";
        let body = empty_state("No traffic yet", advice, new_button);
        return Ok(HtmlPage::new("Overview", body).into());
    }

    let quota = request.call.workspace_quota(request.slug()).await;
    let quota = render_quota("Shared quota", quota.map(|quota| quota.windows));
    let meters = render_meters(&request, None).await?;
    let rows = report.keys.iter().map(|key| render_key_row(&request, key));
    let body = html! {
        (render_traffic(&report.usage, html! { (meters) (quota) }))
        (card("Keys, newest first", table(&KEY_COLUMNS, rows)))
        (pager(&request, report.next_cursor.as_deref()))
    };
    let lead = html! { "The last 30 days, over all keys. Times are in UTC." };
    Ok(HtmlPage::new("Overview", body).lead(lead).into())
}

fn render_key_row(request: &PageRequest, key: &KeyTotals) -> Vec<Markup> {
    // A static key is named by its id, and has no page but its usage.
    let is_static = *key.id == key.name;
    let section = if request.can_view_keys() && !is_static {
        "keys"
    } else {
        "usage"
    };
    let url = request.link(&format!("/{section}/{}", url_encode(&key.id)));
    let last_used = match key.last_used_at {
        Some(at) => relative_time(at, request.now),
        None => muted("Never"),
    };
    vec![
        html! { a href=(url) { (key.name) } },
        status_badge(key.status),
        last_used,
        html! { (format_count(key.total_requests)) },
        html! { (format_count(key.traffic.failure_count)) },
    ]
}

pub async fn show_key(request: Arc<PageRequest>) -> Result<PageResponse> {
    let id = request.path_param("id");
    let query = Input::read(&json!({}));
    let usage = request.call.key_usage(request.slug(), id, query).await?;
    let meters = render_meters(&request, Some(id)).await?;
    let page = HtmlPage::new("Usage of one key", render_traffic(&usage, meters))
        .lead(html! { code { (id) } })
        .parent("Overview", request.link("/usage"));
    Ok(page.into())
}
