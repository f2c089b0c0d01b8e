//! Shows why a request would pass or fail.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use super::resource::require;
use crate::console::form::{FieldGroup, FieldKind, Form, FormField, SelectOption};
use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::{HtmlPage, StatusColor, badge, empty_state, prose, table};
use crate::manage::Result;
use crate::model::explain::{Explanation, Outcome, Step};
use crate::model::form::Input;

pub async fn ask(request: Arc<PageRequest>) -> Result<PageResponse> {
    let mut keys = request
        .call
        .keys(request.slug(), Input::read(&json!({})))
        .await?
        .items;
    require(request.capabilities.writes)?;
    let named = request
        .posted
        .as_ref()
        .unwrap_or(&request.query)
        .get("key_id");
    if !keys.iter().any(|key| &*key.id == named)
        && named.parse::<crate::model::names::KeyId>().is_ok()
    {
        keys.extend(request.call.key(request.slug(), named).await.ok());
    }
    let fixed = request
        .policy
        .static_keys
        .values()
        .filter(|key| &*key.workspace == request.slug())
        .take(100);
    let choices: Vec<_> = (keys
        .iter()
        .map(|key| SelectOption::new(&*key.id, format!("{} ({}…)", key.name, key.prefix))))
    .chain(fixed.map(|key| SelectOption::new(&*key.rules.id, format!("{} (static)", key.rules.id))))
    .collect();
    if choices.is_empty() {
        let add = html! { a.button.primary href=(request.link("/keys/new")) { "New key" } };
        return Ok(PageResponse::Html(HtmlPage::new(
            "Explain",
            empty_state(
                "No keys yet",
                "Create a key, then try any request with it here.",
                add,
            ),
        )));
    }
    let text = |path, label, example| {
        FormField::new(path, label, FieldKind::Text)
            .placeholder(example)
            .narrow()
            .omit_if_blank()
    };
    let methods = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]
        .map(SelectOption::literal)
        .into();
    let request_fields = [
        FormField::new("key_id", "Key", FieldKind::Select(choices))
            .hint("The newest are listed. For any other, open the key and choose Explain."),
        FormField::new("method", "Method", FieldKind::Select(methods))
            .narrow()
            .omit_if_blank(),
        text("host", "Host", "api.example.com"),
        text("path", "Path", "/orders/17"),
        FormField::new("origin", "Origin", FieldKind::Text)
            .placeholder("https://app.example.com")
            .omit_if_blank(),
        text("ip", "Client address", "203.0.113.7"),
        text("site", "X-Site-Id", ""),
    ];
    let headers = FieldGroup::new(
        "Further headers",
        "",
        [
            FormField::new("headers", "One on each line", FieldKind::Pairs)
                .placeholder("x-viewer-token = …"),
        ],
    );
    let form = Form::new(
        vec![FieldGroup::new("", "", request_fields), headers.collapsed()],
        &json!({"key_id": named}),
        "Explain",
        None,
    );
    let outcome = match &request.posted {
        Some(values) => Some(
            request
                .call
                .explain(request.slug(), Input::read(&form.read(values)))
                .await,
        ),
        None => None,
    };
    let (explanation, problem) = outcome
        .transpose()
        .map_or_else(|problem| (None, Some(problem)), |found| (found, None));
    let page = HtmlPage::new(
        "Explain",
        explanation.as_ref().map(steps).unwrap_or_default(),
    );
    let page = page.lead(
        html! { "The gateway's own checks, run on a request that you describe. It uses no quota." },
    );
    form.respond(&request, page, problem)
}

fn steps(explanation: &Explanation) -> Markup {
    let Explanation {
        allowed,
        code,
        status,
        route,
        profile,
        mode,
        steps,
        ..
    } = explanation;
    let row = |step: &Step| {
        let (color, word) = match step.outcome {
            Outcome::Passed => (StatusColor::Success, "Passed"),
            Outcome::Failed => (StatusColor::Danger, "Failed"),
            Outcome::Skipped => (StatusColor::Neutral, "Skipped"),
        };
        vec![
            badge(color, word),
            html! { code { (step.check) } },
            html! { span.muted[step.outcome == Outcome::Skipped] { (prose(&step.detail)) } },
        ]
    };
    html! {
        p #verdict .notice.(if *allowed { "good" } else { "bad" }) role="status" tabindex="-1" autofocus {
            strong { @if let Some((status, code)) = status.zip(*code) { "Refused with " (status) " " (code) "." } @else { "Allowed." } }
            @if let Some(route) = route { " The route is " code { (route) } "." }
            @if let Some(profile) = profile { " The profile is " code { (profile) } "." }
            @if *mode != "enforce" { " With " code { "auth.mode: " (mode) } ", the request gets through either way." }
        }
        .card.sheet { (table(&["Result", "Check", "Why"], steps.iter().map(row))) }
    }
}
