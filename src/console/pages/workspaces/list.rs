//! The list of workspaces. An admin gets their figures, and anybody else their names.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use super::standings::{SORT_LABELS, render_standings};
use super::{LIST_URL, workspace_url};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, Tab, empty_state, filter_values, pager, table, tabs, with_query,
};
use crate::manage::{Reachable, Result};

const PURPOSE: &str = "A workspace is one customer or team, with its own keys, quota and bill.";
/// Each value of `?show=`, and its label.
const VIEWS: [(&str, &str); 3] = [
    ("", "All"),
    ("near-limit", "Near a limit"),
    ("suspended", "Suspended"),
];
/// The parameters that the URL and the API name alike.
const API_PARAMS: [&str; 4] = ["q", "plan", "sort", "order"];

pub async fn show(request: Arc<PageRequest>) -> Result<PageResponse> {
    let list = if request.capabilities.can_view_overview {
        render_with_figures(&request).await?
    } else {
        render_names(&request).await?
    };
    let Some(list) = list else {
        let advice = if request.capabilities.can_create_workspaces {
            "Create one, then make its first key."
        } else {
            "Ask an admin to create one."
        };
        let advice = format!("{PURPOSE} {advice}");
        let body = empty_state("No workspaces yet", &advice, new_button(&request));
        return Ok(HtmlPage::new("Workspaces", body).into());
    };
    let page = HtmlPage::new("Workspaces", list)
        .lead(html! { (PURPOSE) })
        .actions(new_button(&request));
    Ok(page.into())
}

pub fn new_button(request: &PageRequest) -> Markup {
    html! {
        @if request.capabilities.can_create_workspaces {
            a.button.primary href={ (LIST_URL) "/new" } { "New workspace" }
        }
    }
}

pub fn search_form(search: &str, other_fields: Markup) -> Markup {
    html! {
        form.search role="search" action=(LIST_URL) {
            input type="search" name="q" value=(search) maxlength="128"
                placeholder="Name, slug or organization" aria-label="Search the workspaces";
            (other_fields)
            button { "Search" }
        }
    }
}

/// `None` if there is no workspace at all.
async fn render_with_figures(request: &PageRequest) -> Result<Option<Markup>> {
    let view = request.query.get("show");
    let mut query = filter_values(request, &API_PARAMS);
    match view {
        "near-limit" => query["near_limit"] = json!(true),
        "suspended" => query["status"] = json!("suspended"),
        _ => {}
    }
    let is_whole_list = query == json!({}) && request.is_first_page();
    let found = request.call.standings(request.list_query(query)).await?;
    if found.items.is_empty() && is_whole_list {
        return Ok(None);
    }

    let kept = API_PARAMS.map(|name| (name, request.query.get(name)));
    let views = VIEWS.map(|(value, label)| Tab {
        label,
        url: with_query(LIST_URL, kept.into_iter().chain([("show", value)])),
        is_current: value == view,
    });
    let params: Vec<_> = kept.into_iter().chain([("show", view)]).collect();
    let other_fields = html! {
        input type="hidden" name="show" value=(view);
        input type="hidden" name="plan" value=(request.query.get("plan"));
        (sort_field(request.query.get("sort")))
    };
    Ok(Some(html! {
        .toolbar { (tabs(views)) (search_form(request.query.get("q"), other_fields)) }
        @if found.items.is_empty() {
            @let show_all = html! { a.button href=(LIST_URL) { "Show all workspaces" } };
            (empty_state("No workspaces match", "Try another view or a shorter search.", show_all))
        } @else {
            (render_standings(request, &found.items, &params).await?)
        }
        (pager(request, found.next_cursor.as_deref()))
    }))
}

/// For a phone, which shows no headings to click.
fn sort_field(chosen: &str) -> Markup {
    html! {
        select.on-phone name="sort" aria-label="Sort by" {
            @for (sort, label) in SORT_LABELS {
                option value=(sort) selected[sort.as_str() == chosen] {
                    (label.trim_start_matches('#'))
                }
            }
        }
    }
}

/// `None` if there is no workspace at all.
async fn render_names(request: &PageRequest) -> Result<Option<Markup>> {
    let query = request.list_query(json!({}));
    let found = request.call.visible_workspaces(query).await?;
    if found.items.is_empty() {
        return Ok(None);
    }
    let row = |workspace: &Reachable| {
        vec![
            html! { a href=(workspace_url(&workspace.slug, "")) { (workspace.name) } },
            html! { code { (workspace.slug) } },
            html! { (workspace.org) },
        ]
    };
    Ok(Some(html! {
        .card { (table(&["Name", "Slug", "Organization"], found.items.iter().map(row))) }
        (pager(request, found.next_cursor.as_deref()))
    }))
}
