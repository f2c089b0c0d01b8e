//! The one page that shows a key's plaintext, with a `curl` command to try it.

use maud::{Markup, html};

use super::example::{self, Example, KeyPlace};
use super::rotation::describe_previous_secret;
use super::{key_url, routes};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, render_prose};
use crate::manage::IssuedKey;

/// It cannot fail, since the key exists by now and this is the only chance to see it.
pub async fn show(request: &PageRequest, issued: &IssuedKey, title: &str) -> PageResponse {
    let url = key_url(request, &issued.view);
    let (summary, example) = match routes::of_key(request, &issued.view).await {
        Ok(routes) => {
            let example = example::find(request, issued, &routes).await;
            (routes::render_summary(&routes), example)
        }
        Err(problem) => (html! {}, Example::Missing(problem.reason.to_string())),
    };
    let body = html! {
        .card.sheet #shown-once data-afterwards=(url) {
            section.group {
                p.notice.warn role="alert" {
                    strong { "Copy this key now." }
                    " Keyward keeps only its hash, so it cannot be shown again."
                }
                (render_copyable("new-key", &issued.key, "Copy key"))
                @if let Some(secret) = &issued.view.previous_secret {
                    p.hint { (describe_previous_secret(secret, request.now)) }
                }
            }
            section.group {
                h2 { "Try it" }
                (summary)
                (render_example(request, issued, &example))
            }
            .buttons { a.button.primary href=(url) { "I have stored it" } }
        }
    };
    HtmlPage::new(title, body)
        .lead(html! { (issued.view.name) })
        .parent("Keys", request.link("/keys"))
        .into()
}

fn render_example(request: &PageRequest, issued: &IssuedKey, example: &Example) -> Markup {
    let command = match example {
        Example::Command(command) => command,
        Example::Missing(reason) => {
            let place = match KeyPlace::new(&request.policy.key_sources, "") {
                KeyPlace::Header { name, .. } => format!("in the header `{name}`"),
                KeyPlace::Query { name } => format!("in the query parameter `{name}`"),
            };
            return html! {
                p #no-command { "There is no command to try. " (render_prose(reason)) }
                p.hint { "Callers send the key " (render_prose(&place)) "." }
            };
        }
    };
    html! {
        (render_copyable("new-command", command, "Copy command"))
        @if !issued.view.settings.allowed_ips.is_empty() {
            p.hint { "It passes only from one of the key's addresses." }
        }
        @if request.policy.gateway_url.is_none() {
            p.hint {
                "Put in your API's address. To have it here next time, set "
                code { "gateway_url" } " in the config."
            }
        }
    }
}

/// The button is hidden until the script makes it work.
fn render_copyable(id: &str, text: &str, button_label: &str) -> Markup {
    html! {
        .copyable {
            pre id=(id) { (text) }
            button type="button" data-copies=(id) hidden { (button_label) }
        }
    }
}
