//! Making a key, and editing one.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::{address, fields, issued};
use crate::console::form::{Form, FormData};
use crate::console::pages::resource::require;
use crate::console::request::{CSRF_FIELD, PageRequest, PageResponse};
use crate::console::view::{HtmlPage, StatusColor, code_list, confirmation, table, truncate};
use crate::manage::Result;
use crate::model::form::Input;

pub async fn create(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (options, list) = (
        request.call.key_options(request.slug()).await?,
        request.link("/keys"),
    );
    require(request.capabilities.writes)?;
    let mut initial = json!(options.blank);
    initial["expires_in"] = fields::usual_lifetime(&options);
    initial["subscriber"] = request.query.get("subscriber").into();
    let form = Form::new(
        fields::groups(&options, None),
        &initial,
        "Create key",
        Some(list.clone()),
    );
    let page = HtmlPage::titled("New key").parent("Keys", list);
    let Some(values) = &request.posted else {
        return form.respond(&request, page, None);
    };

    let mut body = form.read(values);
    body["use_cases"] = toggled(&form, values);
    match request
        .call
        .create_key(request.slug(), Input::read(&body))
        .await
    {
        Ok(key) => Ok(issued::page(&request, &key, "Key created").await),
        Err(problem) => form.respond(&request, page, Some(problem)),
    }
}

/// A use case that is left as it was shown goes on following the config.
fn toggled(form: &Form, values: &FormData) -> Value {
    let edits = form
        .edits(values)
        .filter(|(field, ..)| field.root() == "use_cases");
    edits.map(|(field, _, has)| (&field.label, has)).collect()
}

/// The form, then a review of what it would change, and then the change.
pub async fn edit(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (slug, id) = (request.slug(), request.parameter("id"));
    let (key, may) = request.call.key_and_actions(slug, id).await?;
    require(may.edit)?;
    let (groups, here) = (
        fields::groups(&request.call.key_options(slug).await?, Some(&key)),
        address(&request, &key),
    );
    let form = Form::new(groups, &json!(key), "Review changes", Some(here.clone()));
    let page = HtmlPage::titled(format!("Edit {}", key.name)).parent(&*key.name, here.clone());
    let Some(values) = request
        .posted
        .as_ref()
        .filter(|values| values.get("_back").is_empty())
    else {
        return form.respond(&request, page, None);
    };
    if form.edits(values).next().is_none() {
        return Ok(PageResponse::Redirect(here));
    }

    let (confirmed, mut body) = (
        !values.get("_confirmed").is_empty(),
        form.patch_body(values),
    );
    body["use_cases"] = toggled(&form, values);
    let saving = async {
        form.check_not_stale(values)?;
        let call = if confirmed {
            request.call.clone()
        } else {
            request.call.dry_run()
        };
        call.edit_key(slug, id, Input::read(&body)).await
    };
    match saving.await {
        Ok(_) if confirmed => Ok(PageResponse::Redirect(format!("{here}?done=saved"))),
        Ok(_) => Ok(PageResponse::Html(
            HtmlPage::new("Save these changes?", review(&request, &form, values))
                .parent(&*key.name, here),
        )),
        Err(problem) => form.respond(&request, page, Some(problem)),
    }
}

fn review(request: &PageRequest, form: &Form, values: &FormData) -> Markup {
    let rows = form.edits(values).map(|(field, before, after)| {
        let shown = |value: Option<Value>| match value.unwrap_or_default() {
            Value::Array(entries) => code_list(&entries.iter().filter_map(Value::as_str).collect::<Vec<_>>(), 40, "Empty"),
            Value::Bool(on) => html! { @if on { "Yes" } @else { "No" } },
            value => html! { @if let Some(text) = field.describe(&value) { (truncate(&text, 500)) } @else { span.muted { "Not set" } } },
        };
        vec![html! { strong { (field.label) } }, shown(before), shown(after)]
    });
    let changes = html! {
        p { "They apply from the very next request, on every replica. The key itself stays the same." }
        (table(&["Field", "Now", "After"], rows))
        @for (name, value) in values.iter().filter(|(name, _)| *name != CSRF_FIELD) { input type="hidden" name=(name) value=(value); }
    };
    confirmation(
        request,
        changes,
        "Save changes",
        StatusColor::Neutral,
        html! { button name="_back" value="yes" { "Back to the form" } },
    )
}
