//! The home page: the traffic of all workspaces, and those that need attention.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::list::{new_button, search_form};
use super::standings::{render_quota_use, render_standings, workspace_link};
use super::{LIST_URL, workspace_url};
use crate::console::pages::log_links::LogLinks;
use crate::console::pages::range::DateRange;
use crate::console::pages::traffic::{daily_chart, hourly_chart, linked_count, status_chart};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, card, empty_state, format_count, format_duration, pager, stat_cards, table,
    url_encode,
};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::overview::{KeyDueToExpire, Standing};
use crate::model::page::Page;

const EXPIRING_URL: &str = "/console/expiring-keys";
const EXPIRING_TITLE: &str = "Keys that expire within 14 days";
const ROWS_IN_A_CARD: usize = 5;
const BUSIEST_ROWS: usize = 10;

/// Somebody with one workspace, and no way to add another, goes straight to it.
pub async fn show(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = Input::read(&json!({"limit": 2}));
    let workspaces = request.call.visible_workspaces(query).await?.items;
    let has_home = request.capabilities.can_create_workspaces;
    match &workspaces[..] {
        [only] if !has_home => return Ok(PageResponse::Redirect(workspace_url(&only.slug, ""))),
        [_, ..] if has_home => {}
        _ => return Ok(PageResponse::Redirect(LIST_URL.into())),
    }

    let body = html! {
        (render_traffic(&request).await?)
        .row.attention {
            (render_near_limit(&request).await)
            (render_rate_limited(&request).await?)
            (render_expiring(&request).await?)
        }
        (render_busiest(&request).await?)
    };
    let page = HtmlPage::new("Home", body)
        .lead(html! { "All workspaces together. Dates are in UTC." })
        .actions(new_button(&request));
    Ok(page.into())
}

async fn render_traffic(request: &PageRequest) -> Result<Markup> {
    let range = DateRange::of(request);
    let overview = request.call.overview(Input::read(&range.query())).await?;
    let traffic = overview.traffic;
    if traffic.requests == 0 {
        let advice = "Requests show here within seconds, if they come with a known key.";
        return Ok(html! {
            (range.picker(request))
            (empty_state("No requests in this range", advice, html! {}))
        });
    }
    let links = LogLinks::new(request, None);
    let over_time = if overview.hourly.is_empty() {
        let title = format!("Requests by {}", range.step_name());
        card(&title, daily_chart(&range, &overview.daily, &links))
    } else {
        card("Requests by hour", hourly_chart(&overview.hourly, &links))
    };
    let other_failures = traffic.failure_count.saturating_sub(overview.refused_count);
    Ok(html! {
        (range.picker(request))
        (stat_cards([
            ("Requests", linked_count(traffic.requests, links.days(range.days))),
            ("Refused", html! { (format_count(overview.refused_count)) }),
            ("Other failures", html! { (format_count(other_failures)) }),
            ("Mean response", html! { (traffic.avg_response_ms) " ms" }),
        ]))
        .row.wide-first {
            (over_time)
            (card("Status codes", status_chart(&overview.status_codes, range.days, &links)))
        }
    })
}

async fn top_workspaces(
    request: &PageRequest,
    mut query: Value,
    limit: usize,
) -> Result<Page<Standing>> {
    query["limit"] = json!(limit);
    request.call.standings(Input::read(&query)).await
}

/// Each row is a name and a figure. A card without any is left out.
fn attention_card(title: &str, rows: Vec<[Markup; 2]>, more_url: Option<String>) -> Markup {
    if rows.is_empty() {
        return html! {};
    }
    let body = html! {
        ul.pairs {
            @for [name, figure] in rows { li { div { (name) } div { (figure) } } }
        }
        @if let Some(url) = more_url { p.inset { a href=(url) { "Show all" } } }
    };
    card(title, body)
}

/// A failure is shown in the card, since the rest of the page is useful without the counters.
async fn render_near_limit(request: &PageRequest) -> Markup {
    const TITLE: &str = "Near a limit";
    let query = json!({"near_limit": true, "sort": "quota"});
    let found = match top_workspaces(request, query, ROWS_IN_A_CARD).await {
        Ok(found) => found,
        Err(problem) => return card(TITLE, html! { p.muted.inset { (problem.reason) } }),
    };
    let row = |workspace| [workspace_link(workspace), render_quota_use(workspace)];
    let more_url = format!("{LIST_URL}?show=near-limit&sort=quota");
    let rows = found.items.iter().map(row).collect();
    attention_card(TITLE, rows, found.next_cursor.and(Some(more_url)))
}

/// It also finds those who run into a limit that each key has for itself.
async fn render_rate_limited(request: &PageRequest) -> Result<Markup> {
    let query = json!({"sort": "rate_limited"});
    let mut found = top_workspaces(request, query, ROWS_IN_A_CARD + 1)
        .await?
        .items;
    found.retain(|workspace| workspace.rate_limited > 0);
    let has_more = found.len() > ROWS_IN_A_CARD;
    let row = |workspace: &Standing| {
        let figure = html! {
            (format_count(workspace.rate_limited))
            small { "of " (format_count(workspace.requests)) " requests" }
        };
        [workspace_link(workspace), figure]
    };
    let rows = found.iter().take(ROWS_IN_A_CARD).map(row).collect();
    let more_url = has_more.then(|| format!("{LIST_URL}?sort=rate_limited"));
    Ok(attention_card("Rate limited this period", rows, more_url))
}

async fn render_expiring(request: &PageRequest) -> Result<Markup> {
    let query = Input::read(&json!({"limit": ROWS_IN_A_CARD}));
    let found = request.call.keys_due_to_expire(query).await?;
    let row = |key: &KeyDueToExpire| {
        let name = html! { (key_link(key)) small { (key.workspace_name) } };
        [name, render_time_left(request, key)]
    };
    let rows = found.items.iter().map(row).collect();
    let more_url = found.next_cursor.and(Some(EXPIRING_URL.into()));
    Ok(attention_card(EXPIRING_TITLE, rows, more_url))
}

async fn render_busiest(request: &PageRequest) -> Result<Markup> {
    let found = top_workspaces(request, json!({"sort": "requests"}), BUSIEST_ROWS).await?;
    Ok(html! {
        .toolbar {
            h2 { "Busiest workspaces this period" }
            (search_form("", html! {}))
        }
        (render_standings(request, &found.items, &[("sort", "requests")]).await?)
        @if found.next_cursor.is_some() {
            nav.pager { a.button href={ (LIST_URL) "?sort=requests" } { "All workspaces" } }
        }
    })
}

pub async fn list_expiring_keys(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = request.list_query(json!({}));
    let found = request.call.keys_due_to_expire(query).await?;
    let rows = found.items.iter().map(|key| {
        vec![
            key_link(key),
            html! { code.tight { (key.prefix) "…" } },
            html! { a href=(workspace_url(&key.workspace, "")) { (key.workspace_name) } },
            render_time_left(&request, key),
        ]
    });
    let body = html! {
        @if found.items.is_empty() {
            (empty_state("None", "Subscribers' keys are not listed here.", html! {}))
        } @else {
            .card { (table(&["Key", "Prefix", "Workspace", "Expires"], rows)) }
        }
        (pager(&request, found.next_cursor.as_deref()))
    };
    let page = HtmlPage::new(EXPIRING_TITLE, body)
        .lead(html! { "Rotate a key to renew it." })
        .parent("Home", "/console".into());
    Ok(page.into())
}

fn key_link(key: &KeyDueToExpire) -> Markup {
    let url = workspace_url(&key.workspace, &format!("/keys/{}", url_encode(&key.id)));
    html! { a href=(url) { (key.name) } }
}

fn render_time_left(request: &PageRequest, key: &KeyDueToExpire) -> Markup {
    let at = key.expires_at;
    html! { time datetime=(at) title=(at) { "in " (format_duration(at.0 - request.now.0)) } }
}
