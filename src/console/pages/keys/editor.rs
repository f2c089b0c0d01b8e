//! Making a key, and editing one.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::{address, fields, issued};
use crate::console::form::{Form, Values};
use crate::console::pages::resource::require;
use crate::console::view::{Page, Tone, codes, confirmation, cut, table};
use crate::console::visit::{Answer, TICKET, Visit};
use crate::manage::Result;
use crate::model::form::Input;

pub async fn create(visit: Arc<Visit>) -> Result<Answer> {
    let (options, list) = (
        visit.call.key_options(visit.slug()).await?,
        visit.link("/keys"),
    );
    require(visit.capabilities.writes)?;
    let mut initial = json!(options.blank);
    initial["expires_in"] = fields::usual_lifetime(&options);
    initial["subscriber"] = visit.query.get("subscriber").into();
    let form = Form::new(
        fields::groups(&options, None),
        &initial,
        "Create key",
        Some(list.clone()),
    );
    let page = Page::titled("New key").under("Keys", list);
    let Some(values) = &visit.posted else {
        return form.page(&visit, page, None);
    };

    let mut body = form.read(values);
    body["use_cases"] = toggled(&form, values);
    match visit
        .call
        .create_key(visit.slug(), Input::read(&body))
        .await
    {
        Ok(key) => Ok(issued::page(&visit, &key, "Key created").await),
        Err(problem) => form.page(&visit, page, Some(problem)),
    }
}

/// A use case that is left as it was shown goes on following the config.
fn toggled(form: &Form, values: &Values) -> Value {
    let edits = form
        .edits(values)
        .filter(|(field, ..)| field.root() == "use_cases");
    edits.map(|(field, _, has)| (&field.label, has)).collect()
}

/// The form, then a review of what it would change, and then the change.
pub async fn edit(visit: Arc<Visit>) -> Result<Answer> {
    let (slug, id) = (visit.slug(), visit.parameter("id"));
    let (key, may) = visit.call.key_and_actions(slug, id).await?;
    require(may.edit)?;
    let (groups, here) = (
        fields::groups(&visit.call.key_options(slug).await?, Some(&key)),
        address(&visit, &key),
    );
    let form = Form::new(groups, &json!(key), "Review changes", Some(here.clone()));
    let page = Page::titled(format!("Edit {}", key.name)).under(&*key.name, here.clone());
    let Some(values) = visit
        .posted
        .as_ref()
        .filter(|values| values.get("_back").is_empty())
    else {
        return form.page(&visit, page, None);
    };
    if form.edits(values).next().is_none() {
        return Ok(Answer::Go(here));
    }

    let (confirmed, mut body) = (!values.get("_confirmed").is_empty(), form.patch(values));
    body["use_cases"] = toggled(&form, values);
    let saving = async {
        form.check_fresh(values)?;
        let call = if confirmed {
            visit.call.clone()
        } else {
            visit.call.dry_run()
        };
        call.edit_key(slug, id, Input::read(&body)).await
    };
    match saving.await {
        Ok(_) if confirmed => Ok(Answer::Go(format!("{here}?done=saved"))),
        Ok(_) => Ok(Answer::Page(
            Page::new("Save these changes?", review(&visit, &form, values)).under(&*key.name, here),
        )),
        Err(problem) => form.page(&visit, page, Some(problem)),
    }
}

fn review(visit: &Visit, form: &Form, values: &Values) -> Markup {
    let rows = form.edits(values).map(|(field, before, after)| {
        let shown = |value: Option<Value>| match value.unwrap_or_default() {
            Value::Array(entries) => codes(&entries.iter().filter_map(Value::as_str).collect::<Vec<_>>(), 40, "Empty"),
            Value::Bool(on) => html! { @if on { "Yes" } @else { "No" } },
            value => html! { @if let Some(text) = field.describe(&value) { (cut(&text, 500)) } @else { span.muted { "Not set" } } },
        };
        vec![html! { strong { (field.label) } }, shown(before), shown(after)]
    });
    let changes = html! {
        p { "They apply from the very next request, on every replica. The key itself stays the same." }
        (table(&["Field", "Now", "After"], rows))
        @for (name, value) in values.iter().filter(|(name, _)| *name != TICKET) { input type="hidden" name=(name) value=(value); }
    };
    confirmation(
        visit,
        changes,
        "Save changes",
        Tone::Plain,
        html! { button name="_back" value="yes" { "Back to the form" } },
    )
}
