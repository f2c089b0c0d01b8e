//! Creating a workspace, changing its settings and deleting it.

use std::sync::Arc;

use maud::html;
use serde_json::json;

use super::LIST_URL;
use crate::console::form::{FieldGroup, FieldKind, Form, FormField};
use crate::console::pages::overrides::{override_fields, render_overrides};
use crate::console::pages::plans::plan_field;
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, card, date, definition_list, format_count};
use crate::manage::Result;
use crate::model::form::{Input, Issues};
use crate::model::names::DEFAULT_NAME;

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
                .hint("When bills and `month` limits begin. A change applies after the current period."),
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
