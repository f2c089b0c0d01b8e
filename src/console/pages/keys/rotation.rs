//! Rotating and renewing a key, and the previous secret that a rotation leaves working.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use super::expiry::{default_lifetime, lifetime_options};
use super::lifecycle::action_page;
use super::{issued, key_url};
use crate::console::form::{FieldGroup, FieldKind, Form, FormField, SelectOption};
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, StatusColor, cancel_button, confirmation, format_duration, relative_time,
};
use crate::manage::{KeyOptions, KeyView, Result};
use crate::model::form::Input;
use crate::model::key::{KeyStatus, PreviousSecret};
use crate::model::time::Timestamp;

/// The value of `?done=` after the previous secret was ended.
pub const SECRET_ENDED: &str = "previous-secret-ended";
/// For how many seconds the old secret may go on working, and the label of each choice.
const OVERLAPS: [(u32, &str); 5] = [
    (0, "At once"),
    (3_600, "In 1 hour"),
    (86_400, "In 1 day"),
    (604_800, "In 7 days"),
    (2_592_000, "In 30 days"),
];

/// With `?renew`, the form starts with a new expiry chosen.
pub async fn rotate(request: Arc<PageRequest>) -> Result<PageResponse> {
    let slug = request.slug();
    let id = request.path_param("id");
    let (key, allowed) = request.call.key_and_actions(slug, id).await?;
    require_permission(allowed.rotate)?;
    let options = request.call.key_options(slug).await?;

    let has_expired = key.expires_at.is_some_and(|at| at <= request.now);
    let renews = allowed.renew && (has_expired || !request.query.get("renew").is_empty());
    let mut initial = json!({"overlap_seconds": 0});
    if renews {
        initial["expires_in"] = default_lifetime(&options);
    }
    let fields = [
        expiry_field(&key, &options, request.now).shown_if(allowed.renew),
        overlap_field().shown_if(key.status == KeyStatus::Active),
    ];
    let group = FieldGroup::untitled(fields).hint(
        "You get a new secret, which is shown once. \
         The key keeps its settings and what it has used of its quota.",
    );
    let verb = if renews { "Renew" } else { "Rotate" };
    let form =
        Form::new(vec![group], &initial, format!("{verb} key")).cancel_to(&key_url(&request, &key));
    let page = action_page(&request, &key, verb);
    let Some(values) = &request.posted else {
        return Ok(form.show(&request, page));
    };
    let body = form.post_body(values);
    let title = match body.get("expires_in") {
        Some(_) => "Key renewed",
        None => "Key rotated",
    };
    match request.call.rotate_key(slug, id, Input::read(&body)).await {
        Ok(rotated) => Ok(issued::show(&request, &rotated, title).await),
        Err(problem) => form.show_error(&request, page, problem),
    }
}

fn expiry_field(key: &KeyView, options: &KeyOptions, now: Timestamp) -> FormField {
    let mut choices = Vec::new();
    let hint = match key.expires_at {
        Some(at) if at <= now => "It has expired. The old secret does not come back.".to_owned(),
        Some(at) => {
            choices.push(SelectOption::none("Unchanged"));
            format!(
                "It now expires in {}. The old secret ends by then at the latest.",
                format_duration(at.0 - now.0)
            )
        }
        None => {
            choices.push(SelectOption::none("Unchanged"));
            "It now never expires.".to_owned()
        }
    };
    choices.extend(lifetime_options(options));
    FormField::new(
        "expires_in",
        "The key expires in",
        FieldKind::Radios(choices),
    )
    .omit_if_blank()
    .hint(hint)
}

fn overlap_field() -> FormField {
    let options = OVERLAPS.map(|(seconds, label)| SelectOption::new(seconds, label));
    let radios = FieldKind::Radios(options.into());
    FormField::new("overlap_seconds", "The old secret stops working", radios)
        .omit_if_blank()
        .hint(
            "Until then both work, and share one quota. If the old one has leaked, end it at once.",
        )
}

pub async fn end_previous_secret(request: Arc<PageRequest>) -> Result<PageResponse> {
    let slug = request.slug();
    let id = request.path_param("id");
    let (key, allowed) = request.call.key_and_actions(slug, id).await?;
    require_permission(allowed.end_previous_secret)?;
    let url = key_url(&request, &key);
    if request.posted.is_some() {
        request.call.end_previous_secret(slug, id).await?;
        return Ok(PageResponse::Redirect(format!("{url}?done={SECRET_ENDED}")));
    }
    let Some(secret) = &key.previous_secret else {
        return Ok(PageResponse::Redirect(url));
    };
    let consequences = html! {
        ul.consequences {
            li { (describe_previous_secret(secret, request.now)) }
            li {
                "From the very next request, callers who still send it get 401, on every replica. "
                "Its live streams and console sessions end."
            }
            li { "This cannot be undone. The current secret goes on working." }
        }
    };
    let cancel = cancel_button(&url);
    let label = "End previous secret";
    let form = confirmation(&request, consequences, label, StatusColor::Danger, cancel);
    let page = HtmlPage::new("End the previous secret?", form).parent(&*key.name, url);
    Ok(page.into())
}

pub fn describe_previous_secret(secret: &PreviousSecret, now: Timestamp) -> Markup {
    let end = secret.expires_at;
    html! {
        "The previous secret stops working in "
        time datetime=(end) title=(end) { (format_duration(end.0 - now.0)) } ". "
        @if let Some(at) = secret.last_used_at {
            "It was last used " strong { (relative_time(at, now)) } "."
        } @else {
            "It has not been used since the rotation."
        }
    }
}
