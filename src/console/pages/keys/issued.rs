//! The one page that shows a key's plaintext, with a `curl` command to try it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use maud::{Markup, html};
use serde_json::json;

use super::key_url;
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::HtmlPage;
use crate::manage::{IssuedKey, KeyView};
use crate::model::form::Input;
use crate::policy::credential::KeySources;
use crate::policy::route::{Access, Route};
use crate::policy::schemes::Scheme;
use crate::policy::template::Segment;

/// How many routes are tried for the example.
const MAX_TRIED_ROUTES: usize = 12;

/// It cannot fail, since the key exists by now and this is the only chance to see it.
pub async fn show(request: &PageRequest, issued: &IssuedKey, title: &str) -> PageResponse {
    let url = key_url(request, &issued.view);
    let command = curl_command(request, issued).await;
    let body = html! {
        .card.sheet #shown-once data-afterwards=(url) {
            section.group {
                p.notice.warn role="alert" {
                    strong { "Copy this key now." }
                    " Keyward keeps only its hash, so it cannot be shown again."
                }
                (render_copyable("new-key", &issued.key, "Copy key"))
            }
            section.group {
                h2 { "Try it" }
                (render_copyable("new-command", &command, "Copy command"))
                @if request.policy.gateway_url.is_none() {
                    p.hint {
                        "Put in your API's address. To have it here next time, set "
                        code { "gateway_url" } " in the config."
                    }
                }
            }
            .buttons { a.button.primary href=(url) { "I have stored it" } }
        }
    };
    HtmlPage::new(title, body)
        .lead(html! { (issued.view.name) })
        .parent("Keys", request.link("/keys"))
        .into()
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

async fn curl_command(request: &PageRequest, issued: &IssuedKey) -> String {
    let origin = example_origin(&issued.view);
    let path = find_allowed_path(request, &issued.view, origin.as_deref()).await;
    let base = match &request.policy.gateway_url {
        Some(url) => url.as_str().trim_end_matches('/'),
        None => "https://api.example.com",
    };
    let url = format!("{base}{}", path.as_deref().unwrap_or("/"));
    let credential = credential_header(&request.policy.key_sources, &issued.key);

    let mut command = format!(
        "curl -i {} -H {}",
        shell_quote(&url),
        shell_quote(&credential)
    );
    if let Some(origin) = origin {
        command += " -H ";
        command += &shell_quote(&format!("origin: {origin}"));
    }
    command
}

fn shell_quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// An origin that the key's first entry matches, if the key is limited to some.
fn example_origin(key: &KeyView) -> Option<String> {
    let origin = key
        .settings
        .allowed_origins
        .first()?
        .replacen('*', "app", 1);
    if origin.contains("://") {
        return Some(origin);
    }
    Some(format!("https://{origin}"))
}

fn credential_header(sources: &KeySources, key: &str) -> String {
    if let Some(name) = sources.headers.first() {
        return format!("{name}: {key}");
    }
    match sources.schemes.first().unwrap_or(&Scheme::BEARER) {
        Scheme::Named(name) => format!("authorization: {name} {key}"),
        Scheme::Basic => {
            let encoded = STANDARD.encode(format!("{key}:"));
            format!("authorization: Basic {encoded}")
        }
        Scheme::Bare => format!("authorization: {key}"),
    }
}

/// A path that the gateway says the key may read.
async fn find_allowed_path(
    request: &PageRequest,
    key: &KeyView,
    origin: Option<&str>,
) -> Option<String> {
    let first_cidr = key.settings.allowed_ips.first();
    let ip = first_cidr.and_then(|cidr| cidr.split('/').next());
    let gateway_url = request.policy.gateway_url.as_ref();
    let host = gateway_url.and_then(|url| url.host_str());

    for route in candidate_routes(request, key) {
        let path = example_path(route, request.slug());
        let example =
            json!({"key_id": key.id, "path": path, "origin": origin, "ip": ip, "host": host});
        let input = Input::read(&example);
        match request.call.explain(request.slug(), input).await {
            Ok(explanation) if explanation.allowed => return Some(path),
            Ok(_) => {}
            Err(problem) => {
                let code = problem.code.as_str();
                tracing::debug!(code, "cannot find a path for a new key's example command");
                return None;
            }
        }
    }
    None
}

/// Routes that a plain GET with a key can reach. Those that ask for one of the key's own
/// permissions come first, as the likeliest to pass and the most telling.
fn candidate_routes<'a>(request: &'a PageRequest, key: &KeyView) -> Vec<&'a Route> {
    let all_routes = request.policy.routes.routes();
    let mut routes: Vec<&Route> = all_routes
        .iter()
        .filter(|route| route.access == Access::Key && route.matches_method(b"GET"))
        .filter(|route| !route.live && route.site.is_none())
        .collect();
    let held = &key.settings.permissions;
    routes.sort_by_key(|route| !route.permissions.iter().any(|needed| held.contains(needed)));
    routes.truncate(MAX_TRIED_ROUTES);
    routes
}

/// The route's template, with the slug for the workspace and `1` for any other parameter.
fn example_path(route: &Route, slug: &str) -> String {
    let mut segments = Vec::new();
    for segment in route.template.segments.iter() {
        match segment {
            Segment::Literal(text) => segments.push(String::from_utf8_lossy(text).into_owned()),
            Segment::Parameter(parameter) => {
                let is_workspace = parameter.name == "workspace";
                let value = if is_workspace { slug } else { "1" };
                let suffix = String::from_utf8_lossy(&parameter.suffix);
                segments.push(format!("{value}{suffix}"));
            }
            Segment::Rest => {}
        }
    }
    format!("/{}", segments.join("/"))
}
