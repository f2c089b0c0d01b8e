//! The one page that shows a key's plaintext.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use maud::{Markup, html};
use serde_json::json;

use super::address;
use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::HtmlPage;
use crate::manage::{IssuedKey, KeyView};
use crate::model::form::Input;
use crate::policy::credential::KeySources;
use crate::policy::route::{Access, Route};
use crate::policy::schemes::Scheme;
use crate::policy::template::Segment;

/// How many routes are tried for the example.
const MAX_TRIES: usize = 12;

/// It cannot fail, since the key exists by now and this is the only chance to see it.
pub async fn page(request: &PageRequest, issued: &IssuedKey, title: &str) -> PageResponse {
    let here = address(request, &issued.view);
    let copyable = |id: &str, text: &str, label: &str| {
        html! {
            .copyable { pre id=(id) { (text) } button type="button" data-copies=(id) hidden { (label) } }
        }
    };
    let body: Markup = html! {
        .card.sheet #shown-once data-afterwards=(here) {
            section.group {
                p.notice.warn role="alert" { strong { "Copy this key now." } " Keyward keeps only its hash, so it cannot be shown again." }
                (copyable("new-key", &issued.key, "Copy key"))
            }
            section.group {
                h2 { "Try it" }
                (copyable("new-command", &command(request, issued).await, "Copy command"))
                @if request.policy.gateway_url.is_none() {
                    p.hint { "Put in your API's address. To have it here next time, set " code { "gateway_url" } " in the config." }
                }
            }
            .buttons { a.button.primary href=(here) { "I have stored it" } }
        }
    };
    PageResponse::Html(
        HtmlPage::new(title, body)
            .lead(html! { (issued.view.name) })
            .parent("Keys", request.link("/keys")),
    )
}

async fn command(request: &PageRequest, IssuedKey { view, key, .. }: &IssuedKey) -> String {
    let origin = view.settings.allowed_origins.first().map(|entry| {
        let origin = entry.replacen('*', "app", 1);
        if origin.contains("://") {
            origin
        } else {
            format!("https://{origin}")
        }
    });
    let path = open_path(request, view, origin.as_deref())
        .await
        .unwrap_or_else(|| "/".into());
    let base = request
        .policy
        .gateway_url
        .as_ref()
        .map_or("https://api.example.com", |url| {
            url.as_str().trim_end_matches('/')
        });
    let credential = header_with(&request.policy.key_sources, key);
    let quoted = |word: String| format!("'{}'", word.replace('\'', r"'\''"));
    let headers = [
        Some(credential),
        origin.map(|origin| format!("origin: {origin}")),
    ]
    .into_iter()
    .flatten();
    format!(
        "curl -i {}{}",
        quoted(format!("{base}{path}")),
        headers
            .map(|header| format!(" -H {}", quoted(header)))
            .collect::<String>()
    )
}

fn header_with(sources: &KeySources, key: &str) -> String {
    if let Some(name) = sources.headers.first() {
        return format!("{name}: {key}");
    }
    match sources.schemes.first().unwrap_or(&Scheme::BEARER) {
        Scheme::Named(name) => format!("authorization: {name} {key}"),
        Scheme::Basic => format!(
            "authorization: Basic {}",
            STANDARD.encode(format!("{key}:"))
        ),
        Scheme::Bare => format!("authorization: {key}"),
    }
}

/// A path that the gateway says the key may read.
async fn open_path(request: &PageRequest, key: &KeyView, origin: Option<&str>) -> Option<String> {
    let plain = |route: &&Route| {
        route.access == Access::Key && route.takes(b"GET") && !route.live && route.site.is_none()
    };
    let mut routes: Vec<_> = request
        .policy
        .routes
        .routes()
        .iter()
        .filter(plain)
        .collect();
    // A route for one of its own permissions is the likeliest, and the most telling.
    routes.sort_by_key(|route| {
        !route
            .permissions
            .iter()
            .any(|wanted| key.settings.permissions.contains(wanted))
    });
    let ip = key
        .settings
        .allowed_ips
        .first()
        .and_then(|entry| entry.split('/').next());
    let host = request
        .policy
        .gateway_url
        .as_ref()
        .and_then(|url| url.host_str());
    for route in routes.into_iter().take(MAX_TRIES) {
        let segment = |segment: &Segment| match segment {
            Segment::Literal(text) => Some(String::from_utf8_lossy(text).into_owned()),
            Segment::Parameter(parameter) => {
                let value = if parameter.name == "workspace" {
                    request.slug()
                } else {
                    "1"
                };
                Some(format!(
                    "{value}{}",
                    String::from_utf8_lossy(&parameter.suffix)
                ))
            }
            Segment::Rest => None,
        };
        let path = format!(
            "/{}",
            route
                .template
                .segments
                .iter()
                .filter_map(segment)
                .collect::<Vec<_>>()
                .join("/")
        );
        let question =
            json!({"key_id": key.id, "path": path, "origin": origin, "ip": ip, "host": host});
        if request
            .call
            .explain(request.slug(), Input::read(&question))
            .await
            .ok()?
            .allowed
        {
            return Some(path);
        }
    }
    None
}
