//! The list of workspaces, and one workspace's settings.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use super::overrides::{override_fields, render_overrides};
use super::plans::plan_field;
use super::workspace_path;
use crate::console::ConsoleRouter;
use crate::console::form::{FieldGroup, FieldKind, Form, FormField};
use crate::console::handler::page;
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, StatusColor, cancel_button, card, confirmation, date, definition_list, empty_state,
    format_count, pager, table,
};
use crate::manage::{Reachable, Result};
use crate::model::form::{Input, Issues};
use crate::model::names::DEFAULT_NAME;
use crate::model::tenant::WorkspaceStatus;

const LIST_URL: &str = "/console/workspaces";
const PURPOSE: &str = "A workspace is one customer or team, with its own keys, quota and bill.";

pub(super) fn routes() -> ConsoleRouter {
    ConsoleRouter::new()
        .route("/console", page(home))
        .route(LIST_URL, page(list))
        .route("/console/workspaces/new", page(create))
        .route(&workspace_path(""), page(index))
        .route(&workspace_path("/settings"), page(edit))
        .route(&workspace_path("/settings/suspend"), page(suspend))
        .route(&workspace_path("/settings/resume"), page(resume))
        .route(&workspace_path("/settings/delete"), page(delete))
}

/// Somebody with one workspace, and no way to add another, goes straight to it.
pub async fn home(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = Input::read(&json!({"limit": 2}));
    let workspaces = request.call.visible_workspaces(query).await?.items;
    if let [only] = &workspaces[..]
        && !request.capabilities.can_create_workspaces
    {
        return Ok(PageResponse::Redirect(format!("/console/w/{}", only.slug)));
    }
    Ok(PageResponse::Redirect(LIST_URL.into()))
}

/// Leads to the first page of a workspace that the caller may open.
pub async fn index(request: Arc<PageRequest>) -> Result<PageResponse> {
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

pub async fn list(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = request.list_query(json!({}));
    let found = request.call.visible_workspaces(query).await?;
    let can_create = request.capabilities.can_create_workspaces;
    let new_button = html! {
        @if can_create { a.button.primary href={ (LIST_URL) "/new" } { "New workspace" } }
    };
    if found.items.is_empty() {
        let advice = if can_create {
            "Create one, then make its first key."
        } else {
            "Ask an admin to create one."
        };
        let advice = format!("{PURPOSE} {advice}");
        let body = empty_state("No workspaces yet", &advice, new_button);
        return Ok(HtmlPage::new("Workspaces", body).into());
    }
    let rows = found.items.iter().map(render_row);
    let body = html! {
        .card { (table(&["Name", "Slug", "Organization"], rows)) }
        (pager(&request, found.next_cursor.as_deref()))
    };
    let page = HtmlPage::new("Workspaces", body)
        .lead(html! { (PURPOSE) })
        .actions(new_button);
    Ok(page.into())
}

fn render_row(workspace: &Reachable) -> Vec<Markup> {
    vec![
        html! { a href={ "/console/w/" (workspace.slug) } { (workspace.name) } },
        html! { code { (workspace.slug) } },
        html! { (workspace.org) },
    ]
}

pub fn slug_field() -> FormField {
    let hint = "Lower-case letters, digits and hyphens. \
        Upstreams know it by this, so it cannot be changed.";
    FormField::required("slug", "Slug")
        .placeholder("acme")
        .hint(hint)
}

async fn field_groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
    let mut basics = vec![FormField::required("name", "Name")];
    if is_new {
        basics.push(slug_field());
    }
    let key_prefix = FormField::new("key_prefix", "Key prefix", FieldKind::Text)
        .placeholder("acme")
        .hint("Its new keys then begin with this and `_sk_` or `_pk_`.");
    basics.push(key_prefix);

    let mut groups = vec![FieldGroup::untitled(basics)];
    if request.capabilities.is_root {
        let terms = [
            FormField::required("org", "Organization").narrow(),
            plan_field(request, "The organization's").await?.narrow(),
            FormField::new("max_keys", "Most keys", FieldKind::Number).placeholder("The plan's"),
            FormField::new("billing_day", "Billing day", FieldKind::Number)
                .omit_if_blank()
                .placeholder("1")
                .hint("When `month` limits turn, from their next turn on."),
        ];
        groups.push(FieldGroup::new("Terms", terms).hint("Only the admin token sets these."));
    }
    groups.push(override_fields(request));
    Ok(groups)
}

pub async fn create(request: Arc<PageRequest>) -> Result<PageResponse> {
    require_permission(request.capabilities.can_create_workspaces)?;
    let groups = field_groups(&request, true).await?;
    let form =
        Form::new(groups, &json!({"org": DEFAULT_NAME}), "Create workspace").cancel_to(LIST_URL);
    let page = HtmlPage::titled("New workspace").parent("Workspaces", LIST_URL.into());
    let Some(values) = &request.posted else {
        return Ok(form.show(&request, page));
    };
    let input = Input::read(&form.post_body(values));
    match request.call.create_workspace(input).await {
        Ok(workspace) => {
            let url = format!("/console/w/{}/keys?done=created", workspace.slug);
            Ok(PageResponse::Redirect(url))
        }
        Err(problem) => form.show_error(&request, page, problem),
    }
}

pub async fn edit(request: Arc<PageRequest>) -> Result<PageResponse> {
    let workspace = request.call.workspace(request.slug()).await?;
    let plan = html! { a href="/console/plans" { (workspace.effective_plan) } };
    let mut about = vec![
        ("Slug", html! { code { (workspace.slug) } }),
        ("Organization", html! { (workspace.org) }),
        ("Plan in effect", plan),
        ("Keys", html! { (format_count(workspace.key_count)) }),
        (
            "Subscribers",
            html! { (format_count(workspace.subscriber_count)) },
        ),
        ("Created", date(workspace.created_at)),
    ];
    if workspace.billing.day() != 1 {
        about.push(("Billing day", html! { (workspace.billing.day()) }));
    }
    if let Some(overrides) = &workspace.overrides {
        about.push((
            "Overrides of limits",
            render_overrides(overrides, request.now),
        ));
    }
    let is_root = request.capabilities.is_root;
    let buttons = html! {
        @if is_root && request.is_suspended() {
            a.button.primary href=(request.link("/settings/resume")) { "Resume" }
        } @else if is_root {
            a.button.bad href=(request.link("/settings/suspend")) { "Suspend" }
        }
        @if is_root || !(request.capabilities.is_key || request.is_suspended()) {
            a.button.bad href=(request.link("/settings/delete")) { "Delete workspace" }
        }
    };
    let body = html! { .sheet { (card("About", definition_list(about))) } };
    let page = HtmlPage::new("Settings", body).actions(buttons);
    if !request.capabilities.can_write {
        return Ok(page.into());
    }

    let groups = field_groups(&request, false).await?;
    let form = Form::new(groups, &json!(workspace), "Save");
    let Some(values) = &request.posted else {
        return Ok(form.show(&request, page));
    };
    if let Err(problem) = form.check_not_stale(values) {
        return form.show_error(&request, page, problem);
    }
    let input = Input::read(&form.patch_body(values));
    match request.call.edit_workspace(request.slug(), input).await {
        Ok(_) => Ok(PageResponse::Redirect(request.link("/settings?done=saved"))),
        Err(problem) => form.show_error(&request, page, problem),
    }
}

pub async fn suspend(request: Arc<PageRequest>) -> Result<PageResponse> {
    let consequences = html! {
        ul.consequences {
            li { "All of its keys are refused at once, with " code { "workspace_suspended" } "." }
            li { "Its live streams end." }
            li { "Nothing is deleted, and its plan's base price still applies." }
            li { "You can resume it at any time." }
        }
    };
    let status = WorkspaceStatus::Suspended;
    set_status(
        &request,
        status,
        "Suspend",
        StatusColor::Danger,
        consequences,
    )
    .await
}

pub async fn resume(request: Arc<PageRequest>) -> Result<PageResponse> {
    let consequences =
        html! { p { "Its keys work again at once, unless they are revoked or have expired." } };
    let status = WorkspaceStatus::Active;
    set_status(
        &request,
        status,
        "Resume",
        StatusColor::Neutral,
        consequences,
    )
    .await
}

async fn set_status(
    request: &PageRequest,
    status: WorkspaceStatus,
    verb: &str,
    color: StatusColor,
    consequences: Markup,
) -> Result<PageResponse> {
    let workspace = request.call.workspace(request.slug()).await?;
    require_permission(request.capabilities.is_root)?;
    if request.posted.is_some() {
        let input = Input::read(&json!({"status": status}));
        request.call.edit_workspace(request.slug(), input).await?;
        return Ok(PageResponse::Redirect(request.link("/settings?done=saved")));
    }
    let settings_url = request.link("/settings");
    let cancel = cancel_button(&settings_url);
    let body = confirmation(request, consequences, verb, color, cancel);
    let title = format!("{verb} {}?", workspace.name);
    Ok(HtmlPage::new(title, body)
        .parent("Settings", settings_url)
        .into())
}

pub async fn delete(request: Arc<PageRequest>) -> Result<PageResponse> {
    let workspace = request.call.workspace(request.slug()).await?;
    require_permission(!request.capabilities.is_key)?;

    let settings_url = request.link("/settings");
    let field = FormField::required("slug", &format!("Type {} to confirm", workspace.slug));
    let group = FieldGroup::untitled([field]).hint(
        "All of its keys stop working at once. Its keys, sites, roles, subscribers, profiles, \
         usage and audit log are erased, and only its bills are kept. This cannot be undone.",
    );
    let form = Form::new(vec![group], &json!({}), "Delete workspace")
        .cancel_to(&settings_url)
        .destructive();
    let title = format!("Delete {}?", workspace.name);
    let page = HtmlPage::titled(title).parent("Settings", settings_url);
    let Some(values) = &request.posted else {
        return Ok(form.show(&request, page));
    };
    if values.get("slug").trim() != &*workspace.slug {
        let problem = Issues::single_field_problem("slug", "This is not the workspace's slug.");
        return form.show_error(&request, page, problem);
    }
    request.call.delete_workspace(request.slug()).await?;
    Ok(PageResponse::Redirect(format!("{LIST_URL}?done=deleted")))
}
