//! Creating a key, and editing one.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::expiry::default_lifetime;
use super::{fields, issued, key_url, routes};
use crate::console::csrf::CSRF_FIELD;
use crate::console::form::{Form, FormField, PREVIEW_FIELD};
use crate::console::form_data::FormData;
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{
    CONFIRMED_FIELD, HtmlPage, StatusColor, code_list, confirmation, muted, table, truncate,
};
use crate::manage::Result;
use crate::model::form::Input;

/// The field that the review's "Back" button sends.
const BACK_FIELD: &str = "_back";
const MAX_REVIEWED_ENTRIES: usize = 40;
const MAX_REVIEWED_CHARS: usize = 500;

pub async fn create(request: Arc<PageRequest>) -> Result<PageResponse> {
    let options = request.call.key_options(request.slug()).await?;
    require_permission(request.capabilities.can_write)?;

    let list_url = request.link("/keys");
    let mut initial = json!(options.blank);
    initial["expires_in"] = default_lifetime(&options);
    initial["permissions"] = json!(request.call.suggested_permissions(&options));
    let subscriber = request.query.get("subscriber");
    if !subscriber.is_empty() {
        initial["subscriber"] = subscriber.into();
    }
    let groups = fields::field_groups(&request, &options, None);
    let form = Form::new(groups, &initial, "Create key").cancel_to(&list_url);
    let page = HtmlPage::titled("New key").parent("Keys", list_url);
    let form = with_routes(&request, form).await;
    let Some(values) = submitted(&request) else {
        return Ok(form.show(&request, page));
    };

    let mut body = form.post_body(values);
    // Left out, they would be the config's defaults, which the form has shown.
    body["named_limits"] = body["named_limits"].take();
    body["use_cases"] = toggled_use_cases(&form, values);
    let input = Input::read(&body);
    match request.call.create_key(request.slug(), input).await {
        Ok(key) => Ok(issued::show(&request, &key, "Key created").await),
        Err(problem) => form.show_error(&request, page, problem),
    }
}

/// What was posted, unless that only asks to see the form again.
fn submitted(request: &PageRequest) -> Option<&FormData> {
    let values = request.posted.as_ref()?;
    if !values.get(PREVIEW_FIELD).is_empty() || !values.get(BACK_FIELD).is_empty() {
        return None;
    }
    Some(values)
}

/// Puts beside the form the routes that the key could call as the form has it now.
async fn with_routes(request: &PageRequest, form: Form) -> Form {
    let draft = form.edited(request.posted.as_ref());
    let routes = routes::of_draft(request, draft).await;
    form.with_preview("Routes", routes::render(&routes))
}

/// Only these are sent, so that a use case which is left as it was shown goes on following the
/// config.
fn toggled_use_cases(form: &Form, values: &FormData) -> Value {
    form.edits(values)
        .filter(|edit| edit.field.root() == "use_cases")
        .map(|edit| (&edit.field.label, edit.after))
        .collect()
}

/// An edit has three steps: the form, a review of what a dry run accepted, and the change.
pub async fn edit(request: Arc<PageRequest>) -> Result<PageResponse> {
    let slug = request.slug();
    let id = request.path_param("id");
    let (key, allowed) = request.call.key_and_actions(slug, id).await?;
    require_permission(allowed.edit)?;

    let url = key_url(&request, &key);
    let options = request.call.key_options(slug).await?;
    let groups = fields::field_groups(&request, &options, Some(&key));
    let form = Form::new(groups, &json!(key), "Review changes").cancel_to(&url);
    let page = HtmlPage::titled(format!("Edit {}", key.name)).parent(&*key.name, url.clone());
    let form = with_routes(&request, form).await;
    let Some(values) = submitted(&request) else {
        return Ok(form.show(&request, page));
    };
    if form.edits(values).next().is_none() {
        return Ok(PageResponse::Redirect(url));
    }
    if let Err(problem) = form.check_not_stale(values) {
        return form.show_error(&request, page, problem);
    }

    let mut body = form.patch_body(values);
    body["use_cases"] = toggled_use_cases(&form, values);
    let is_confirmed = !values.get(CONFIRMED_FIELD).is_empty();
    let call = if is_confirmed {
        request.call.clone()
    } else {
        request.call.dry_run()
    };
    if let Err(problem) = call.edit_key(slug, id, Input::read(&body)).await {
        return form.show_error(&request, page, problem);
    }
    if is_confirmed {
        return Ok(PageResponse::Redirect(format!("{url}?done=saved")));
    }
    let routes = routes::of_draft(&request, form.edited(Some(values))).await;
    let outcome = routes.as_ref().map(routes::render_summary);
    let review = render_review(&request, &form, values, outcome.unwrap_or_default());
    let page = HtmlPage::new("Save these changes?", review).parent(&*key.name, url);
    Ok(page.into())
}

/// The review carries the posted form in hidden fields, with a new CSRF token.
fn render_review(request: &PageRequest, form: &Form, values: &FormData, outcome: Markup) -> Markup {
    let rows = form.edits(values).map(|edit| {
        vec![
            html! { strong { (edit.field.label) } },
            render_value(edit.field, edit.before),
            render_value(edit.field, edit.after),
        ]
    });
    let changes = html! {
        p {
            "They apply from the very next request, on every replica. "
            "The key itself stays the same."
        }
        (table(&["Field", "Now", "After"], rows))
        (outcome)
        @for (name, value) in values.iter().filter(|(name, _)| *name != CSRF_FIELD) {
            input type="hidden" name=(name) value=(value);
        }
    };
    let back = html! { button name=(BACK_FIELD) value="yes" { "Back to the form" } };
    confirmation(request, changes, "Save changes", StatusColor::Neutral, back)
}

fn render_value(field: &FormField, value: Option<Value>) -> Markup {
    match value.unwrap_or_default() {
        Value::Array(entries) => {
            let entries: Vec<_> = entries.iter().filter_map(Value::as_str).collect();
            code_list(&entries, MAX_REVIEWED_ENTRIES, "Empty")
        }
        Value::Bool(true) => html! { "Yes" },
        Value::Bool(false) => html! { "No" },
        value => match field.display_text(&value).as_str() {
            "" => muted("Not set"),
            text => html! { (truncate(text, MAX_REVIEWED_CHARS)) },
        },
    }
}
