//! Rotating, revoking, restoring and deleting a key, each after saying what will happen.

use std::sync::Arc;

use maud::html;
use serde_json::json;

use super::{address, issued};
use crate::console::form::{FieldGroup, FieldKind, Form, FormField, SelectOption};
use crate::console::pages::resource::require;
use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::{HtmlPage, StatusColor, confirmation, relative_time};
use crate::manage::{KeyActions, KeyView, Result};
use crate::model::form::{Input, Issues};
use crate::model::problem::Code;

async fn target(request: &PageRequest, open: fn(&KeyActions) -> bool) -> Result<KeyView> {
    let (key, may) = request
        .call
        .key_and_actions(request.slug(), request.parameter("id"))
        .await?;
    require(open(&may)).map(|()| key)
}

fn page(request: &PageRequest, key: &KeyView, verb: &str) -> HtmlPage {
    let lead = html! {
        code { (key.prefix) "…" }
        @if let Some(at) = key.last_used_at { " was last used " (relative_time(at, request.now)) "." } @else { " has never been used." }
    };
    HtmlPage::titled(format!("{verb} {}?", key.name))
        .lead(lead)
        .parent(&*key.name, address(request, key))
}

async fn ask(
    request: &PageRequest,
    open: fn(&KeyActions) -> bool,
    verb: &str,
    color: StatusColor,
    consequences: &[&str],
) -> Result<PageResponse> {
    let key = target(request, open).await?;
    let said =
        html! { ul.consequences { @for consequence in consequences { li { (consequence) } } } };
    let cancel = html! { a.button href=(address(request, &key)) { "Cancel" } };
    Ok(PageResponse::Html(page(request, &key, verb).prepend(
        confirmation(request, said, &format!("{verb} key"), color, cancel),
    )))
}

pub async fn revoke(request: Arc<PageRequest>) -> Result<PageResponse> {
    if request.posted.is_some() {
        let key = request
            .call
            .revoke_key(request.slug(), request.parameter("id"))
            .await?;
        return Ok(PageResponse::Redirect(format!(
            "{}?done=revoked",
            address(&request, &key)
        )));
    }
    let consequences = [
        "From the very next request, callers with this key get 401, on every replica. Its live streams end.",
        "An old secret that still overlaps from a rotation ends too.",
        "The key and its usage stay listed, and you can restore it.",
    ];
    ask(
        &request,
        |may| may.revoke,
        "Revoke",
        StatusColor::Danger,
        &consequences,
    )
    .await
}

pub async fn restore(request: Arc<PageRequest>) -> Result<PageResponse> {
    if request.posted.is_some() {
        let key = request
            .call
            .restore_key(request.slug(), request.parameter("id"))
            .await?;
        return Ok(PageResponse::Redirect(format!(
            "{}?done=restored",
            address(&request, &key)
        )));
    }
    let consequences = [
        "Whoever holds this key can use it again at once, until it expires.",
        "If it was revoked because it leaked, rotate it before you restore it.",
    ];
    ask(
        &request,
        |may| may.restore,
        "Restore",
        StatusColor::Neutral,
        &consequences,
    )
    .await
}

pub async fn delete(request: Arc<PageRequest>) -> Result<PageResponse> {
    if request.posted.is_some() {
        request
            .call
            .delete_key(request.slug(), request.parameter("id"))
            .await?;
        return Ok(PageResponse::Redirect(request.link("/keys?done=deleted")));
    }
    let consequences = [
        "From the very next request, callers with this key get 401.",
        "This cannot be undone. To keep the way back, revoke it instead.",
        "The bill and the audit log keep their entries.",
    ];
    ask(
        &request,
        |may| may.delete,
        "Delete",
        StatusColor::Danger,
        &consequences,
    )
    .await
}

pub async fn rotate(request: Arc<PageRequest>) -> Result<PageResponse> {
    let key = target(&request, |may| may.rotate).await?;
    let overlaps = [
        (0, "At once"),
        (3_600, "In 1 hour"),
        (86_400, "In 1 day"),
        (604_800, "In 7 days"),
        (2_592_000, "In 30 days"),
    ];
    let choices = overlaps
        .map(|(seconds, label)| SelectOption::new(seconds, label))
        .into();
    let field = FormField::new(
        "overlap_seconds",
        "The old secret stops working",
        FieldKind::Radios(choices),
    )
    .omit_if_blank()
    .hint("Until then both work, and share one quota. If the old one has leaked, end it at once.");
    let consequences = "You get a new secret, which is shown once. The key keeps its settings, its expiry and what it has used of its quota.";
    let form = Form::new(
        vec![FieldGroup::new("", consequences, [field])],
        &json!({"overlap_seconds": 0}),
        "Rotate key",
        Some(address(&request, &key)),
    );
    let Some(values) = &request.posted else {
        return form.respond(&request, page(&request, &key, "Rotate"), None);
    };
    match request
        .call
        .rotate_key(request.slug(), &key.id, Input::read(&form.read(values)))
        .await
    {
        Ok(rotated) => Ok(issued::page(&request, &rotated, "Key rotated").await),
        Err(problem) => form.respond(&request, page(&request, &key, "Rotate"), Some(problem)),
    }
}

pub async fn revoke_leaked(request: Arc<PageRequest>) -> Result<PageResponse> {
    require(request.capabilities.writes)?;
    let field = FormField::new("key", "The key, whole", FieldKind::Secret).omit_if_blank();
    let consequences = "Paste a key that turned up where it should not be. It is revoked at once, whichever of your workspaces has it.";
    let form = Form::new(
        vec![FieldGroup::new("", consequences, [field])],
        &json!({}),
        "Revoke key",
        None,
    )
    .destructive();
    let page = HtmlPage::titled("Revoke a leaked key");
    let Some(values) = &request.posted else {
        return form.respond(&request, page, None);
    };
    match request
        .call
        .revoke_leaked_key(Input::read(&form.read(values)))
        .await
    {
        Ok((slug, key)) => Ok(PageResponse::Redirect(format!(
            "/console/w/{slug}/keys/{}?done=revoked",
            key.id
        ))),
        Err(problem) if problem.code == Code::NotFound => form.respond(
            &request,
            page,
            Some(Issues::only("key", "None of your workspaces has this key.")),
        ),
        Err(problem) => form.respond(&request, page, Some(problem)),
    }
}
