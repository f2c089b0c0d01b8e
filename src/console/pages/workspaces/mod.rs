//! The pages about workspaces themselves: the home page, the list, and one workspace's settings.

mod home;
mod list;
mod settings;
mod standings;
mod suspension;

use std::sync::Arc;

use maud::html;

pub use self::settings::slug_field;
use super::workspace_path;
use crate::console::ConsoleRouter;
use crate::console::handler::page;
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, empty_state};
use crate::manage::Result;

const LIST_URL: &str = "/console/workspaces";

pub(super) fn routes() -> ConsoleRouter {
    ConsoleRouter::new()
        .route("/console", page(home::show))
        .route("/console/expiring-keys", page(home::list_expiring_keys))
        .route(LIST_URL, page(list::show))
        .route("/console/workspaces/new", page(settings::create))
        .route(&workspace_path(""), page(index))
        .route(&workspace_path("/settings"), page(settings::edit))
        .route(
            &workspace_path("/settings/suspend"),
            page(suspension::suspend),
        )
        .route(
            &workspace_path("/settings/resume"),
            page(suspension::resume),
        )
        .route(&workspace_path("/settings/delete"), page(settings::delete))
}

fn workspace_url(slug: &str, suffix: &str) -> String {
    format!("/console/w/{slug}{suffix}")
}

/// Leads to the first page of a workspace that the caller may open.
async fn index(request: Arc<PageRequest>) -> Result<PageResponse> {
    if request.can_view_keys() {
        return Ok(PageResponse::Redirect(request.link("/keys")));
    }
    if request.can_view_usage() {
        return Ok(PageResponse::Redirect(request.link("/usage")));
    }
    let advice =
        "Ask an admin for `keys:manage` to manage keys, or for `analytics:read` to see usage.";
    let body = empty_state("You have no access here yet", advice, html! {});
    Ok(HtmlPage::new("Workspace", body).into())
}
