//! The list of workspaces, and one workspace's settings.

use std::sync::Arc;

use maud::html;
use serde_json::json;

use super::resource::require;
use crate::console::form::{FieldGroup, FieldKind, Form, FormField};
use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::{
    HtmlPage, card, date, definition_list, empty_state, format_count, pager, table,
};
use crate::manage::{Reachable, Result};
use crate::model::form::{Input, Issues};
use crate::model::names::DEFAULT;

const LIST: &str = "/console/workspaces";

/// Somebody with one workspace, and no way to add another, goes straight to it.
pub async fn home(request: Arc<PageRequest>) -> Result<PageResponse> {
    Ok(PageResponse::Redirect(
        match &request
            .call
            .reachable(Input::read(&json!({"limit": 2})))
            .await?
            .items[..]
        {
            [only] if !request.capabilities.can_create_workspaces => {
                format!("/console/w/{}", only.slug)
            }
            _ => LIST.into(),
        },
    ))
}

pub async fn enter(request: Arc<PageRequest>) -> Result<PageResponse> {
    if request.may(|access| access.keys || access.usage) {
        return Ok(PageResponse::Redirect(request.link(
            if request.may(|access| access.keys) {
                "/keys"
            } else {
                "/usage"
            },
        )));
    }
    let advice =
        "Ask an admin for `keys:manage` to manage keys, or for `analytics:read` to see usage.";
    Ok(PageResponse::Html(HtmlPage::new(
        "Workspace",
        empty_state("You have no access here yet", advice, html! {}),
    )))
}

pub async fn list(request: Arc<PageRequest>) -> Result<PageResponse> {
    let found = request.call.reachable(request.paged(json!({}))).await?;
    let purpose = "A workspace is one customer or team, with its own keys, quota and bill.";
    let add = html! { @if request.capabilities.can_create_workspaces { a.button.primary href={ (LIST) "/new" } { "New workspace" } } };
    if found.items.is_empty() {
        let advice = if request.capabilities.can_create_workspaces {
            "Create one, then make its first key."
        } else {
            "Ask an admin to create one."
        };
        return Ok(PageResponse::Html(HtmlPage::new(
            "Workspaces",
            empty_state("No workspaces yet", &format!("{purpose} {advice}"), add),
        )));
    }
    let row = |Reachable { slug, name, org }: &Reachable| {
        vec![
            html! { a href={ "/console/w/" (slug) } { (name) } },
            html! { code { (slug) } },
            html! { (org) },
        ]
    };
    let body = html! {
        .card { (table(&["Name", "Slug", "Organization"], found.items.iter().map(row))) }
        (pager(&request, found.next_cursor.as_deref()))
    };
    Ok(PageResponse::Html(
        HtmlPage::new("Workspaces", body)
            .lead(html! { (purpose) })
            .actions(add),
    ))
}

pub fn slug_field() -> FormField {
    FormField::required("slug", "Slug")
        .placeholder("acme")
        .hint("Lower-case letters, digits and hyphens. Upstreams know it by this, so it cannot be changed.")
}

async fn groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
    let prefix = FormField::new("key_prefix", "Key prefix", FieldKind::Text)
        .placeholder("acme")
        .hint("Its new keys then begin with this and `_sk_` or `_pk_`.");
    let basics = [FormField::required("name", "Name")]
        .into_iter()
        .chain(is_new.then(slug_field))
        .chain([prefix]);
    let mut groups = vec![FieldGroup::new("", "", basics)];
    if request.capabilities.is_root {
        let terms = [
            FormField::required("org", "Organization").narrow(),
            super::plans::field(request, "The organization's")
                .await?
                .narrow(),
            FormField::new("max_keys", "Most keys", FieldKind::Number).placeholder("The plan's"),
        ];
        groups.push(FieldGroup::new(
            "Terms",
            "Only the admin token sets these.",
            terms,
        ));
    }
    Ok(groups)
}

pub async fn create(request: Arc<PageRequest>) -> Result<PageResponse> {
    require(request.capabilities.can_create_workspaces)?;
    let form = Form::new(
        groups(&request, true).await?,
        &json!({"org": DEFAULT}),
        "Create workspace",
        Some(LIST.into()),
    );
    let page = HtmlPage::titled("New workspace").parent("Workspaces", LIST.into());
    let Some(values) = &request.posted else {
        return form.respond(&request, page, None);
    };
    match request
        .call
        .create_workspace(Input::read(&form.read(values)))
        .await
    {
        Ok(workspace) => Ok(PageResponse::Redirect(format!(
            "/console/w/{}/keys?done=created",
            workspace.slug
        ))),
        Err(problem) => form.respond(&request, page, Some(problem)),
    }
}

pub async fn edit(request: Arc<PageRequest>) -> Result<PageResponse> {
    let workspace = request.call.workspace(request.slug()).await?;
    let summary = definition_list([
        ("Slug", html! { code { (workspace.slug) } }),
        ("Organization", html! { (workspace.org) }),
        (
            "Plan in effect",
            html! { a href="/console/plans" { (workspace.effective_plan) } },
        ),
        ("Keys", html! { (format_count(workspace.key_count)) }),
        (
            "Subscribers",
            html! { (format_count(workspace.subscriber_count)) },
        ),
        ("Created", date(workspace.created_at)),
    ]);
    let delete = html! { @if !request.capabilities.is_key { a.button.bad href=(request.link("/settings/delete")) { "Delete workspace" } } };
    let page =
        HtmlPage::new("Settings", html! { .sheet { (card("About", summary)) } }).actions(delete);
    if !request.capabilities.writes {
        return Ok(PageResponse::Html(page));
    }
    let form = Form::new(
        groups(&request, false).await?,
        &json!(workspace),
        "Save",
        None,
    );
    let Some(values) = &request.posted else {
        return form.respond(&request, page, None);
    };
    let saving = async {
        form.check_not_stale(values)?;
        request
            .call
            .edit_workspace(request.slug(), Input::read(&form.patch_body(values)))
            .await
    };
    match saving.await {
        Ok(_) => Ok(PageResponse::Redirect(request.link("/settings?done=saved"))),
        Err(problem) => form.respond(&request, page, Some(problem)),
    }
}

pub async fn delete(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (workspace, settings) = (
        request.call.workspace(request.slug()).await?,
        request.link("/settings"),
    );
    require(!request.capabilities.is_key)?;
    let consequences = "All of its keys stop working at once. Its keys, sites, roles, subscribers, profiles, usage and audit log are erased, and only its bills are kept. This cannot be undone.";
    let field = FormField::required("slug", &format!("Type {} to confirm", workspace.slug));
    let form = Form::new(
        vec![FieldGroup::new("", consequences, [field])],
        &json!({}),
        "Delete workspace",
        Some(settings.clone()),
    )
    .destructive();
    let page = HtmlPage::titled(format!("Delete {}?", workspace.name)).parent("Settings", settings);
    let Some(values) = &request.posted else {
        return form.respond(&request, page, None);
    };
    if values.get("slug").trim() != &*workspace.slug {
        return form.respond(
            &request,
            page,
            Some(Issues::only("slug", "This is not the workspace's slug.")),
        );
    }
    request
        .call
        .delete_workspace(request.slug())
        .await
        .map(|()| PageResponse::Redirect(format!("{LIST}?done=deleted")))
}
