//! The usage pages of a workspace and of one key.

use std::sync::Arc;

use maud::{Markup, html};

use super::keys::status_badge;
use super::log_links::LogLinks;
use super::range::DateRange;
use super::traffic::{linked_count, render_key_traffic, render_quota, render_traffic};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, card, empty_state, muted, pager, relative_time, table, url_encode,
};
use crate::manage::Result;
use crate::model::usage::KeyTotals;

const KEY_COLUMNS: [&str; 5] = ["Name", "Status", "Last used", "#Requests", "#Failed"];

pub async fn show_workspace(request: Arc<PageRequest>) -> Result<PageResponse> {
    let range = DateRange::of(&request);
    let mut query = range.query();
    query["limit"] = 10.into();
    let query = request.list_query(query);
    let report = request.call.workspace_usage(request.slug(), query).await?;
    let totals = &report.usage.statistics;
    if report.keys.is_empty() && totals.total_requests == 0 && totals.last_used_at.is_none() {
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
    let traffic = render_traffic(&request, &range, None, &report.usage, quota).await?;
    let rows = report
        .keys
        .iter()
        .map(|key| render_key_row(&request, &range, key));
    let body = html! {
        (traffic)
        (card("Keys, newest first", table(&KEY_COLUMNS, rows)))
        (pager(&request, report.next_cursor.as_deref()))
    };
    let lead = html! { (range.label()) ", over all keys. Times are in UTC." };
    Ok(HtmlPage::new("Overview", body).lead(lead).into())
}

fn render_key_row(request: &PageRequest, range: &DateRange, key: &KeyTotals) -> Vec<Markup> {
    // A static key is named by its id, and has no page but its usage.
    let is_static = *key.id == key.name;
    let section = if request.can_view_keys() && !is_static {
        "keys"
    } else {
        "usage"
    };
    let url = request.link(&format!("/{section}/{}", url_encode(&key.id)));
    let links = LogLinks::new(request, Some(&key.id));
    let failed_url = links.filtered(range.days, ("failed", "true"));
    let last_used = match key.last_used_at {
        Some(at) => relative_time(at, request.now),
        None => muted("Never"),
    };
    vec![
        html! { a href=(range.keep_in(&url)) { (key.name) } },
        status_badge(key.status),
        last_used,
        linked_count(key.total_requests, links.days(range.days)),
        linked_count(key.traffic.failure_count, failed_url),
    ]
}

pub async fn show_key(request: Arc<PageRequest>) -> Result<PageResponse> {
    let id = request.path_param("id");
    let traffic = render_key_traffic(&request, id, html! {}).await?;
    let page = HtmlPage::new("Usage of one key", traffic)
        .lead(html! { code { (id) } })
        .parent("Overview", request.link("/usage"));
    Ok(page.into())
}
