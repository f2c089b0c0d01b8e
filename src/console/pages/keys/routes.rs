//! What the pages of a key say about the routes that it can call.

use maud::{Markup, html};
use serde_json::{Value, json};

use crate::console::request::PageRequest;
use crate::console::view::{format_count, render_prose, truncate};
use crate::gateway::Methods;
use crate::manage::{CallableRoute, KeyRoutes, KeyView, Result};
use crate::model::form::Input;
use crate::model::problem::Problem;
use crate::policy::AuthMode;
use crate::policy::route::Route;

const MAX_LISTED: usize = 100;
const MAX_PATH_CHARS: usize = 120;
/// The fields of a key that bear on what is said here.
const DECIDING_FIELDS: [&str; 8] = [
    "type",
    "subscriber",
    "role",
    "permissions",
    "read_only",
    "use_cases",
    "allowed_origins",
    "redirect_uris",
];

/// `key` is as the REST API writes one.
pub async fn of_draft<'r>(request: &'r PageRequest, mut key: Value) -> Result<KeyRoutes<'r>> {
    if let Some(fields) = key.as_object_mut() {
        fields.retain(|name, _| DECIDING_FIELDS.contains(&name.as_str()));
    }
    let draft = Input::read(&key);
    request.call.key_routes(request.slug(), draft).await
}

pub async fn of_key<'r>(request: &'r PageRequest, key: &KeyView) -> Result<KeyRoutes<'r>> {
    of_draft(request, json!(key)).await
}

/// A summary and any warnings, and then the routes.
pub fn render(routes: &Result<KeyRoutes<'_>>) -> Markup {
    let routes = match routes {
        Ok(routes) => routes,
        Err(problem) => return render_unknown(problem),
    };
    let callable = routes.callable.iter().map(render_callable);
    let refused = routes.refused.iter().map(|(route, refusal)| {
        html! { (render_route(route)) small { (render_prose(&refusal.reason)) } }
    });
    html! {
        (render_summary(routes))
        (render_list(callable))
        @if !routes.refused.is_empty() {
            details open[routes.callable.is_empty()] {
                summary { "It cannot call " (format_count(routes.refused.len() as u64)) }
                (render_list(refused))
            }
        }
    }
}

pub fn render_summary(routes: &KeyRoutes<'_>) -> Markup {
    let total = format_count(routes.total as u64);
    let callable = routes.callable.len();
    let open_routes = routes.callable.iter();
    let open_to_writes = open_routes.filter(|route| route.is_open_to_writes).count();
    html! {
        @if routes.total == 0 {
            p.notice.warn { "This key can call no route, since none in the config takes keys." }
        } @else if callable == 0 {
            p.notice.warn { "This key can call no route. The gateway will refuse all its requests." }
        } @else if routes.total == 1 {
            p { "This key can call the one route that takes keys." }
        } @else {
            p {
                "This key can call " strong { (format_count(callable as u64)) " of " (total) }
                " routes that take keys."
            }
        }
        @if routes.mode != AuthMode::Enforce {
            p.notice.info {
                "That holds once " code { "auth.mode" } " is " code { "enforce" } ". With "
                code { (routes.mode) } ", every request gets through."
            }
        }
        @if open_to_writes > 0 {
            p.notice.info {
                "It can write to " (format_count(open_to_writes as u64))
                @if open_to_writes == 1 { " route that asks" } @else { " routes that ask" }
                " for no permission. A read-only key cannot."
            }
        }
        @for unused in &routes.unused_permissions {
            p.notice.warn {
                "No route asks for " code { (unused.name) } "." (render_prose(&unused.suggestion))
            }
        }
        @if routes.is_publishable_anywhere {
            p.notice.warn {
                "This publishable key has no origins, so any website can copy it and use it."
            }
        }
        @if routes.manages_keys {
            p.notice.warn { "This key can make and revoke other keys." }
        }
    }
}

fn render_unknown(problem: &Problem) -> Markup {
    html! {
        p.hint {
            "Its routes cannot be shown. "
            @if let Some(issue) = problem.field_issues.first() {
                code { (issue.path) } ": " (render_prose(&issue.reason))
            } @else {
                (render_prose(&problem.reason))
            }
        }
    }
}

fn render_list(items: impl ExactSizeIterator<Item = Markup>) -> Markup {
    let count = items.len();
    html! {
        @if count > 0 {
            ul.routes {
                @for item in items.take(MAX_LISTED) { li { (item) } }
                @if count > MAX_LISTED {
                    li.muted { "and " (format_count((count - MAX_LISTED) as u64)) " more" }
                }
            }
        }
    }
}

fn render_callable(callable: &CallableRoute<'_>) -> Markup {
    html! {
        (render_route(callable.route))
        @if callable.methods == Methods::ReadsOnly { small { "Only to read." } }
        @if callable.methods == Methods::WritesOnly { small { "Only to write." } }
        @if callable.granted_site.is_some() { small { "Only on some sites." } }
    }
}

fn render_route(route: &Route) -> Markup {
    let methods: Vec<&str> = route.methods.iter().map(|name| &**name).collect();
    let hosts: Vec<&str> = route.hosts.iter().map(|name| &**name).collect();
    html! {
        code {
            @if !methods.is_empty() { span.muted { (methods.join(",")) } " " }
            (truncate(&route.template.text, MAX_PATH_CHARS))
        }
        @if !hosts.is_empty() { small { "At " (truncate(&hosts.join(", "), MAX_PATH_CHARS)) "." } }
    }
}
