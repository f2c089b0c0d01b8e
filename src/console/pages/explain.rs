//! Shows why a request would pass or fail.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use super::keys::find_key;
use super::traffic::render_quota;
use crate::console::form::{FieldGroup, FieldKind, Form, FormField, SelectOption};
use crate::console::form_data::FormData;
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, StatusColor, badge, card, empty_state, filter_values, format_count, render_prose,
    table,
};
use crate::manage::{KeyView, Result};
use crate::model::explain::{Explanation, Outcome, Step};
use crate::model::form::Input;
use crate::model::names::KeyId;
use crate::policy::features::Features;

const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
/// The fields that a link can fill in.
const LINKED_FIELDS: [&str; 5] = ["key_id", "method", "path", "ip", "site"];
const MAX_STATIC_KEYS: usize = 100;

pub async fn show(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = Input::read(&json!({}));
    let mut keys = request.call.keys(request.slug(), query).await?.items;
    require_permission(request.capabilities.can_write)?;

    // The list has only the newest keys, and a link may choose any other.
    let params = request.posted.as_ref().unwrap_or(&request.query);
    let chosen_id = params.get("key_id");
    let is_listed = keys.iter().any(|key| &*key.id == chosen_id);
    if !is_listed && chosen_id.parse::<KeyId>().is_ok() {
        keys.extend(find_key(&request, chosen_id).await);
    }
    let key_options = key_select_options(&request, &keys);
    if key_options.is_empty() {
        let new_button = html! { a.button.primary href=(request.link("/keys/new")) { "New key" } };
        let advice = "Create a key, then try any request with it here.";
        let body = empty_state("No keys yet", advice, new_button);
        return Ok(HtmlPage::new("Explain", body).into());
    }

    let linked = filter_values(&request, &LINKED_FIELDS);
    let form = Form::new(
        field_groups(&request, params, key_options),
        &linked,
        "Explain",
    );
    let page = HtmlPage::titled("Explain").lead(html! {
        "The gateway's own checks, run on a request that you describe. It uses no quota."
    });
    // It changes nothing, so a link may run it.
    let question = match &request.posted {
        Some(values) => form.post_body(values),
        None if linked["path"].is_string() => linked,
        None => return Ok(form.show(&request, page)),
    };
    let input = Input::read(&question);
    let explanation = match request.call.explain(request.slug(), input).await {
        Ok(explanation) => explanation,
        Err(problem) => return form.show_error(&request, page, problem),
    };
    let result = render_explanation(&explanation, &request.policy.features);
    if request.posted.is_some() {
        return Ok(form.show(&request, page.prepend(result)));
    }
    let caveat = html! {
        p.muted.sheet {
            "This is how the request would be decided now: the key, its quota or the config may \
             have changed since it was made. The request log keeps no host, query, origin or other \
             header, so add any that matter below."
        }
    };
    // Whoever follows a link wants the answer first.
    Ok(match form.show(&request, page) {
        PageResponse::Html(page) => page.prepend(html! { (caveat) (result) }).into(),
        other => other,
    })
}

/// These stored keys, and then the workspace's static keys.
fn key_select_options(request: &PageRequest, stored_keys: &[KeyView]) -> Vec<SelectOption> {
    let stored = stored_keys
        .iter()
        .map(|key| SelectOption::new(&*key.id, format!("{} ({}…)", key.name, key.prefix)));
    let from_config = request
        .policy
        .static_keys
        .values()
        .filter(|key| &*key.workspace == request.slug())
        .take(MAX_STATIC_KEYS)
        .map(|key| SelectOption::new(&*key.rules.id, format!("{} (static)", key.rules.id)));
    stored.chain(from_config).collect()
}

fn field_groups(
    request: &PageRequest,
    params: &FormData,
    key_options: Vec<SelectOption>,
) -> Vec<FieldGroup> {
    let mut methods = METHODS.to_vec();
    let chosen_method = params.get("method");
    if !chosen_method.is_empty() && !methods.contains(&chosen_method) {
        methods.push(chosen_method);
    }
    let methods = methods.into_iter().map(SelectOption::literal);
    let text = |path, label| FormField::new(path, label, FieldKind::Text).omit_if_blank();
    let mut basics = vec![
        FormField::select("key_id", "Key", key_options)
            .hint("The newest are listed. For any other, open the key and choose Explain."),
        FormField::select("method", "Method", methods)
            .narrow()
            .omit_if_blank(),
        text("host", "Host").placeholder("api.example.com").narrow(),
        text("path", "Path").placeholder("/orders/17").narrow(),
        text("origin", "Origin").placeholder("https://app.example.com"),
        text("ip", "Client address")
            .placeholder("203.0.113.7")
            .narrow(),
    ];
    if request.policy.features.sites || !params.get("site").is_empty() {
        basics.push(text("site", "X-Site-Id").narrow());
    }
    let headers = FormField::new("headers", "One on each line", FieldKind::Pairs)
        .placeholder("x-viewer-token = …");
    vec![
        FieldGroup::untitled(basics),
        FieldGroup::new("Further headers", [headers]).collapsed(),
    ]
}

fn render_explanation(explanation: &Explanation, features: &Features) -> Markup {
    let color = if explanation.allowed {
        StatusColor::Success
    } else {
        StatusColor::Danger
    };
    let matters = |step: &&Step| features.uses(step.check) || step.outcome == Outcome::Failed;
    let rows = explanation.steps.iter().filter(matters).map(render_step);
    let credits = explanation.credits.iter().map(|state| {
        vec![
            html! { code { (state.holder) } },
            html! { code { (state.meter) } },
            html! { (format_count(state.remaining)) },
        ]
    });
    html! {
        p #verdict .notice.(color.class()) role="status" tabindex="-1" autofocus {
            strong {
                @if let Some((status, code)) = explanation.status.zip(explanation.code) {
                    "Refused with " (status) " " (code) "."
                } @else {
                    "Allowed."
                }
            }
            @if let Some(reason) = &explanation.reason { " " (render_prose(reason)) }
            @if let Some(route) = &explanation.route {
                " The route is " code { (route) } "."
            }
            @if let Some(profile) = &explanation.profile {
                " The profile is " code { (profile) } "."
            }
            @if let Some(meter) = &explanation.meter {
                " The meter is " code { (meter) } "."
            }
            @if explanation.mode != "enforce" {
                " With " code { "auth.mode: " (explanation.mode) }
                ", the request gets through either way."
            }
        }
        .card.sheet { (table(&["Result", "Check", "Why"], rows)) }
        (render_quota("Limits that it counts against", Ok(explanation.limits.clone())))
        @if !explanation.credits.is_empty() {
            (card("Credits that it must fit", table(&["Holder", "Meter", "#Remaining"], credits)))
        }
    }
}

fn render_step(step: &Step) -> Vec<Markup> {
    let outcome = match step.outcome {
        Outcome::Passed => badge(StatusColor::Success, "Passed"),
        Outcome::Failed => badge(StatusColor::Danger, "Failed"),
        Outcome::Skipped => badge(StatusColor::Neutral, "Skipped"),
    };
    vec![
        outcome,
        html! { code { (step.check) } },
        html! { span.muted[step.outcome == Outcome::Skipped] { (render_prose(&step.detail)) } },
    ]
}
