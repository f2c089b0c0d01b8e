//! Revoking, restoring and deleting a key, each after saying what will happen.

use std::sync::Arc;

use maud::html;
use serde_json::json;

use super::key_url;
use crate::console::form::{FieldGroup, FieldKind, Form, FormField};
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, StatusColor, cancel_button, confirmation, relative_time};
use crate::manage::{KeyActions, KeyView, Result};
use crate::model::form::{Input, Issues};
use crate::model::problem::Code;

/// The key that the URL names, if the caller may take this action on it.
async fn load_key(request: &PageRequest, is_allowed: fn(&KeyActions) -> bool) -> Result<KeyView> {
    let id = request.path_param("id");
    let (key, allowed) = request.call.key_and_actions(request.slug(), id).await?;
    require_permission(is_allowed(&allowed))?;
    Ok(key)
}

/// A page that is titled like "Revoke NAME?", and says when the key was last used.
pub fn action_page(request: &PageRequest, key: &KeyView, verb: &str) -> HtmlPage {
    let lead = html! {
        code { (key.prefix) "…" }
        @if let Some(at) = key.last_used_at {
            " was last used " (relative_time(at, request.now)) "."
        } @else {
            " has never been used."
        }
    };
    HtmlPage::titled(format!("{verb} {}?", key.name))
        .lead(lead)
        .parent(&*key.name, key_url(request, key))
}

fn confirmation_page(
    request: &PageRequest,
    key: &KeyView,
    verb: &str,
    color: StatusColor,
    consequences: &[&str],
) -> HtmlPage {
    let list = html! {
        ul.consequences {
            @for consequence in consequences { li { (consequence) } }
        }
    };
    let cancel = cancel_button(&key_url(request, key));
    let form = confirmation(request, list, &format!("{verb} key"), color, cancel);
    action_page(request, key, verb).prepend(form)
}

pub async fn revoke(request: Arc<PageRequest>) -> Result<PageResponse> {
    if request.posted.is_some() {
        let id = request.path_param("id");
        let key = request.call.revoke_key(request.slug(), id).await?;
        let url = key_url(&request, &key);
        return Ok(PageResponse::Redirect(format!("{url}?done=revoked")));
    }
    let key = load_key(&request, |allowed| allowed.revoke).await?;
    let consequences = [
        "From the very next request, callers with this key get 401, on every replica. \
         Its live streams end.",
        "An old secret that still overlaps from a rotation ends too.",
        "The key and its usage stay listed, and you can restore it.",
    ];
    let page = confirmation_page(&request, &key, "Revoke", StatusColor::Danger, &consequences);
    Ok(page.into())
}

pub async fn restore(request: Arc<PageRequest>) -> Result<PageResponse> {
    if request.posted.is_some() {
        let id = request.path_param("id");
        let key = request.call.restore_key(request.slug(), id).await?;
        let url = key_url(&request, &key);
        return Ok(PageResponse::Redirect(format!("{url}?done=restored")));
    }
    let key = load_key(&request, |allowed| allowed.restore).await?;
    let consequences = [
        "Whoever holds this key can use it again at once, until it expires.",
        "If it was revoked because it leaked, rotate it before you restore it.",
    ];
    let page = confirmation_page(
        &request,
        &key,
        "Restore",
        StatusColor::Neutral,
        &consequences,
    );
    Ok(page.into())
}

pub async fn delete(request: Arc<PageRequest>) -> Result<PageResponse> {
    if request.posted.is_some() {
        let id = request.path_param("id");
        request.call.delete_key(request.slug(), id).await?;
        return Ok(PageResponse::Redirect(request.link("/keys?done=deleted")));
    }
    let key = load_key(&request, |allowed| allowed.delete).await?;
    let consequences = [
        "From the very next request, callers with this key get 401.",
        "This cannot be undone. To keep the way back, revoke it instead.",
        "The bill and the audit log keep their entries.",
    ];
    let page = confirmation_page(&request, &key, "Delete", StatusColor::Danger, &consequences);
    Ok(page.into())
}

pub async fn revoke_leaked(request: Arc<PageRequest>) -> Result<PageResponse> {
    require_permission(request.capabilities.can_write)?;
    let field = FormField::new("key", "The key, whole", FieldKind::Secret).omit_if_blank();
    let group = FieldGroup::untitled([field]).hint(
        "Paste a key that turned up where it should not be. \
         It is revoked at once, whichever of your workspaces has it.",
    );
    let form = Form::new(vec![group], &json!({}), "Revoke key").destructive();
    let page = HtmlPage::titled("Revoke a leaked key");
    let Some(values) = &request.posted else {
        return Ok(form.show(&request, page));
    };
    let input = Input::read(&form.post_body(values));
    match request.call.revoke_leaked_key(input).await {
        Ok((slug, key)) => {
            let url = format!("/console/w/{slug}/keys/{}?done=revoked", key.id);
            Ok(PageResponse::Redirect(url))
        }
        Err(problem) if problem.code == Code::NotFound => {
            let problem =
                Issues::single_field_problem("key", "None of your workspaces has this key.");
            form.show_error(&request, page, problem)
        }
        Err(problem) => form.show_error(&request, page, problem),
    }
}
